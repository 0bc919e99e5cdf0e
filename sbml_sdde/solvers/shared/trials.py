"""What all checks by trial runs share: the times and outputs that they look at, and how two samples differ.

The SDDE and the hybrid each compare a coarse trial with a fine one on the same random numbers, and an audit compares a
method with independent paths of whole molecules. Each caller has its own tolerances, and its own *floor*: the
difference that it allows even where there is no noise.
"""

import math
from dataclasses import replace

import numpy as np

from ...dynamics.problem import Problem
from ...network.expression import Expr, symbol, walk
from ...network.numeric import Floats
from .contract import TRIAL_SEED

_CHECKPOINTS = 25
"""How many evenly chosen output times a trial looks at, by default."""


class Moments:
    """The mean and the SD of a sample whose last axis is the paths."""

    def __init__(self, values: Floats) -> None:
        self.values = values
        self.mean: Floats = values.mean(axis=-1)
        deviations = values - self.mean[..., None]
        self.squares: Floats = np.square(deviations, out=deviations)
        """Each path's squared deviation from the mean."""
        self.sd: Floats = np.sqrt(self.squares.mean(axis=-1))


def paired_differences(coarse: Moments, fine: Moments, sd_floor: Floats | float) -> tuple[Floats, Floats]:
    """Each path's term in the difference of the means, and in the difference of the SDs.

    The mean of the terms is the difference, and their scatter gives its sampling error. The difference of the SDs is
    that of the variances over the sum of the SDs, which `sd_floor` keeps above zero.
    """
    in_sd = (coarse.squares - fine.squares) / (coarse.sd + fine.sd + sd_floor)[..., None]
    return coarse.values - fine.values, in_sd


def independent_scatters(one: Moments, other: Moments, sd_floor: Floats) -> tuple[Floats, Floats]:
    """The SDs that the terms of `paired_differences` have if the two samples are independent."""
    of_variance = np.hypot(one.squares.std(axis=-1), other.squares.std(axis=-1))
    return np.hypot(one.sd, other.sd), of_variance / (one.sd + other.sd + sd_floor)


def largest_by_chance(count: int, *, once_in: int) -> float:
    """Roughly the size that the largest of `count` standard normals exceeds at most once in `once_in` tries."""
    return math.sqrt(2 * math.log(once_in * count))


def checkpoints(problem: Problem, most: int = _CHECKPOINTS) -> Floats:
    """The times that a trial looks at: about `most` evenly chosen output times, and some of the earliest."""
    last = len(problem.times) - 1
    every = math.ceil((last or 1) / most)
    earliest = 2 ** np.arange(every.bit_length())
    return problem.times.take(np.unique(np.r_[:last:every, earliest[earliest < every][-4:], last]))


def derived_outputs(problem: Problem) -> dict[str, Expr]:
    """The outputs that can be wrong though every variable is right: all but multiples of one variable."""
    system = problem.system

    def is_multiple(formula: Expr) -> bool:
        varying = [node for node in walk(formula) if system.varies(node)]
        return all(
            node in system.variables
            or (node.op == "mul" and not all(map(system.varies, node.args)))
            or (node.op == "div" and not system.varies(node.args[1]))
            for node in varying
        )

    return {
        name: formula
        for name, formula in problem.outputs.items()
        if system.reads_state(formula) and not is_multiple(formula)
    }


def for_trials(problem: Problem, most_times: int = _CHECKPOINTS) -> Problem:
    """The *probe* of a problem: a copy with a fixed seed, reported at checkpoints.

    Its outputs are the derived ones and every variable, whose name gets a leading space so as not to clash with them.
    """
    outputs = {f" {name}": symbol(name) for name in problem.system.states} | derived_outputs(problem)
    return replace(problem, times=checkpoints(problem, most_times), outputs=outputs, seed=TRIAL_SEED)
