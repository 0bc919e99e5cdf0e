"""Spectra and autocorrelations of paths, which are given by variable, path and time."""

import numpy as np

from ..network.numeric import Floats


def power_spectrum(paths: Floats, interval: float) -> tuple[Floats, Floats]:
    """Angular frequencies, and by variable the mean periodogram under a Hann window."""
    points = paths.shape[2]
    window = np.hanning(points + 2)[1:-1]
    powers = [(np.abs(np.fft.rfft(_deviations(one) * window)) ** 2).mean(axis=0) for one in paths]
    return 2 * np.pi * np.fft.rfftfreq(points, interval), np.array(powers) * interval / (window @ window)


def autocorrelation(paths: Floats, interval: float) -> tuple[Floats, Floats]:
    """Lags up to half of the length, and by variable the correlation at each."""
    points = paths.shape[2]
    lags = np.arange(points // 2 + 1)
    powers = np.array(
        [(np.abs(np.fft.rfft(_deviations(one), 2 * points)) ** 2).mean(axis=0) for one in paths]
    )
    covariances = np.fft.irfft(powers)[:, lags] / (points - lags)
    with np.errstate(invalid="ignore"):
        return lags * interval, covariances / covariances[:, :1]


def _deviations(paths: Floats) -> Floats:
    """From the mean over paths, which removes what they all do alike; for one path, from its mean over time."""
    count = len(paths)
    if count == 1:
        return np.asarray(paths - paths.mean())
    return np.asarray((paths - paths.mean(axis=0)) * np.sqrt(count / (count - 1)))
