"""When the firings from before the start complete."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..network.delays import DelayDistribution, Fixed
from ..network.numeric import Floats

_CELLS = 100_000
_FARTHEST = 1000
"""In lengths of the run. Beyond it, a varying past counts as constant."""


@dataclass(frozen=True)
class PendingCompletions:
    """Times count from the start. The cells ignore any solver's step."""

    edges: Floats
    completed: Floats
    """The expected number by each edge."""
    rate: Callable[[Floats], Floats]
    total: float | None = None
    """How many there are, if that is certain. Otherwise they are a Poisson process."""

    def completed_by(self, times: Floats) -> Floats:
        return np.asarray(np.interp(times, self.edges, self.completed))

    def shortest_feature(self) -> float:
        """A step that is short beside any pulse."""
        cell = self.edges[1]
        rates = np.diff(self.completed) / (cell or 1)
        changes = np.abs(np.diff(rates))
        variation = changes[changes > 1e-9 * np.abs(rates).max()].sum()  # Less is the rounding of the sums.
        width = np.abs(rates - np.median(rates)).sum() * cell / variation if variation else np.inf
        return float(max(width / 4, cell))


def steady(
    rate: float, delay: DelayDistribution, span: float, total: float | None = None
) -> PendingCompletions:
    """After firings at a constant rate."""
    end = min(delay.reach, span) if rate or isinstance(delay, Fixed) else 0.0
    if isinstance(delay, Fixed) or not rate:
        edges = np.array([0, end])
        return PendingCompletions(edges, rate * edges, lambda times: rate * delay.survival(times), total)
    edges = np.linspace(0, end, _CELLS + 1)
    completed = np.append(0, np.cumsum(delay.mean_survival(edges)) * edges[1])
    return PendingCompletions(edges, rate * completed, lambda times: rate * delay.survival(times), total)


def varying(
    rate_ago: Callable[[Floats], Floats], delay: DelayDistribution, span: float
) -> PendingCompletions:
    """After firings at a rate that depends on how long before the start it was."""
    if isinstance(delay, Fixed):
        edges = np.linspace(0, min(delay.value, span), _CELLS + 1)
        rates = rate_ago(delay.value - (edges[1:] - edges[1] / 2))
        return PendingCompletions(
            edges, np.append(0, np.cumsum(rates) * edges[1]), lambda t: rate_ago(delay.value - t)
        )

    # The earliest rate held for ever, plus a convolution of the departures from it.
    ages, cell = np.linspace(0, 2 * min(delay.reach, _FARTHEST * span), 2 * _CELLS + 1, retstep=True)
    rates, overhang = rate_ago(ages[:_CELLS] + cell / 2), delay.overhang(ages)
    spectra = np.fft.rfft(-np.diff(overhang)) * np.fft.rfft(rates - rates[-1], 2 * _CELLS).conj()
    pending = np.fft.irfft(spectra)[: _CELLS + 1]
    flux = -np.diff(pending) / cell
    kept = slice(min(_CELLS, int(span / cell) + 1) + 1)
    return PendingCompletions(
        ages[kept],
        (pending[0] - pending + rates[-1] * (overhang[0] - overhang[: _CELLS + 1]))[kept],
        lambda times: rates[-1] * delay.survival(times) + np.interp(times, ages[:_CELLS] + cell / 2, flux),
    )
