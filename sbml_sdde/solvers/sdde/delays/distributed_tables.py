"""A delay distribution on a grid of steps: the tables that `distributed_line` reads."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ....codegen.function import Buffer, Scalar
from ....codegen.state import Record
from ....codegen.values import INT, REAL, REALS
from ....dynamics.polyline import polyline
from ....network.delays import NEGLIGIBLE, DelayDistribution
from ....network.dwelling import Dwelling
from ....network.numeric import Floats

MEMORY = Record(REALS, "distributed lines")
"""For each line: all that is pending, what is held back, its cohorts, and a ring of its cumulative starts."""
MEMORY_SIZE = Scalar(INT)
"""The size of `MEMORY` in vectors."""
LAYOUT = Buffer(INT)
"""The offset of each line's entries, followed by those entries, from `FIRST_VECTOR` to `CORNERS`."""
NUMBERS = Buffer(REAL)
"""For each line: the weights of the convolution, and then the cohorts' hazards."""
FIRST_VECTOR = 0
"""Where the line's part of `MEMORY` begins."""
FIRST_NUMBER = 1
"""Where the line's part of `NUMBERS` begins."""
FIRST_NORMAL = 2
"""Where the cohorts' normals begin among the step's."""
MASK = 3
"""The ring's length less one, which wraps an index."""
PIECES = 4
"""The number of straight pieces in the survival function."""
LEAD = 5
"""How many steps pass before firings join a cohort."""
WIDTH = 6
"""How many steps lie between two cohorts."""
COHORTS = 7
"""The number of cohorts, which is 0 if completions draw fresh noise."""
CORNERS = 8
"""The first of `DistributedPlan.corners`. The others follow it."""

_TOLERANCE = 4e-4
"""The accuracy to which straight pieces follow the survival function."""
_MOST_COHORTS = 24
_MOST_IF_THINNED = 256
"""The most cohorts for a narrow dwell time with removal, where molecules of every age need a cohort."""
_UNSCATTERED = 1e-5
"""The share of firings that complete before they reach the youngest cohort."""
_IN_TAIL = 0.01
"""The share of firings that live to reach the tail, the last cohort."""


@dataclass(frozen=True)
class DistributedPlan:
    """A delay distribution on the grid: a survival function of straight pieces, and the hazards of its
    cohorts.
    """

    at_once: float
    """The share of a step's firings that complete within that step. The other fields describe the rest."""
    corners: Floats
    """The ages, in steps, at which the straight pieces begin and end."""
    shares: Floats
    """How much completes per step between two corners."""
    lead: int
    """How many steps pass before firings join a cohort."""
    width: int
    """How many steps lie between two cohorts."""
    hazards: Floats
    """By a cohort's age: the share that it releases in a step, and the variance of that per firing."""

    @property
    def cohorts(self) -> int:
        return len(self.hazards) // self.width

    def survival(self, ages: ArrayLike) -> Floats:
        """The share of a step's queued firings that are under way so many steps after its end."""
        completed = np.append(0, np.cumsum(self.shares * np.diff(self.corners)))
        return np.asarray(np.interp(np.asarray(ages, float), self.corners, 1 - completed))

    @property
    def ring(self) -> int:
        """The length of the ring of cumulative starts, a power of two."""
        return 1 << int(max(self.corners[-1], self.lead) + 2).bit_length()

    @property
    def vectors(self) -> int:
        return 2 + 2 * self.cohorts + self.ring


