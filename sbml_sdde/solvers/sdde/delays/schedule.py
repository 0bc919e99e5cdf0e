"""Dwelling molecules whose time of leaving is known: a *schedule* is a ring with a slot for each step.

Numbers are stored divided by the pool's weight (see `dwelling`), so thinning them all changes only the
weight. Chance also decides which molecules are removed. That scatter is drawn at each step for a few *groups*
of neighbouring slots, and within a group as its slots fall due.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from ....codegen.function import Array, Buffer, Function, Scalar
from ....codegen.normals import amplitude
from ....codegen.state import Record
from ....codegen.values import INT, REAL, REALS, Value, at_least, at_most, intrinsic, sqrt, where
from ....network.delays import DelayDistribution, Fixed
from ..kernel.block_code import NORMALS, SYSTEM_SIZE
from .delay_line import DelayInSteps

MEMORY = Record(REALS, "schedules")
"""For each stage: the total, the ring, and the groups."""
MEMORY_SIZE = Scalar(INT)
"""The size of `MEMORY` in vectors."""
_LAYOUT = Buffer(INT)
"""For each stage, `_FIELDS` entries: where its part of `MEMORY` begins; the ring's length less one, which wraps an
index; the number of slots in a group; the number of groups; and where its normals begin among the step's.
"""
_DELAYS = Buffer(REAL)
"""Each stage's dwell time in steps."""
_FIELDS = 5
SUM = 0
"""The first of a group's `GROUP_FIELDS` numbers: the sum of its slots."""
LEAST = 1
"""The least that `SUM` has been since the group filled. A negative slot can raise `SUM` again, but not this."""
EXCESS = 2
"""What the scatter of removals has added to the group."""
ENTERED = 3
"""The molecules that entered the group's remaining slots, as if none had been removed. It is not divided by the
weight, so `LEAST * weight / ENTERED` is the share that has survived.
"""
GROUP_FIELDS = 4
_GROUPS_PER_DELAY = 6


class SchedulePlan(NamedTuple):
    """The sizes of one stage's schedule."""

    delay_in_steps: float
    ring: int
    """The number of slots, a power of two."""
    width: int
    """The number of slots in a group."""
    groups: int
    cohorts: int
    """The stage's cohorts, if its dwell time is random. Their thinning takes its normals from the schedule's.
    """

    @property
    def normals(self) -> int:
        return 2 + self.groups + self.cohorts

    @property
    def vectors(self) -> int:
        return 1 + self.ring + GROUP_FIELDS * self.groups


def plan_schedule(
    delay: DelayDistribution, step: float, steps: int, *, history: int, refinement: int, cohorts: int
) -> SchedulePlan:
    """Sizes a stage's schedule. `history` is the number of steps over which its initial molecules leave.

    With a random dwell time the schedule holds only those. They have all been at risk equally long, so one
    group serves.
    """
    if not isinstance(delay, Fixed):
        return SchedulePlan(0, 1 << history.bit_length(), 2**40, 1, cohorts)
    length, late, _ = DelayInSteps.of(delay.value / step, 2 * steps - 1)
    in_steps = length - 1 + late
    width = refinement * max(1, int(in_steps / (_GROUPS_PER_DELAY * refinement) * (1 + 1e-9)))
    return SchedulePlan(
        in_steps, 1 << (length + 1).bit_length(), width, int(in_steps / width * (1 + 1e-9)) + 2, 0
    )


def schedule_arguments(plans: Sequence[SchedulePlan], normals: int) -> dict[Any, Any]:
    layout, memory = [], 0
    for plan in plans:
        layout += [memory, plan.ring - 1, plan.width, plan.groups, normals]
        memory, normals = memory + plan.vectors, normals + plan.normals
    return {
        _LAYOUT: np.array(layout, np.int64),
        _DELAYS: np.array([plan.delay_in_steps for plan in plans], float),
        MEMORY_SIZE: memory,
    }


