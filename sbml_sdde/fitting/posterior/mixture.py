"""A mixture of Student's t distributions, from which chains propose their moves."""

import math
from typing import Any

import numpy as np

from ...network.numeric import Floats

_DEGREES = 6
"""The tails are heavier than a posterior's should be, so that no chain is left stuck far out in one."""
_MOST_COMPONENTS = 12
_MOST_FITTED = 3000
_ITERATIONS = 25


class Mixture:
    def __init__(self, weights: Floats, centres: Floats, covariances: Floats) -> None:
        self.weights, self.centres, self.covariances = weights / weights.sum(), centres, covariances
        variances = np.einsum("kii->ki", covariances)
        self.factors = np.linalg.cholesky(
            covariances + (1e-10 * variances + 1e-24)[:, None] * np.eye(centres.shape[1])
        )
        self._inverses = np.linalg.inv(self.factors)
        self._heights = np.log(self.weights) - np.log(np.einsum("kii->ki", self.factors)).sum(axis=1)

    @staticmethod
    def fitted(vectors: Floats, worth: float, random: np.random.Generator) -> "Mixture":
        """Fits draws that are worth so many independent ones, by expectation and maximisation."""
        vectors, axes = vectors[:: -(-len(vectors) // _MOST_FITTED)], vectors.shape[1]
        count = int(np.clip(math.sqrt(worth) / (0.5 * axes + 1.5), 1, _MOST_COMPONENTS))
        scaled = vectors / (vectors.std(axis=0) + 1e-300)
        distances = np.array(
            [((scaled - one) ** 2).sum(axis=1) for one in _spread_out(scaled, count, random)]
        )
        shares = np.eye(len(distances))[distances.argmin(axis=0)]
        for _ in range(_ITERATIONS):
            shares = shares[:, shares.sum(axis=0) > 1e-3 * len(vectors)]
            totals = shares.sum(axis=0)
            centres = shares.T @ vectors / totals[:, None]
            scatters = np.array(
                [
                    (own * (vectors - one).T) @ (vectors - one)
                    for own, one in zip(shares.T, centres, strict=True)
                ]
            )
            # A component with few draws takes on some of the shape of all, so that it cannot collapse.
            borrowed, pooled = (axes + 2) * len(vectors) / worth, scatters.sum(axis=0) / len(vectors)
            pooled += np.diag(np.diag(pooled)) * 1e-6
            mixture = Mixture(
                totals, centres, (scatters + borrowed * pooled) / (totals + borrowed)[:, None, None]
            )
            shares = mixture.shares(vectors)[1]
        return mixture

    def with_share_of(self, other: "Mixture", share: float) -> "Mixture":
        return Mixture(
            np.append((1 - share) * self.weights, share * other.weights),
            np.vstack([self.centres, other.centres]),
            np.vstack([self.covariances, other.covariances]),
        )

    def shares(self, vectors: Floats) -> tuple[Any, Floats]:
        """The log density at each vector, up to a constant; and each component's share of that."""
        scores = np.einsum("kij,...kj->...ki", self._inverses, vectors[..., None, :] - self.centres)
        squares = np.einsum("...i,...i", scores, scores)
        logs = self._heights - (_DEGREES + vectors.shape[-1]) / 2 * np.log1p(squares / _DEGREES)
        peak = logs.max(axis=-1, keepdims=True)
        densities = np.exp(logs - peak)
        total = densities.sum(axis=-1, keepdims=True)
        return (peak + np.log(total))[..., 0], densities / total

    def draw(self, count: int, random: np.random.Generator) -> Floats:
        scores = random.standard_normal((count, self.centres.shape[1]))
        scores /= np.sqrt(random.chisquare(_DEGREES, (count, 1)) / _DEGREES)
        chosen = random.choice(len(self.weights), count, p=self.weights)
        for component, (centre, factor) in enumerate(zip(self.centres, self.factors, strict=True)):
            scores[chosen == component] = centre + scores[chosen == component] @ factor.T
        return scores


def _spread_out(vectors: Floats, count: int, random: np.random.Generator) -> list[Floats]:
    """Up to so many of the vectors, each likely to lie far from those before it, as in k-means++."""
    chosen, nearest = [vectors[random.integers(len(vectors))]], np.full(len(vectors), np.inf)
    while (
        len(chosen) < count
        and (nearest := np.minimum(nearest, ((vectors - chosen[-1]) ** 2).sum(axis=1))).any()
    ):
        chosen.append(vectors[random.choice(len(vectors), p=nearest / nearest.sum())])
    return chosen
