"""The numbers that the delay lines read: each delay's distribution, and what is under way at the start."""

import math
from collections.abc import Sequence

import numpy as np

from ....codegen.function import Buffer
from ....codegen.values import INT, REAL
from ....dynamics.counts import Firing
from ....dynamics.pending import PendingCompletions
from ....dynamics.problem import Problem
from ....dynamics.variation import has_drawn_delay
from ....network.delays import Fixed, Gamma, LogNormal, Normal, Shifted, Weibull
from ....network.numeric import Floats

TABLES = Buffer(REAL)
"""The tables of all delay lines, one after another."""
TABLE_STARTS = Buffer(INT)
"""By delay line, where its table begins in `TABLES`."""
MEAN, ONSET, BIN, LONGEST_COHORT, FEWEST, TAKES_DOSES, CELLS_PER_AGE, CELLS, TOTAL, PACKETS, WAITED = range(
    11
)
"""The places in a delay line's table.

- `MEAN`: the mean delay.
- `ONSET`: the shortest delay.
- `BIN`: the width of a bin, which is infinite for a fixed delay.
- `LONGEST_COHORT`: the longest time over which starts may share a cohort.
- `FEWEST`: the fewest starts that are worth a leap.
- `TAKES_DOSES`: whether a dose may enter the line. It may not where bins would blur a jump or a spike in the
  delay's density.
- `CELLS_PER_AGE` and `CELLS`: how many cells of the grid of ages make a unit of time, and how many there are.
- `TOTAL`: how many completions the history has, or infinity for a Poisson process.
- `PACKETS`: how many packets the history has.
- From `WAITED` on, for each edge of a cell: the mean of min(delay, age), and its integral over ages.

The history's packets come last. Each has its end, its expected count, its share of what remains, and its slope.
"""

_BINS_PER_SPREAD = 4
"""About how many bins cover the spread of a delay, at a coarseness of 1."""
_MOST_BINS = 2**12
"""About the most bins that cover the longest delay, at a coarseness of 1."""
_CELLS_PER_BIN = 32
"""How many cells of the grid of ages make a bin, unless that would exceed `_MOST_CELLS`."""
_MOST_CELLS = 2**18
"""About the most cells in the table of one delay."""
_COHORTS_PER_SPREAD = 32
"""The spread of a delay is this many times the longest cohort, at a coarseness of 1."""
_FEWEST_STARTS = 4
"""The fewest starts that are worth a packet with a fixed delay. A random delay needs at least twice as many."""
_FOR_THRESHOLDS = 1 / 8
"""The factor on the coarseness of packets and bins, if leaps watch a threshold or a steep part."""
_FOR_UNEVEN_OUTPUTS = 1 / 4
"""The factor on the coarseness of packets and bins, if output times can fall within a bin.

Such an output sees the bin's blur. Trials can miss that, since their wider bins may happen to end there.
"""
_LEAST_TABULATED_STRETCH = 1 / 64
"""Where paths draw their own delays, the table serves those down to this share of the typical one."""


def line_tables(
    problem: Problem,
    lines: Sequence[tuple[Firing, PendingCompletions]],
    coarseness: float,
    *,
    is_watched: bool,
    has_outputs_within_bins: bool,
) -> dict[Buffer, np.typing.NDArray[np.generic]]:
    """The arguments `TABLES` and `TABLE_STARTS`.

    If anything `is_watched` for a threshold, the times of completions matter between the outputs too.
    """
    coarseness *= _FOR_THRESHOLDS if is_watched else _FOR_UNEVEN_OUTPUTS if has_outputs_within_bins else 1
    tables = [
        _fixed(problem, firing.delay, pending, coarseness)
        if isinstance(firing.delay, Fixed)
        else _distributed(problem, firing, pending, coarseness)
        for firing, pending in lines
    ]
    return {
        TABLES: np.concatenate([[], *tables]),
        TABLE_STARTS: np.cumsum([0, *map(len, tables)], dtype=np.int64),
    }


def _fixed(problem: Problem, delay: Fixed, pending: PendingCompletions, coarseness: float) -> Floats:
    """The table for a fixed delay. Its packets stay in order, so they hold the whole history from the origin on."""
    edges = pending.edges
    if len(edges) > 2 and not problem.resumed:
        last, finest = min(edges[-1], problem.span), pending.shortest_feature() / 2

        def packets(begin: float, end: float) -> Floats:
            count = math.ceil((end - begin) / (coarseness * min(end / 64, finest)))
            return np.linspace(begin, end, min(count, len(pending.edges) - 1) + 1)

        # A packet that ends at an output time blurs nothing that is reported there.
        outputs = problem.times - problem.start
        edges = np.unique(
            np.concatenate([packets(0, last), packets(last, edges[-1]), outputs[outputs < last]])
        )
    history = np.zeros(2) if problem.resumed else _history(pending, edges)
    head = [delay.value, delay.value, math.inf, 0, _FEWEST_STARTS, 1, 1 / delay.value, 1]
    return np.concatenate([head, history[:2], [0, 0, delay.value, delay.value**2 / 2], history[2:]])


