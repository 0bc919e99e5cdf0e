"""The linear response about a steady state: the characteristic matrix, and the noise that passes through it."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from ...network.delays import DelayDistribution, Fixed
from ...network.numeric import Floats
from ...network.parts import Burst
from ...support.errors import ModelError
from .stages import Complexes, RestingPool, lowest_resolved, stay
from .steady import SteadyStateEquations

_CHUNK = 2e6


class Response:
    """Each conservation law would make the matrix singular at zero, so its row is divided by the argument.

    The completions of each stage are one more unknown, with one more row.
    """

    def __init__(self, equations: SteadyStateEquations, state: Floats) -> None:
        self.equations, self.slopes, self.size = equations, equations.slopes(state), len(state)
        for slope in self.slopes:
            if not (np.isfinite(slope.value) and slope.lag >= 0):
                raise ModelError(
                    f"At the steady state the rate of '{equations.processes[slope.process].reaction}' has no finite "
                    f"slope in '{equations.names[slope.variable]}', or a negative lag. Give another `guess`."
                )
        self._firings = np.abs(equations.rates(state))
        self._bursts = [
            (process, burst, np.sqrt(self._firings[process]))
            for process, channel in enumerate(equations.processes)
            for burst in channel.bursts
            if self._firings[process]
        ]
        """Each burst that is made at rest, with its process and the amplitude of that process's noise."""
        self.pools = equations.pools(state)
        self._exits = [index for resting in self.pools for index in resting.pool.exits]
        self._firings[len(equations.system.channels) :] = self._firings[self._exits] = 0
        self._delayed = [index for index, delay in enumerate(equations.delays) if delay != Fixed(0)]
        self._held = equations.conserved @ equations.later
        self.lags = [slope.lag for slope in self.slopes if slope.lag]
        """Typical lengths of all delays."""
        self.lags += [float(equations.delays[index].quantile(0.9)) for index in self._delayed]
        self.lags += [float(delay.quantile(0.9)) for delay in equations.dwell_times]
        gross = np.zeros((len(equations.processes), self.size))
        for slope in self.slopes:
            gross[slope.process, slope.variable] += abs(slope.value)
        for resting in self.pools:
            gross[resting.pool.exits, resting.pool.row] = resting.entering
        bound = np.abs(np.linalg.eigvals((np.abs(equations.now) + np.abs(equations.later)) @ gross)).max()
        self.fastest = float(bound) or 1 / max(self.lags, default=1)
        """No root in the right half-plane is larger."""

    def matrix(self, rates: Complexes) -> Complexes:
        """By rate. Its determinant vanishes at the characteristic roots."""
        return self._system(rates)[0]

    def unresolved(self) -> float:
        """The largest share of what is under way that stays so long that the spectrum cannot show it."""
        random = (
            delay
            for delay in self.equations.delays + self.equations.dwell_times
            if not isinstance(delay, Fixed)
        )
        return max(
            (float(delay.overhang(1 / lowest_resolved(delay))) / delay.mean for delay in random), default=0.0
        )

    def chunks(self, values: NDArray[np.generic]) -> Iterator[slice]:
        step = max(1, int(_CHUNK / (self.size * (self.size + len(self._firings)))))
        return (slice(first, first + step) for first in range(0, len(values), step))

    def spectrum(self, frequencies: Floats) -> Complexes:
        """By frequency and two variables, with amounts counted in molecules."""
        equations, rates = self.equations, 1j * frequencies
        matrix, changes, of_stages = self._system(rates)
        sources = [changes * np.sqrt(self._firings)]
        for index in self._delayed:
            if not isinstance(delay := equations.delays[index], Fixed):
                later = np.c_[
                    np.outer(rates, equations.later[equations.free, index]),
                    np.tile(self._held[:, index], (len(rates), 1)),
                    rates[:, None] * of_stages[:, :, 1, index],
                ]
                sources.append(
                    (later * _scatter(delay, frequencies)[:, None] * np.sqrt(self._firings[index]))[..., None]
                )
        for resting, rows in self._rows():
            sources.append(np.zeros((*matrix.shape[:2], len(resting.stays)), complex))
            sources[-1][:, rows] = resting.scatter(frequencies)
        for process, burst, amplitude in self._bursts:
            sources.append(amplitude * self._scatter_of_size(process, burst, of_stages)[..., None])
        answer = np.linalg.solve(matrix, np.concatenate(sources, axis=2))[:, : self.size]
        return np.asarray(answer @ answer.conj().transpose(0, 2, 1))

    def _scatter_of_size(self, process: int, burst: Burst, of_stages: Complexes) -> Complexes:
        """By rate and row: what a burst does that is one SD larger than its mean."""
        equations, value_of = self.equations, self.equations.system.starting_values(0)
        row, channel, sd = (
            equations.names.index(burst.species),
            equations.processes[process],
            value_of(burst.sd),
        )
        if sd and equations.conserved[:, row].any():
            raise ModelError(
                f"The bursts of reaction '{channel.reaction}' keep a total of the model constant only on average. It "
                "wanders without bound, so there is no covariance or spectrum. Simulate the model."
            )
        changes = np.zeros((len(of_stages), self.size + len(self._exits)), complex)
        changes[:, : len(equations.free)] = sd * np.equal(equations.free, row)
        for resting, rows in self._rows():
            if sd and resting.pool.row == row:
                entering = of_stages[
                    :, rows.start - self.size : rows.stop - self.size, int(bool(channel.delay)), process
                ]
                changes[:, rows] = entering * sd / value_of(burst.mean)
        return changes

    def _rows(self) -> Iterator[tuple[RestingPool, slice]]:
        for resting in self.pools:
            first = self.size + self._exits.index(resting.pool.exits[0])
            yield resting, slice(first, first + len(resting.stays))

    def _system(self, rates: Complexes) -> tuple[Complexes, Complexes, Complexes]:
        """By rate and row: the matrix; what one firing does over time; and in the stages' rows, what each end does."""
        equations, free, size = self.equations, len(self.equations.free), self.size + len(self._exits)
        matrix = np.zeros((len(rates), size, size), complex)
        matrix[:, range(free), equations.free] = rates[:, None]
        matrix[:, free : self.size, : self.size] = equations.conserved
        ends = np.zeros((len(rates), len(self._exits), 2, len(self._firings)), complex)
        for resting, rows in self._rows():
            own = slice(rows.start - self.size, rows.stop - self.size)
            matrix[:, rows, resting.pool.row], ends[:, own] = resting.equations(rates)
            others = range(rows.start + 1, rows.stop)
            matrix[:, others, others] = 1
        changes = self._changes(rates, ends)
        for slope in self.slopes:
            response = slope.value * np.exp(-rates * slope.lag)
            matrix[:, :, slope.variable] -= changes[:, :, slope.process] * response[:, None]
        matrix[:, :, self.size :] -= changes[:, :, self._exits]
        return matrix, changes, ends

    def _changes(self, rates: Complexes, of_stages: Complexes) -> Complexes:
        equations = self.equations
        arrived, waiting = np.ones((2, len(rates), 1, len(equations.delays)), complex)
        for index in self._delayed:
            arrived[:, 0, index] = equations.delays[index].transform(rates)
            waiting[:, 0, index] = stay(equations.delays[index], rates, arrived[:, 0, index])
        held = np.zeros_like(self._held)
        held[:, self._delayed] = self._held[:, self._delayed]
        return np.concatenate(
            [
                equations.now[equations.free] + arrived * equations.later[equations.free],
                -waiting * held,
                of_stages[:, :, 0] + arrived * of_stages[:, :, 1],
            ],
            axis=1,
        )


def _scatter(delay: DelayDistribution, frequencies: Floats) -> Floats:
    """The amplitude of the noise that random completion times add, over the frequency. At zero it is their SD."""
    frequencies = np.maximum(np.abs(frequencies), lowest_resolved(delay))
    return np.asarray(np.sqrt((1 - np.abs(delay.transform(1j * frequencies)) ** 2).clip(0)) / frequencies)
