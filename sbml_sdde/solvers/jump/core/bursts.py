"""Drawing the sizes of bursts, from a table of each one's distribution."""

from collections.abc import Sequence

import numpy as np

from ....codegen.function import Buffer, Index, last_up_to
from ....codegen.generator import uniform
from ....codegen.values import INT, REAL, Value
from ....network.bursts import Sizes
from ....network.numeric import Floats
from .path_code import PathCode

SIZE_TABLES = Buffer(REAL)
"""By burst, where its table begins; and then the tables, as `SizeTable` reads them."""
_HEADER = 7


def size_tables(bursts: Sequence[Sizes]) -> Floats:
    """The argument `SIZE_TABLES`."""
    tables = [*map(_table, bursts)]
    starts = len(tables) + np.cumsum([0, *map(len, tables)])[:-1]
    return np.concatenate([starts, *tables], dtype=float)


def _table(sizes: Sizes) -> Floats:
    least = sizes.values[0]
    spacing = max(np.gcd.reduce((sizes.values - least).astype(np.int64)), 1)
    variance, third = (sizes.central_moment(order) / float(spacing) ** order for order in (2, 3))
    header = [len(sizes.values), sizes.mean, sizes.typical, least, spacing, variance, third]
    return np.concatenate([header, [0], sizes.chances.cumsum()[:-1], sizes.values])


class SizeTable:
    """One burst's table, as generated code sees it."""

    def __init__(self, path: PathCode, burst: Index) -> None:
        self._path, self._table = path, path.f[SIZE_TABLES] + path.f[SIZE_TABLES][burst].to(INT)
        self.mean, self.typical = self._table[1], self._table[2]
        self.least, self.spacing = self._table[3], self._table[4]
        """Every size is the `least` plus a whole number of `spacing`s."""
        self.variance, self.third_moment = self._table[5], self._table[6]
        """The central moments of the number of `spacing`s."""

    def draw(self) -> Value:
        count, below = self._table[0].to(INT), self._table + _HEADER
        return below[count + last_up_to(self._path.f, uniform(self._path.generator), below, count)]
