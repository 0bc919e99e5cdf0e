"""One step of the direct method in all lanes, without a branch."""

import math
import operator
from collections.abc import Callable, Sequence
from functools import reduce
from typing import NamedTuple

from ....codegen.formulas import Formulas, is_true, with_digits_of_scalars
from ....codegen.values import INT, REAL, Value, at_most, is_finite, where
from ....network.expression import Expr, containing, substituting, symbol, walk
from ..core.path_code import tree_leaves
from ..core.propensities import entry_formulas
from ..core.race import Race, draw_firing, running_sums
from .memory import WIDTH, LaneMemory
from .plan import Chore, LanePlan


class StepFormulas:
    """The formulas of a step: what the tree of sums would hold for each channel, and the triggers.

    Their *lasting* parts read no row that a lane changes. They are worked out when a path joins its lane.
    """

    def __init__(self, plan: LanePlan) -> None:
        program, jumps = plan.program, plan.program.reads_jumps
        entries = entry_formulas(program, range(len(program.propensities)))
        parts = [*entries, *(arg for one in walk(*entries, *plan.triggers) if jumps(one) for arg in one.args)]
        varies = containing(program.rows.__contains__)
        lasting = dict.fromkeys(part for part in parts if varies(part) and not jumps(part))
        self.lasting = {part: symbol(f"lasting {index}") for index, part in enumerate(lasting)}
        """Each lasting part, and the symbol that stands for it."""
        named = substituting(self.lasting)
        self.entries = [with_digits_of_scalars(named(one), jumps) for one in entries]
        self.triggers = [with_digits_of_scalars(named(one), jumps) for one in plan.triggers]


class Marks(NamedTuple):
    """The lanes that need more work after a step, as bits."""

    lent: Value
    """The step is void, and the path must take it alone."""
    recording: Value
    """An output time comes before the step."""
    chores: dict[Chore, Value]


def take_step(lanes: LaneMemory, formulas: StepFormulas, busy: Value) -> Marks:
    """Writes the step of the first `busy` lanes, from `lanes.before` to `lanes.after`."""
    f, chores = lanes.f, lanes.plan.queues_by_chore
    marks = [f.variable(f.constant(0, INT)) for _ in range(2 + len(chores))]
    vectors = (busy + (WIDTH - 1)) / WIDTH
    # A step is a long chain of dependent operations. Cut in two, it lets the processor overlap several vectors.
    with f.descending(0, vectors) as vector:
        _draw_and_sum(lanes, formulas, vector)
    with f.descending(0, vectors) as vector:
        for bits, condition in zip(marks, _race_and_move(lanes, formulas, vector), strict=True):
            bits.set((bits.get() << WIDTH) | condition.bits())
    lent, recording, *others = (bits.get() for bits in marks)
    return Marks(lent, recording, dict(zip(chores, others, strict=True)))


def _writer(lanes: LaneMemory, formulas: StepFormulas, vector: Value) -> Callable[[Expr], Value]:
    """A function that writes a formula, as it is before the step."""
    program, rows, lasting = (
        lanes.plan.program,
        lanes.before.rows.of_vector(vector),
        lanes.lasting.of_vector(vector),
    )
    leaves = {leaf: rows.deferred(program.rows[leaf]) for leaf in program.jumping}
    leaves |= {leaf: lasting.deferred(column) for column, leaf in enumerate(formulas.lasting.values())}
    return Formulas(leaves.__contains__, lanes.f, lanes.constants).writer(lambda leaf, _: leaves[leaf])


def _draw_and_sum(lanes: LaneMemory, formulas: StepFormulas, vector: Value) -> None:
    generator = lanes.generator.of_vector(vector)
    generator[0], generator[1] = (lanes.before.generator.of_vector(vector)[word] for word in range(2))
    lanes.share.of_vector(vector)[0], lanes.clock.of_vector(vector)[0] = draw_firing(generator)
    write = _writer(lanes, formulas, vector)
    entries = [write(one).widened() for one in formulas.entries]
    lanes.least.of_vector(vector)[0] = reduce(at_most, entries)
    for group in lanes.plan.program.groups:
        for channel, total in zip(group, running_sums(entries[channel] for channel in group), strict=True):
            lanes.sums.of_vector(vector)[channel] = total


