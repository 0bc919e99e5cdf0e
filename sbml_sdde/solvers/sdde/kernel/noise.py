"""The fresh noise of a step, in each form of the equation: full, reduced or sqrt."""

from collections.abc import Iterator

from ....codegen.function import Index
from ....codegen.normals import amplitude
from ....codegen.values import REAL, Value
from .block_code import SYSTEM_SIZE, BlockCode
from .matrix_sqrt import through_symmetric_root
from .proposal import Drift, added, directions, scaled


def fresh_noise(code: BlockCode, drift: Drift) -> Iterator[tuple[Index, Value]]:
    """How far noise moves along each of the program's directions, in molecules."""
    program = code.program
    sds = code.loops.store(len(program.directions)) if program.form == "sqrt" else None
    for number, first, members in directions(code, drift):
        if program.form == "full":
            each = [scaled(one.factor, code.noise(one.expected, first + n)) for n, one in enumerate(members)]
            yield number, added(each)
            continue
        parts = [scaled(one.factor**2, abs(one.expected)) for one in members]
        variance = added(parts) if parts[1:] else members[0].expected
        if sds is None:
            yield number, code.noise(variance, number)
        else:
            sds[number] = amplitude(variance, code.f[SYSTEM_SIZE]).to(REAL)
    if sds is not None:
        columns = (
            {code.index[name]: drift.stoichiometry[amount] * sds[n] for name, amount in direction.change}
            for n, direction in enumerate(program.directions)
        )
        normals = through_symmetric_root(code, columns)
        yield from ((n, sds[n] * normals[n]) for n in code.loops.range(0, len(program.directions)))
