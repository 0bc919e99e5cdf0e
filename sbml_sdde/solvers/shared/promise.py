"""The accuracy that the hybrid and `auto` promise for every output, and the audit that holds paths to it."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...dynamics.problem import Problem
from ...network.expression import Expr, symbol, walk
from ...network.numeric import Floats
from .contract import TRIAL_SEED

MEAN, SD = 0.05, 0.05
"""The largest errors of a mean and of an SD, as shares of the exact SD."""

_CHECKPOINTS, AUDITED_TIMES = 25, 200
"""How many output times a trial looks at; and the SDDE's audit, whose errors can be brief."""
_OF_SIZE, _OF_A_MOLECULE = (1e-3, 1e-4), 0.1
"""What an audit always allows: a share of the value in its mean and its SD, which decides where there is hardly any
noise; and a share of one molecule, which no method with smooth amounts can resolve."""
_SUSPICIOUS, _FIRST_SHARE = 0.5, 4
"""An audit begins with a quarter of its paths. It runs the rest if a `Miss` has at least this significance, and is
not beyond doubt already."""

_WORK, FEWEST_PATHS, _MOST_PATHS, _MOST_VALUES = 4e7, 128, 8192, 4e6
"""An audit's reference may cost so many jumps, which take about a second."""


class Paths(NamedTuple):
    """One side of an audit."""

    run: Callable[[range], Floats | None]
    """Takes the numbers of some paths. Gives their outputs by output, time and path, or None if one is too long."""
    work: float
    """What a path costs, in jumps."""


def largest_by_chance(count: int, *, once_in: int) -> float:
    """About the size that one of so many standard normals exceeds, at most once in so many tries."""
    return math.sqrt(2 * math.log(once_in * count))


def checkpoints(problem: Problem, most: int = _CHECKPOINTS) -> Floats:
    """An even choice of the output times, and some of the earliest."""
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
    """The problem at its checkpoints with a fixed seed. Its outputs are every variable, and the derived ones."""
    outputs = {f" {name}": symbol(name) for name in problem.system.states} | derived_outputs(problem)
    return replace(problem, times=checkpoints(problem, most_times), outputs=outputs, seed=TRIAL_SEED)


class Miss(NamedTuple):
    """The largest difference between two samples."""

    significance: float
    """How far it is beyond the promise, in units of what chance explains."""
    output: str
    time: float
    statistic: str
    found: float
    right: float

    def __str__(self) -> str:
        return (
            f"at time {self.time:.4g} the {self.statistic} of '{self.output.strip()}' is {self.found:.4g}, "
            f"where whole molecules give {self.right:.4g}"
        )


def audit(probe: Problem, judged: Paths, reference: Paths) -> Miss | None:
    """Where as many paths as it can afford show that the promise is broken. `probe` is from `for_trials`."""
    paths, parts = affordable_paths(probe, judged, reference), []
    first = min(max(paths // _FIRST_SHARE, 2 * FEWEST_PATHS), paths)
    miss = None
    for numbers in filter(None, (range(first), range(first, paths))):
        found, right = judged.run(numbers), reference.run(numbers)
        if found is None or right is None:
            break
        parts.append([found, right])
        with np.errstate(all="ignore"):
            miss = _largest_miss(probe, np.concatenate(parts, axis=3))
        if not _SUSPICIOUS < miss.significance < 2:
            break
    return miss if miss and miss.significance > 1 else None


def affordable_paths(probe: Problem, *sides: Paths) -> int:
    """How many an audit compares, which is none if they would be too few to show anything.

    The number, and its first share, are whole blocks of the SDDE's lanes.
    """
    by_work, by_memory = (
        _WORK / max(side.work for side in sides),
        _MOST_VALUES / len(probe.outputs) / len(probe.times),
    )
    return int(min(by_work, by_memory, _MOST_PATHS)) // FEWEST_PATHS * FEWEST_PATHS


def _largest_miss(probe: Problem, samples: Floats) -> Miss:
    """`samples` has the judged paths and the reference, each by output, time and path."""
    paths = samples.shape[3]
    means, sds = samples.mean(axis=3), samples.std(axis=3)
    squares = (samples - means[..., None]) ** 2
    is_species = np.array([[formula.name in probe.system.reacting] for formula in probe.outputs.values()])
    ranges, sizes = np.ptp(means[1], axis=1, keepdims=True), abs(means[1])
    # A value counts no more than it varies in the run, and no less than a small part of that or than its last digits.
    sizes = np.minimum(sizes, ranges) + 0.02 * ranges + 1e-6 * sizes + 1e-300
    floors = [share * sizes + _OF_A_MOLECULE * is_species / probe.system_size for share in _OF_SIZE]
    scatters = np.hypot(*sds), np.hypot(*squares.std(axis=3)) / (sds.sum(axis=0) + floors[1])
    chance, misses = largest_by_chance(sizes.size, once_in=400), []
    for statistic, values, tolerance, floor, scatter in zip(
        ("mean", "SD"), (means, sds), (MEAN, SD), floors, scatters, strict=True
    ):
        beyond = abs(values[0] - values[1]) - tolerance * sds.max(axis=0) - floor
        significance = np.nan_to_num(
            beyond / (chance * scatter / math.sqrt(paths) + floor / 1000), nan=-np.inf
        )
        output, time = np.unravel_index(significance.argmax(), significance.shape)
        name, (found, right) = [*probe.outputs][output], values[:, output, time]
        misses.append(Miss(significance[output, time], name, probe.times.item(time), statistic, found, right))
    return max(misses)
