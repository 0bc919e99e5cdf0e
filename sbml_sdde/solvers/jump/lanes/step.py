"""One step of the direct method in all lanes, without a branch."""

import math
import operator
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

from ....codegen.formulas import Formulas, is_true, with_digits_of_scalars
from ....codegen.values import INT, REAL, Value, at_most, is_finite, where
from ....network.expression import containing, substituting, symbol, walk
from ..core.path_code import tree_leaves
from ..core.propensities import entry_formulas
from ..core.race import Race, draw_firing, running_sums
from .memory import LaneMemory
from .plan import Chore, LanePlan


class StepFormulas:
    """The formulas of a step: what the tree of sums would hold for each channel, and the triggers.

    Their *steady* parts read no row that a lane changes. They are worked out when a path joins its lane.
    """

    def __init__(self, plan: LanePlan) -> None:
        program, jumps = plan.program, plan.program.reads_jumps
        entries = entry_formulas(program, range(len(program.propensities)))
        parts = [*entries, *(arg for one in walk(*entries, *plan.triggers) if jumps(one) for arg in one.args)]
        varies = containing(program.rows.__contains__)
        steady = dict.fromkeys(part for part in parts if varies(part) and not jumps(part))
        self.steady = {part: symbol(f"steady {index}") for index, part in enumerate(steady)}
        """Each steady part, and the symbol that stands for it."""
        named = substituting(self.steady)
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
    f, chores = lanes.f, lanes.plan.causes_by_chore
    marks = [f.variable(f.constant(0, INT)) for _ in range(2 + len(chores))]
    vectors = (busy + (f.lanes - 1)) / f.lanes
    # Drawing is a long chain of dependent operations. In a loop of its own, the processor overlaps several vectors.
    with f.descending(0, vectors) as vector:
        generator = lanes.after.generator.of_vector(vector)
        generator[0], generator[1] = (lanes.before.generator.of_vector(vector)[word] for word in range(2))
        lanes.share.of_vector(vector)[0], lanes.after.clock.of_vector(vector)[0] = draw_firing(generator)
    with f.descending(0, vectors) as vector:
        for bits, condition in zip(marks, _step_of_vector(lanes, formulas, vector), strict=True):
            bits.set((bits.get() << f.lanes) | condition.bits())
    lent, recording, *others = (bits.get() for bits in marks)
    return Marks(lent, recording, dict(zip(chores, others, strict=True)))


def _step_of_vector(lanes: LaneMemory, formulas: StepFormulas, vector: Value) -> list[Value]:
    """Returns the conditions for the `Marks`."""
    f, plan, program, before, after = lanes.f, lanes.plan, lanes.plan.program, lanes.before, lanes.after
    rows, steady = before.rows.of_vector(vector), lanes.steady.of_vector(vector)
    leaves = {leaf: rows[program.rows[leaf]] for leaf in program.jumping}
    leaves |= {leaf: steady[column] for column, leaf in enumerate(formulas.steady.values())}
    write = Formulas(leaves.__contains__, f, lanes.constants).writer(lambda leaf, _: leaves[leaf])
    entries = [write(one).widened() for one in formulas.entries]
    tree = _Tree([running_sums(entries[channel] for channel in group) for group in program.groups])

    dues = [lanes.due.of_vector(vector)[queue] for queue in range(program.rings)]
    soonest = reduce(at_most, dues) if dues else f.constant(math.inf, REAL).widened()
    total = abs(tree.total)
    race = Race(before.time.of_vector(vector)[0], before.clock.of_vector(vector)[0], total, soonest)
    after.time.of_vector(vector)[0] = race.time
    clock, generator = after.clock.of_vector(vector), after.generator.of_vector(vector)
    clock[0] = where(race.fires, clock[0], race.clock_left())
    for word in range(2):
        generator[word] = where(race.fires, generator[word], before.generator.of_vector(vector)[word])
    target = lanes.share.of_vector(vector)[0] * total
    causes = tree.picked(where(race.fires, target, -1)) + _completing(dues, race)

    changed = {row: leaves[program.states[row]] for move in plan.moves for row, _ in move}
    for is_cause, move in zip(causes, plan.moves, strict=False):
        for row, amount in move:
            changed[row] += where(is_cause, amount, 0)
    taken = {row: changed[row] for move in plan.moves for row, amount in move if amount < 0}
    is_unusual = [
        ~(race.time < lanes.lend_from.of_vector(vector)[0]),
        ~is_finite(total),
        reduce(at_most, [*entries, *taken.values()]) < 0,
        *(causes[cause] for cause in plan.lent_causes),
        *(
            is_true(write(trigger)) ^ is_true(lanes.triggers.of_vector(vector)[column])
            for column, trigger in enumerate(formulas.triggers)
        ),
    ]
    is_recording = lanes.next_output.of_vector(vector)[0] < race.time

    changed |= {program.rows[read.row]: leaves[read.row] for read in program.lagged_copies}
    for row, count in changed.items():
        after.rows.of_vector(vector)[row] = count
    chores = (_any([causes[cause] for cause in own]) for own in plan.causes_by_chore.values())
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
