"""Finding where, within a step, piecewise constant formulas change."""

import math
from bisect import bisect
from collections.abc import Callable, Iterator, Sequence
from itertools import islice

import numpy as np

from ...network.expression import TIME, Expr
from ...network.numeric import Floats
from .dense_output import DenseOutput
from .equations import MeanField

States = Callable[[Floats], Floats]
"""The inputs of the equations, by time."""

_PROBES = np.linspace(0, 1, 9)[1:]
_SECTIONS = np.linspace(0, 1, 65)[1:]


class RootFinder:
    def __init__(self, equations: MeanField, formulas: Sequence[Expr], past: DenseOutput) -> None:
        self._evaluate, self._past = equations.evaluator(formulas), past
        self._span = equations.problem.span

    def levels(self, times: Floats, inputs: Floats) -> Floats:
        return np.fmax(self._evaluate(times, inputs, self._past), -math.inf)  # NaN would never equal itself.

    def count_changes(self, start: float, end: float, states: States) -> int:
        times = start + (end - start) * np.append(0, _PROBES)
        levels = self.levels(times, states(times))
        return int((levels[1:] != levels[:-1]).sum())

    def first_changes(self, start: float, end: float, states: States, count: int) -> list[float]:
        seen = self.levels(np.array([start]), states(np.array([start])))[0]
        return [time for time, _ in islice(self.changes(start, end, states, seen), count)]

    def changes(
        self, start: float, end: float, states: States, seen: Floats
    ) -> Iterator[tuple[float, Floats]]:
        """Each time after `start`, up to `end`, at which the levels leave those last `seen`, and the new ones."""
        low, high, fractions = start, end, _PROBES
        resolution = 2 * math.ulp(max(abs(end), 1e-3 * self._span))
        while low < end:
            times = np.minimum(low + (high - low) * fractions, high)
            times[-1] = high
            levels = self.levels(times, states(times))
            changed = (levels != seen).any(axis=1)
            first = int(changed.argmax())
            if changed[first]:
                low, high, fractions = times[first - 1] if first else low, times[first], _SECTIONS
                if high - low > resolution:
                    continue
                seen = levels[first]
                yield float(high), seen
            low, high, fractions = high, end, _PROBES


class EchoFinder(RootFinder):
    """Changes when a lag that varies carries a read of the past across one of the `sharp` times."""

    def __init__(self, equations: MeanField, past: DenseOutput, sharp: list[float]) -> None:
        super().__init__(equations, [TIME - lag for lag in equations.moving_lags], past)
        self._sharp = sharp

    def levels(self, times: Floats, inputs: Floats) -> Floats:
        read_at = super().levels(times, inputs)
        return np.array([bisect(self._sharp, time) for time in read_at.flat], float).reshape(read_at.shape)
