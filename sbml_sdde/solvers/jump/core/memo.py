"""A memo of numbers that take long to work out, for generated code. A miss costs time, and changes no digit.

Threads share it without a lock. An entry begins with a checksum, so one that two of them have torn is a miss.
"""

from collections.abc import Callable, Sequence

import numpy as np

from ....codegen.function import Array, Buffer, Function
from ....codegen.generator import mixed
from ....codegen.values import INT, REAL, Value

MEMO = Buffer(INT)
"""Tables of `table_size` zeros each. They serve one program with one set of constants."""
_SLOTS = 2**14
"""The entries of a table."""


def table_size(numbers: int) -> int:
    """The words of a table whose entries have so many numbers."""
    return _SLOTS * (1 + numbers)


def recall(
    f: Function,
    table: int,
    counts: Sequence[Value],
    reals: Sequence[Value],
    out: Array,
    numbers: int,
    work_out: Callable[[], Array],
) -> None:
    """Sets `out` to the numbers that belong to some whole `counts` and other `reals`. `work_out` writes their code.

    `table` is where their table begins in `MEMO`.
    """
    wholes = [one.to(INT) for one in counts]
    hashes = [mixed(one.bits_as(INT) + _odd(place)) for place, one in enumerate(reals, len(counts))]
    key = sum([*(one * _odd(place) for place, one in enumerate(wholes)), *hashes], f.constant(_odd(-1), INT))
    # Neighbouring counts get neighbouring slots, which keeps the memo in the processor's cache.
    spread = [one * (_odd(place) % _SLOTS if place else 1) for place, one in enumerate(wholes)]
    slot = sum([*spread, *(one.unsigned_shift(32) for one in hashes)], f.constant(0, INT)) & (_SLOTS - 1)
    entry = f[MEMO] + (slot * (1 + numbers) + table)

    def checksum(words: Sequence[Value]) -> Value:
        return sum((word * _odd(-2 - place) for place, word in enumerate(words)), key)

    stored, *words = ((entry + place).polled() for place in range(1 + numbers))
    for place, word in enumerate(words):
        out[place] = word.bits_as(REAL)
    with f.when(~stored.equals(checksum(words)), likely=False):
        fresh = work_out()
        values = [fresh[place] for place in range(numbers)]
        for place, value in enumerate(values):
            out[place], entry[1 + place] = value, value.bits_as(INT)
        entry[0] = checksum([value.bits_as(INT) for value in values])


def _odd(seed: int) -> int:
    """A large odd number without a pattern, as a signed 64-bit integer."""
    return int(np.random.SeedSequence(seed + 10**6).generate_state(1, np.uint64).view(np.int64)[0]) | 1
