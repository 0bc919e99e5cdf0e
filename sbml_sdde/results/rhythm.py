"""The period and the amplitude with which paths oscillate."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..network.numeric import Floats

_Complexes = NDArray[np.complexfloating[Any, Any]]
_FEWEST_CYCLES, _OVERSAMPLING, _NEARLY_ALL = 0.5, 8, 0.9
_MOST_NUMBERS = 2e6
_MOST_GROUPS, _RESAMPLES = 100, 400
"""For the standard error, paths are put into groups, and those are drawn with replacement so many times."""
_AT_REST = 1e-6
"""Paths that move by less than this share of their size are at rest, to the accuracy of a solver."""


class Rhythm:
    """The sine that best fits the paths, each with its own phase, size and level. Paths are by path and even time.

    Unlike a spectrum's peak, its period is not tied to whole numbers of cycles, and a few cycles do not bias it.
    """

    def __init__(self, times: Floats, paths: Floats) -> None:
        count, window = len(times), np.hanning(len(times) + 2)[1:-1]
        self._times, self._paths, self._weights = times, paths, window / window.sum()
        self._deviations = (paths - (paths @ self._weights)[:, None]) * self._weights
        # Frequencies are counted in the bins of a Fourier transform that is finer than the paths are long.
        self._size, self._cycles_per_bin = _OVERSAMPLING * count, (count - 1) / (_OVERSAMPLING * count)
        self._bins = np.arange(
            round(_FEWEST_CYCLES / self._cycles_per_bin), self._size // 2 - _OVERSAMPLING // 2
        )
        window_at = np.fft.fft(self._weights, self._size)
        self._once, self._twice = window_at[self._bins], window_at[2 * self._bins]
        self._level: Floats | float = 1.0
        """What the powers are divided by before the highest is sought."""
        self._is_at_rest = np.ptp(paths, axis=1).max() <= _AT_REST * np.abs(paths).max()
        # What one path at rest still shows is the solver's error. Many paths can have a rhythm in their tiny noise.
        best = None if self._is_at_rest and len(paths) == 1 else self._best_bin()
        self.period = np.nan if best is None else float(self._period_at(self._refined(best)))
        """NaN if none stands out."""

    def period_error(self) -> float:
        """The standard error, by the bootstrap over paths. The top of a broad peak can jump, which this includes."""
        if np.isnan(self.period) or len(self._paths) < 2:
            return np.nan
        groups = np.array_split(self._deviations, count := min(len(self._paths), _MOST_GROUPS))
        shares = np.random.default_rng(0).multinomial(count, np.full(count, 1 / count), _RESAMPLES)
        powers, places = np.array([*map(self._powers, groups)]), []
        for resampled in (share @ powers for share in shares):
            best = min(max(int((resampled / self._level).argmax()), 1), len(resampled) - 2)
            before, top, after = resampled[best - 1 : best + 2]
            places.append(
                self._bins[best] + np.clip((after - before) / (4 * top - 2 * before - 2 * after), -4, 4)
            )
        return float(np.std(self._period_at(np.array(places))) * np.sqrt(count / (count - 1)))

    def amplitude(self) -> float:
        """Half of the way from trough to peak, on average over paths and whole cycles. It is zero for paths at rest."""
        if self._is_at_rest:
            return 0.0
        if not self.period <= np.ptp(self._times):
            return np.nan
        cycles = ((self._times[-1] - self._times) // self.period).astype(int)
        swings = [np.ptp(self._paths[:, cycles == cycle], axis=1) for cycle in range(cycles.max())]
        return float(np.mean(swings) / 2)

    def _best_bin(self) -> int | None:
        deviations, weights, bins = self._deviations, self._weights, self._bins
        if not np.abs(deviations).max() > 1e-9 * np.abs(self._paths).max() * weights.max():
            return None
        powers = self._powers(deviations)
        best = int(powers.argmax())
        is_wave = (
            powers[best] > _NEARLY_ALL * (deviations**2 / weights).sum()
            and bins[best] * self._cycles_per_bin > 1.1
        )
        if is_wave or (len(deviations) == 1 and best > 0 and powers[best] > 1e8 * np.median(powers)):
            return int(bins[best])
        # Even white noise would have a peak, as the window takes some of the slowest waves with the mean.
        of_noise = _of_white_noise(np.fft.fft(weights**2, self._size), self._once, bins)
        self._level = _explained(of_noise, self._once, self._twice)
        best = int((levelled := powers / self._level).argmax())
        return (
            int(bins[best]) if best < len(bins) - 1 and _stands_out(levelled, best, len(deviations)) else None
        )

    def _powers(self, deviations: Floats) -> Floats:
        """By bin, the variance that a sine explains, summed over these paths."""
        pieces = -(-deviations.size * _OVERSAMPLING // int(_MOST_NUMBERS))
        sums = (np.fft.rfft(part, self._size)[:, self._bins] for part in np.array_split(deviations, pieces))
        return _explained(np.sum([*map(_moments, sums)], axis=0), self._once, self._twice)

    def _refined(self, best: int) -> float:
        from scipy.optimize import minimize_scalar

        def misfit(place: float) -> float:
            wave, weights = (
                np.exp(-2j * np.pi * place / self._size * np.arange(len(self._times))),
                self._weights,
            )
            return -float(_explained(_moments(self._deviations @ wave), weights @ wave, weights @ wave**2))

        bounds = max(best - 4, self._bins[0]), best + 4
        return float(minimize_scalar(misfit, bounds=bounds, options={"xatol": 1e-7}).x)

    def _period_at(self, places: Floats | float) -> Floats:
        return np.asarray(np.ptp(self._times) / (places * self._cycles_per_bin))


def _moments(sums: _Complexes) -> Floats:
    """The second moments of the paths' products with a cosine and a sine."""
    return np.array(
        [
            (a * b).sum(axis=0)
            for a, b in ((sums.real, sums.real), (sums.real, sums.imag), (sums.imag, sums.imag))
        ]
    )


def _of_white_noise(square_at: _Complexes, once: _Complexes, bins: NDArray[np.int64]) -> Floats:
    """The `_moments` of white noise, from the transform of the squared weights."""
    total, own, twice = square_at[0].real, square_at[bins], square_at[2 * bins]
    return np.array(
        [
            (total + twice.real) / 2 - 2 * once.real * own.real + total * once.real**2,
            twice.imag / 2 - once.real * own.imag - once.imag * own.real + total * once.real * once.imag,
            (total - twice.real) / 2 - 2 * once.imag * own.imag + total * once.imag**2,
        ]
    )


def _explained(moments: Floats, once: _Complexes, twice: _Complexes) -> Floats:
    """The variance that a cosine and a sine explain, given the weighted means of the wave and of its square."""
    cosines, sines = (1 + twice.real) / 2 - once.real**2, (1 - twice.real) / 2 - once.imag**2
    both = twice.imag / 2 - once.real * once.imag
    return np.asarray(
        (moments[0] * sines - 2 * moments[1] * both + moments[2] * cosines) / (cosines * sines - both**2)
    )


def _stands_out(powers: Floats, best: int, paths: int) -> bool:
    """Above what is slower, and by more than noise without a rhythm would."""
    chance = np.log(100 * len(powers) / _OVERSAMPLING) / paths
    return bool(powers[best] > powers[: best // 2 + 1].mean() * (1 + np.sqrt(2 * chance) + chance))
