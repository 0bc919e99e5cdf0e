"""The bursts of a leap, whose sizes are drawn as sums.

The sizes of the predicted bursts are drawn when the leap begins, so that the prediction has their noise. They wait in
a *stock*, which is topped up when the number of firings is known. A stock counts a sum of sizes by its *surplus*: the
spacings by which it exceeds the least possible sum.
"""

from collections.abc import Callable, Iterator

from ....codegen.function import Array, Index
from ....codegen.values import INT, REAL, Value, at_least, at_most, intrinsic, sqrt
from ..core.bursts import SizeTable
from ..core.path_code import PathCode
from .draws import Draws
from .leap_state import LeapState

_FEWEST_SUMMED = 8
"""Fewer sizes than this are drawn one by one."""
_MOST_SKEWNESS = 0.6
"""A sum is drawn at once if it is no more skewed than this. The expansion then misses no probability by 0.003."""


class LeapBursts:
    """Writes the code for the bursts that leap."""

    def __init__(self, leap: LeapState) -> None:
        self._leap, self._f = leap, leap.f

    def predict(self, ahead: Array) -> None:
        """Draws the sizes of the predicted bursts, and adds their scatter about the mean to the prediction `ahead`."""
        leap = self._leap
        for burst, _, _ in leap.bursts():
            leap.stocked[burst] = leap.surplus[burst] = 0
        for burst, row, expected in self._expected(leap.predicted):
            leap.predicted_scatter[burst] = self._scatter_with(burst, expected)
            ahead[row] += leap.predicted_scatter[burst]

    def add_scatter(self, share: Value, by_the_end: Array, on_average: Array) -> None:
        """Draws the sizes of the leap's other bursts. Adds by species what the scatter of all has changed.

        `share` is the part of its planned length that the leap has lasted.
        """
        leap = self._leap
        for burst, row, expected in self._expected(leap.firings):
            scatter = self._scatter_with(burst, expected)
            by_the_end[row] += scatter
            on_average[row] += (leap.predicted_scatter[burst] * share + scatter) * (1 / 3)

    def make(self, counts: Array) -> None:
        """Adds to the species' `counts` the bursts of the moves in `leap.firings`."""
        leap = self._leap
        for burst, move, row in leap.bursts():
            leap.made[burst] = self._call("take_bursts", _take, burst, leap.firings[move])
            counts[row] += leap.made[burst]

    def take_back(self) -> None:
        """Returns to the stocks what `make` took, since the rule at zero may allow fewer firings."""
        leap = self._leap
        for burst, move, _ in leap.bursts():
            sizes, count = SizeTable(leap.path, burst), at_least(leap.firings[move], 0)
            leap.stocked[burst] += count
            leap.surplus[burst] += (leap.made[burst] - count * sizes.least) / sizes.spacing
            leap.made[burst] = 0

    def make_for(self, made_move: Value, count: Value) -> None:
        """Adds to the path's own rows the bursts of `count` firings of one move."""
        leap = self._leap
        for burst, move, row in leap.bursts():
            with self._f.when(made_move.equals(move)):
                molecules = self._call("take_bursts", _take, burst, count)
                leap.made[burst] += molecules
                leap.path.memory[row] += molecules

    def _expected(self, counts: Array) -> Iterator[tuple[Index, Index, Value]]:
        """Loops over the bursts of species that can be rare, each with its row and how often it is made.

        That is its move's entry in `counts`, and for a completion also the starts that complete within the leap.
        """
        leap, program = self._leap, self._leap.program
        items = (
            (move >= program.channels, [burst, move, row, program.channel_of(move)])
            for burst, (move, row) in enumerate(program.bursts)
            if row in program.abundant_from
        )
        for is_delayed, (burst, move, row, channel) in leap.loops.over(items):
            early = counts[channel] * leap.early_share[channel] if is_delayed else 0
            yield burst, row, intrinsic("floor", counts[move] + early + 0.5)

    def _scatter_with(self, burst: Index, count: Value) -> Value:
        """Tops a stock up to `count` bursts. Returns by how many molecules they exceed their mean."""
        leap, sizes = self._leap, SizeTable(self._leap.path, burst)
        surplus = self._call("stock_bursts", _top_up, burst, count)
        scatter = surplus * sizes.spacing - leap.stocked[burst] * (sizes.mean - sizes.least)
        return scatter * at_least(count, 0) / at_least(leap.stocked[burst], 1)

    def _call(
        self, name: str, write: Callable[[PathCode, Value, Value], Value], burst: Index, count: Value
    ) -> Value:
        return self._leap.path.call(name, write, REAL, self._leap.integer(burst), count)


def _top_up(path: PathCode, burst: Value, count: Value) -> Value:
    """Draws sizes until the stock has at least `count`. Returns its surplus."""
    f, leap, sizes = path.f, LeapState(path), SizeTable(path, burst)
    with f.when((lacking := count - leap.stocked[burst]) > 0):
        leap.stocked[burst] = count
        variance, skew = lacking * sizes.variance, sizes.third_moment / (6 * sizes.variance)
        is_smooth = (
            (lacking >= _FEWEST_SUMMED) & (36 * skew * skew <= _MOST_SKEWNESS**2 * variance) & (variance >= 4)
        )
        with f.either(is_smooth) as (at_once, one_by_one):
            with at_once:
                z, mean = Draws(path).normal(), lacking * (sizes.mean - sizes.least) / sizes.spacing
                # The skew and the rounding add variance of their own.
                quantile = mean + sqrt(variance - 2 * skew * skew - 1 / 12) * z + skew * (z * z - 1)
                leap.surplus[burst] += at_least(intrinsic("floor", quantile + 0.5), 0)
            with one_by_one, f.when(sizes.variance > 0), f.range(0, lacking.to(INT)):
                leap.surplus[burst] += (sizes.draw() - sizes.least) / sizes.spacing
    return leap.surplus[burst]


def _take(path: PathCode, burst: Value, count: Value) -> Value:
    """Takes `count` bursts from a stock, and returns their molecules."""
    f, leap, sizes = path.f, LeapState(path), SizeTable(path, burst)
    f.return_if(~(count > 0), f.constant(0, REAL))
    whole = path.call("stock_bursts", _top_up, REAL, burst, count)
    share, part = count / leap.stocked[burst], f.variable(whole)
    with f.when(share < 1, likely=False):
        scattered = whole * share + sqrt(count * (1 - share) * sizes.variance) * Draws(path).normal()
        rounded = intrinsic("floor", scattered + Draws(path).exponential_and_uniform()[1])
        part.set(at_most(at_least(rounded, 0), whole))
    leap.stocked[burst] -= count
    leap.surplus[burst] -= part.get()
    return count * sizes.least + part.get() * sizes.spacing
