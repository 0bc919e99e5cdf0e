"""What experiments measure, from paths that are given by path and time."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..network.numeric import Floats

_Complexes = NDArray[np.complexfloating[Any, Any]]
_FEWEST_CYCLES, _OVERSAMPLING, _NEARLY_ALL = 0.5, 8, 0.9
_MOST_NUMBERS = 2e6


def first_passage(times: Floats, paths: Floats, level: float) -> Floats:
    """When each first reaches the level from below, on a straight line between two times. NaN if it never does."""
    reached, rows = paths >= level, np.arange(len(paths))
    after = reached.argmax(axis=1)
    before = np.maximum(after - 1, 0)
    with np.errstate(all="ignore"):
        share = np.nan_to_num(
            (paths[rows, after] - level) / (paths[rows, after] - paths[rows, before]), posinf=0
        )
    return np.where(reached.any(axis=1), times[after] - share * (times[after] - times[before]), np.nan)


def period(times: Floats, paths: Floats) -> float:
    """That of the sine which best fits the paths, each with its own phase, size and level. NaN if none stands out.

    Unlike a spectrum's peak, this is not tied to whole numbers of cycles, and a few cycles do not bias it.
    """
    from scipy.optimize import minimize_scalar

    count, window = len(times), np.hanning(len(times) + 2)[1:-1]
    weights, cycles_per_bin = window / window.sum(), (count - 1) / (_OVERSAMPLING * count)
    deviations = (paths - (paths @ weights)[:, None]) * weights
    if not np.abs(deviations).max() > 1e-9 * np.abs(paths).max() * weights.max():
        return np.nan
    # On a fine grid of frequencies, by Fourier transforms.
    size, pieces = _OVERSAMPLING * count, -(-deviations.size * _OVERSAMPLING // int(_MOST_NUMBERS))
    bins = np.arange(round(_FEWEST_CYCLES / cycles_per_bin), size // 2 - _OVERSAMPLING // 2)
    sums = (np.fft.rfft(part, size)[:, bins] for part in np.array_split(deviations, pieces))
    moments = np.sum([_moments(one) for one in sums], axis=0)
    window_at, square_at = (np.fft.fft(one, size) for one in (weights, weights**2))
    once, twice = window_at[bins], window_at[2 * bins]
    powers = _explained(moments, once, twice)
    best = int(powers.argmax())
    is_wave = (
        powers[best] > _NEARLY_ALL * (deviations**2 / weights).sum() and bins[best] * cycles_per_bin > 1.1
    )
    is_noiseless = len(paths) == 1 and best > 0 and powers[best] > 1e8 * np.median(powers)
    if not (is_wave or is_noiseless):
        # Even white noise would have a peak, as the window takes some of the slowest waves with the mean.
        levelled = powers / _explained(_of_white_noise(square_at, once, bins), once, twice)
        best = int(levelled.argmax())
        if best == len(bins) - 1 or not _stands_out(levelled, best, len(paths)):
            return np.nan

    def misfit(place: float) -> float:
        wave = np.exp(-2j * np.pi * place / size * np.arange(count))
        return -float(_explained(_moments(deviations @ wave), weights @ wave, weights @ wave**2))

    place = minimize_scalar(
        misfit, bounds=(max(bins[best] - 4, bins[0]), bins[best] + 4), options={"xatol": 1e-7}
    ).x
    return float((times[-1] - times[0]) / (place * cycles_per_bin))


def _moments(sums: _Complexes) -> Floats:
    """Of the paths' products with a cosine and a sine."""
    return np.array(
        [
            (a * b).sum(axis=0)
            for a, b in ((sums.real, sums.real), (sums.real, sums.imag), (sums.imag, sums.imag))
        ]
    )


def _of_white_noise(square_at: _Complexes, once: _Complexes, bins: NDArray[np.int64]) -> Floats:
    """Its `_moments`, from the transform of the squared weights."""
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
