"""Noise through the symmetric root of the covariance.

Jacobi rotations J make the rows of the diffusion matrix H orthogonal, J H = B. With D the lengths of
those rows, the root is G = J' D J. The normals w = B' D^-1 J z then satisfy H w = G z, so the noise
is expressed as firings, which the rule at zero can limit.
"""

from collections.abc import Iterable, Mapping

from ....codegen.function import Array, Function, Index
from ....codegen.values import BOOL, REAL, REALS, Value, intrinsic, mul_add, sqrt, where
from .block_code import NORMALS, BlockCode

_MOST_SWEEPS = 40
_NEGLIGIBLE = 1e-13
"""The relative size below which a row counts as zero, or two rows as orthogonal."""


def through_symmetric_root(code: BlockCode, columns: Iterable[Mapping[int, Value]]) -> Array:
    """Normals for the columns of H, given by their nonzero entries, from one normal per species."""
    f, height, width = code.f, code.program.species, len(code.program.directions)
    # Each row ends in its own normal, which is rotated along with it.
    matrix = code.allocate((height + 1) * (width + 1))
    with f.range(0, (height + 1) * (width + 1)) as entry:
        matrix[entry] = 0

    def row(index: Index) -> Array:
        return matrix + index * (width + 1)

    floor = f.constant(0, REALS)
    for j, column in enumerate(columns):
        for i, value in column.items():
            row(i)[j] = value
            floor = mul_add(value, value * _NEGLIGIBLE**2, floor)
    with f.range(0, height) as index:
        row(index)[width] = f[NORMALS][index].to(REAL)

    rotated = f.variable(f.constant(1, BOOL))
    with f.range(0, _MOST_SWEEPS), f.when(rotated.get()):
        rotated.set(0)
        with f.range(1, height) as p, f.range(0, p) as q:
            rotated.set(_orthogonalise(f, row(p), row(q), width, floor) | rotated.get())

    result = row(height)
    with f.range(0, height) as index:
        square = _dot(f, row(index), row(index), width)
        weight = where(square > floor, row(index)[width] / sqrt(square), 0)
        with f.range(0, width) as entry:
            result[entry] = mul_add(weight, row(index)[entry], result[entry])
    return result


def _dot(f: Function, a: Array, b: Array, length: int) -> Value:
    total = f.variable(f.constant(0, REALS))
    with f.range(0, length) as index:
        total.set(mul_add(a[index], b[index], total.get()))
    return total.get()


def _orthogonalise(f: Function, a: Array, b: Array, width: int, floor: Value) -> Value:
    """One Jacobi rotation of two rows. Returns whether any lane needed it.

    Lanes that do not need it keep every bit, so no path depends on another.
    """
    aa, bb, ab = _dot(f, a, a, width), _dot(f, b, b, width), _dot(f, a, b, width)
    needed = (aa > floor) & (bb > floor) & (abs(ab) > _NEGLIGIBLE * sqrt(aa * bb))
    with f.when(needed.any()):
        cotangent = (bb - aa) / (2 * ab)
        tangent = 1 / (cotangent + intrinsic("copysign", sqrt(mul_add(cotangent, cotangent, 1)), cotangent))
        tangent = where(needed, tangent, 0)
        cosine = 1 / sqrt(mul_add(tangent, tangent, 1))
        with f.range(0, width + 1) as index:
            x, y = a[index], b[index]
            a[index], b[index] = cosine * (x - tangent * y), cosine * (y + tangent * x)
    return needed.any()