def _distributed(problem: Problem, firing: Firing, pending: PendingCompletions, coarseness: float) -> Floats:
    """The table for a random delay, for which it chooses the width of the bins."""
    delay = firing.delay
    assert delay
    oldest = problem.whole_span / (
        _LEAST_TABULATED_STRETCH if has_drawn_delay(problem.system, firing.channel) else 1
    )
    reach, onset = min(delay.reach, problem.whole_span), min(delay.onset(oldest), oldest)
    # A narrow distribution only shifts the starts, which change no faster than the leaps follow.
    settled = problem.span if problem.resumed and problem.resumed.is_changed else problem.whole_span
    shape = max(min(delay.spread, settled / 4), min(onset / 2, settled / 64))
    # A shifted density may jump within a bin. A stage's is smooth on a scale that its entries follow too.
    is_smooth = (
        bool(firing.channel.dwell)
        and isinstance(delay, Gamma | LogNormal | Normal | Weibull)
        and onset > 1e-4 * shape
    )
    shape *= 2 if is_smooth else 0.5 if isinstance(delay, Shifted) else 1
    # A bin's error goes with the cube of its width.
    width = coarseness ** (2 / 3) * max(shape / _BINS_PER_SPREAD, reach / _MOST_BINS)
    interval = problem.span / max(len(problem.times) - 1, 1)
    # A bin that ends at an output time blurs nothing that is reported there. The history stops at the last one.
    # The first molecules of a dose to leave are few beside it, so there every output time must end a bin.
    is_dosed = firing.channel.waits_in in problem.system.assigned
    finest = reach / _MOST_BINS if is_dosed else width / (1.5 if is_smooth else 4)
    whole = interval if problem.is_even and interval > finest else problem.span
    width = whole / max(math.ceil(whole / width - 0.25 * is_smooth), 1)
    covered = min(delay.reach, oldest) + 2 * width
    cell = width / _CELLS_PER_BIN * math.ceil(covered / width * _CELLS_PER_BIN / _MOST_CELLS)
    cells = math.ceil(covered / cell)
    ages = np.arange(cells + 1) * cell
    waited = np.append(0, np.cumsum(delay.mean_survival(ages)) * ages[1])
    integral = np.append(0, np.cumsum(waited[:-1] + waited[1:]) * (ages[1] / 2))
    pending = pending.between(problem.start - problem.origin, problem.whole_span)
    bins = min(math.ceil(pending.edges[-1] / width), round(problem.span / width))
    history = _history(pending, width * np.arange(bins + 1))
    visited = (min(float(delay.quantile(0.95)), reach) - onset) / width
    takes_doses = is_smooth or (isinstance(delay, Gamma | Weibull) and delay.shape >= 1)
    fewest, longest_cohort = (
        max(2 * _FEWEST_STARTS, visited / 2),
        coarseness * delay.spread / _COHORTS_PER_SPREAD,
    )
    head = [delay.mean, onset, width, longest_cohort, fewest, takes_doses, 1 / cell, cells]
    return np.concatenate([head, history[:2], np.c_[waited, integral].ravel(), history[2:]])


def _history(pending: PendingCompletions, edges: Floats) -> Floats:
    """The history's part of a table: its total, the number of packets between these edges, and the packets."""
    completed, total = pending.completed_by(edges), math.inf if pending.total is None else pending.total
    if not completed[-1]:
        return np.array([total, 0])
    completed[completed > total * (1 - 2e-9)] = total
    expected, left = np.diff(completed).clip(0), total - completed[:-1]
    shares = np.divide(expected, left, np.zeros_like(left), where=left > 0).clip(0, 1)
    second_half = pending.completed_by(edges[1:]) - pending.completed_by((edges[:-1] + edges[1:]) / 2)
    slopes = np.divide(
        4 * second_half - 2 * expected, expected, np.zeros_like(left), where=expected > 0
    ).clip(-1, 1)
    return np.append([total, len(expected)], np.column_stack([edges[1:], expected, shares, slopes]))
