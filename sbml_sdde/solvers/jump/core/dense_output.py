"""The past of a variable, as cubic segments. A variable that only jumps has constant ones."""

import math
from collections.abc import Sequence

from ....codegen.function import Array, Scalar, Variable
from ....codegen.state import Field, Record
from ....codegen.values import INT, REAL, Operand, Value, at_least, at_most, intrinsic, polynomial, where
from ....dynamics.faults import Fault
from ....dynamics.past import piece_at
from ....network.expression import Expr
from .path_code import PathCode

SEGMENTS = Record(REAL, "past")
"""By variable whose past is stored, its segments in the order of time."""
SEGMENT_CAPACITY = Scalar(INT)
"""How many segments each of those variables has room for."""
SEGMENTS_USED = Field("segments in use", INT)
SEGMENT = 5
"""The length of a segment: the time at which it begins, then four coefficients in rising powers of the time since."""


def rise(segment: Array, time: Value) -> Value:
    """How far a segment's cubic has moved at `time`, from its value at the beginning."""
    elapsed = time - segment[0]
    return elapsed * polynomial(elapsed, [segment[2], segment[3], segment[4]])


def value_at(segment: Array, time: Value) -> Value:
    return segment[1] + rise(segment, time)


def hull(segment: Array, begin: Value, end: Value) -> tuple[Value, Value]:
    """Bounds on a stretch of the cubic: it stays between its Bezier points."""
    points = []
    for time, reach in ((begin, (end - begin) / 3), (end, (begin - end) / 3)):
        elapsed, value = time - segment[0], value_at(segment, time)
        slope = polynomial(elapsed, [segment[2], 2 * segment[3], 3 * segment[4]])
        points += [value, value + slope * reach]
    low = high = points[0]
    for point in points[1:]:
        low, high = intrinsic("minimum", low, point), intrinsic("maximum", high, point)
    return low, high


class JumpDenseOutput:
    """Writes the code that stores and reads the past of the variable `source`."""

    def __init__(self, path: PathCode, source: Expr) -> None:
        self._path, self._index = path, path.program.remembered.index(source)
        self._capacity = path.f[SEGMENT_CAPACITY]
        self._segments = path.f[SEGMENTS] + self._capacity * (SEGMENT * self._index)
        self._length = Variable(path.array(SEGMENTS_USED, len(path.program.remembered)) + self._index)

    def write(self, begin: Value, coefficients: Sequence[Operand]) -> None:
        """Appends a segment, or replaces the last one if that begins at the same time."""
        length = self._length.get()
        last = self._segments[at_least(length - 1, 0) * SEGMENT]
        length = length + (length.equals(0) | (last < begin)).to(INT)
        self._path.fail_if(length > self._capacity, Fault.PAST_FULL, self._index)
        self._length.set(at_most(length, self._capacity))
        segment = self._segments + (self._length.get() - 1) * SEGMENT
        for offset, value in enumerate([begin, *coefficients, 0, 0, 0][:SEGMENT]):
            segment[offset] = value

    def read(self, time: Value) -> Value:
        return value_at(self._segments + self._find(time) * SEGMENT, time)

    def bounds(self, begin: Value, end: Value) -> tuple[Value, Value]:
        """A lower and an upper bound on the variable between two times."""
        f, last = self._path.f, self._find(end)
        here = self.read(begin)
        low, high = f.variable(here), f.variable(where(begin <= end, here, math.nan))
        first = self._find(begin)
        with f.range(first, last + 1) as index:
            segment = self._segments + index * SEGMENT
            following = self._segments[at_most(index + 1, last) * SEGMENT]
            least, most = hull(
                segment, where(index > first, segment[0], begin), where(index < last, following, end)
            )
            low.set(intrinsic("minimum", low.get(), least))
            high.set(intrinsic("maximum", high.get(), most))
        return low.get(), high.get()

    def _find(self, time: Value) -> Value:
        return piece_at(self._path.f, time, self._path.now, self._segments, self._length.get(), SEGMENT)


def update_lookups(path: PathCode) -> None:
    """Sets the row of each lookup to the value that its variable had one lag ago."""
    for read in path.program.lookups:
        path[read.row] = JumpDenseOutput(path, read.source).read(path.now - path.writer()(read.lag))
