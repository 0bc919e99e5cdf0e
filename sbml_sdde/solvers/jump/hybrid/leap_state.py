"""A path's memory of its present leap, and loops over the channels, species and delay lines."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import chain
from typing import NamedTuple

from ....codegen.formulas import Formulas
from ....codegen.function import Array, Index, Variable
from ....codegen.loops import Loops, Readable
from ....codegen.state import Field
from ....codegen.templates import Templates
from ....codegen.values import INT, REAL, Value, as_type, where
from ....network.expression import Expr
from ..core.bursts import SizeTable
from ..core.jumps import packed
from ..core.path_code import PAUSE, PathCode
from .delay_line import HybridDelayLine
from .program import Changes, HybridProgram

_TIMES, _BY_CHANNEL = Field("times of the leap"), Field("leap by channel")
_FIRINGS = Field("leap by move")
"""The arrays of `LeapState` that have a number for each move."""
_AHEAD = Field("leap by species")
"""The arrays of `LeapState` that have a number for each species."""
_BURSTS = Field("leap by burst")
"""The arrays of `LeapState` that have a number for each burst."""


class Inputs(NamedTuple):
    """Values that formulas read in place of some of the path's rows, or for symbols that have no row."""

    places: Mapping[Expr, int]
    """By leaf, its index in `values`."""
    values: Readable


