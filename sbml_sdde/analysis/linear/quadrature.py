"""The integral of a spectrum over all frequencies. SciPy's adaptive rules take one frequency at a time."""

from typing import NamedTuple

import numpy as np

from ...network.numeric import Floats
from .response import Response
from .stages import Complexes

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
_TOLERANCE = 1e-6
_WORK, _PANELS = 2e7, (150, 8000)


class Integral(NamedTuple):
    covariance: Floats
    error: float
    """An estimate, as a share of the variances."""
    frequencies: Floats
    powers: Floats
    """By frequency and variable: enough samples to follow every peak."""


def integrate_spectrum(response: Response, roots: Complexes) -> Integral:
    """Halves the panels whose halves disagree with them most. The first ones crowd round each root."""
    scales = [response.fastest, *np.abs(roots), *(1 / lag for lag in response.lags)]
    scales += [
        1 / delay.reach for delay in response.equations.delays + response.equations.dwell_times if delay.reach
    ]
    low, high = min(scales) / 30, max(scales) * 1e7
    peaks = [
        root.imag + root.real * np.array([-9, -3, -1, 0, 1, 3, 9]) for root in roots if root.imag > -root.real
    ]
    edges = np.unique(
        np.concatenate([[0], np.geomspace(low, high, int(np.log2(high / low))), *peaks]).clip(0)
    )
    samples: list[tuple[Floats, Floats]] = []

    def sums(panels: Floats) -> Floats:
        half = (panels[:, 1:] - panels[:, :1]) / 2
        nodes = (panels[:, :1] + half * (_NODES + 1)).ravel()
        values = np.concatenate([response.spectrum(nodes[part]).real for part in response.chunks(nodes)])
        samples.append((nodes, values.diagonal(axis1=1, axis2=2).astype(float)))
        by_panel = values.reshape(len(panels), len(_NODES), *values.shape[1:])
        return np.asarray(np.einsum("pn,pnij->pij", half * _WEIGHTS / np.pi, by_panel))

    panels = np.c_[edges[:-1], edges[1:]]
    parts = sums(panels)
    errors, most = np.full(len(panels), np.inf), np.clip(_WORK / response.size**3, *_PANELS)
    while np.linalg.norm(errors) > _TOLERANCE and (len(panels) < most or np.isinf(errors).any()):
        worst = errors >= errors.max() / 10
        middles = panels[worst].mean(axis=1)
        halves = np.r_[np.c_[panels[worst, 0], middles], np.c_[middles, panels[worst, 1]]]
        finer = sums(halves)
        change = np.abs(finer[: len(middles)] + finer[len(middles) :] - parts[worst])
        panels, parts = np.r_[panels[~worst], halves], np.r_[parts[~worst], finer]
        variances = parts.sum(axis=0).diagonal()
        sds = np.sqrt(np.maximum(variances, 1e-20 * variances.max() + 1e-300))
        shares = (change / np.outer(sds, sds)).max(axis=(1, 2))
        errors = np.r_[errors[~worst], shares / 2, shares / 2]
    frequencies, powers = (np.concatenate(one) for one in zip(*samples, strict=True))
    frequencies, order = np.unique(frequencies, return_index=True)
    return Integral(
        parts.sum(axis=0), float(np.linalg.norm(errors)) + response.unresolved(), frequencies, powers[order]
    )


def autocovariance(integral: Integral, lags: Floats) -> Floats:
    """By lag and variable: the cosine transform of straight lines between the samples, which is exact at any lag."""
    frequencies, powers = np.append(0, integral.frequencies), np.r_[integral.powers[:1], integral.powers]
    middles = (frequencies[1:] + frequencies[:-1]) / 2
    widths = np.diff(frequencies)
    rises = np.diff(powers, axis=0)
    weights = (middles * np.sinc(middles * lag / np.pi) * np.sinc(widths * lag / (2 * np.pi)) for lag in lags)
    return np.array([-(one @ rises) / np.pi for one in weights]).reshape(len(lags), -1)
