"""The one call that runs a model, by any method."""

import os
import secrets
from collections.abc import Sequence
from pkgutil import resolve_name
from typing import Any

import numpy as np
import psutil

from ..errors import ModelError, listing, require_choice, require_count, require_names, require_number, warn
from ..model import load, network_of, require_symbol, require_system_size
from ..network.expression import Expr, symbol
from ..network.numeric import Floats
from ..network.parts import Network
from ..network.system import System
from ..results.record import Record
from ..results.result import Result
from ..version import VERSION
from .contract import Method, Request
from .ensemble import run_ensemble
from .history import History, HistoryOption
from .workers import Workers, require_memory

# Imported on use: SciPy's steppers take longer to load than most stochastic runs take.
METHODS = {
    "sdde": "sbml_sdde.solvers.sdde.sampler:SddeSampler",
    "dde": "sbml_sdde.solvers.dde.sampler:DdeSampler",
}
KEEP_BYTES = 256 * 2**20
# Per thread: a batch of the smallest size, its deviations from the mean, and statistics awaiting their turn.
_WORKING_COPIES = 64


def simulate(
    model: Any,
    start: float = 0.0,
    end: float = 100.0,
    points: int = 101,
    *,
    paths: int = 1000,
    seed: int | None = None,
    method: str = "sdde",
    noise: str = "correlated",
    form: str = "reduced",
    theta: float = 0.5,
    dt: float | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    history: HistoryOption | None = None,
    system_size: float | str | None = None,
    select: Sequence[str] | str | None = None,
    keep: int | None = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> Result:
    """Simulate `paths` paths from the initial state at `start`, and report at `points` even times.

    Args:
        model: A `Model`, or anything that `load` takes.
        seed: Path i depends on the seed and i alone. If none is given, one is drawn and recorded.
        method: "sdde", or "dde" for the mean-field equations, which have one path and no noise.
        noise: "correlated", or "independent" for the paper's equation, which breaks conservation.
        form: "reduced", "full" or "sqrt". They differ in speed, not in law.
        theta: The drift's implicitness, from 0 (Euler-Maruyama) to 1.
        dt: The longest step; it is shortened to divide the output interval. By default a step is
            chosen and checked.
        rtol, atol: The tolerances of "dde". By default 1e-9, and one scaled to each variable.
        history: "empty", "constant", or a mapping from species to a number, a formula in `time` or a
            function of time. By default the model's own, or else "empty".
        system_size: Molecules per unit of amount, or "units". By default the model's own, or else 1.
        select: What to report: "X" is an amount, "[X]" a concentration. By default all amounts.
        keep: How many paths to store. By default as many as fit in 256 MiB. Statistics use all.
        threads: By default one per processor. Results do not depend on it.
        progress: By default a bar appears on long runs in terminals and notebooks.
    """
    model = load(model)
    network = network_of(model)
    system = System(network)
    if np.ndim(start):
        raise ModelError("Give the output times as three numbers: start, end, points.")
    if progress not in (None, True, False):
        raise ModelError(f"progress must be True, False or None, not {progress!r}.")
    start, end = require_number("start", start), require_number("end", end)
    if not start < end:
        raise ModelError(f"end ({end:g}) must be after start ({start:g}). The order is start, end, points.")
    request = Request(
        system=system,
        start=start,
        end=end,
        points=require_count("points", points, 2),
        outputs=_outputs(system, select),
        history=History(system, start, network.history if history is None else history),
        system_size=_molecules_per_unit(network, system_size),
        seed=secrets.randbits(32) if seed is None else require_count("seed", seed, 0),
        noise=noise,
        form=form,
        theta=theta,
        dt=dt,
        rtol=rtol,
        atol=atol,
    )
    prepare: Method = resolve_name(METHODS[require_choice("method", method, list(METHODS))])
    paths = require_count("paths", paths, 1)
    threads = _processors() if threads is None else require_count("threads", threads, 1)
    keep = _paths_to_keep(request, paths, keep, threads)

    with Workers(threads, progress) as workers:
        sampler = prepare(request, workers)
        paths = 1 if sampler.deterministic else paths
        moments, kept = run_ensemble(sampler, request, paths, min(keep, paths), workers)
    _warn_of_undefined_outputs(request, moments.mean)
    options = {
        "start": start,
        "end": end,
        "points": request.points,
        "paths": paths,
        "method": method,
        "select": list(request.outputs),
        "history": request.history.recorded,
        **sampler.settings,
    }
    names = tuple(request.outputs)
    statistics = (moments.mean, np.zeros_like(moments.mean) if sampler.deterministic else moments.sd)
    return Result(Record(names, request.times, *statistics, kept, model.id, model.sbml, options, VERSION))


def _outputs(system: System, select: Sequence[str] | str | None) -> dict[str, Expr]:
    network = system.network
    if select is None:
        select = network.species or (*system.states, *network.rules) or tuple(network.initial)
        if not select:
            raise ModelError("The model has no species or parameter to report. Give one that has.")
    names = require_names("select", select)
    # Tellurium selections start with "time", which is the index here.
    names = [name for name in names if name != "time" or name in network.elements]
    if not names:
        raise ModelError("There is nothing to report. Name a symbol of the model in `select`.")
    for name in names:
        require_symbol(network, name)
        system.initial_formula(symbol(name))
    return {name: system.close(symbol(name)) for name in names}


def _warn_of_undefined_outputs(request: Request, mean: Floats) -> None:
    undefined = ~np.isfinite(mean)
    if names := [name for name, row in zip(request.outputs, undefined, strict=True) if row.any()]:
        warn(
            f"The value of {listing(names)} is infinite or NaN, first at time "
            f"{request.times[undefined.any(axis=0)][0]:g}. Check its formula; an algebraic rule gives NaN "
            "where no root is found near its initial value."
        )


def _molecules_per_unit(network: Network, option: float | str | None) -> float:
    size = network.system_size if option is None else require_system_size(option)
    size = network.molecules_per_unit if size == "units" else size
    if isinstance(size, str):
        raise ModelError(
            f'system_size="units" cannot be used: {size}. Give the molecules per unit as a number.'
        )
    return size


def _paths_to_keep(request: Request, paths: int, keep: int | None, threads: int) -> int:
    per_path = 8 * request.points * len(request.outputs)
    working = _WORKING_COPIES * threads * per_path
    require_memory(
        working, f"Reporting at {request.points:,} times", "Ask for fewer `points` or `select` less."
    )
    keep = min(paths, KEEP_BYTES // per_path if keep is None else require_count("keep", keep, 0))
    require_memory(working + keep * per_path, f"Keeping {keep:,} paths", "Lower `keep` or `points`.")
    return keep


def _processors() -> int:
    process = psutil.Process()
    return len(process.cpu_affinity()) if hasattr(process, "cpu_affinity") else os.cpu_count() or 1
