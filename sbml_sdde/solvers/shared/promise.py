"""The accuracy that the hybrid and `auto` promise for every output, and the audit that holds paths to it."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...dynamics.problem import Problem
from ...network.numeric import Floats
from .trials import Moments, independent_scatters, largest_by_chance

_PROMISED_IN_MEAN, _PROMISED_IN_SD = 0.05, 0.05
"""The largest errors of a mean and of an SD, as shares of the exact SD."""

AUDITED_TIMES = 200
"""How many output times the SDDE's audit looks at. They are many, because its errors can be brief."""
_MEAN_FLOOR, _SD_FLOOR = 1e-3, 1e-4
"""An audit always allows these shares of an output's size, which decide where there is hardly any noise."""
_MOLECULE_FLOOR = 0.1
"""An audit also allows this share of a molecule, which no method with smooth amounts can resolve."""
_FIRST_SHARE = 0.25
"""The share of its paths with which an audit begins."""
_SUSPICIOUS, _CERTAIN = 0.5, 2
"""An audit runs the rest of its paths only if the significance of the largest `Miss` lies between these."""

_AUDIT_WORK = 4e7
"""What each side of an audit may cost, in jumps. That takes about a second."""
FEWEST_PATHS, _MOST_PATHS = 128, 8192
"""The bounds on the number of paths that an audit compares."""
_MOST_VALUES = 4e6
"""How many numbers each side of an audit may record."""


class AuditSide(NamedTuple):
    """The method that an audit judges, or its reference."""

    run: Callable[[range], Floats | None]
    """Takes the numbers of some paths. Gives their values by output, time and path, or None if a path is too long."""
    work: float
    """What a path costs, in jumps."""


class Miss(NamedTuple):
    """The mean or SD in which the judged paths differ most from the reference."""

    significance: float
    """How far the difference is beyond the promise, in units of what chance explains."""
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


def audit(probe: Problem, judged: AuditSide, reference: AuditSide) -> Miss | None:
    """The worst breach of the promise that the affordable paths show, if any. `probe` is from `for_trials`."""
    paths, parts = affordable_paths(probe, judged, reference), []
    first = min(max(int(paths * _FIRST_SHARE), 2 * FEWEST_PATHS), paths)
    miss = None
    for numbers in filter(None, (range(first), range(first, paths))):
        found, right = judged.run(numbers), reference.run(numbers)
        if found is None or right is None:
            break
        parts.append([found, right])
        with np.errstate(all="ignore"):
            miss = _largest_miss(probe, *map(Moments, np.concatenate(parts, axis=3)))
        if not _SUSPICIOUS < miss.significance < _CERTAIN:
            break
    return miss if miss and miss.significance > 1 else None


def affordable_paths(probe: Problem, *sides: AuditSide) -> int:
    """How many paths an audit compares, which is zero if they would be too few to show anything.

    That number, and the share of it with which the audit begins, are whole blocks of the SDDE's lanes.
    """
    by_work, by_memory = (
        _AUDIT_WORK / max(side.work for side in sides),
        _MOST_VALUES / len(probe.outputs) / len(probe.times),
    )
    return int(min(by_work, by_memory, _MOST_PATHS)) // FEWEST_PATHS * FEWEST_PATHS


def _largest_miss(probe: Problem, judged: Moments, reference: Moments) -> Miss:
    """The most significant difference between two independent samples, each by output, time and path."""
    paths = judged.values.shape[2]
    means, sds = np.array([judged.mean, reference.mean]), np.array([judged.sd, reference.sd])
    is_species = np.array([[formula.name in probe.system.reacting] for formula in probe.outputs.values()])
    ranges, sizes = np.ptp(reference.mean, axis=1, keepdims=True), abs(reference.mean)
    # An output's size is at most about its range in the run, and at least a small part of that range or of its value.
    sizes = np.minimum(sizes, ranges) + 0.02 * ranges + 1e-6 * sizes + 1e-300
    floors = [
        share * sizes + _MOLECULE_FLOOR * is_species / probe.system_size for share in (_MEAN_FLOOR, _SD_FLOOR)
    ]
    scatters = independent_scatters(judged, reference, sd_floor=floors[1])
    chance, misses = largest_by_chance(sizes.size, once_in=400), []
    for statistic, values, tolerance, floor, scatter in zip(
        ("mean", "SD"), (means, sds), (_PROMISED_IN_MEAN, _PROMISED_IN_SD), floors, scatters, strict=True
    ):
        beyond = abs(values[0] - values[1]) - tolerance * sds.max(axis=0) - floor
        significance = np.nan_to_num(
            beyond / (chance * scatter / math.sqrt(paths) + floor / 1000), nan=-np.inf
        )
        output, time = np.unravel_index(significance.argmax(), significance.shape)
        name, (found, right) = [*probe.outputs][output], values[:, output, time]
        misses.append(Miss(significance[output, time], name, probe.times.item(time), statistic, found, right))
    return max(misses)
