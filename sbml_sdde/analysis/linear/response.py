"""The linear response about a steady state: the characteristic matrix, and the noise that passes through it."""

from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...errors import ModelError
from ...network.delays import DelayDistribution, Fixed
from ...network.numeric import Floats
from .steady import SteadyStateEquations

Complexes = NDArray[np.complexfloating[Any, Any]]

_CHUNK = 2e6


class Response:
    """Each conservation law would make the matrix singular at zero, so its row is divided by the argument."""

    def __init__(self, equations: SteadyStateEquations, state: Floats) -> None:
        self.equations, self.slopes, self.size = equations, equations.slopes(state), len(state)
        for slope in self.slopes:
            if not (np.isfinite(slope.value) and slope.lag >= 0):
                raise ModelError(
                    f"At the steady state the rate of '{equations.processes[slope.process].reaction}' has no finite "
                    f"slope in '{equations.names[slope.variable]}', or a negative lag. Give another `guess`."
                )
        self._firings = np.abs(equations.rates(state))
        self._firings[len(equations.system.channels) :] = 0
        self._delayed = [index for index, delay in enumerate(equations.delays) if delay != Fixed(0)]
        self._held = equations.conserved @ equations.later
        self.lags = [slope.lag for slope in self.slopes if slope.lag]
        """Typical lengths of all delays."""
        self.lags += [float(equations.delays[index].quantile(0.9)) for index in self._delayed]
        gross = np.zeros((len(equations.processes), self.size))
        for slope in self.slopes:
            gross[slope.process, slope.variable] += abs(slope.value)
        bound = np.abs(np.linalg.eigvals((np.abs(equations.now) + np.abs(equations.later)) @ gross)).max()
        self.fastest = float(bound) or 1 / max(self.lags, default=1)
        """No root in the right half-plane is larger."""

    def matrix(self, rates: Complexes) -> Complexes:
        """By rate. Its determinant vanishes at the characteristic roots."""
        return self._matrix(rates, self._changes(rates))

    def unresolved(self) -> float:
        """The largest share of what is under way that stays so long that the spectrum cannot show it."""
        random = (delay for delay in self.equations.delays if not isinstance(delay, Fixed))
        return max(
            (float(delay.overhang(1 / _lowest_resolved(delay))) / delay.mean for delay in random), default=0.0
        )

    def chunks(self, values: NDArray[np.generic]) -> Iterator[slice]:
        step = max(1, int(_CHUNK / (self.size * (self.size + len(self._firings)))))
        return (slice(first, first + step) for first in range(0, len(values), step))

    def spectrum(self, frequencies: Floats) -> Complexes:
        """By frequency and two variables, with amounts counted in molecules."""
        equations, rates = self.equations, 1j * frequencies
        changes = self._changes(rates)
        sources = [changes * np.sqrt(self._firings)]
        for index in self._delayed:
            if not isinstance(delay := equations.delays[index], Fixed):
                later = np.c_[
                    np.outer(rates, equations.later[equations.free, index]),
                    np.tile(self._held[:, index], (len(rates), 1)),
                ]
                sources.append(
                    (later * _scatter(delay, frequencies)[:, None] * np.sqrt(self._firings[index]))[..., None]
                )
        answer = np.linalg.solve(self._matrix(rates, changes), np.concatenate(sources, axis=2))
        return np.asarray(answer @ answer.conj().transpose(0, 2, 1))

    def _changes(self, rates: Complexes) -> Complexes:
        """By rate, row and process: what one firing does over time, transformed."""
        equations = self.equations
        arrived, waiting = np.ones((2, len(rates), 1, len(equations.delays)), complex)
        for index in self._delayed:
            delay = equations.delays[index]
            arrived[:, 0, index] = delay.transform(rates)
            # Below this, 1 - transform is mostly rounding.
            tiny = np.abs(rates) * delay.mean < 1e-8
            waiting[:, 0, index] = np.where(
                tiny, delay.mean, (1 - arrived[:, 0, index]) / np.where(tiny, 1, rates)
            )
        held = np.zeros_like(self._held)
        held[:, self._delayed] = self._held[:, self._delayed]
        return np.concatenate(
            [equations.now[equations.free] + arrived * equations.later[equations.free], -waiting * held],
            axis=1,
        )

    def _matrix(self, rates: Complexes, changes: Complexes) -> Complexes:
        equations, free = self.equations, len(self.equations.free)
        matrix = np.zeros((len(rates), self.size, self.size), complex)
        matrix[:, range(free), equations.free], matrix[:, free:] = rates[:, None], equations.conserved
        for slope in self.slopes:
            response = slope.value * np.exp(-rates * slope.lag)
            matrix[:, :, slope.variable] -= changes[:, :, slope.process] * response[:, None]
        return matrix


def _scatter(delay: DelayDistribution, frequencies: Floats) -> Floats:
    """The amplitude of the noise that random completion times add, over the frequency. At zero it is their SD."""
    frequencies = np.maximum(np.abs(frequencies), _lowest_resolved(delay))
    return np.asarray(np.sqrt((1 - np.abs(delay.transform(1j * frequencies)) ** 2).clip(0)) / frequencies)


@lru_cache(maxsize=256)
def _lowest_resolved(delay: DelayDistribution) -> float:
    """The frequency below which the scatter would be mostly rounding."""
    frequencies = np.geomspace(1e12, 1e-20, 100) / delay.mean
    return float(frequencies[1 - np.abs(delay.transform(1j * frequencies)) ** 2 > 1e-9][-1])
