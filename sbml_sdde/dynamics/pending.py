"""When the firings from before the start complete."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ..network.delays import NEGLIGIBLE, DelayDistribution, Fixed
from ..network.numeric import Floats

_CELLS = 100_000
"""About how many cells of time a table of pending completions has."""
_GRADED_CELLS = 1024
"""A steady history for a run without an end needs only so many even cells, and as many that grow. Its curve is smooth,
and a fit makes one for each trial value.
"""
_FARTHEST = 1000
"""A varying past counts as constant further back than this many lengths of the run."""
_FARTHEST_IF_ENDLESS = 100
"""For a run without an end, that limit is this many times the delay's 90th percentile."""


@dataclass(frozen=True)
class PendingCompletions:
    """The completions of one channel's firings from before the start, on a grid of times since the start.

    The grid does not depend on any solver's step, and for a run of finite length its cells are even.
    """

    edges: Floats
    completed: Floats
    """The expected number of completions by each of the `edges`."""
    rate: Callable[[Floats], Floats]
    """The rate of completions, as a function of the time since the start."""
    total: float | None = None
    """How many completions there are, if that is certain. Otherwise they are a Poisson process."""

    def completed_by(self, times: Floats) -> Floats:
        return np.asarray(np.interp(times, self.edges, self.completed))

    def between(self, begin: float, end: float) -> "PendingCompletions":
        """The completions within that stretch, with times that count from its beginning."""
        if not begin and self.edges.item(-1) <= end:
            return self
        last = max(min(self.edges[-1], end), begin)
        edges = np.concatenate([[begin], self.edges[(begin < self.edges) & (self.edges < last)], [last]])
        completed = self.completed_by(edges)
        left = self.total and max(self.total - completed[0], 0) * (completed[0] < self.total * (1 - 1e-7))
        return PendingCompletions(
            edges - begin, completed - completed[0], lambda times: self.rate(times + begin), left
        )

    def shortest_feature(self) -> float:
        """A length of time that is short beside any pulse in the rate of completions."""
        cell = self.edges[1]
        rates = np.diff(self.completed) / (cell or 1)
        changes = np.abs(np.diff(rates))
        variation = changes[changes > 1e-9 * np.abs(rates).max()].sum()  # Smaller ones are rounding.
        width = np.abs(rates - np.median(rates)).sum() * cell / variation if variation else np.inf
        return float(max(width / 4, cell))


@lru_cache(maxsize=8, typed=True)
def steady(
    rate: float, delay: DelayDistribution, span: float, total: float | None = None
) -> PendingCompletions:
    """What is pending after firings at a constant rate, as far as it completes within `span`.

    Runs share the result, since a scan or a fit leaves most delays as they are. So its arrays must not be changed.
    """
    end = min(delay.reach, span) if rate or isinstance(delay, Fixed) else 0.0
    if isinstance(delay, Fixed) or not rate:
        edges = np.array([0, end])
        return PendingCompletions(edges, rate * edges, lambda times: rate * delay.survival(times), total)
    if span < math.inf:
        edges = np.linspace(0, end, _CELLS + 1)
    else:  # A long tail must not leave the bulk of the distribution with only a few cells.
        first = max(float(delay.quantile(NEGLIGIBLE)), 1e-20 * end)
        edges = np.union1d(np.linspace(0, end, _GRADED_CELLS), np.geomspace(first, end, _GRADED_CELLS))
    completed = np.append(0, np.cumsum(delay.mean_survival(edges) * np.diff(edges)))
    return PendingCompletions(edges, rate * completed, lambda times: rate * delay.survival(times), total)


def varying(
    rate_ago: Callable[[Floats], Floats], delay: DelayDistribution, span: float
) -> PendingCompletions:
    """What is pending after firings at a varying rate. `rate_ago` takes the time before the start."""
    if isinstance(delay, Fixed):
        edges = np.linspace(0, min(delay.value, span), _CELLS + 1)
        rates = rate_ago(delay.value - (edges[1:] - edges[1] / 2))
        return PendingCompletions(
            edges, np.append(0, np.cumsum(rates) * edges[1]), lambda t: rate_ago(delay.value - t)
        )

    # The result is that of the earliest rate held for ever, plus a convolution of the departures from that rate.
    farthest = _FARTHEST * span if span < math.inf else _FARTHEST_IF_ENDLESS * float(delay.quantile(0.9))
    ages, cell = np.linspace(0, 2 * min(delay.reach, farthest), 2 * _CELLS + 1, retstep=True)
    rates, overhang = rate_ago(ages[:_CELLS] + cell / 2), delay.overhang(ages)
    spectra = np.fft.rfft(-np.diff(overhang)) * np.fft.rfft(rates - rates[-1], 2 * _CELLS).conj()
    pending = np.fft.irfft(spectra)[: _CELLS + 1]
    flux = -np.diff(pending) / cell
    edges = ages[: int(min(_CELLS, span / cell + 1)) + 1]
    if span == math.inf and edges[-1] < delay.reach:
        edges = np.append(edges, np.geomspace(edges[-1], delay.reach, _CELLS // 10)[1:])
    departures = pending[0] - np.interp(edges, ages[: _CELLS + 1], pending)
    return PendingCompletions(
        edges,
        departures + rates[-1] * (overhang[0] - delay.overhang(edges)),
        lambda times: rates[-1] * delay.survival(times) + np.interp(times, ages[:_CELLS] + cell / 2, flux),
    )


NOTHING = steady(0, Fixed(0), 0, total=0)
