"""Random bits for each path, from Blackman and Vigna's xoroshiro128++."""

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .function import Array, Buffer
from .values import INT, REAL, Value, external, intrinsic

SEEDS = Buffer(INT)
"""For each path, the initial states of two generators."""
SEED_WORDS = 4
"""The 64-bit words that a path has in `SEEDS`: two for each generator."""
_BITS_OF_ONE = 0x3FF << 52
_GOLDEN = 0x9E3779B97F4A7C15
"""SplitMix64's increment, which is 2^64 over the golden ratio."""
_MIXING = ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB))
"""The shifts and multipliers of SplitMix64's mixing function."""


@lru_cache(maxsize=1)  # Scans and fits ask for the same again and again.
def path_words(seed: int, first: int, count: int) -> NDArray[np.int64]:
    """The generators' initial states, by path and word. The array is cached, so do not change it.

    Path i gets the output of a Philox generator at counter i, whichever other paths are asked for.
    """
    return np.random.Philox(seed, counter=first).random_raw((count, SEED_WORDS)).view(np.int64)


def path_uniforms(seed: int, first: int, count: int, salt: int | NDArray[np.int64]) -> NDArray[np.float64]:
    """A uniform number for each path, strictly between 0 and 1.

    The numbers are independent of those with another salt, and of the paths' generators. A column of salts
    gives a row of numbers for each.
    """
    words = path_words(seed, first, count).view(np.uint64)
    x = (words[:, 0] ^ words[:, 3]) + np.array(salt, np.int64, ndmin=1).view(np.uint64) * np.uint64(_GOLDEN)
    for shift, factor in _MIXING:
        x = (x ^ (x >> np.uint64(shift))) * np.uint64(factor)
    return np.asarray(((x >> np.uint64(12)) + 0.5) * 2.0**-52)


def in_blocks(rows: NDArray[Any], lanes: int) -> NDArray[Any]:
    """Rows by path as an array by block, column and lane.

    Spare lanes repeat the last path, so they cannot fail where no requested path does.
    """
    spare = -len(rows) % lanes
    padded = np.concatenate([rows, rows[-1:].repeat(spare, axis=0)]) if spare else rows
    return padded.reshape(len(padded) // lanes, lanes, rows.shape[1]).transpose(0, 2, 1).copy()


def by_path(blocks: NDArray[Any], paths: int, lanes: int) -> NDArray[Any]:
    """Undoes `in_blocks`."""
    rows = blocks.reshape(len(blocks), blocks.size // len(blocks) // lanes, lanes).transpose(0, 2, 1)
    return rows.reshape(len(blocks) * lanes, rows.shape[2])[:paths]


def next_bits(generator: Array) -> Value:
    """The next 64 random bits. Advances the two words of `generator`, which may be scalars or vectors."""
    a, b = generator[0], generator[1]
    generator[0] = _rotated(a, 49) ^ (a ^ b) ^ ((a ^ b) << 21)
    generator[1] = _rotated(a ^ b, 28)
    return _rotated(a + b, 17) + a


def uniform(generator: Array) -> Value:
    """A uniform random number strictly between 0 and 1."""
    return as_uniform(next_bits(generator))


def as_uniform(bits: Value) -> Value:
    """The uniform number that the leading 52 of 64 random bits stand for, strictly between 0 and 1."""
    return (bits.unsigned_shift(12) | _BITS_OF_ONE).bits_as(REAL) - (1 - 2.0**-53)


def as_two_uniforms(bits: Value) -> tuple[Value, Value]:
    """Two uniform numbers from 64 random bits.

    They are independent in their leading 32 bits. Each fills up to 52 with the other's leading bits, so that a chance
    far below 2^-32 is still right.
    """
    return as_uniform(bits), as_uniform(_rotated(bits, 32))


def exponential(generator: Array) -> Value:
    return -external("log", uniform(generator))


def mixed(x: Value) -> Value:
    """SplitMix64's mixing function."""
    x = x * _GOLDEN
    for shift, factor in _MIXING:
        x = (x ^ x.unsigned_shift(shift)) * factor
    return x


def hashed(x: Value) -> Value:
    """A hash of x: a whole number below 2^52, as a real."""
    return mixed(x).unsigned_shift(12).to(REAL)


def _rotated(x: Value, by: int) -> Value:
    return intrinsic("fshl", x, x, by)
