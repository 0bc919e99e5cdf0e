"""A path's memory of its present leap, and loops over the channels, species and delay lines."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

from ....codegen.function import Array, Index, Variable
from ....codegen.loops import Loops
from ....codegen.state import Field
from ....codegen.values import REAL, Value
from ....network.expression import Expr
from ..core.path_code import PAUSE, PathCode
from .delay_line import HybridDelayLine
from .program import Changes, HybridProgram

_TIMES, _BY_CHANNEL = Field("times of the leap"), Field("leap by channel")
_FIRINGS, _AHEAD = Field("leap by move"), Field("leap by species")


class LeapState:
    def __init__(self, path: PathCode) -> None:
        assert isinstance(path.program, HybridProgram)
        self.path, self.f, self.program = path, path.f, path.program
        self.loops = Loops(path.f, path.f.local, rolled=self.program.rolled)
        channels, numbers = self.program.channels, path.array(_TIMES, 6)
        self.began, self.planned_end = Variable(numbers), Variable(numbers + 1)
        self.until = Variable(numbers + 2)
        """When the leap really ends, or else when to consider one."""
        self.allowed_deviation = Variable(numbers + 3)
        """The share by which a species may stray from its prediction before the leap is cut short."""
        self.next_length, self.budget = Variable(numbers + 4), Variable(numbers + 5)
        """How long the next leap should be, and how many single jumps the present one may hold."""

        table = path.array(_BY_CHANNEL, 9 * channels)
        self.single, self.weight = table, table + channels
        """By channel: 1 unless it leaps, and if it does, the largest share of a species that a firing changes."""
        self.at_start, self.at_middle, self.rates = (table + n * channels for n in (2, 3, 4))
        """Propensities: as the leap began, with the predicted amounts, and now."""
        self.excess = table + 5 * channels
        """What the jumps so far add to the propensity's integral up to the planned end."""
        self.foreseen = table + 6 * channels
        """The part of that integral whose firings were drawn for the prediction."""
        self.carried = table + 7 * channels
        """The fraction of a firing that corrections have left over."""
        self.early_share = table + 8 * channels
        """For a delay that is shorter than the leap: see `HybridDelayLine.mean_early_share`."""
        self.predicted = path.array(_FIRINGS, 4 * len(self.program.moves))
        self.firings = self.predicted + len(self.program.moves)
        """By move: how often the prediction makes it, and how often the leap does."""
        self.slopes = self.firings + len(self.program.moves)
        """By move, how its rate rises within the leap: as for a packet."""
        self.due = self.slopes + len(self.program.moves)
        """By completion, how many the whole leap is expected to hold."""
        self.ahead = path.array(_AHEAD, 2 * self.program.species)
        """By species, what the prediction has added to its count."""
        self.reach = self.ahead + self.program.species
        """By watched species, how far the leap may carry it either way."""

    def is_under_way(self) -> Value:
        return self.began.get() < self.planned_end.get()

    def close(self) -> None:
        self.began.set(self.planned_end.get())

    def end_now(self) -> None:
        """Has the main loop finish the leap, if there is one, and plan the next."""
        self.until.set(self.path.now)
        self.path.variable(PAUSE).set(self.path.now)

    def channels(self) -> Iterator[Index]:
        return self.loops.range(0, self.program.channels)

    def each(self, indices: Iterable[int]) -> Iterator[Index]:
        return (index for _, (index,) in self.loops.over((None, [index]) for index in indices))

    def changes(self, moves: Sequence[Changes], first: int = 0) -> Iterator[tuple[Index, Index, int]]:
        """Each move, species and amount. Moves are numbered from `first`."""
        items = ((by, [move, row]) for move, one in enumerate(moves, first) for row, by in one)
        return ((move, row, by) for by, (move, row) in self.loops.over(items))

    def species_changes(self, counts: Array) -> Array:
        """By species that can be rare, what so many of each move add."""
        sums = self.f.local(self.program.species)
        for row in self.each(self.program.abundant_from):
            sums[row] = 0
        for move, row, by in self.changes(self.program.critical):
            sums[row] += by * counts[move]
        return sums

    def lines(self, *, of_stages: bool | None = None) -> Iterator[tuple[HybridDelayLine, Index, Index, bool]]:
        """Each with its channel, the move that completes it, and whether its delay is random."""
        program, stages = self.program, dict(self.program.entries)
        items = (
            (program.distributed[line], [line, channel, program.channels + line])
            for line, channel in enumerate(program.delayed)
            if of_stages in (None, line in stages)
        )
        for is_distributed, (line, channel, move) in self.loops.over(items):
            yield HybridDelayLine(self.path, program, line), channel, move, is_distributed

    def rate_writer(self, others: Mapping[Expr, Value] | None = None) -> Callable[[Expr], Value]:
        """Like `PathCode.writer`, but it gathers the constant factors, which spares most divisions."""
        write = self.path.writer(others)
        return lambda rate: write(Expr.__mul__(*self.path.formulas.factors(rate)))

    def filled(self, size: int, value: float) -> Array:
        array = self.f.local(size)
        for index in self.loops.range(0, size):
            array[index] = value
        return array

    def number(self, value: float) -> Variable:
        return self.f.variable(self.f.constant(value, REAL))


def summed(leap: LeapState, molecules: Changes, counts: Array) -> Value:
    """So many molecules for each of some moves, which are made so often."""
    return sum((counts[move] * each for move, each in molecules), leap.f.constant(0, REAL))
