"""Carrying the SDDE's paths from one run's grid of steps to the next run's.

A state that is handed over can be read with any step. For each delayed channel it has the molecules whose time of
completion is known, as amounts that are due evenly within intervals. With a random delay it also has the
starts by their age. The past is a list of straight pieces. The last axis of the kernel's memory here counts
paths.
"""

import math
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from ....codegen.generator import path_uniforms
from ....codegen.state import FIELDS, Field, Layout, Record, State
from ....network.delays import Fixed
from ....network.expression import symbol
from ....network.numeric import Floats
from . import distributed_tables, dwelling, schedule
from .delay_line import SLOTS
from .dense_output import PAST, vectors_per_step
from .distributed_tables import DistributedPlan
from .initial_pending import HISTORY_EXCESS, HISTORY_SCALES
from .plans import DelayPlans, LinePlan

STEP_KEY = "step"
"""The key in `State.shared` for the length of the run's steps."""
_ROUNDING = 1e-9
"""Times closer than this share of a step count as equal."""


class TimedAmounts(NamedTuple):
    """Amounts that are each spread evenly over an interval, of times of completion or of ages."""

    intervals: Floats
    """The beginning and the end of each interval."""
    amounts: Floats
    """By interval and path."""


class HandOver:
    """Converts between the kernel's memory for some paths and a state that can be read with any step.

    `records` is that memory, and `lengths` are the lengths of its rings by channel.
    """

    def __init__(
        self,
        plans: DelayPlans,
        layout: Layout,
        records: Mapping[Record, Floats],
        lengths: Mapping[int, int],
        seed: int,
        paths: range,
    ) -> None:
        self._plans, self._problem, self._seed, self._paths = plans, plans.problem, seed, paths
        self._layout, self._fields = layout, records[FIELDS]
        program, lines = plans.program, plans.lines
        self._rings = _divided(records[SLOTS], {index: length + 1 for index, length in lengths.items()})
        convolutions = {
            index: plan.vectors for index in program.convolved if (plan := lines[index].convolution)
        }
        self._convolutions = _divided(records[distributed_tables.MEMORY], convolutions)
        schedules = {index: stage.vectors for index in program.stages if (stage := lines[index].schedule)}
        self._schedules = _divided(records[schedule.MEMORY], schedules)
        self._pasts = _divided(records[PAST], {name: plan.length for name, plan in plans.past.items()})

    def take_over(self, state: State, *, keeps_state: bool) -> dict[int, TimedAmounts]:
        """Fills the empty memory from an earlier run's state. Returns by channel what is due after this run's end."""
        later = {}
        for number, (index, line) in enumerate(self._plans.lines.items()):
            label, ring = line.channel.label, self._rings[index]
            self._part(HISTORY_SCALES)[number] = 1
            if ("due", label) not in state.by_path:
                continue
            due = TimedAmounts(
                state.shared["due", label], np.nan_to_num(state.by_path["due", label].T, posinf=0)
            )
            holds_all = line.in_steps.length < self._plans.steps and not line.is_drawn
            later[index] = self._fill_ring(
                ring, due, line, number, holds_all=holds_all or (line.is_drawn and keeps_state)
            )
            history, total = state.by_path["history", label], line.history.total
            if total is None:
                self._part(HISTORY_SCALES)[number] = history
            elif total:
                self._part(HISTORY_SCALES)[number] = history / total
            else:
                ring[0] += history
            if line.schedule:
                self._stage_books(index)[dwelling.SCHEDULED] = due.amounts.sum(axis=0) + history
            if line.convolution:
                starts = TimedAmounts(state.shared["starts", label], state.by_path["starts", label].T)
                self._fill_convolution(index, line.convolution, starts, *state.by_path["pending", label].T)
        for name in self._pasts:
            self._fill_past(name, state)
        return later

    def handed_over(self, later: Mapping[int, TimedAmounts], earlier: State | None) -> State:
        """All that is under way at the end, and the past. `later` is what `take_over` returned for `earlier`."""
        by_path: dict[Hashable, Any] = {}
        shared: dict[Hashable, Any] = {STEP_KEY: self._plans.step}
        for number, (index, line) in enumerate(self._plans.lines.items()):
            label = line.channel.label
            kept = later.get(index, TimedAmounts(np.empty((0, 2)), np.empty((0, len(self._paths)))))
            due, history = (self._due_from_stage if line.schedule else self._due_from_ring)(
                index, number, kept
            )
            shared["due", label], by_path["due", label] = due.intervals, due.amounts.T.copy()
            by_path["history", label] = history.copy()
            if line.convolution:
                starts, pending = self._starts(index, line.convolution)
                shared["starts", label], by_path["starts", label] = starts.intervals, starts.amounts.T.copy()
                by_path["pending", label] = pending.T
        for name in self._pasts:
            shared["past", name], by_path["past", name] = self._past(name, earlier)
        return State(self._problem.end, by_path, shared)

    def _fill_ring(
        self, ring: Floats, due: TimedAmounts, line: LinePlan, number: int, *, holds_all: bool
    ) -> TimedAmounts:
        """Puts the completions into the ring's slots, and returns those that are due beyond it.

        An amount whose interval spans several steps is shared among them like a multinomial.
        """
        start, step = self._problem.start, self._plans.step
        count = len(ring) - 1 if holds_all else min(len(ring) - 1, self._plans.steps)
        is_near = (due.intervals[:, 0] < start + (count - _ROUNDING) * step) | holds_all
        sources, cells, shares = _overlaps((due.intervals[is_near] - start) / step, count)
        parts = due.amounts[is_near][sources] * shares[:, None]
        if line.replays and len(sources) > is_near.sum():
            parts += self._scatter(parts, 1.0, sources, salt=2 * number)
        cells = cells.clip(max=count - 1) if holds_all else cells
        ring[:count] += _sums(cells, count + 1, parts)[:count]
        is_late = cells == count
        cut = due.intervals[is_near][sources[is_late]].clip(start + count * step)
        return _joined(
            [TimedAmounts(cut, parts[is_late]), TimedAmounts(due.intervals[~is_near], due.amounts[~is_near])]
        )

    def _due_from_ring(self, index: int, number: int, kept: TimedAmounts) -> tuple[TimedAmounts, Floats]:
        """The pending completions of a delay line, and by path one number for its history.

        If a known number of firings was under way at the origin, that number is how many have yet to complete. If
        they are a Poisson process, it is the path's factor on their rate.
        """
        line, ring = self._plans.lines[index], self._rings[index]
        slots = ring[(self._plans.steps + np.arange(1 if line.convolution else len(ring) - 1)) % len(ring)]
        laid_out = line.in_steps.length - 1 + line.in_steps.late
        history = self._part(HISTORY_SCALES)[number]
        if (total := line.history.total) is not None:
            left = (total - line.history.completed[-1]) * history + self._part(HISTORY_EXCESS)[number]
            history = left * (not line.is_drawn)
        return _joined([kept, TimedAmounts(self._intervals(line, len(slots), laid_out), slots)]), history

    def _due_from_stage(self, index: int, number: int, kept: TimedAmounts) -> tuple[TimedAmounts, Floats]:
        """The molecules of a stage that have a known time of leaving, and by path what is left of its
        history.

        The kernel tracks removals only by groups of slots, so their scatter within each group is drawn here.
        """
        line, steps, books, weight = (
            self._plans.lines[index],
            self._plans.steps,
            self._stage_books(index),
            self._weight(index),
        )
        plan, memory = line.schedule, self._schedules[index]
        assert plan
        ahead = steps + np.arange(math.ceil(plan.delay_in_steps) + 1)
        slots = memory[1 + ahead % plan.ring] * weight
        # The molecules that were there from the start and are due after the end have all waited in the first
        # of these slots.
        rest = books[dwelling.WEIGHTED_REST] * weight * (line.in_steps.length >= steps)
        slots[0] -= rest
        kept_share = _ratio(rest, books[dwelling.REST])
        history = rest - kept.amounts.sum(axis=0) * kept_share
        amounts = np.vstack([history, kept.amounts * kept_share, slots])
        groups = np.append(np.full(1 + len(kept.amounts), steps), ahead) // plan.width % plan.groups
        fields = memory[1 + plan.ring :].reshape(plan.groups, schedule.GROUP_FIELDS, -1)[groups]
        at_risk = 1 - _ratio(fields[:, schedule.LEAST] * weight, fields[:, schedule.ENTERED], 1).clip(0, 1)
        amounts += self._scatter(
            amounts, at_risk, groups, salt=2 * number + 1, excess=fields[:, schedule.EXCESS] * weight
        )
        ring = self._rings[index]
        amounts[1 + len(kept.amounts)] += ring[steps % len(ring)]  # What the rule at zero has withheld.
        own = self._intervals(line, len(slots), plan.delay_in_steps)
        return TimedAmounts(np.vstack([kept.intervals, own]), amounts[1:]), amounts[0]

    def _intervals(self, line: LinePlan, count: int, laid_out: float) -> Floats:
        """The intervals of time in which the next `count` slots are due.

        `laid_out` is the ring's delay in steps. It is less than the true delay if that outlasts the run.
        """
        step, edges = self._plans.step, np.arange(count)[:, None] + np.array([0.0, 1.0])
        if isinstance(line.delay, Fixed) and not line.is_drawn:
            delay = line.delay.value / step
            edges[1:] += delay - laid_out
            edges = edges.clip(max=delay)
        return np.asarray(self._problem.end + step * edges)

    def _starts(self, index: int, plan: DistributedPlan) -> tuple[TimedAmounts, Floats]:
        """The starts of a random delay by age, and two totals by path: what is pending and what is held back.

        Noise leaves each cohort with more or fewer firings pending than the convolution expects. The starts are
        scaled by that ratio, so that the next run's convolution gives what is really pending.
        """
        line, steps, memory = (
            self._plans.lines[index],
            self._plans.steps,
            self._convolutions[index] * self._weight(index),
        )
        ages = np.arange(int(plan.corners[-1]) + 1)
        starts = -np.diff(memory[2 + 2 * plan.cohorts + (steps - 1 - ages) % plan.ring], axis=0)
        if line.schedule:
            starts[0] += self._stage_books(index)[dwelling.PLACED] * self._weight(index)
        totals = memory[:2].copy()
        if plan.cohorts:
            content, excess = memory[2 : 2 + 2 * plan.cohorts : 2], memory[3 : 3 + 2 * plan.cohorts : 2]
            surplus = _ratio(excess, content - excess).clip(-1, 3)
            starts *= 1 + _cohort_shares(plan, steps, len(starts)).T @ surplus
        else:
            totals[0] = _weighted_sum(plan.survival(ages[:-1]), starts)
        edges = (ages * self._plans.step).clip(max=self._problem.whole_span)
        return TimedAmounts(np.c_[edges[:-1], edges[1:]], starts), totals

    def _fill_convolution(
        self, index: int, plan: DistributedPlan, earlier: TimedAmounts, pending: Floats, held_back: Floats
    ) -> None:
        """Undoes `_starts` on this run's grid: fills a random delay's totals, cohorts and cumulative starts."""
        memory, count = self._convolutions[index], int(plan.corners[-1])
        sources, cells, shares = _overlaps(earlier.intervals / self._plans.step, count)
        spread = scipy.sparse.csr_array((shares, (cells, sources)), (count + 1, len(earlier.amounts)))[:count]
        survival, sums = plan.survival(np.arange(count)), memory[2 + 2 * plan.cohorts :]
        in_cohorts = _cohort_shares(plan, 0, count) * survival if plan.cohorts else np.empty((0, count))
        weights = (
            scipy.sparse.vstack([scipy.sparse.csr_array(one) for one in (survival[None], in_cohorts)])
            @ spread
        )
        for paths in _cache_sized_groups(len(pending)):
            amounts = np.ascontiguousarray(earlier.amounts[:, paths])
            weighted = weights @ amounts
            scale = _ratio((pending - held_back)[paths], weighted[0], 1).clip(0.5, 2)
            memory[0, paths], memory[1, paths] = pending[paths], pending[paths] - scale * weighted[0]
            memory[2 : 2 + 2 * plan.cohorts : 2, paths] = scale * weighted[1:]
            # Only differences of the sums are read, so the latest may be zero.
            sums[-2 : -2 - count : -1, paths] = (spread @ amounts).cumsum(axis=0) * -scale

    def _past(self, name: str, earlier: State | None) -> tuple[Floats, Floats]:
        """The pieces that the lags reach: their intervals, and by path and piece the values at both ends."""
        plans, problem, ring = self._plans, self._problem, self._pasts[name]
        since = problem.end - plans.past[name].longest_lag
        steps = np.arange(int(max((since - problem.start) / plans.step - 1, 0)), plans.steps)[:, None]
        intervals = problem.start + plans.step * (steps + np.array([0, 1]))
        values = ring[(steps * vectors_per_step(plans.program) + np.array([0, 1])) % len(ring)].transpose(
            2, 0, 1
        )
        if earlier is None or since > problem.start:
            return intervals, values
        before, had = self._earlier_past(name, earlier)
        is_reached = before[:, 1] >= since
        return np.vstack([before[is_reached], intervals]), np.concatenate(
            [had[:, is_reached], values], axis=1
        )

    def _earlier_past(self, name: str, state: State) -> tuple[Floats, Floats]:
        """A variable's past as the state has it.

        A constant that has only now become a variable is not in the state, and has had its first value all
        along.
        """
        if ("past", name) in state.by_path:
            return state.shared["past", name], state.by_path["past", name]
        problem = self._problem
        return np.array([[problem.origin, problem.start]]), np.full(
            (state.paths, 1, 2), problem.at_start(symbol(name))
        )

    def _fill_past(self, name: str, state: State) -> None:
        plans, ring, (intervals, values) = self._plans, self._pasts[name], self._earlier_past(name, state)
        steps = np.arange(-plans.past[name].earlier_steps, 0)
        for side, inset in ((1, -_ROUNDING), (0, _ROUNDING)):
            times = self._problem.start + plans.step * (steps + side)
            pieces = (intervals[:, 0].searchsorted(times + 1e3 * inset * plans.step, "right") - 1).clip(0)
            within = ((times - intervals[pieces, 0]) / np.diff(intervals[pieces])[:, 0]).clip(0, 1)
            first, last = values[:, pieces].transpose(2, 1, 0)
            places = (steps * vectors_per_step(plans.program) + side) % len(ring)
            ring[places] = first + (last - first) * within[:, None]

    def _scatter(
        self,
        amounts: Floats,
        share: Floats | float,
        groups: NDArray[Any],
        *,
        salt: int,
        excess: Floats | float = 0,
    ) -> Floats:
        """Noise for `amounts`, with `share` of their molecules as its variance, adjusted to sum to `excess`
        in each group.
        """
        salts = ((salt + 1) << 32) + np.arange(len(amounts))[:, None]
        normals = scipy.special.ndtri(path_uniforms(self._seed, self._paths.start, len(self._paths), salts))
        sizes, count = abs(amounts), groups.max() + 1
        noise = np.sqrt(sizes * share / self._problem.system_size) * normals
        of_group = _ratio(sizes, _sums(groups, count, sizes)[groups])
        return np.asarray(noise + (excess - _sums(groups, count, noise)[groups]) * of_group)

    def _part(self, field: Field) -> Floats:
        return self._fields[self._layout.places[field]]

    def _stage_books(self, index: int) -> Floats:
        return self._part(dwelling.STAGE_BOOKS)[
            dwelling.STAGE_FIELDS * self._plans.program.stages.index(index) :
        ]

    def _weight(self, index: int) -> Floats | float:
        """The weight of a stage's pool, which turns its stored numbers into amounts. For other channels it is
        1.
        """
        for number, pool in enumerate(self._plans.program.dwellings):
            if index in (stage.channel for stage in pool.stages):
                return np.asarray(
                    self._part(dwelling.POOL_BOOKS)[dwelling.POOL_FIELDS * number + dwelling.WEIGHT]
                )
        return 1


