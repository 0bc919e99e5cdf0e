"""A smooth surface through noisy deviances: a quadratic, plus a Gaussian process for what that misses."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from ...network.numeric import Floats
from ...support.errors import SimulationError
from .bounds import Bounds
from .designs import quadratic_terms
from .objective import Expansion, Misfit, Objective

_AMPLITUDES = np.append(0, np.geomspace(1e-2, 1e9, 34))
"""The variances of the process, as multiples of the factor on the noise. The likeliest is taken."""
_NOISE_FACTORS = np.geomspace(0.5, 500, 16)
"""Factors on the variance that the samples state for themselves."""
_MOST_SAMPLES = 700
_STEP = 0.05
"""The step of the differences that give slopes, in SDs of the samples."""


def _matern(distances: Floats) -> Floats:
    """Matérn's correlation of order 5/2."""
    scaled = math.sqrt(5) * distances
    return np.asarray((1 + scaled + scaled * scaled / 3) * np.exp(-scaled))


def _bell(distances: Floats) -> Floats:
    return np.exp(-distances * distances / 2)


_CORRELATIONS = ((_matern, 5), (_bell, 3), (_bell, 8))
"""The kinds of process, each with its length in SDs of the samples. Matérn's suits a deviance with corners. Only the
bell's, which is smooth to all orders, can follow a narrow valley round a bend.
"""


class Samples(NamedTuple):
    """Estimates of the deviance at some parameter vectors."""

    vectors: Floats
    deviances: Floats
    """Infinity where the model failed."""
    errors: Floats

    def picked(self, which: Any) -> "Samples":
        return Samples(*(one[which] for one in self))

    def joined(self, *others: "Samples") -> "Samples":
        return Samples(*map(np.concatenate, zip(self, *others, strict=True)))


