"""The mean-field equations as a method."""

import math

from ...dynamics.problem import Problem
from ..shared.contract import Method, Sampler, Workers
from .solution import Options, Solution


def _prepare(problem: Problem, options: Options, workers: Workers, plan: object) -> Sampler:
    return Solution(problem, workers, options)


DDE = Method(
    _prepare, Options, exclusive=("rtol", "atol"), deterministic=True, resumes=("dde",), quick_up_to=math.inf
)
