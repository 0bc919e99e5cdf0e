"""A smooth surface through noisy deviances: a quadratic, plus a Gaussian process for what that misses."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from ...network.numeric import Floats
from ...support.errors import SimulationError
from .bounds import Bounds
from .designs import quadratic_terms
from .objective import Expansion, Misfit, Objective

_LENGTHS = (2.5, 8)
"""The correlation lengths of the process, in SDs of the samples. The likeliest is taken, as are the next two."""
_AMPLITUDES = np.append(0, np.geomspace(1e-2, 1e7, 28))
"""The variances of the process, beside that of the noise."""
_NOISE_FACTORS = np.geomspace(0.5, 500, 16)
"""Factors on the variance that the samples state for themselves."""
_MOST_SAMPLES = 700
_STEP = 0.05
"""The step of the differences that give slopes, in SDs of the samples."""


class Samples(NamedTuple):
    """Estimates of the deviance at some parameter vectors."""

    vectors: Floats
    deviances: Floats
    """Infinity where the model failed."""
    errors: Floats

    def picked(self, which: object) -> "Samples":
        return Samples(*(one[which] for one in self))  # type: ignore[call-overload]

    def joined(self, other: "Samples") -> "Samples":
        return Samples(*map(np.concatenate, zip(self, other, strict=True)))


class Kriging:
    """The surface of one valley. Samples that fit poorly count as less exact, so that it need not follow them."""

    def __init__(self, samples: Samples, offsets: Floats | float = 0) -> None:
        """`offsets` are added to the deviances in judging which samples matter, as a prior's would be."""
        self.samples, axes, totals = samples, samples.vectors.shape[1], samples.deviances + offsets
        order = np.argsort(totals, kind="stable")[: min(np.isfinite(totals).sum(), _MOST_SAMPLES)]
        if len(order) < (enough := quadratic_terms(axes) * 3 // 2 + 2):
            raise SimulationError(
                "The model fails at most values near the best fit. Narrow the bounds, or try another method."
            )
        self.noise = float(np.median(samples.errors[order[: len(order) // 2]]))
        """The typical error of a sample that fits well."""
        excess = (totals[order] - totals[order[0]] - 1.5 * self.noise).clip(0)
        near = max(10 + axes + 3 * self.noise, excess[enough - 1] / 2)
        excess = excess[excess < 10 * near] / near
        vectors, deviances, errors = samples.picked(order[: len(excess)])
        weights = (1 + excess) ** -3
        spread = np.atleast_2d(np.cov(vectors.T, aweights=weights)) + 1e-14 * np.eye(axes)
        self.axes: Floats = np.linalg.cholesky(spread)
        """Its columns are steps of one SD of the samples."""
        self._centre, self._whiten = np.average(vectors, axis=0, weights=weights), np.linalg.inv(self.axes)
        self._nodes, self._pairs = (vectors - self._centre) @ self._whiten.T, np.triu_indices(axes)
        self._trusted = 0.75 * math.sqrt(max(axes, 4))
        """How far from the nearest sample the surface is trusted."""
        sds = np.sqrt((errors**2 + self.noise**2) / 2 + (0.04 * near * excess**2) ** 2 + 1e-4)
        self._length, self._strengths, self._coefficients = self._fit(deviances, sds)

    def deviances(self, vectors: Floats) -> Floats:
        """The surface at some vectors. A penalty grows far from all samples, so that nothing trusts an extrapolation."""
        nodes = (vectors - self._centre) @ self._whiten.T
        distances = cdist(nodes, self._nodes)
        heights = (
            self._terms(nodes) @ self._coefficients + _matern(distances / self._length) @ self._strengths
        )
        beyond = (distances.min(axis=1) - self._trusted).clip(0)
        return np.asarray(heights + 100 * beyond**4)

    def _terms(self, nodes: Floats) -> Floats:
        return np.hstack(
            [np.ones((len(nodes), 1)), nodes, nodes[:, self._pairs[0]] * nodes[:, self._pairs[1]]]
        )

    def _fit(self, deviances: Floats, sds: Floats) -> tuple[float, Floats, Floats]:
        """The length, the process's weight at each sample, and the quadratic, by restricted maximum likelihood."""
        terms, scaled = self._terms(self._nodes) / sds[:, None], deviances / sds
        # The process is fitted to what no quadratic can explain.
        rest, distances = (
            np.linalg.qr(terms, mode="complete")[0][:, terms.shape[1] :],
            cdist(self._nodes, self._nodes),
        )
        candidates = []
        for length in _LENGTHS:
            kernel = _matern(distances / length) / np.outer(sds, sds)
            sizes, directions = np.linalg.eigh(rest.T @ kernel @ rest)
            parts = directions.T @ (rest.T @ scaled)
            variances = _NOISE_FACTORS[:, None, None] * (1 + _AMPLITUDES[:, None] * sizes.clip(0))
            misfits = (parts**2 / variances + np.log(variances)).sum(axis=2).min(axis=0)
            # The plain quadratic stays unless the process does clearly better.
            misfits[1:] += 2
            amplitude = _AMPLITUDES[misfits.argmin()]
            strengths = amplitude * rest @ (directions @ (parts / (1 + amplitude * sizes.clip(0))))
            candidates.append((misfits.min(), length, strengths, kernel @ strengths))
        _, length, strengths, explained = min(candidates, key=lambda one: one[0])
        return length, strengths / sds, np.linalg.lstsq(terms, scaled - explained, rcond=None)[0]


class Valleys(Objective):
    """A deviance that is the lowest of some surfaces, of which each has its own minimum."""

    def __init__(self, bounds: Bounds, surfaces: Sequence[Kriging]) -> None:
        self.bounds, self.surfaces = bounds, surfaces

    def by_surface(self, vectors: Floats) -> Floats:
        return np.array([one.deviances(vectors) for one in self.surfaces])

    def misfit(self, vector: Floats) -> Misfit:
        deviances = self.by_surface(vector[None])[:, 0]
        return Misfit(float(deviances.min()), int(deviances.argmin()))

    def expansion(self, vector: Floats, here: Misfit) -> Expansion:
        """By central differences. A curvature that is not positive counts as none."""
        surface, size = self.surfaces[here.details], len(vector)
        steps = _STEP * surface.axes.T
        moves = np.vstack([steps, (steps[:, None] + steps).reshape(-1, size)])
        up, down = np.split(surface.deviances(vector + np.vstack([moves, -moves])), 2)
        bends = (up + down - 2 * here.deviance) / 2
        curvature = (bends[size:].reshape(size, size) - bends[:size] - bends[:size, None]) / 2
        sizes, directions = np.linalg.eigh(curvature)
        in_steps = np.linalg.inv(steps.T)
        return Expansion(
            (up - down)[:size] / 4 @ in_steps, np.sqrt(sizes.clip(0))[:, None] * directions.T @ in_steps
        )


def _matern(distances: Floats) -> Floats:
    """Matérn's correlation of order 5/2."""
    scaled = math.sqrt(5) * distances
    return np.asarray((1 + scaled + scaled * scaled / 3) * np.exp(-scaled))
