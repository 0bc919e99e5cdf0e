"""The mean-field equations as a simulation method."""

import math
import warnings
from dataclasses import replace

import numpy as np

from ...errors import ModelError, SimulationError, listing, require_number, warn
from ...network.expression import TIME, symbol
from ...network.numeric import Floats
from ..contract import Batch, Request, Sampler
from ..lsoda import one_at_a_time
from ..workers import Workers
from .equations import MeanField
from .integration import Integration
from .spread import with_counters

DEFAULT_RTOL = 1e-9
_HEADROOM = 1e-5
"""A variable this much smaller than its assumed size still gets the full relative tolerance."""


class DdeSampler(Sampler):
    batch = 1
    deterministic = True

    def __init__(self, request: Request, workers: Workers) -> None:
        rtol = DEFAULT_RTOL if request.rtol is None else require_number("rtol", request.rtol)
        if not 1e-13 <= rtol < 1:
            raise ModelError(f"rtol must be between 1e-13 and 1, not {rtol:g}.")
        atol, dt = (
            None if value is None else require_number(name, value, positive=True)
            for name, value in (("atol", request.atol), ("dt", request.dt))
        )
        equations = MeanField(request := with_counters(request), rtol)
        with workers.progress("Integrating", "points", request.points), warnings.catch_warnings():
            # A failing stepper warns before it gives up, and the error that follows says more.
            warnings.filterwarnings("ignore", module=r"scipy\.")
            (run,) = workers.map(
                lambda step: _integrate(equations, workers, rtol, atol, step), [dt or math.inf]
            )

        species = len(request.system.reacting)
        amounts = run.recorded[:, :species]
        amounts[(amounts < 0) & (amounts > -run.slack[:species])] = 0
        known = {TIME: request.times, **dict(zip(map(symbol, equations.inputs), run.recorded.T, strict=True))}
        if equations.reads:
            reads = equations.evaluator([request.system.with_prehistory(read) for read in equations.reads])
            known |= dict(zip(equations.reads, reads(request.times, run.recorded, run.past).T, strict=True))
        outputs = {name: equations.forgiving(formula) for name, formula in request.outputs.items()}
        self._values = replace(request, outputs=outputs).report(known, (request.points,))[..., None]
        _warn_of_negative_amounts(request, run.recorded, 100 * rtol * run.peaks + 100 * (atol or 0))
        options = {
            "rtol": rtol,
            "atol": atol,
            "dt": dt,
            "seed": request.seed if run.events.broke_ties else None,
        }
        self.settings = {name: value for name, value in options.items() if value is not None}

    def sample(self, first: int, count: int) -> Batch:
        return Batch(self._values)


def _integrate(
    equations: MeanField, workers: Workers, rtol: float, atol: float | None, step: float
) -> Integration:
    """Without `atol` each variable gets its own, because amounts may be 1e-15 or 1e15."""
    sizes = np.abs(equations.initial_inputs()[: equations.continuous])
    sizes[sizes == 0] = sizes[sizes > 0].min(initial=math.inf) if sizes.any() else 1

    def attempt(sizes: Floats) -> Integration:
        tolerances = np.full_like(sizes, atol) if atol else _HEADROOM * rtol * sizes
        run = Integration(equations, workers, rtol, tolerances, step)
        with one_at_a_time():
            run.run()
        return run

    run = attempt(sizes)
    overestimated = (run.peaks > 0) & (run.peaks < 0.01 * _HEADROOM * sizes)
    if atol or not overestimated.any():
        return run
    try:
        return attempt(np.where(overestimated, np.maximum(run.peaks / math.sqrt(_HEADROOM), 1e-250), sizes))
    except SimulationError:
        names = np.array(equations.inputs[: len(sizes)])[overestimated]
        warn(
            f"The values of {listing(names)} are too small to be followed to `rtol`. They may be rounding errors."
        )
        return run


def _warn_of_negative_amounts(request: Request, recorded: Floats, errors: Floats) -> None:
    species = request.system.reacting
    negative = recorded[:, : len(species)] < -errors[: len(species)]
    if negative.any():
        names = [name for name, column in zip(species, negative.T, strict=True) if column.any()]
        warn(
            f"The amount of {listing(names)} is negative, first at time {request.times[negative.any(axis=1)][0]:g}. "
            "The equations allow that; stochastic methods hold amounts at zero, so they will differ."
        )
