"""Standard normal numbers from one generator per lane.

Box-Muller turns each output of the generator into two single-precision normals, which reach 6.66
standard deviations.
"""

import math
from functools import partial

import numpy as np

from .function import Array, Function, subroutine
from .generator import next_bits
from .values import INT32, SINGLE, Value, at_most, by_lane, mul_add, polynomial, sqrt

_SQRT_HALF_BITS = int(np.float32(math.sqrt(0.5)).view(np.int32))
_MOST_PAIRS_IN_LINE = 4
"""Beside the drawing of more pairs, a call costs little, and it is quicker to compile."""


def draw(generator: Array, normals: Array, pairs: Value, merged: Value, *, usual_pairs: int = 0) -> None:
    """Fills `normals` with 2 * `pairs` vectors and advances the two words of `generator`.

    Each normal is the scaled sum of `merged` successive draws, so a run with `merged` times the step follows
    the same Brownian paths.

    An unmerged draw of `usual_pairs` is written in line, where it overlaps with the caller's work. The numbers
    are the same.
    """
    call = partial(subroutine, generator, "draw", _write_draw, None, generator, normals, pairs, merged)
    if not 0 < usual_pairs <= _MOST_PAIRS_IN_LINE:
        call()
        return
    is_usual = pairs.equals(usual_pairs) & merged.equals(1)
    with generator.builder.if_else(is_usual.raw, likely=True) as (usual, other):
        with usual:
            for pair in range(0, usual_pairs, 2):
                _fill(generator, normals + 2 * pair, min(2, usual_pairs - pair))
        with other:
            call()


def amplitude(variance: Value, size: Value) -> Value:
    """The SD in molecules of firings whose variance is given as an amount. `size` is the system size.

    The result is in single precision, because the square root is the slowest operation of a step. The
    variance is capped at 1e38 molecules, beyond which the SD is below the rounding of the mean anyway.
    """
    return sqrt(at_most(abs((variance * size).to(SINGLE)), 1e38))


def _write_draw(f: Function, generator: Array, normals: Array, pairs: Value, merged: Value) -> None:
    with f.range(0, pairs >> 1) as index:
        _fill(generator, normals + 4 * index, 2)
    with f.when((pairs & 1) > 0):
        _fill(generator, normals + 2 * (pairs - 1), 1)
    with f.when(merged > 1, likely=False):
        with f.range(1, merged), f.range(0, pairs) as pair:
            for offset, normal in enumerate(_box_muller(next_bits(generator))):
                normals[2 * pair + offset] += normal
        with f.range(0, 2 * pairs) as index:
            normals[index] *= 1 / sqrt(merged.to(SINGLE))


def _fill(generator: Array, normals: Array, pairs: int) -> None:
    """Draws one or two pairs of normals.

    Box-Muller is a long chain of dependent instructions. Two pairs go through it as one vector of twice the
    width, so that the processor finds the two chains interleaved.
    """
    bits = [next_bits(generator) for _ in range(pairs)]
    lanes = bits[0].lanes
    for offset, wide in enumerate(_box_muller(_lanes_of(bits[0], bits[-1], range(pairs * lanes)))):
        for pair in range(pairs):
            normals[2 * pair + offset] = _lanes_of(wide, wide, range(pair * lanes, (pair + 1) * lanes))


def _lanes_of(first: Value, second: Value, chosen: range) -> Value:
    """The chosen lanes of two vectors, whose lanes are numbered through."""
    return first.wrap(
        first.builder.shuffle_vector(first.raw, second.raw, by_lane(first.builder, chosen, INT32).raw)
    )


def twice_exponential(word: Value) -> Value:
    """-2 log u in single precision, for the uniform number u that 32 random bits stand for."""
    count = word.unsigned_shift(1).to(SINGLE) + 0.5
    shifted = count.bits_as(INT32) - _SQRT_HALF_BITS
    m = ((shifted & (2**23 - 1)) + _SQRT_HALF_BITS).bits_as(SINGLE)
    s = (m - 1) / (m + 1)
    # log m = 2 atanh s.
    exponent = (31 - (shifted >> 23)).to(SINGLE)
    return mul_add(s, polynomial(s * s, [-4 / n for n in (1, 3, 5, 7)]), exponent * math.log(4))


def _box_muller(bits: Value) -> tuple[Value, Value]:
    for_angle, for_radius = bits.halves()
    radius = sqrt(twice_exponential(for_radius))

    # Half the angle needs no range reduction, and doubling it is cheap.
    half = for_angle.to(SINGLE) * (math.pi / 2**32)
    series = [(-1) ** (n // 2) / math.factorial(n) for n in range(12)]
    sine, cosine = half * polynomial(half * half, series[1::2]), polynomial(half * half, series[::2])
    scaled = 2 * radius * sine
    return scaled * cosine, mul_add(-scaled, sine, radius)