def _divided(memory: Floats, sizes: Mapping[Any, int]) -> dict[Any, Floats]:
    """Views of the consecutive parts of `memory` that have these sizes."""
    return dict(zip(sizes, np.split(memory, np.cumsum([*sizes.values()], dtype=int)), strict=False))


def _cache_sized_groups(paths: int) -> list[slice]:
    """Groups of paths that are small enough for their long arrays to stay in the processor's cache."""
    return [slice(first, first + 32) for first in range(0, paths, 32)]


def _joined(parts: Iterable[TimedAmounts]) -> TimedAmounts:
    return TimedAmounts(*(np.concatenate(column) for column in zip(*parts, strict=True)))


def _overlaps(intervals: Floats, count: int) -> tuple[NDArray[np.int64], NDArray[np.int64], Floats]:
    """Cuts intervals at the whole numbers up to `count`. For each part: its interval, its cell, and its share."""
    begins, ends = intervals.T
    first = np.floor(begins + _ROUNDING).clip(0, count).astype(np.int64)
    parts = (np.ceil(ends - _ROUNDING).clip(first + 1, count + 1) - first).astype(np.int64)
    sources = np.repeat(np.arange(len(intervals)), parts)
    cells = first[sources] + np.arange(len(sources)) - (parts.cumsum() - parts)[sources]
    lengths = np.minimum(ends[sources], np.where(cells < count, cells + 1, math.inf)) - np.maximum(
        begins[sources], cells
    )
    lengths = lengths.clip(1e-100)
    return sources, cells, lengths / np.bincount(sources, lengths)[sources]


