"""*Designs*: the parameter vectors at which to simulate next, so that a surface through the results gives intervals."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from ...network.numeric import Floats
from .objective import CHI2_THRESHOLD, Objective, SearchPoint, covariance
from .profiles import Profiles, compute_profiles, walk_profile

_SETTLED_FRACTION = 0.06
"""The intervals have settled when, for two rounds, no end moves by this fraction of its interval's width."""


def quadratic_terms(axes: int) -> int:
    """The number of coefficients of a quadratic in so many variables."""
    return (axes + 1) * (axes + 2) // 2


def design_size(axes: int) -> int:
    return max(24, 2 * quadratic_terms(axes))


def new_streams(count: int, random: np.random.Generator) -> list[int]:
    """Numbers that each give a simulation random numbers of its own. Small ones are kept for fixed purposes."""
    return [*map(int, random.integers(2**32, 2**62, count))]


def sample_around(anchors: Floats, covariances: Sequence[Floats], random: np.random.Generator) -> Floats:
    """A random parameter vector near each anchor, reflected at the bounds."""
    pairs = zip(anchors, covariances, strict=True)
    vectors = np.array([random.multivariate_normal(one, spread, method="eigh") for one, spread in pairs])
    return np.asarray(abs(1 - abs(1 - vectors)).clip(0, 1))


def first_design(anchors: Floats, random: np.random.Generator) -> Floats:
    """A design of twice the usual size, among the good points of a global search."""
    count, axes = 2 * design_size(anchors.shape[1]), anchors.shape[1]
    spread = np.atleast_2d(np.cov(anchors.T)) / 4 + 1e-5 * np.eye(axes)
    return sample_around(_pick(anchors, count, random), [spread] * count, random)


def design_along(
    profiles: Profiles, surface: Objective, random: np.random.Generator, widening: float = 1
) -> Floats:
    """A design along the profiles, and a little beyond their ends, since a valley may go on further than the surface
    shows. `widening` is a factor on the variance of its scatter about them.
    """
    best, anchors = profiles.best, list[Floats]()
    for path in profiles.points.values():
        near = [one.vector for one in path if one.deviance < best.deviance + 3 * profiles.threshold]
        anchors += [*near, *((1.4 * end - 0.4 * best.vector).clip(0, 1) for end in (near[0], near[-1]))]
    chosen = _pick(np.array(anchors), design_size(len(best.vector)), random)
    return sample_around(
        chosen, [widening * covariance(surface, one, largest_sd=0.05) for one in chosen], random
    )


def profiles_of(surface: Objective, minima: list[SearchPoint]) -> Profiles:
    """The profiles of all unknowns on a surface, which is too quick to need threads."""
    walk = partial(map, partial(walk_profile, surface))
    return compute_profiles(walk, minima, range(len(minima[0].vector)), CHI2_THRESHOLD)


class Settling:
    """Follows the intervals from round to round, to tell when more simulations no longer move them."""

    def __init__(self, *, is_lenient: bool = False) -> None:
        """Where simulations are costly, a lenient one lets the ends move twice as far."""
        self._fraction = _SETTLED_FRACTION * (1 + is_lenient)
        self._ends: Floats | float = 0
        self._moved, self._calm_rounds = np.inf, 0

    def note(self, ends: Floats) -> None:
        """`ends` has the low and the high end for each unknown, after one more round."""
        self.compare(self._ends, ends)

    def compare(self, earlier: Floats | float, ends: Floats) -> None:
        """Like `note`, for a round that has found its own `earlier` ends."""
        self._moved = (abs(ends - earlier).max(axis=1) / (ends[:, 1] - ends[:, 0] + 1e-12)).max()
        self._ends, self._calm_rounds = ends, (self._calm_rounds + 1) * bool(self._moved < self._fraction)

    @property
    def is_settled(self) -> bool:
        return self._calm_rounds >= 2

    @property
    def is_nearly_settled(self) -> bool:
        return bool(self._moved < 2 * _SETTLED_FRACTION)


def _pick(anchors: Floats, count: int, random: np.random.Generator) -> Floats:
    """So many of the anchors, each about equally often."""
    return np.asarray(anchors[np.resize(random.permutation(len(anchors)), count)])
