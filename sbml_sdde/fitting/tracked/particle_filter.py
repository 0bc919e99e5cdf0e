"""The bootstrap particle filter: paths are run to each measurement, weighted by it, and copied by their weights.

The product of the mean weights is the likelihood, without bias. The tracks of a cohort are filtered side by side, in
arrays by track and particle.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from ...network.numeric import Floats
from ..data.tracks import Cohort, Slot
from .readout import Gauge, Readout, Recorded
from .scores import BAND, Filtered, Scores

_FAMILIES = 64
"""The sampling error is read from how the weight spreads over so many *families* of neighbouring particles."""
_MOST_IMBALANCE = 0.1
"""Once their weights are this uneven, new families are formed, before a few take over and hide all further error."""
_FAR_OFF = -600
"""A log-weight below this may be what a measurement model returns for a value that it cannot give."""


class ParticleFilter:
    def __init__(
        self,
        readout: Readout,
        cohort: Cohort,
        counts: NDArray[np.int64],
        first: int,
        random: np.random.Generator,
    ) -> None:
        """`counts` has, by slot, the particles of each track. They begin as the paths from number `first` on."""
        self._readout, self._cohort, self._counts, self._random = readout, cohort, counts, random
        self._particles, tracks = readout.ensemble.sampler.particles(first), len(cohort.tracks)
        self._count = int(counts[0])
        self._is_measured = ~np.isnan(cohort.values)
        self._last_slots = len(cohort.slots) - 1 - self._is_measured[:, ::-1].argmax(axis=1)
        self._alive = np.arange(tracks)
        """The tracks that have measurements to come, and so have particles."""
        self._parents = np.arange(tracks * self._count)
        self._recorded: dict[int, Floats] = {}
        self._even_families = np.linspace(0, 1, min(_FAMILIES, counts.min()) + 1)
        self._families = np.tile(self._even_families * self._count, (tracks, 1)).astype(np.int64)
        """By track, where each family begins and ends. Copies lie in the order of their parents, so it stays whole."""
        self._first_shares = self._families / self._count
        """The same ends as shares of the particles, when the families were formed."""
        self._total, self._variances = np.zeros((2, tracks))
        self._support, self._undefined = np.full(cohort.values.shape, np.inf), set[str]()

    def run(self, *, describes: bool = False) -> Scores:
        """Filters all measurements. If it `describes` them, the scores have what a plot needs."""
        filtered = Filtered.blank(self._cohort.values.shape) if describes else None
        self._run((), filtered)
        difficulty = np.where(self._is_measured, self._counts / np.maximum(self._support, 1) - 1, np.nan)
        found = self._total, self._variances, self._support, difficulty
        return Scores(*found, frozenset(self._undefined), filtered)

    def paths_given_data(self, slots: Sequence[Slot], count: int) -> Recorded | None:
        """For a cohort of one track: so many paths that are drawn given all its measurements, as far as these `slots`
        read them. None if no particle could give some measurement.
        """
        later = self._run(slots, None)
        if not self._support.all():
            return None
        self._parents = np.sort(self._random.choice(self._parents, count))
        for stop in later:
            self._advance(stop, {*self._recorded})
        return {stop: one[:, self._parents] for stop, one in self._recorded.items()}

    def _run(self, wanted: Sequence[Slot], filtered: Filtered | None) -> list[int]:
        """Runs to the last measurement, and keeps what the `wanted` slots read. Returns their stops after that."""
        readout, needed_until, measured = self._readout, dict[int, float](), dict[int, list[int]]()
        for place, slot in enumerate(self._cohort.slots):
            measured.setdefault(own := readout.stop_of(slot.time), []).append(place)
            needed_until |= dict.fromkeys(readout.stops_read(slot), own)
        needed_until |= {stop: math.inf for slot in wanted for stop in readout.stops_read(slot)}
        stops, last = sorted(needed_until), max(measured)
        with np.errstate(all="ignore"):
            for stop in (stop for stop in stops if stop <= last):
                self._advance(stop, {one for one in self._recorded if needed_until[one] >= stop})
                if places := measured.get(stop):
                    self._resample(self._weigh(places, filtered), places[-1] + 1)
        return [stop for stop in stops if stop > last]

    def _advance(self, stop: int, kept: set[int]) -> None:
        self._readout.ensemble.workers.check_in("", 0)
        batch = self._particles.advance(self._readout.stops.item(stop), self._parents, self._random)
        self._recorded = {one: self._recorded[one][:, self._parents] for one in kept}
        self._recorded[stop], self._parents = batch.values[:, 0], np.arange(len(self._parents))

    def _weigh(self, places: list[int], filtered: Filtered | None) -> Floats:
        """Adds the measurements in these slots to the log-likelihood. Returns the weights, the greatest being 1."""
        cohort, alive = self._cohort, self._alive
        log_weights = np.zeros((len(alive), self._count))
        for place in places:
            gauge, rows = self._gauge(place), self._is_measured[alive, place]
            given = cohort.values[alive, place, None], cohort.censoring[alive, place, None], *gauge.arguments
            terms, is_accepted = gauge.model.log_likelihoods(*given), gauge.model.accepts(*gauge.arguments)
            terms = terms if rows.all() else np.where(rows[:, None], terms, 0)
            if not (np.all(is_accepted) and terms.max() < math.inf):
                terms = np.where((is_accepted & (terms < math.inf)) | ~rows[:, None], terms, -math.inf)
                self._undefined.add(cohort.slots[place].observable)
            earlier, log_weights = log_weights, log_weights + terms
            peaks = log_weights.max(axis=1)
            if peaks.min() < _FAR_OFF:
                is_lost = (gauge.model.is_impossible(*given) | (log_weights == -math.inf)).all(axis=1) & rows
                self._support[alive[is_lost], place] = 0
                log_weights = np.where(is_lost[:, None], earlier + self._stand_in(terms), log_weights)
                peaks = log_weights.max(axis=1)
            weights = np.exp(log_weights - peaks[:, None])
            if filtered:
                self._describe(filtered, place, gauge, earlier, weights)
            sums = weights.sum(axis=1)
            support = np.where(rows, sums**2 / np.einsum("tp,tp->t", weights, weights), np.inf)
            self._support[alive, place] = np.minimum(self._support[alive, place], support)
        self._total[alive] += peaks + np.log(sums / self._count)
        return np.asarray(weights)

    def _gauge(self, place: int) -> Gauge:
        """A slot's gauge, with arguments that broadcast by track and particle."""
        # A gap has no stated SD, and must not count as one that is out of range.
        stated = np.where(self._is_measured[self._alive, place], self._cohort.sds[self._alive, place], 1)
        model, *arguments = self._readout.gauge(self._cohort.slots[place], self._recorded, stated[:, None])
        return Gauge(model, *(one.reshape(-1, self._count) if one.ndim == 1 else one for one in arguments))

    def _stand_in(self, terms: Floats) -> Floats:
        """Log-weights for a measurement that no particle can give. Its chance is below that of one particle in all,
        and those that miss it by less get more weight. Each count by which a model misses costs 690 in `terms`, and
        so about 3 here. A particle whose term is minus infinity counts as missing by 7.
        """
        return np.asarray(np.where(terms > -math.inf, terms / 200, -25) - math.log(self._count))

    def _resample(self, weights: Floats, following: int) -> None:
        """Systematic resampling, for the `following` slot. A track that ends before all do loses its particles."""
        goes_on, shares = (
            self._last_slots[self._alive] >= following,
            np.zeros((len(weights), self._count + 1)),
        )
        np.cumsum(weights, axis=1, out=shares[:, 1:])
        shares /= shares[:, -1:].copy()
        self._count = count = int(self._counts[min(following, len(self._counts) - 1)])
        ends = (shares * count + self._random.uniform(0, 1 - 1e-9, (len(weights), 1))).astype(np.int64)
        # Families are nearly independent filters, so the scatter of their weights is that of the whole estimate.
        rows, families = np.arange(len(weights))[:, None], len(self._even_families) - 1
        excess = shares[rows, self._families] - self._first_shares
        imbalance = np.square(excess[:, 1:] - excess[:, :-1]).sum(axis=1) * families / (families - 1)
        is_spent, even = (
            (imbalance > _MOST_IMBALANCE) | ~goes_on,
            (self._even_families * count).astype(np.int64),
        )
        self._variances[self._alive] += imbalance * is_spent
        self._families = ends[rows, self._families]
        self._families[is_spent], self._first_shares[is_spent] = even, even / count
        copies = ends[:, 1:] - ends[:, :-1]
        if goes_on.any() and not goes_on.all():
            copies[~goes_on], self._alive = 0, self._alive[goes_on]
            self._families, self._first_shares = self._families[goes_on], self._first_shares[goes_on]
        self._parents = self._parents.repeat(copies.ravel())

    def _describe(
        self, filtered: Filtered, place: int, gauge: Gauge, earlier: Floats, weights: Floats
    ) -> None:
        """`earlier` are the log-weights by other measurements at this time, and `weights` include this one."""
        cohort, model = self._cohort, gauge.model
        firsts, seconds = np.broadcast_arrays(*gauge.arguments, weights)[:2]
        for row, track in enumerate(self._alive):
            is_valid = model.accepts(firsts[row], seconds[row]) & (firsts[row] + seconds[row] < math.inf)
            if not (self._is_measured[track, place] and is_valid.any()):
                continue
            first, second = firsts[row, is_valid], seconds[row, is_valid]
            before = np.exp(earlier[row, is_valid] - earlier[row].max()) + 1e-300
            filtered.expected[:, track, place] = _quantiles(
                model.draw(self._random, first, second), before, BAND
            )
            level = _quantiles(model.centre(first, second), weights[row, is_valid], (BAND[0], 0.5, BAND[1]))
            filtered.level[:, track, place] = np.exp(level) if model.is_logarithmic else level
            chances = model.chances_around(
                cohort.values[track, place], cohort.censoring[track, place], first, second
            )
            low, high = (np.average(np.broadcast_to(one, before.shape), weights=before) for one in chances)
            # A count, or a limit, stands for a range of the distribution function. A random point in that is uniform.
            share = low + (high - low) * self._random.random()
            filtered.residuals[track, place] = ndtri(np.clip(share, 1e-9, 1 - 1e-9))


def _quantiles(values: Floats, weights: Floats, shares: Sequence[float]) -> Any:
    return np.quantile(values, shares, weights=weights + 1e-300, method="inverted_cdf")
