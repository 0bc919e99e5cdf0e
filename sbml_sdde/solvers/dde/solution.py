"""The mean-field equations solved for one problem."""

import math
import warnings
from dataclasses import replace

import numpy as np

from ...dynamics.problem import Problem
from ...errors import SimulationError, listing, warn
from ...network.expression import symbol
from ...network.numeric import Floats
from ..contract import Batch, Sampler, Workers
from .convolution import with_counters
from .equations import MeanField
from .integration import Integration
from .lsoda import one_at_a_time

DEFAULT_RTOL = 1e-9
_HEADROOM = 1e-5
"""A variable this much smaller than its assumed size still gets the full relative tolerance."""


class Solution(Sampler):
    is_brief = True

    def __init__(
        self, problem: Problem, workers: Workers, rtol: float | None, atol: float | None, dt: float | None
    ) -> None:
        rtol = rtol or DEFAULT_RTOL
        equations = MeanField(problem := with_counters(problem), rtol)
        with workers.progress("Integrating", "points", len(problem.times)), warnings.catch_warnings():
            # A failing stepper warns before it gives up, and the error that follows says more.
            warnings.filterwarnings("ignore", module=r"scipy\.")
            (run,) = workers.map(
                lambda step: _integrate(equations, workers, rtol, atol, step), [dt or math.inf]
            )

        species = len(problem.system.reacting)
        amounts = run.recorded[:, :species]
        amounts[(amounts < 0) & (amounts > -run.slack[:species])] = 0
        known = dict(zip(map(symbol, equations.inputs), run.recorded.T, strict=True))
        if equations.reads:
            reads = equations.evaluator([equations.with_past(read) for read in equations.reads])
            known |= dict(zip(equations.reads, reads(problem.times, run.recorded, run.past).T, strict=True))
        outputs = {name: equations.forgiving(formula) for name, formula in problem.outputs.items()}
        self._values = replace(problem, outputs=outputs).report(
            list(known), np.reshape([*known.values()], (len(known), len(problem.times), 1))
        )
        _warn_of_negative_amounts(problem, run.recorded, 100 * rtol * run.peaks + 100 * (atol or 0))
        options = {
            "rtol": rtol,
            "atol": atol,
            "dt": dt,
            "seed": problem.seed
            if sum(bool(event.priority) for event in problem.system.events) > 1
            else None,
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


def _warn_of_negative_amounts(problem: Problem, recorded: Floats, errors: Floats) -> None:
    species = problem.system.reacting
    negative = recorded[:, : len(species)] < -errors[: len(species)]
    if negative.any():
        names = [name for name, column in zip(species, negative.T, strict=True) if column.any()]
        warn(
            f"The amount of {listing(names)} is negative, first at time {problem.times[negative.any(axis=1)][0]:g}. "
            "The equations allow that; stochastic methods hold amounts at zero, so they will differ."
        )
