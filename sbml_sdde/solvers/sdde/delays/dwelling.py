"""Dwelling species, kept beside the scheme: what is due is set before a step, and the books are done after
it.

A *pool* is the molecules of one dwelling species, and its *books* are its running totals. After each step the
pending molecules are *thinned*, that is scaled, until they sum to the species' amount. So the scheme needs to
know nothing of them, and the removal may depend on anything. Pending molecules are stored divided by the
pool's *weight*, the product of all thinnings so far, so a thinning need not touch each slot.
"""

from collections.abc import Callable, Iterator

from ....codegen.function import Array, subroutine
from ....codegen.normals import amplitude
from ....codegen.state import Field
from ....codegen.values import REAL, REALS, Value, at_least, at_most, sqrt, where
from ....network.dwelling import Dwelling, Stage
from ..kernel.block_code import SYSTEM_SIZE, BlockCode
from ..kernel.clock import Moment
from ..kernel.split import completions_to_come
from . import distributed_tables, schedule
from .delay_line import Ring
from .distributed_line import ConvolutionMemory, completions_due
from .schedule import Schedule

STAGE_BOOKS = Field("books of the stages", REALS)
"""For each stage, the `STAGE_FIELDS` numbers from `_ENTERED` on."""
POOL_BOOKS = Field("books of the pools", REALS)
"""For each pool, the `POOL_FIELDS` numbers from `WEIGHT` on."""
_ENTERED = 0
"""What has entered the stage in the present step."""
PLACED = 1
"""What events have added to a stage with a random dwell time, and is yet to join this step's entries."""
SCHEDULED = 2
"""All that has a known time of leaving when the run starts."""
REST = 3
"""The part of `SCHEDULED` that is due after the run's end, and waits in one slot."""
WEIGHTED_REST = 4
"""`REST` as it is stored, so that multiplying it by the weight gives what is left of it."""
STAGE_FIELDS = 5
WEIGHT = 0
"""The share of molecules that would have survived since the start, or since the weight was last reset to 1."""
_HALF_STEP = 1
"""The share that survived half of the last step."""
_ABOVE_LEAST = 2
"""The factor by which noise has raised the weight above its least. Only a new least counts as time at risk."""
_RELEASED = 3
"""What the pool has released in the last few steps: a sum that is halved at each step."""
POOL_FIELDS = 4
_SMALLEST_WEIGHT = 1e-60
"""Below this weight, or above its inverse, the stored numbers are rescaled and the weight is reset to 1."""
_SMALLEST_SURVIVAL = 1e-30
"""The least share that a thinning keeps, since the weight is a divisor and must not reach zero."""


def pools(code: BlockCode) -> list["SddePool"]:
    return [SddePool(code, one) for one in code.program.dwellings]


def schedule_dwelling(code: BlockCode) -> None:
    """Moves what the delay lines of the stages hold at the start into their schedules."""
    if code.program.dwellings:
        with code.f.range(0, code.f[schedule.MEMORY_SIZE]) as index:
            code.f[schedule.MEMORY][index] = 0
    for pool in pools(code):
        pool.start_run()


def note_entries(code: BlockCode, distance: Callable[[int], Value]) -> None:
    """Adds to each stage's books what has entered it. `distance` says how far the step went along a move."""
    for pool in pools(code):
        for stage in pool.stages:
            for transfer in stage.entries:
                for move, molecules in code.program.moves_of(transfer, code.program.states[pool.row]):
                    stage.entered[0] += distance(move) * code.formulas.read(molecules)


class _Stage:
    """The memory of the molecules in a pool that will leave through one channel."""

    def __init__(self, code: BlockCode, stage: Stage) -> None:
        program, self._f, self.entries = code.program, code.f, stage.entries
        self._number, self.line = program.stages.index(stage.channel), program.delayed.index(stage.channel)
        self.ring = Ring(code.f, self.line)
        """A stage's ring only hands the scheme what is due, and keeps what the rule at zero withholds of
        that.
        """
        self.books = code.field(STAGE_BOOKS, STAGE_FIELDS * len(program.stages)) + STAGE_FIELDS * self._number
        self.entered = self.books + _ENTERED
        self.placed = self.books + PLACED
        self.place = program.convolved.index(stage.channel) if stage.channel in program.convolved else None
        """The stage's index in `SddeProgram.convolved`, or None if its dwell time is fixed."""
        self.convolution = None if self.place is None else ConvolutionMemory(code.f, self.place)

    def schedule(self, weight: Value) -> Schedule:
        return Schedule(self._f, self._number, weight)


