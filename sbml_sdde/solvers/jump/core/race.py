"""The arithmetic of one step of the direct method, for one path or for a vector with a path in each lane.

Both kernels write their steps with these functions, which is why a path has the same digits in either.
"""

from collections.abc import Iterable
from itertools import accumulate

from ....codegen.elementary import minus_log
from ....codegen.function import Array
from ....codegen.generator import as_two_uniforms, next_bits
from ....codegen.values import Value, at_least, at_most


class Race:
    """The race between the next firing and the next step that is `planned`, such as a completion.

    `clock` is what is left of a unit exponential draw. It runs down at the `total` propensity, and at zero a
    channel fires.
    """

    def __init__(self, now: Value, clock: Value, total: Value, planned: Value) -> None:
        self._now, self._clock, self._total = now, clock, total
        firing = now + clock / total
        self.fires, self.time = firing < planned, at_most(planned, firing)

    def clock_left(self) -> Value:
        """The clock after a planned step."""
        return at_least(self._clock - self._total * (self.time - self._now), 0)


def draw_firing(generator: Array) -> tuple[Value, Value]:
    """The random numbers of a firing: the share of the total propensity that picks its channel, and the next clock."""
    share, for_clock = as_two_uniforms(next_bits(generator))
    return share, minus_log(for_clock)


def running_sums(sizes: Iterable[Value]) -> list[Value]:
    """The sums within a group of channels. A point picks the first channel whose sum is above it."""
    return [*accumulate(sizes)]
