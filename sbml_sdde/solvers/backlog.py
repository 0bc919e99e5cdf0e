"""When the firings from before the start complete."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..network.laws import Fixed, Law
from ..network.numeric import Floats

_CELLS = 100_000
_FARTHEST = 1000
"""In lengths of the run. Beyond it, a varying past counts as constant."""


@dataclass(frozen=True)
class Backlog:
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
        variation = np.abs(np.diff(rates)).sum()
        width = np.abs(rates - np.median(rates)).sum() * cell / variation if variation else np.inf
        return float(max(width / 4, cell))


def steady(rate: float, law: Law, span: float, total: float | None = None) -> Backlog:
    """After firings at a constant rate."""
    end = min(law.reach, span) if rate or isinstance(law, Fixed) else 0.0
    if isinstance(law, Fixed) or not rate:
        edges = np.array([0, end])
        return Backlog(edges, rate * edges, lambda times: rate * law.survival(times), total)
    edges = np.linspace(0, end, _CELLS + 1)
    completed = np.append(0, np.cumsum(law.mean_survival(edges)) * edges[1])
    return Backlog(edges, rate * completed, lambda times: rate * law.survival(times), total)


def varying(rate_ago: Callable[[Floats], Floats], law: Law, span: float) -> Backlog:
    """After firings at a rate that depends on how long before the start it was."""
    if isinstance(law, Fixed):
        edges = np.linspace(0, min(law.value, span), _CELLS + 1)
        rates = rate_ago(law.value - (edges[1:] - edges[1] / 2))
        return Backlog(edges, np.append(0, np.cumsum(rates) * edges[1]), lambda t: rate_ago(law.value - t))

    # The earliest rate held for ever, plus a convolution of the departures from it.
    ages, cell = np.linspace(0, 2 * min(law.reach, _FARTHEST * span), 2 * _CELLS + 1, retstep=True)
    rates, overhang = rate_ago(ages[:_CELLS] + cell / 2), law.overhang(ages)
    spectra = np.fft.rfft(-np.diff(overhang)) * np.fft.rfft(rates - rates[-1], 2 * _CELLS).conj()
    pending = np.fft.irfft(spectra)[: _CELLS + 1]
    flux = -np.diff(pending) / cell
    kept = slice(min(_CELLS, int(span / cell) + 1) + 1)
    return Backlog(
        ages[kept],
        (pending[0] - pending + rates[-1] * (overhang[0] - overhang[: _CELLS + 1]))[kept],
        lambda times: rates[-1] * law.survival(times) + np.interp(times, ages[:_CELLS] + cell / 2, flux),
    )