class Schedule:
    """Writes the code that fills and empties one stage's schedule."""

    def __init__(self, f: Function, number: int, weight: Value) -> None:
        self._f, self._weight, self._delay = f, weight, f[_DELAYS][number]
        first, self._mask, self._width, self.groups, normal = (
            f[_LAYOUT][_FIELDS * number + n] for n in range(_FIELDS)
        )
        self.total = f[MEMORY] + first
        self._slots, self._groups = self.total + 1, self.total + (self._mask + 2)
        self._own_normals = f[NORMALS] + normal
        self.normals = self._own_normals + 2
        """The normals for thinning: one for each group, and then one for each cohort."""

    def put(self, step: Value, molecules: Value) -> None:
        """Adds molecules that are due to leave in `step`."""
        kept, group = molecules / self._weight, self._group(step)
        self._slots[step & self._mask] += kept
        self.total[0] += kept
        for field, amount in ((SUM, kept), (LEAST, kept), (ENTERED, molecules)):
            group[field] += amount

    def enter_during(self, step: Value, molecules: Value) -> None:
        """Schedules the molecules that entered during a step.

        A dwell time off the grid shares them between two steps, like a binomial.
        """
        length = intrinsic("ceil", self._delay)
        share, size = length - self._delay, self._f[SYSTEM_SIZE]
        scatter = (amplitude(molecules, size) * self._own_normals[0]).to(REAL) * (
            sqrt(share * (1 - share)) / size
        )
        bound = abs(molecules) * at_most(share, 1 - share)
        early = molecules * share + at_most(at_least(scatter, -bound), bound)
        self.put(step + length.to(INT), molecules - early)
        self.put(step + (length.to(INT) - 1), early)

    def enter_at(self, position: Value, molecules: Value) -> None:
        """Schedules molecules that an event adds. They leave by the end of the step in which their time is
        over.
        """
        due = position + self._delay
        self.put(intrinsic("ceil", due - 1e-12 * due).to(INT) - 1, molecules)

    def release(self, step: Value, *, is_thinned: bool) -> Value:
        """Takes out what is due in `step`, and returns it divided by the weight."""
        due, self._slots[step & self._mask] = self._slots[step & self._mask], 0
        if is_thinned:
            due += self._scatter(step, due)
        self.total[0] -= due
        return due

    @contextmanager
    def each_group(self) -> Iterator[tuple[Value, Value, Array]]:
        """Loops over the groups: each one's number, its content, and the cell to which its scatter is added."""
        with self._f.range(0, self.groups) as number:
            group = self._groups + GROUP_FIELDS * number
            yield number, group[LEAST] + group[EXCESS], group + EXCESS

    def scale(self, factor: Value) -> None:
        with self._f.range(0, self._mask + 2) as place:
            self.total[place] *= factor
        with self._f.range(0, self.groups) as number:
            for field in (SUM, LEAST, EXCESS):
                self._groups[GROUP_FIELDS * number + field] *= factor

    def _scatter(self, step: Value, due: Value) -> Value:
        """The due slot's share of its group's scatter, which this takes out of the group."""
        group, size = self._group(step), self._f[SYSTEM_SIZE] * self._weight
        is_last, before = ((step + 1) % self._width).equals(0), group[LEAST]
        group[SUM] = where(is_last, 0, group[SUM] - due)
        group[LEAST] = at_least(at_most(before, group[SUM]), 0)
        share = where(before > 0, 1 - group[LEAST] / before, 1)
        survived = where(
            group[ENTERED] > 0, at_most(at_least(before * self._weight / group[ENTERED], 0), 1), 1
        )
        variance = before * share * (1 - share) * (1 - survived)
        scatter = group[EXCESS] * share + (amplitude(variance, size) * self._own_normals[1]).to(REAL) / size
        group[EXCESS] -= scatter
        group[ENTERED] *= 1 - share
        return scatter

    def _group(self, step: Value) -> Array:
        return self._groups + GROUP_FIELDS * (step / self._width % self.groups)