def _race_and_move(lanes: LaneMemory, formulas: StepFormulas, vector: Value) -> list[Value]:
    """Returns the conditions for the `Marks`."""
    f, plan, program, before, after = lanes.f, lanes.plan, lanes.plan.program, lanes.before, lanes.after
    write, sums = _writer(lanes, formulas, vector), lanes.sums.of_vector(vector)
    tree = _Tree([[*map(sums.deferred, group)] for group in program.groups])

    dues = [lanes.due.of_vector(vector)[queue] for queue in range(program.rings)]
    soonest = reduce(at_most, dues) if dues else f.constant(math.inf, REAL).widened()
    total = abs(tree.total)
    race = Race(before.time.of_vector(vector)[0], before.clock.of_vector(vector)[0], total, soonest)
    after.time.of_vector(vector)[0] = race.time
    after.clock.of_vector(vector)[0] = where(race.fires, lanes.clock.of_vector(vector)[0], race.clock_left())
    for word in range(2):
        drawn, kept = (one.generator.of_vector(vector)[word] for one in (lanes, before))
        after.generator.of_vector(vector)[word] = where(race.fires, drawn, kept)
    target = lanes.share.of_vector(vector)[0] * total
    causes = tree.picked(where(race.fires, target, -1)) + _completing(dues, race)

    changed = {row: write(program.states[row]) for move in plan.moves for row, _ in move}
    for is_cause, move in zip(causes, plan.moves, strict=False):
        for row, amount in move:
            changed[row] += where(is_cause, amount, 0)
    taken = {row: changed[row] for move in plan.moves for row, amount in move if amount < 0}
    is_unusual = [
        ~(race.time < lanes.lend_from.of_vector(vector)[0]),
        ~is_finite(total),
        reduce(at_most, [lanes.least.of_vector(vector)[0], *taken.values()]) < 0,
        *(causes[cause] for cause in plan.lent_causes),
        *(
            is_true(write(trigger)) ^ is_true(lanes.triggers.of_vector(vector)[column])
            for column, trigger in enumerate(formulas.triggers)
        ),
    ]
    is_recording = lanes.next_output.of_vector(vector)[0] < race.time

    changed |= {program.rows[read.row]: write(read.row) for read in program.lagged_copies}
    for row, count in changed.items():
        after.rows.of_vector(vector)[row] = count
    for chore, column in lanes.queue.items():
        queues = plan.queues_by_chore[chore].items()
        column.of_vector(vector)[0] = _any(
            [where(causes[cause], f.constant(queue, INT), 0) for cause, queue in queues]
        )
    chores = (_any([causes[cause] for cause in own]) for own in plan.queues_by_chore.values())
    return [_any(is_unusual), is_recording, *chores]


def _completing(dues: Sequence[Value], race: Race) -> list[Value]:
    """By queue, where its entry is the step. Of queues that are due together, the first one comes first."""
    found, waiting = [], ~race.fires
    for due in dues[:-1]:
        found.append(waiting & (due <= race.time))
        waiting ^= found[-1]
    return [*found, waiting][: len(dues)]


def _any(conditions: Sequence[Value]) -> Value:
    return reduce(operator.or_, conditions)


class _Tree:
    """The tree of sums of `Propensities`, with every sum made anew. It adds and subtracts in the same order."""

    def __init__(self, groups: Sequence[Sequence[Value]]) -> None:
        """`groups` has the running sums within each group."""
        half = tree_leaves(len(groups)) // 2
        self._halves = [_Tree(groups[:half]), _Tree(groups[half:])] if half else []
        self._sums = groups[0]
        self.total: Value = self._halves[0].total + self._halves[1].total if half else self._sums[-1]

    def picked(self, target: Value) -> list[Value]:
        """By channel, where `target` picks it. A negative target picks none."""
        if not self._halves:
            passed = [target >= 0, *(target >= one for one in self._sums)]
            return [*map(operator.xor, passed, passed[1:])]
        left, right = self._halves
        within = where(target < left.total, target, -1) if left._halves else target
        return left.picked(within) + right.picked(target - left.total)
