"""The random part of a step, in each form."""

from collections.abc import Callable, Sequence

from ...codegen.function import Index
from ...codegen.values import REAL, SINGLE, Operand, Value, at_most, mul_add, sqrt
from ...derivation.changes import StateChange
from ...network.expression import Expr
from .frame import Frame
from .root import through_symmetric_root


class Noise:
    """Amplitudes are single precision, in molecules: the square root is the slowest operation of a step."""

    def __init__(self, frame: Frame) -> None:
        self._frame, self._normals = frame, frame.arrays["normals"]
        self._size = frame.values["system_size"]
        self._molecule = 1 / self._size

    def amplitude(self, variance: Value) -> Value:
        """The SD of a number of firings. Past 1e38 molecules it is below the rounding of their mean."""
        return sqrt(at_most(abs((variance * self._size).to(SINGLE)), 1e38))

    def of(self, variance: Value, process: Index) -> Value:
        """In molecules, like all noise until it is added to a mean."""
        return (self.amplitude(variance) * self._normals[process]).to(REAL)

    def added_to(self, mean: Operand, noise: Value) -> Value:
        return mul_add(noise, self._molecule, mean)

    def fresh(self, expected: Callable[[StateChange], Value], write: Callable[[Expr], Value]) -> list[Value]:
        """How far noise moves along each of the program's directions."""
        program = self._frame.program
        if program.form == "full":
            processes = iter(range(program.fresh_processes))
            return [
                added([times(c, self.of(expected(row), next(processes))) for c, row in direction.members])
                for direction in program.directions
            ]
        variances = [
            added([times(c * c, abs(expected(row))) for c, row in direction.members])
            if len(direction.members) > 1
            else expected(direction.members[0][1])
            for direction in program.directions
        ]
        if program.form == "reduced":
            return [self.of(variance, process) for process, variance in enumerate(variances)]
        amplitudes = [self.amplitude(variance).to(REAL) for variance in variances]
        columns = [
            {self._frame.index[name]: write(amount) * amplitude for name, amount in direction.change}
            for direction, amplitude in zip(program.directions, amplitudes, strict=True)
        ]
        normals = through_symmetric_root(self._frame, columns)
        return [amplitude * normal for amplitude, normal in zip(amplitudes, normals, strict=True)]


def times(factor: float, value: Value) -> Value:
    return value if factor == 1 else value * factor


def added(terms: Sequence[Value]) -> Value:
    return sum(terms[1:], terms[0])