def _cohort_shares(plan: DistributedPlan, step: int, count: int) -> Any:
    """A sparse matrix by cohort and age: the share of the starts of that age in each cohort, just before
    `step`.
    """
    ages = np.arange(plan.lead + 1, count)
    joined = step + plan.lead - ages
    younger, cohorts = (joined % plan.width + 1) / plan.width, (step - 1) // plan.width - joined // plan.width
    rows = np.append(cohorts, cohorts + 1).clip(max=plan.cohorts - 1)
    return scipy.sparse.csr_array(
        (np.append(younger, 1 - younger), (rows, np.tile(ages, 2))), (plan.cohorts, count)
    )


def _sums(groups: NDArray[Any], count: int, values: Floats) -> Floats:
    """The sums of `values` by group. A sparse product adds in the same order however many paths there are."""
    members = scipy.sparse.csr_array(
        (np.ones(len(groups)), (groups, np.arange(len(groups)))), (count, len(groups))
    )
    return np.asarray(members @ values)


def _weighted_sum(weights: Floats, values: Floats) -> Floats:
    return np.asarray((scipy.sparse.csr_array(weights[None]) @ values)[0])


def _ratio(part: Floats, whole: Floats, otherwise: float = 0) -> Floats:
    return np.asarray(
        np.divide(
            part, whole, np.full(np.broadcast(part, whole).shape, float(otherwise)), where=whole > 1e-200
        )
    )
