"""The numbers that the delay lines read: each delay's distribution, and what is under way at the start."""

import math
from collections.abc import Sequence

import numpy as np

from ....codegen.function import Buffer
from ....codegen.values import INT, REAL
from ....dynamics.counts import Firing
from ....dynamics.pending import PendingCompletions
from ....dynamics.problem import Problem
from ....network.delays import Fixed, Gamma, LogNormal, Normal, Shifted, Weibull
from ....network.numeric import Floats
from ....support.errors import require_memory

TABLES, TABLE_STARTS = Buffer(REAL), Buffer(INT)
MEAN, ONSET, BIN, FEWEST, TAKES_DOSES, CELLS_PER_AGE, CELLS, TOTAL, PACKETS, WAITED = range(10)
"""A line's table. `WAITED` begins the mean of min(delay, age) at each cell's edge, each with its integral.

After that come the history's `PACKETS`: for each its end, its expected count, its share of what remains, and its tilt.
`TOTAL` says whether their sum is certain: it is infinite if not. `FEWEST` starts are worth a leap.
It `TAKES_DOSES` unless its density has a jump or a spike, which bins would blur.
"""

_BINS_PER_SPREAD, _MOST_BINS, _CELLS_PER_BIN = 4, 2**12, 32
_FEWEST_STARTS, _FOR_THRESHOLDS = 4, 1 / 8


def line_tables(
    problem: Problem,
    lines: Sequence[tuple[Firing, PendingCompletions]],
    coarseness: float,
    *,
    is_watched: bool,
) -> dict[Buffer, np.typing.NDArray[np.generic]]:
    """If anything `is_watched` for a threshold, the times of completions matter between the outputs too."""
    coarseness *= _FOR_THRESHOLDS if is_watched else 1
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
    last = pending.edges[-1]
    width = coarseness * min(last / 64, pending.shortest_feature() / 2)
    edges = pending.edges
    if len(edges) > 2:
        # A packet that ends at an output time blurs nothing that is reported there.
        outputs = problem.times - problem.start
        edges = np.linspace(0, last, min(math.ceil(last / width), len(edges) - 1) + 1)
        edges = np.union1d(edges, outputs[outputs < last])
    history = _history(pending, edges)
    head = [delay.value, delay.value, math.inf, _FEWEST_STARTS, 1, 1 / delay.value, 1]
    return np.concatenate([head, history[:2], [0, 0, delay.value, delay.value**2 / 2], history[2:]])


def _distributed(problem: Problem, firing: Firing, pending: PendingCompletions, coarseness: float) -> Floats:
    delay = firing.delay
    assert delay
    reach = min(delay.reach, problem.span)
    onset = min(delay.onset(problem.span), problem.span)
    # A narrow distribution only shifts the starts, which change no faster than the leaps follow.
    shape = max(min(delay.spread, problem.span / 4), min(onset / 2, problem.span / 64))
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
    cells = _CELLS_PER_BIN * (math.ceil(reach / width) + 2)
    require_memory(64 * cells, f"Sharing a random delay among bins of {width:.3g}", "Ask for fewer `points`.")
    ages = np.arange(cells + 1) * (width / _CELLS_PER_BIN)
    waited = np.append(0, np.cumsum(delay.mean_survival(ages)) * ages[1])
    integral = np.append(0, np.cumsum(waited[:-1] + waited[1:]) * (ages[1] / 2))
    history = _history(pending, width * np.arange(math.ceil(pending.edges[-1] / width) + 1))
    visited = (min(float(delay.quantile(0.95)), reach) - onset) / width
    takes_doses = is_smooth or (isinstance(delay, Gamma | Weibull) and delay.shape >= 1)
    head = [delay.mean, onset, width, max(2 * _FEWEST_STARTS, visited / 2), takes_doses, 1 / ages[1], cells]
    return np.concatenate([head, history[:2], np.c_[waited, integral].ravel(), history[2:]])


def _history(pending: PendingCompletions, edges: Floats) -> Floats:
    """The total, the number of packets, and those."""
    completed, total = pending.completed_by(edges), math.inf if pending.total is None else pending.total
    if not completed[-1]:
        return np.zeros(2)
    completed[completed > total * (1 - 2e-9)] = total
    expected, left = np.diff(completed).clip(0), total - completed[:-1]
    shares = np.divide(expected, left, np.zeros_like(left), where=left > 0).clip(0, 1)
    second_half = pending.completed_by(edges[1:]) - pending.completed_by((edges[:-1] + edges[1:]) / 2)
    tilts = np.divide(4 * second_half - 2 * expected, expected, np.zeros_like(left), where=expected > 0).clip(
        -1, 1
    )
    return np.append([total, len(expected)], np.column_stack([edges[1:], expected, shares, tilts]))
