"""The mean-field equations solved for one problem."""

import math
from collections.abc import Mapping
from functools import partial

import numpy as np

from ...dynamics.problem import Problem
from ...dynamics.variation import warn_of_means
from ...errors import SimulationError, listing, warn
from ...network.numeric import Floats
from ..contract import Batch, Sampler, Workers
from .integration import Integration, integrate
from .outputs import outputs_of
from .setup import Setup

DEFAULT_RTOL = 1e-9
_HEADROOM = 1e-5
"""A variable this much smaller than its assumed size still gets the full relative tolerance."""

Tolerance = float | Mapping[str, float] | None


class Solution(Sampler):
    is_brief = True

    def __init__(
        self, problem: Problem, workers: Workers, rtol: float | None, atol: Tolerance, dt: float | None
    ) -> None:
        rtol, system = rtol or DEFAULT_RTOL, problem.system
        warn_of_means(system, 'method="dde"')
        outputs = outputs_of(system, tuple(problem.outputs.values()))
        key = problem.start, problem.end, problem.history.identity, outputs.reads, rtol
        setup = system.for_these_values(Setup, key, partial(Setup, problem, outputs.reads, rtol))
        run = _integrate(problem, setup, workers, rtol, atol, dt or math.inf)
        if (amounts := run.recorded[: len(system.reacting)]).size and amounts.item(amounts.argmin()) < 0:
            amounts[(amounts < 0) & (amounts > -run.slack[: len(amounts), None])] = 0
            given = run.slack / 10 if isinstance(atol, Mapping) else 100 * (atol or 0)
            _warn_of_negative_amounts(problem, amounts, 100 * rtol * run.peaks + given)
        self._values = outputs.report(problem.times, run.recorded, lambda: run.slack, setup.at_start)[
            :, :, None
        ]
        draws_lots = len([event for event in system.events if event.priority]) > 1
        options = {"rtol": rtol, "atol": atol, "dt": dt, "seed": problem.seed if draws_lots else None}
        self.settings = {name: value for name, value in options.items() if value is not None}

    def sample(self, first: int, count: int) -> Batch:
        return Batch(self._values)


def _integrate(
    problem: Problem, setup: Setup, workers: Workers, rtol: float, atol: Tolerance, step: float
) -> Integration:
    """Without `atol` each variable gets its own, because amounts may be 1e-15 or 1e15."""
    names, attempt = setup.equations.states, partial(integrate, problem, setup, workers, longest_step=step)
    if isinstance(atol, float):
        return attempt(np.full(len(names), atol))
    sizes = setup.sizes
    tolerances = _HEADROOM * rtol * sizes
    if atol:
        return attempt(np.array([*map(atol.get, names, tolerances)]))
    run = attempt(tolerances)
    overestimated = (run.peaks > 0) & (run.peaks < 0.01 * _HEADROOM * sizes) & setup.layout.is_integrated
    if not overestimated.any():
        return run
    try:
        return attempt(
            _HEADROOM
            * rtol
            * np.where(overestimated, np.maximum(run.peaks / math.sqrt(_HEADROOM), 1e-250), sizes)
        )
    except SimulationError:
        warn(
            f"The values of {listing(np.array(names)[overestimated])} are too small to be followed to `rtol`. "
            "They may be rounding errors."
        )
        return run


def _warn_of_negative_amounts(problem: Problem, amounts: Floats, errors: Floats) -> None:
    negative = amounts < -errors[: len(amounts), None]
    if negative.any():
        names = [name for name, row in zip(problem.system.reacting, negative, strict=True) if row.any()]
        warn(
            f"The amount of {listing(names)} is negative, first at time {problem.times[negative.any(axis=0)][0]:g}. "
            "The equations allow that; stochastic methods hold amounts at zero, so they will differ."
        )