def plan_distributed(
    delay: DelayDistribution,
    step: float,
    span: float,
    *,
    scatters: bool,
    refinement: int,
    dwelling: Dwelling | None = None,
) -> DistributedPlan:
    """Plans whose `step * refinement` are equal have the same cohorts, so they can share their noise.

    No firing gets older than `span`.
    In a `dwelling`, what would complete within the step of its entry does so in the next.
    """

    def pending(first: int, count: int) -> Floats:
        """The share of a step's firings that are under way so many steps after its end."""
        return np.asarray(delay.mean_survival(step * np.arange(first, first + count + 1)))

    def steps_within(age: float) -> int:
        return int(min(age / step, steps))

    steps, queued = math.ceil(span / step * (1 - 1e-12)), 1 if dwelling else max(pending(0, 1)[0], 1e-300)
    first, last = max(steps_within(delay.onset(span)) - 1, 0), steps_within(delay.reach) + 1
    survival = pending(first, last - first + 1) / queued
    survival[0] = 1
    survival[-1] *= last > steps
    corners, values = polyline(np.arange(first, last + 1.0), survival, _TOLERANCE)
    shares = -np.diff(values) / np.diff(corners)
    at_once = 1 - queued if delay.onset(span) < step else 0
    if not scatters:
        return DistributedPlan(at_once, corners, shares, 0, 1, np.zeros((0, 2)))

    youngest, oldest = min(delay.onset(span, _UNSCATTERED), span), min(delay.quantile(1 - _IN_TAIL), span)
    most = _MOST_COHORTS
    if dwelling and dwelling.is_thinned:  # Molecules of any age can be taken.
        youngest, most = 0, _MOST_IF_THINNED if delay.spread < delay.mean / 4 else most
    spacing = max(min(delay.spread / 2, span / 8), (oldest - youngest) / (most - 3))
    width = refinement * max(1, int(spacing / (step * refinement) * (1 + 1e-9)))
    cohorts = min(int((oldest - youngest) / (width * step) * (1 + 1e-9)) + 3, most)
    lead = max(steps_within(youngest) - 1, 0)
    survival = pending(lead, cohorts * width + 1)
    survival[0] = 1 if dwelling and not lead else survival[0]
    hazards = _cohort_hazards(survival / max(survival[0], 1e-300), width)
    # The oldest firings share the tail, which releases them over their mean remaining time.
    age = step * (lead + (cohorts - 1) * width)
    tail_hazard = (
        -math.expm1(-step * delay.survival(age) / delay.overhang(age)) if delay.overhang(age) > 0 else 1
    )
    tail = np.tile([tail_hazard, tail_hazard * (1 - tail_hazard)], (width, 1))
    return DistributedPlan(at_once, corners, shares, lead, width, np.concatenate([hazards, tail]))


def _cohort_hazards(survival: Floats, width: int) -> Floats:
    """The rows of `DistributedPlan.hazards` for all cohorts but the tail.

    Each firing is shared between the two nearest cohorts. A steady stream then has the exact variance.
    """

    def of_cohort(values: Floats) -> Floats:
        for _ in range(2):
            values = np.cumsum(values)
            values = values - np.append(np.zeros(width), values[:-width])
        return values / width

    before, after = of_cohort(survival[:-1]), of_cohort(survival[1:])
    variance = of_cohort((survival * (1 - survival))[1:])
    alive = before > NEGLIGIBLE * width
    kept = np.divide(after, before, np.zeros_like(after), where=alive).clip(0, 1)
    added = variance - kept**2 * np.append(0, variance[:-1])
    return np.column_stack([1 - kept, np.divide(added, before, np.zeros_like(added), where=alive).clip(0)])


def distributed_arguments(plans: Sequence[DistributedPlan], normals: int) -> dict[Any, Any]:
    """The kernel's tables for these lines. `normals` is the index of the first normal that their cohorts may
    use.
    """
    layout, numbers, memory = [0] * len(plans), list[float](), 0
    for index, plan in enumerate(plans):
        layout[index] = len(layout)
        layout += [memory, len(numbers), normals, plan.ring - 1, len(plan.shares), plan.lead, plan.width]
        layout += [plan.cohorts, *map(int, plan.corners)]
        # Summed by parts, a convolution weighs all firings since each corner by the drop in the share there.
        numbers += [*-np.diff(plan.shares, append=0), *plan.hazards.ravel()]
        memory, normals = memory + plan.vectors, normals + plan.cohorts
    return {
        LAYOUT: np.array(layout, np.int64),
        NUMBERS: np.array(numbers, float),
        MEMORY_SIZE: memory,
    }
