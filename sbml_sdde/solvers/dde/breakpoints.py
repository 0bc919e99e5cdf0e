"""The times at which the solution is not smooth. The stepper stops there and starts afresh."""

import bisect
import heapq
import math
from collections.abc import Iterable, Sequence

_SUDDEN = 30


class Breakpoints:
    def __init__(self, switches: Iterable[float], lags: Sequence[float], resolution: float) -> None:
        self._lags, self._resolution = lags, resolution
        # Each pass through a delay smooths a jump by one derivative, and multiplies their number.
        self._depth = 4 if len(lags) < 4 else 2 if len(lags) < 30 else 1
        self._heap = sorted((time, -self._depth) for time in switches)
        self._longest_step = 0.0
        self.sharp = [time for time, _ in self._heap]
        """The times, in order, at which something abrupt happens."""

    def add_jump(self, time: float) -> None:
        bisect.insort(self.sharp, time)
        self._propagate(time, self._depth)

    def note_step(self, time: float, length: float) -> None:
        """Where steps shrink suddenly something sharp happens, and a long step must not miss its echo."""
        self._longest_step = max(self._longest_step, length)
        if length * _SUDDEN < self._longest_step:
            self._longest_step = length
            bisect.insort(self.sharp, time)
            self._propagate(time, 1)

    def next_after(self, time: float) -> float:
        """Call at each fresh start: it also propagates the points that have been reached."""
        depth, self._longest_step = 0, 0.0
        while self._heap and self._heap[0][0] <= time + self._resolution:
            depth = max(depth, -heapq.heappop(self._heap)[1])
        self._propagate(time, depth)
        return self.upcoming()

    def upcoming(self) -> float:
        return self._heap[0][0] if self._heap else math.inf

    def _propagate(self, time: float, depth: int) -> None:
        for lag in self._lags if depth else ():
            if lag > self._resolution:
                heapq.heappush(self._heap, (time + lag, 1 - depth))
