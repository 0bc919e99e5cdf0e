"""The schemes: how one step of length h turns the propensities a(X) into firings dZ.

`docs/method.md` has the same formulas. All here writes code, which later runs for 16 paths at once.
"""

from collections.abc import Callable
from typing import NamedTuple

from ...codegen.function import Scalar
from ...codegen.values import REAL
from .proposal import Proposal
from .step import Step

THETA = Scalar(REAL)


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


class Scheme(NamedTuple):
    write: Callable[[Step], Proposal]
    stable_up_to: float
    """The largest safe product of the step and the fastest relaxation rate."""


SCHEMES = {
    "Euler-Maruyama": Scheme(euler_maruyama, stable_up_to=0.5),
    "predictor-corrector": Scheme(predictor_corrector, stable_up_to=0.5),
}
