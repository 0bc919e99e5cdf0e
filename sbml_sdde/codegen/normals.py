"""Standard normal numbers from one generator per lane.

The generator is Blackman and Vigna's xoroshiro128++. Box-Muller turns each of its outputs into two
single-precision normals, which reach 6.66 standard deviations.
"""

import math

import numpy as np
from numpy.typing import NDArray

from .function import Array, Function, subroutine
from .values import INT32, LANES, SINGLE, Value, intrinsic, mul_add, polynomial, sqrt

SEED_WORDS = 4
"""Per path: the states of two generators."""

_SQRT_HALF_BITS = int(np.float32(math.sqrt(0.5)).view(np.int32))


def path_seeds(seed: int, first: int, count: int) -> NDArray[np.int64]:
    """Generator states by block, word and lane. Path i gets the output of a keyed counter at i."""
    key = np.random.SeedSequence(seed).generate_state(2, np.uint64)
    words = np.random.Philox(key=key, counter=first).random_raw((count, SEED_WORDS))
    # Spare lanes repeat the last path, so they cannot fail where no requested path does.
    padded = words[np.minimum(np.arange(count + -count % LANES), count - 1)]
    return np.ascontiguousarray(padded.reshape(-1, LANES, SEED_WORDS).transpose(0, 2, 1)).view(np.int64)


def draw(generator: Array, normals: Array, pairs: Value, merged: Value) -> None:
    """Fills `normals` with 2 * `pairs` vectors and advances the two words of `generator`.

    Each is the scaled sum of `merged` successive draws, so a run with `merged` times the step follows
    the same Brownian paths.
    """
    subroutine("draw", _write_draw, generator=generator, normals=normals, pairs=pairs, merged=merged)


def _write_draw(f: Function) -> None:
    generator, normals = f.arrays.values()
    pairs, merged = f.values.values()

    def next_pair() -> tuple[Value, Value]:
        a, b = generator[0], generator[1]
        generator[0] = _rotated(a, 49) ^ (a ^ b) ^ ((a ^ b) << 21)
        generator[1] = _rotated(a ^ b, 28)
        return _box_muller(_rotated(a + b, 17) + a)

    with f.range(0, pairs) as pair:
        normals[2 * pair], normals[2 * pair + 1] = next_pair()
    with f.when(merged > 1, likely=False):
        with f.range(1, merged), f.range(0, pairs) as pair:
            for offset, normal in enumerate(next_pair()):
                normals[2 * pair + offset] += normal
        with f.range(0, 2 * pairs) as index:
            normals[index] *= 1 / sqrt(merged.to(SINGLE))


def _rotated(x: Value, by: int) -> Value:
    return intrinsic("fshl", x, x, by)


def _box_muller(bits: Value) -> tuple[Value, Value]:
    for_angle, for_radius = bits.halves()
    count = for_radius.unsigned_shift(1).to(SINGLE) + 0.5
    shifted = count.bits_as(INT32) - _SQRT_HALF_BITS
    m = ((shifted & (2**23 - 1)) + _SQRT_HALF_BITS).bits_as(SINGLE)
    s = (m - 1) / (m + 1)
    # -2 log(count / 2^31), with log m = 2 atanh s.
    exponent = (31 - (shifted >> 23)).to(SINGLE)
    radius = sqrt(mul_add(s, polynomial(s * s, [-4 / n for n in (1, 3, 5, 7)]), exponent * math.log(4)))

    # Half the angle needs no range reduction, and doubling it is cheap.
    half = for_angle.to(SINGLE) * (math.pi / 2**32)
    series = [(-1) ** (n // 2) / math.factorial(n) for n in range(12)]
    sine, cosine = half * polynomial(half * half, series[1::2]), polynomial(half * half, series[::2])
    scaled = 2 * radius * sine
    return scaled * cosine, mul_add(-scaled, sine, radius)