class SddePool:
    """Writes the code that keeps the pending molecules of one dwelling species equal to its amount."""

    def __init__(self, code: BlockCode, dwelling: Dwelling) -> None:
        self._code, self._f, self._dwelling = code, code.f, dwelling
        self.row, self.stages = code.index[dwelling.species], [_Stage(code, one) for one in dwelling.stages]
        dwellings = code.program.dwellings
        books = code.field(POOL_BOOKS, POOL_FIELDS * len(dwellings)) + POOL_FIELDS * dwellings.index(dwelling)
        self._weight = books + WEIGHT
        self._half_step = books + _HALF_STEP
        self._above_least = books + _ABOVE_LEAST
        self._released = books + _RELEASED

    def begin(self) -> None:
        """Books the species' initial amount to its first stage."""
        for stage in self.stages:
            stage.books[SCHEDULED] = self._code.state[self.row] if stage is self.stages[0] else 0

    def start_run(self) -> None:
        """Resets the books, and moves what the stages' rings hold at the start into their schedules."""
        self._released[0] = 0
        self._weight[0] = self._half_step[0] = self._above_least[0] = 1
        for stage in self.stages:
            stage.entered[0] = stage.placed[0] = 0
            waiting = stage.schedule(self._weight[0])
            with self._f.range(0, stage.ring.length) as slot:
                waiting.put(slot, stage.ring.slots[slot])
                stage.ring.slots[slot] = 0
            rest = stage.books[REST] = stage.books[WEIGHTED_REST] = stage.books[SCHEDULED] - waiting.total[0]
            waiting.put(stage.ring.length, rest)

    def release(self, step: Value) -> None:
        """Before a step, makes due the molecules whose dwell time ends in it.

        They are at risk of removal for half of the step.
        """
        weight, is_thinned = self._weight[0], self._dwelling.is_thinned
        self._released[0] *= 0.5
        for stage in self.stages:
            due = stage.schedule(weight).release(step, is_thinned=is_thinned)
            if stage.place is not None:
                place = self._code.integer(stage.place)
                due += subroutine(self._f, "release_weighted", completions_due, REALS, place, step, weight)
            stage.ring.set_due(stage.ring.due() + due * (weight * self._half_step[0]))
            self._released[0] += due * weight

    def end_step(self, step: Value) -> None:
        """After a step, thins the pool to the species' amount, and queues the molecules that entered."""
        half = self._thin_to_amount() if self._dwelling.removals else 1
        for stage in self.stages:
            molecules, stage.entered[0] = stage.entered[0] * half, 0
            if stage.convolution:
                stage.convolution.started(step)[0] += molecules / self._weight[0] + stage.placed[0]
                stage.convolution.pending[0] += molecules / self._weight[0]
                stage.placed[0] = 0
            else:
                stage.schedule(self._weight[0]).enter_during(step, molecules)

    def follow_event(self, now: Moment, amount: Value) -> None:
        """Thins or fills the pool for an event that is about to set the species to `amount`.

        The caller must have drawn fresh normals.
        """
        first, before = self.stages[0], self._code.state[self.row]
        kept = where(amount < before, at_least(amount / before, _SMALLEST_SURVIVAL), 1)
        self._thin(kept, 1 - kept)
        for stage in self.stages:
            stage.entered[0] *= kept
            stage.ring.set_due(stage.ring.due() * kept)
            completions_to_come(self._code)[stage.line] *= kept
        added, weight = at_least(amount - before, 0), self._weight[0]
        if first.convolution:
            # If the event falls between two steps, each step gets half of the added molecules.
            earlier = where(now.fraction.equals(0), added / (2 * weight), 0)
            first.convolution.started(now.step - 1)[0] += earlier
            first.placed[0] += added / weight - earlier
            first.convolution.pending[0] += added / weight
        else:
            first.schedule(weight).enter_at(now.step.to(REAL) + now.fraction, added)

    def _thin_to_amount(self) -> Value:
        """Thins the pool to the species' amount, and returns the share x that survived half of the step.

        Older molecules were at risk for the whole step and new ones for half, so old x^2 + entered x =
        amount.
        """
        present = self._code.state[self.row]
        due = old = entered = self._f.constant(0, REALS)
        for stage in self.stages:
            due, entered = due + stage.ring.due(), entered + stage.entered[0]
            old += stage.schedule(self._weight[0]).total[0] + (
                stage.convolution.pending[0] if stage.convolution else 0
            )
        old *= self._weight[0]
        # Removal may have taken even the due molecules that the rule at zero withheld.
        for stage in self.stages:
            stage.ring.set_due(
                stage.ring.due() * where((present < due) & (due > 0), at_least(present, 0) / due, 1)
            )
        amount = at_least(present - due, 0)
        root = entered + sqrt(entered * entered + 4 * at_least(old, 0) * amount)
        half = where(root > 0, 2 * amount / root, where(old > 0, 0.0, 1.0))
        half = at_most(at_least(half, _SMALLEST_SURVIVAL**0.5), 2)
        # A surplus is an amount that the pending molecules cannot explain. Up to what was lately released, it
        # is the end of a pulse and leaves at once. Any more are removals that noise has undone, and enter
        # anew.
        surplus, first = amount - (old * half + entered) * half, self.stages[0]
        leaving = at_most(surplus, at_least(self._released[0], 0))
        first.ring.set_due(first.ring.due() + leaving)
        first.entered[0] += (surplus - leaving) / half
        above = self._above_least[0] * (half * half)
        self._above_least[0], self._half_step[0] = at_most(at_least(above, 1), 2), half
        self._thin(half * half, at_least(1 - above, 0))
        return half

    def _thin(self, kept: Value, risk: Value) -> None:
        """Keeps the share `kept` of the pool. `risk` is the variance of the removals, per molecule.

        Groups and cohorts lose binomial shares, which are then corrected so that their scatter sums to zero.
        """
        f, weight = self._f, self._weight[0] * kept
        size, contents, noises = (
            f[SYSTEM_SIZE] * weight,
            *(f.variable(f.constant(0, REALS)) for _ in range(2)),
        )

        def noise(content: Value, normal: Value) -> Value:
            return (amplitude(content * risk, size) * normal).to(REAL)

        for content, normal, _ in self._groups_and_cohorts(weight):
            contents.set(contents.get() + content)
            noises.set(noises.get() + noise(content, normal))
        correction, molecule = where(contents.get() > 0, noises.get() / contents.get(), 0), 1 / size
        for content, normal, targets in self._groups_and_cohorts(weight):
            scatter = (noise(content, normal) - content * correction) * molecule
            for target in targets:
                target[0] += scatter
        self._weight[0] = weight
        with f.when(
            (is_extreme := (weight < _SMALLEST_WEIGHT) | (weight > 1 / _SMALLEST_WEIGHT)).any(), likely=False
        ):
            self._rescale(where(is_extreme, weight, 1))

    def _groups_and_cohorts(self, weight: Value) -> Iterator[tuple[Value, Value, list[Array]]]:
        """Loops over the groups and cohorts: each one's content, its normal, and the cells that its scatter
        is added to.
        """
        for stage in self.stages:
            waiting = stage.schedule(weight)
            with waiting.each_group() as (number, content, excess):
                yield at_least(content, 0), waiting.normals[number], [excess, waiting.total]
            if convolution := stage.convolution:
                with self._f.range(0, convolution.layout[distributed_tables.COHORTS]) as number:
                    cohort = convolution.cohorts + 2 * number
                    yield (
                        at_least(cohort[0], 0),
                        waiting.normals[waiting.groups + number],
                        [cohort, cohort + 1, convolution.pending],
                    )

    def _rescale(self, factor: Value) -> None:
        """Moves a factor from the weight into the stored numbers, which leaves the amounts as they are."""
        for stage in self.stages:
            stage.schedule(self._weight[0]).scale(factor)
            stage.placed[0] *= factor
            stage.books[WEIGHTED_REST] *= factor
            if stage.convolution:
                with self._f.range(0, stage.convolution.vectors) as place:
                    stage.convolution.pending[place] *= factor
        self._weight[0] /= factor