class _Regression:
    """Universal kriging with one kind and length of correlation, and with variances by restricted maximum likelihood.

    Each sample is divided by its SD. The quadratic is fitted first, and the process to the *contrasts*: the
    combinations of samples that no quadratic can affect.
    """

    def __init__(
        self,
        nodes: Floats,
        heights: Floats,
        sds: Floats,
        correlation: Callable[[Floats], Floats],
        length: float,
    ) -> None:
        self._correlation, self._length, self._pairs = correlation, length, np.triu_indices(nodes.shape[1])
        terms, scaled = self._terms(nodes) / sds[:, None], heights / sds
        kernel = self._correlation(cdist(nodes, nodes) / length) / np.outer(sds, sds)
        rest = np.linalg.qr(terms, mode="complete")[0][:, terms.shape[1] :]
        sizes, directions = np.linalg.eigh(rest.T @ kernel @ rest)
        contrasts, relative = rest @ directions, 1 + _AMPLITUDES[:, None] * sizes.clip(0)
        variances = _NOISE_FACTORS[:, None, None] * relative
        misfits = ((scaled @ contrasts) ** 2 / variances + np.log(variances)).sum(axis=2)
        misfits[:, 1:] += 2  # The plain quadratic stays unless the process does clearly better.
        factor, chosen = np.unravel_index(misfits.argmin(), misfits.shape)
        self.misfit = misfits.min()
        self._factor, self._amplitude = _NOISE_FACTORS[factor], _AMPLITUDES[chosen]
        contrasts, least_squares = contrasts / np.sqrt(relative[chosen]), np.linalg.pinv(terms)
        self._of_kernel = np.hstack([least_squares.T, contrasts]) / sds[:, None]
        self._of_terms = least_squares @ kernel @ np.hstack([least_squares.T, contrasts])
        self._coefficients, self._parts = least_squares @ scaled, scaled @ contrasts
        self._spread = least_squares @ least_squares.T

    def __call__(self, nodes: Floats, distances: Floats) -> tuple[Floats, Floats]:
        """The mean and the SD of the surface at some nodes, given their distances from the samples."""
        terms, count, amplitude = self._terms(nodes), len(self._coefficients), self._amplitude
        direct, expected = (
            self._correlation(distances / self._length) @ self._of_kernel,
            terms @ self._of_terms,
        )
        with_contrasts = amplitude * (direct - expected)[:, count:]
        of_quadratic = amplitude * (expected - 2 * direct)[:, :count] + terms @ self._spread
        variances = amplitude + (of_quadratic * terms).sum(axis=1) - (with_contrasts**2).sum(axis=1)
        return terms @ self._coefficients + with_contrasts @ self._parts, np.sqrt(
            self._factor * variances.clip(0)
        )

    def _terms(self, nodes: Floats) -> Floats:
        return np.hstack(
            [np.ones((len(nodes), 1)), nodes, nodes[:, self._pairs[0]] * nodes[:, self._pairs[1]]]
        )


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
        excess = excess[excess < 30 * near] / near
        vectors, deviances, errors = samples.picked(order[: len(excess)])
        weights = (1 + excess) ** -3
        spread = np.atleast_2d(np.cov(vectors.T, aweights=weights)) + 1e-14 * np.eye(axes)
        self.axes = np.linalg.cholesky(spread)
        """Its columns are steps of one SD of the samples."""
        self._centre, self._whiten = np.average(vectors, axis=0, weights=weights), np.linalg.inv(self.axes)
        self._nodes = (vectors - self._centre) @ self._whiten.T
        self._trusted_distance = 0.75 * math.sqrt(max(axes, 4))
        self._trusted_sd = 1 + self.noise / 2
        sds = np.sqrt((errors**2 + self.noise**2) / 2 + (0.01 * near * excess**1.5) ** 2 + 1e-4)
        regressions = (_Regression(self._nodes, deviances, sds, *one) for one in _CORRELATIONS)
        self._regression = min(regressions, key=lambda one: one.misfit)

    def deviances(self, vectors: Floats, boldness: float = 1) -> Floats:
        """The surface at some vectors.

        It is raised where it is unsure, or far from all samples, so that nothing takes a dip that it has only imagined
        for a minimum. `boldness` is a factor on the uncertainty that it puts up with.
        """
        nodes, distances = self._placed(vectors)
        (heights, sds), trusted_sd = self._regression(nodes, distances), boldness * self._trusted_sd
        unsure, beyond = (
            (sds - trusted_sd).clip(0),
            (distances.min(axis=1) - math.sqrt(boldness) * self._trusted_distance).clip(0),
        )
        return np.asarray(heights + 4 * unsure**2 / (unsure + trusted_sd) + 100 * beyond**4)

    def is_near(self, vectors: Floats) -> Any:
        """Whether each vector lies so near the samples that a few more could reach it."""
        return self._placed(vectors)[1].min(axis=1) < 4 * self._trusted_distance

    def _placed(self, vectors: Floats) -> tuple[Floats, Floats]:
        """The vectors in SDs of the samples, and their distances from each of those."""
        nodes = (vectors - self._centre) @ self._whiten.T
        return nodes, cdist(nodes, self._nodes)


class Valleys(Objective):
    """A deviance that is the lowest of some surfaces, of which each has its own minimum."""

    def __init__(self, bounds: Bounds, surfaces: Sequence[Kriging], boldness: float = 1) -> None:
        self.bounds, self.surfaces, self._boldness = bounds, surfaces, boldness

    @property
    def samples(self) -> int:
        return sum(len(one.samples.vectors) for one in self.surfaces)

    def by_surface(self, vectors: Floats) -> Floats:
        return np.array([one.deviances(vectors, self._boldness) for one in self.surfaces])

    def misfit(self, vector: Floats) -> Misfit:
        deviances = self.by_surface(vector[None])[:, 0]
        return Misfit(float(deviances.min()), int(deviances.argmin()))

    def expansion(self, vector: Floats, here: Misfit) -> Expansion:
        """By central differences. A curvature that is not positive counts as none."""
        surface, size = self.surfaces[here.details], len(vector)
        steps = _STEP * surface.axes.T
        moves = np.vstack([steps, (steps[:, None] + steps).reshape(-1, size)])
        up, down = np.split(surface.deviances(vector + np.vstack([moves, -moves]), self._boldness), 2)
        bends = (up + down - 2 * here.deviance) / 2
        curvature = (bends[size:].reshape(size, size) - bends[:size] - bends[:size, None]) / 2
        sizes, directions = np.linalg.eigh(curvature)
        in_steps = np.linalg.inv(steps.T)
        return Expansion(
            (up - down)[:size] / 4 @ in_steps, np.sqrt(sizes.clip(0))[:, None] * directions.T @ in_steps
        )
