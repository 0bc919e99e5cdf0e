"""The random part of a step, in each form."""

from collections.abc import Callable, Iterator, Sequence
from itertools import count

from ...codegen.function import Index
from ...codegen.values import REAL, SINGLE, Operand, Value, at_most, mul_add, sqrt
from ...derivation.changes import Direction, StateChange
from ...network.expression import Expr
from .frame import Frame
from .root import through_symmetric_root


def amplitude(variance: Value, size: Value) -> Value:
    """The SD of a number of firings, in molecules. Past 1e38 it is below the rounding of their mean.

    It is in single precision, because the square root is the slowest operation of a step.
    """
    return sqrt(at_most(abs((variance * size).to(SINGLE)), 1e38))


class Noise:
    def __init__(self, frame: Frame) -> None:
        self._frame, self._normals = frame, frame.arrays["normals"]
        self._size = frame.values["system_size"]
        self._molecule = 1 / self._size

    def of(self, variance: Value, process: Index) -> Value:
        """In molecules, like all noise until it is added to a mean."""
        return (amplitude(variance, self._size) * self._normals[process]).to(REAL)

    def added_to(self, mean: Operand, noise: Value) -> Value:
        return mul_add(noise, self._molecule, mean)

    def fresh(
        self, expected: Callable[[StateChange], Value], write: Callable[[Expr], Value]
    ) -> Iterator[Value]:
        """How far noise moves along each of the program's directions."""

        def variance(direction: Direction) -> Value:
            if len(direction.members) == 1:
                return expected(direction.members[0][1])
            return added([times(c * c, abs(expected(row))) for c, row in direction.members])

        program, processes = self._frame.program, count()
        if program.form == "sqrt":
            sds = [
                self._frame.park(amplitude(variance(one), self._size).to(REAL)) for one in program.directions
            ]
            columns = (
                {self._frame.index[name]: write(amount) * sd for name, amount in direction.change}
                for direction, sd in zip(program.directions, sds, strict=True)
            )
            normals = through_symmetric_root(self._frame, columns)
            yield from (sd * normals[n] for n, sd in enumerate(sds))
        elif program.form == "full":
            for direction in program.directions:
                yield added(
                    [times(c, self.of(expected(row), next(processes))) for c, row in direction.members]
                )
        else:
            yield from (self.of(variance(direction), next(processes)) for direction in program.directions)


def times(factor: float, value: Value) -> Value:
    return value if factor == 1 else value * factor


def added(terms: Sequence[Value]) -> Value:
    return sum(terms[1:], terms[0])
