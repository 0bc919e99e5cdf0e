"""One run, from the user's options to its result."""

import os
import secrets
import time
from collections.abc import Sequence

import numpy as np
import psutil

from ..errors import (
    ModelError,
    listing,
    noting_warnings,
    require_count,
    require_names,
    require_number,
    warn,
)
from ..model import Model, network_of, require_symbol, require_system_size
from ..network.expression import Expr, symbol
from ..network.numeric import Floats
from ..network.parts import Network
from ..network.system import System
from ..results.record import Record
from ..results.result import Result
from ..version import VERSION
from .contract import Request
from .ensemble import run_ensemble
from .history import History, HistoryOption
from .methods import find_method
from .workers import Workers, require_memory

KEEP_BYTES = 256 * 2**20
# Per thread: a batch of the smallest size, its deviations from the mean, and statistics awaiting their turn.
_WORKING_COPIES = 64


class Run:
    """Takes the arguments of `simulate`. All that a method refuses outright, `prepare` refuses."""

    def __init__(
        self,
        model: Model,
        start: float,
        end: float,
        points: int,
        *,
        paths: int,
        seed: int | None,
        method: str,
        noise: str,
        form: str,
        theta: float,
        dt: float | None,
        rtol: float | None,
        atol: float | None,
        history: HistoryOption | None,
        system_size: float | str | None,
        select: Sequence[str] | str | None,
        keep: int | None,
        threads: int | None,
        progress: bool | None,
    ) -> None:
        network = network_of(model)
        system = System(network)
        if np.ndim(start):
            raise ModelError("Give the output times as three numbers: start, end, points.")
        if progress not in (None, True, False):
            raise ModelError(f"progress must be True, False or None, not {progress!r}.")
        start, end = require_number("start", start), require_number("end", end)
        if not start < end:
            raise ModelError(
                f"end ({end:g}) must be after start ({start:g}). The order is start, end, points."
            )
        self._doubts: list[str] = []
        with noting_warnings(self._doubts):
            self.request = Request(
                system=system,
                start=start,
                end=end,
                points=require_count("points", points, 2),
                outputs=_outputs(system, select),
                history=History(system, start, network.history if history is None else history),
                system_size=molecules_per_unit(network, system_size),
                seed=given_or_drawn(seed),
                noise=noise,
                form=form,
                theta=theta,
                dt=dt,
                rtol=rtol,
                atol=atol,
                paths=require_count("paths", paths, 1),
            )
        self._model, self._name, self._method = model, method, find_method(method)
        threads = _processors() if threads is None else require_count("threads", threads, 1)
        self._keep = _paths_to_keep(self.request, keep, threads)
        self._workers = Workers(threads, progress)
        self.seconds_per_path = 0.0
        """On one thread, once the run has finished. Only a deterministic method's preparation counts."""

    def __enter__(self) -> "Run":
        return self

    def __exit__(self, *error: object) -> None:
        self._workers.__exit__()

    def prepare(self) -> None:
        began = time.perf_counter()
        with noting_warnings(self._doubts):
            self._sampler = self._method(self.request, self._workers)
        self.seconds_per_path = (time.perf_counter() - began) * self._sampler.deterministic

    def finish(self, label: str, *, keep_all: bool = False) -> Result:
        request, sampler, model = self.request, self._sampler, self._model
        paths = 1 if sampler.deterministic else request.paths
        keep = paths if keep_all else min(self._keep, paths)
        summary, kept = run_ensemble(sampler, request, paths, keep, self._workers, label)
        self.seconds_per_path += summary.seconds / paths
        mean = summary.moments.mean
        with noting_warnings(self._doubts):
            met_zero = sampler.review(summary.tally, paths)
            _warn_of_undefined_outputs(request, mean)
        options = {
            "start": request.start,
            "end": request.end,
            "points": request.points,
            "paths": paths,
            "method": self._name,
            "select": list(request.outputs),
            "history": request.history.recorded,
            **sampler.settings,
        }
        sd = np.zeros_like(mean) if sampler.deterministic else summary.moments.sd
        return Result(
            Record(
                tuple(request.outputs),
                request.times,
                mean,
                sd,
                kept,
                model.id,
                model.sbml,
                options,
                VERSION,
                doubts=tuple(self._doubts),
                met_zero=met_zero,
            )
        )


def given_or_drawn(seed: int | None) -> int:
    return secrets.randbits(32) if seed is None else require_count("seed", seed, 0)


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


def molecules_per_unit(network: Network, option: float | str | None) -> float:
    size = network.system_size if option is None else require_system_size(option)
    size = network.molecules_per_unit if size == "units" else size
    if isinstance(size, str):
        raise ModelError(
            f'system_size="units" cannot be used: {size}. Give the molecules per unit as a number.'
        )
    return size


def _paths_to_keep(request: Request, keep: int | None, threads: int) -> int:
    per_path = 8 * request.points * len(request.outputs)
    working = _WORKING_COPIES * threads * per_path
    require_memory(
        working, f"Reporting at {request.points:,} times", "Ask for fewer `points` or `select` less."
    )
    keep = min(request.paths, KEEP_BYTES // per_path if keep is None else require_count("keep", keep, 0))
    require_memory(working + keep * per_path, f"Keeping {keep:,} paths", "Lower `keep` or `points`.")
    return keep


def _processors() -> int:
    process = psutil.Process()
    return len(process.cpu_affinity()) if hasattr(process, "cpu_affinity") else os.cpu_count() or 1