class LeapState:
    """Gives the code that is being written access to the present leap's numbers."""

    def __init__(self, path: PathCode) -> None:
        assert isinstance(path.program, HybridProgram)
        self.path, self.f, self.program = path, path.f, path.program
        self.loops = Loops(path.f, path.f.local, rolled=self.program.rolled)
        channels, numbers = self.program.channels, path.array(_TIMES, 6)
        self.began, self.planned_end = Variable(numbers), Variable(numbers + 1)
        self.until = Variable(numbers + 2)
        """When the present leap really ends; or without a leap, when to consider one."""
        self.allowed_deviation = Variable(numbers + 3)
        """The share by which a species may stray from its prediction before the leap is cut short."""
        self.next_length = Variable(numbers + 4)
        """How long the next leap should be."""
        self.budget = Variable(numbers + 5)
        """How many single jumps the present leap may hold."""

        table = path.array(_BY_CHANNEL, 9 * channels)
        self.single = table
        """By channel, 1 if it fires one by one, and 0 if it leaps."""
        self.weight = table + channels
        """By channel that leaps, the largest share of a species that one firing changes. Other channels have 0."""
        self.at_start, self.at_middle, self.rates = (table + n * channels for n in (2, 3, 4))
        """By channel, its propensity: as the leap began, with the predicted amounts, and now."""
        self.excess = table + 5 * channels
        """By channel, what the jumps so far add to its propensity's integral up to the planned end."""
        self.foreseen = table + 6 * channels
        """By channel, the part of its propensity's integral whose firings were drawn for the prediction."""
        self.carried = table + 7 * channels
        """By channel, the fraction of a firing that corrections have left over."""
        self.early_share = table + 8 * channels
        """By channel, `HybridDelayLine.mean_early_share`. It is zero unless a delay is shorter than the leap."""
        self.predicted = path.array(_FIRINGS, 4 * len(self.program.moves))
        """By move, how often the prediction makes it."""
        self.firings = self.predicted + len(self.program.moves)
        """By move, how often the leap makes it."""
        self.slopes = self.firings + len(self.program.moves)
        """By move, how its rate rises within the leap: from 1 - slope to 1 + slope times its mean."""
        self.due = self.slopes + len(self.program.moves)
        """By completion, how many the whole leap is expected to hold."""
        self.ahead = path.array(_AHEAD, 2 * self.program.species)
        """By species, what the prediction has added to its count."""
        self.reach = self.ahead + self.program.species
        """By watched species, how far the leap may carry it either way."""
        bursts = len(self.program.bursts)
        self.stocked = path.array(_BURSTS, 4 * bursts)
        """By burst, how many sizes have been drawn ahead."""
        self.surplus = self.stocked + bursts
        """By burst, the sum of those sizes, in the terms of `hybrid.bursts`."""
        self.predicted_scatter = self.surplus + bursts
        """By burst, the molecules by which the predicted ones exceed their mean."""
        self.made = self.predicted_scatter + bursts
        """By burst, the molecules that the leap's latest moves have made."""

    def is_under_way(self) -> Value:
        return self.began.get() < self.planned_end.get()

    def close(self) -> None:
        """Notes that no leap is under way."""
        self.began.set(self.planned_end.get())

    def end_now(self) -> None:
        """Has the main loop finish the leap, if there is one, and plan the next."""
        self.until.set(self.path.now)
        self.path.variable(PAUSE).set(self.path.now)

    def channels(self) -> Iterator[Index]:
        return self.loops.range(0, self.program.channels)

    def each(self, indices: Iterable[int]) -> Iterator[Index]:
        """Loops over these distinct indices, in rising order."""
        rising = sorted(indices)
        if rising and rising[-1] - rising[0] == len(rising) - 1:
            return self.loops.range(rising[0], rising[-1] + 1)
        return (index for _, (index,) in self.loops.over((None, [index]) for index in rising))

    def changes(self, moves: Sequence[Changes], first: int = 0) -> Iterator[tuple[Index, Index, int]]:
        """Loops over the changes of these moves, as a move, a species' row and an amount. Moves count from `first`."""
        items = ((by, [move, row]) for move, one in enumerate(moves, first) for row, by in one)
        return ((move, row, by) for by, (move, row) in self.loops.over(items))

    def species_changes(self, counts: Array) -> Array:
        """By species that can be rare, the change from making each move `counts` times."""
        sums = self.f.local(self.program.species)
        for row in self.each(self.program.abundant_from):
            sums[row] = 0
        for move, row, by in self.changes(self.program.critical):
            sums[row] += by * counts[move]
        for sizes, move, row in self.critical_bursts():
            sums[row] += sizes.mean * counts[move]
        return sums

    def bursts(self) -> Iterator[Sequence[Index]]:
        """Loops over the bursts: each one's number, its move and the row of its species."""
        items = ((None, [number, *burst]) for number, burst in enumerate(self.program.bursts))
        return (indices for _, indices in self.loops.over(items))

    def critical_bursts(self) -> Iterator[tuple[SizeTable, Index, Index]]:
        """Loops over the bursts of species that can be rare: each one's sizes, its move and the row."""
        program = self.program
        items = (
            (None, [n, *one]) for n, one in enumerate(program.bursts) if one.row in program.abundant_from
        )
        return ((SizeTable(self.path, n), move, row) for _, (n, move, row) in self.loops.over(items))

    def entering(self, line: Index, counts: Array, made: Array | None = None) -> Value:
        """The molecules that enter a stage if each move is made `counts` times.

        Bursts count with their means, unless it is known what they `made`.
        """
        total = summed(self, self.program.entries, line, counts)
        for burst, move, into in self.program.entering_bursts:
            molecules = made[burst] if made else SizeTable(self.path, burst).mean * counts[move]
            total += where(self.integer(line).equals(into), molecules, 0)
        return total

    def lines(self, *, of_stages: bool | None = None) -> Iterator[tuple[HybridDelayLine, Index, Index, bool]]:
        """Loops over the delay lines: each with its channel, its completing move, and whether its delay is random.

        `of_stages` picks only the lines that are stages of a pool, or if false only the others.
        """
        program, stages = self.program, {line for pool in self.program.pools for line in pool.queues}
        items = (
            (program.distributed[line], [line, channel, program.channels + line])
            for line, channel in enumerate(program.delayed)
            if of_stages in (None, line in stages)
        )
        for is_distributed, (line, channel, move) in self.loops.over(items):
            yield HybridDelayLine(self.path, program, line), channel, move, is_distributed

    def stages(self) -> Iterator[Sequence[Index]]:
        """Loops over the stages of all pools in order: each with its delay line and its channel."""
        program = self.program
        items = ((None, [line, program.delayed[line]]) for pool in program.pools for line in pool.queues)
        return (indices for _, indices in self.loops.over(items))

    def values(
        self,
        formulas: Sequence[tuple[int, Expr]],
        inputs: Inputs | None = None,
        only: Callable[[Index], Value] | None = None,
    ) -> Iterator[tuple[Index, Value]]:
        """Loops over numbered formulas, with each one's number and value.

        A large model writes the code of each template once, and skips a formula if `only` is false for its number.
        """
        path, (places, given) = self.path, inputs or Inputs({}, self.path.memory)
        if not self.program.rolled:
            write = path.writer({leaf: given[place] for leaf, place in places.items()})
            yield from ((number, write(formula)) for number, formula in formulas)
        elif formulas:
            rows = {leaf: row for row, leaf in enumerate({**self.program.rows, **places})}
            code = Formulas(rows.__contains__, self.f, path.formulas.constants)
            templates = Templates(
                [one for _, one in formulas], code, rows, [number for number, _ in formulas]
            )
            state = self.f.local(len(templates.rows))
            for index in self.loops.range(0, len(self.program.rows)):
                state[index] = path.memory[index]
            for _, (row, place) in self.loops.over((None, [rows[leaf], at]) for leaf, at in places.items()):
                state[row] = given[place]
            yield from templates.values(self.loops, state, path.writer(), only)

    def gathered(self, rate: Expr) -> Expr:
        """The rate with its constant factors gathered into one, which spares most divisions."""
        return Expr.__mul__(*self.path.formulas.factors(rate))

    def rate_writer(self, others: Mapping[Expr, Value] | None = None) -> Callable[[Expr], Value]:
        """Like `PathCode.writer`, for rates that are to be `gathered`."""
        write = self.path.writer(others)
        return lambda rate: write(self.gathered(rate))

    def filled(self, size: int, value: float) -> Array:
        """A new local array, with `value` in every place."""
        array = self.f.local(size)
        for index in self.loops.range(0, size):
            array[index] = value
        return array

    def integer(self, index: Index) -> Value:
        return as_type(self.f.builder, index, INT)

    def number(self, value: float) -> Variable:
        """A new local variable that starts at `value`."""
        return self.f.variable(self.f.constant(value, REAL))


def summed(leap: LeapState, lists: Sequence[Changes], number: Index, counts: Array) -> Value:
    """The molecules that the moves of one of the `lists` carry in all, if each move is made `counts` times."""
    f = leap.f
    if isinstance(number, int):
        return sum((counts[move] * each for move, each in lists[number]), f.constant(0, REAL))
    table, total = f.table(packed([*chain(*one)] for one in lists).tolist()), leap.number(0)
    with f.range(0, (table[number + 1] - table[number]) >> 1) as index:
        pair = table + (table[number] + 2 * index)
        total.set(total.get() + counts[pair[0]] * pair[1].to(REAL))
    return total.get()
