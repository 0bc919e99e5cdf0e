"""The linear response about a steady state: the characteristic matrix, and the noise that passes through it."""

from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...errors import ModelError
from ...network.laws import Fixed, Law
from ...network.numeric import Floats
from .steady import Rest

Complexes = NDArray[np.complexfloating[Any, Any]]

_CHUNK = 2e6


class Response:
    """Each conservation law would make the matrix singular at zero, so its row is divided by the argument."""

    def __init__(self, rest: Rest, state: Floats) -> None:
        self.rest, self.slopes, self.size = rest, rest.slopes(state), len(state)
        for slope in self.slopes:
            if not (np.isfinite(slope.value) and slope.lag >= 0):
                raise ModelError(
                    f"At the steady state the rate of '{rest.processes[slope.process].reaction}' has no finite "
                    f"slope in '{rest.names[slope.variable]}', or a negative lag. Give another `guess`."
                )
        self._firings = np.abs(rest.rates(state))
        self._firings[len(rest.system.channels) :] = 0
        self._delayed = [index for index, law in enumerate(rest.laws) if law != Fixed(0)]
        self._held = rest.conserved @ rest.later
        self.lags = [slope.lag for slope in self.slopes if slope.lag]
        """Typical lengths of all delays."""
        self.lags += [float(rest.laws[index].quantile(0.9)) for index in self._delayed]
        gross = np.zeros((len(rest.processes), self.size))
        for slope in self.slopes:
            gross[slope.process, slope.variable] += abs(slope.value)
        bound = np.abs(np.linalg.eigvals((np.abs(rest.now) + np.abs(rest.later)) @ gross)).max()
        self.fastest = float(bound) or 1 / max(self.lags, default=1)
        """No root in the right half-plane is larger."""

    def matrix(self, rates: Complexes) -> Complexes:
        """By rate. Its determinant vanishes at the characteristic roots."""
        return self._matrix(rates, self._changes(rates))

    def unresolved(self) -> float:
        """The largest share of what is under way that stays so long that the spectrum cannot show it."""
        random = (law for law in self.rest.laws if not isinstance(law, Fixed))
        return max((float(law.overhang(1 / _lowest_resolved(law))) / law.mean for law in random), default=0.0)

    def chunks(self, values: NDArray[np.generic]) -> Iterator[slice]:
        step = max(1, int(_CHUNK / (self.size * (self.size + len(self._firings)))))
        return (slice(first, first + step) for first in range(0, len(values), step))

    def spectrum(self, frequencies: Floats) -> Complexes:
        """By frequency and two variables, with amounts counted in molecules."""
        rest, rates = self.rest, 1j * frequencies
        changes = self._changes(rates)
        sources = [changes * np.sqrt(self._firings)]
        for index in self._delayed:
            if not isinstance(law := rest.laws[index], Fixed):
                later = np.c_[
                    np.outer(rates, rest.later[rest.free, index]),
                    np.tile(self._held[:, index], (len(rates), 1)),
                ]
                sources.append(
                    (later * _scatter(law, frequencies)[:, None] * np.sqrt(self._firings[index]))[..., None]
                )
        answer = np.linalg.solve(self._matrix(rates, changes), np.concatenate(sources, axis=2))
        return np.asarray(answer @ answer.conj().transpose(0, 2, 1))

    def _changes(self, rates: Complexes) -> Complexes:
        """By rate, row and process: what one firing does over time, transformed."""
        rest = self.rest
        arrived, waiting = np.ones((2, len(rates), 1, len(rest.laws)), complex)
        for index in self._delayed:
            law = rest.laws[index]
            arrived[:, 0, index] = law.transform(rates)
            # Below this, 1 - transform is mostly rounding.
            tiny = np.abs(rates) * law.mean < 1e-8
            waiting[:, 0, index] = np.where(
                tiny, law.mean, (1 - arrived[:, 0, index]) / np.where(tiny, 1, rates)
            )
        held = np.zeros_like(self._held)
        held[:, self._delayed] = self._held[:, self._delayed]
        return np.concatenate(
            [rest.now[rest.free] + arrived * rest.later[rest.free], -waiting * held], axis=1
        )

    def _matrix(self, rates: Complexes, changes: Complexes) -> Complexes:
        rest, free = self.rest, len(self.rest.free)
        matrix = np.zeros((len(rates), self.size, self.size), complex)
        matrix[:, range(free), rest.free], matrix[:, free:] = rates[:, None], rest.conserved
        for slope in self.slopes:
            response = slope.value * np.exp(-rates * slope.lag)
            matrix[:, :, slope.variable] -= changes[:, :, slope.process] * response[:, None]
        return matrix


def _scatter(law: Law, frequencies: Floats) -> Floats:
    """The amplitude of the noise that random completion times add, over the frequency. At zero it is their SD."""
    frequencies = np.maximum(np.abs(frequencies), _lowest_resolved(law))
    return np.asarray(np.sqrt((1 - np.abs(law.transform(1j * frequencies)) ** 2).clip(0)) / frequencies)


@lru_cache(maxsize=256)
def _lowest_resolved(law: Law) -> float:
    """The frequency below which the scatter would be mostly rounding."""
    frequencies = np.geomspace(1e12, 1e-20, 100) / law.mean
    return float(frequencies[1 - np.abs(law.transform(1j * frequencies)) ** 2 > 1e-9][-1])
