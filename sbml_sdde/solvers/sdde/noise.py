"""The random part of a step, in each form."""

from collections.abc import Iterator, Sequence

from ...codegen.function import Index
from ...codegen.normals import amplitude
from ...codegen.values import REAL, Operand, Value, mul_add
from .frame import Frame
from .moves import Drift, directions
from .root import through_symmetric_root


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


def fresh_noise(frame: Frame, drift: Drift) -> Iterator[tuple[Index, Value]]:
    """How far noise moves along each of the program's directions."""
    program, noise = frame.program, Noise(frame)
    sds = frame.loops.store(len(program.directions)) if program.form == "sqrt" else None
    for number, first, members in directions(frame, drift):
        if program.form == "full":
            yield (
                number,
                added(
                    [times(one.factor, noise.of(one.expected, first + n)) for n, one in enumerate(members)]
                ),
            )
            continue
        parts = [times(one.factor**2, abs(one.expected)) for one in members]
        variance = added(parts) if parts[1:] else members[0].expected
        if sds is None:
            yield number, noise.of(variance, number)
        else:
            sds[number] = amplitude(variance, frame.values["system_size"]).to(REAL)
    if sds is not None:
        columns = (
            {frame.index[name]: drift.stoichiometry[amount] * sds[n] for name, amount in direction.change}
            for n, direction in enumerate(program.directions)
        )
        normals = through_symmetric_root(frame, columns)
        yield from ((n, sds[n] * normals[n]) for n in frame.loops.range(0, len(program.directions)))


def times(factor: float, value: Value) -> Value:
    return value if factor == 1 else value * factor


def added(terms: Sequence[Value]) -> Value:
    return sum(terms[1:], terms[0])
