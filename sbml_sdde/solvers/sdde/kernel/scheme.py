"""The schemes: how one step of length h turns the propensities a(X) into firings dZ.

`docs/method.md` has the same formulas. These functions write code, which later runs for a path in each lane.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from ....codegen.function import Scalar
from ....codegen.values import REAL, Value
from ..implicit.ladder import begin_paths, seed_paths
from .block_code import BlockCode
from .program import IMPLICIT
from .proposal import Proposal
from .step import Step

THETA = Scalar(REAL)
"""The weight of the predicted state in the corrector's drift."""


def euler_maruyama(step: Step) -> Proposal:
    """dZ = h a(X) + sqrt(h a(X)) z"""
    expected = step.expected_firings(step.state, step.start)
    return step.propose(expected, step.noise(expected))


def predictor_corrector(step: Step) -> Proposal:
    """dZ = h [(1 - theta) a(X) + theta a(predicted)] + sqrt(h a(X)) z"""
    at_start = step.expected_firings(step.state, step.start)  # h a(X)
    noise = step.noise(at_start)  # sqrt(h a(X)) z
    predicted = step.predict(at_start, noise)
    at_end = step.expected_firings(predicted, step.end)  # h a(predicted)
    return step.propose(step.weighted_mean(at_start, at_end, THETA), noise)


def trapezoid_ladder(step: Step) -> Proposal:
    """In each rung of length k, dZ = k [a(X) + a(X + dX)] / 2 + sqrt(expected dZ) z, where dX includes completions"""
    ladder = step.ladder()
    with ladder.rungs() as rung:
        rung.expect_firings_at_start()  # k a(X)
        by_drift = rung.solve()  # + k/2 a' dX
        rung.add_noise()
        by_noise = rung.solve()
        rung.expect_firings_by_trapezoid()  # k [a(X) + a(X + dX)] / 2
        ladder.accept_or_shorten(rung, by_drift, by_noise, by_curvature=rung.solve())
    return ladder.totals.proposal()


class Scheme(NamedTuple):
    """A scheme's formula, with what the choice of a step needs to know about it."""

    write: Callable[[Step], Proposal]
    stable_up_to: float
    """The largest safe product of the step and the fastest relaxation rate."""
    cost: int = 1
    """The rough cost of a step, relative to an explicit one."""
    inset: float = 1e-7
    """The least `clock.INSET`: a share of the step so small that nothing can happen in it."""
    begin_paths: Callable[[BlockCode], None] = lambda code: None
    """Writes the code that prepares the scheme's own memory for a run."""
    seed: Callable[[BlockCode, Value], None] = lambda code, entropy: None
    """Writes the code that seeds the scheme's own random numbers, given random bits for each path."""


SCHEMES = {
    "Euler-Maruyama": Scheme(euler_maruyama, stable_up_to=0.5),
    "predictor-corrector": Scheme(predictor_corrector, stable_up_to=0.5),
    IMPLICIT: Scheme(
        trapezoid_ladder, stable_up_to=math.inf, cost=100, inset=0, begin_paths=begin_paths, seed=seed_paths
    ),
}
