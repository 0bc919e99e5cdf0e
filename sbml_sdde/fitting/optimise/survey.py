"""Estimates and intervals from a noisy deviance.

Each round fits a surface to all samples so far, profiles it, and samples along the profiles.
"""

from collections.abc import Callable
from itertools import islice
from typing import NamedTuple

import numpy as np

from ...network.numeric import Floats
from .bounds import Bounds
from .descent import descend, snap_to_bounds
from .designs import Settling, design_along, profiles_of
from .kriging import Kriging, Samples, Valleys
from .objective import CHI2_THRESHOLD, SearchPoint, best_point
from .profiles import Profiles, ProfileWalk, walk_profile

_MOST_ROUNDS = 14
_BOLD_ROUNDS = 10
"""From this round on, it is enough that the intervals themselves stay put."""
_RIDGE = 15
"""Two points lie in different valleys if the deviance between them rises this far above the best."""
_MOST_DESCENTS = 3
_BOLDNESS = 4
_REACH = 2.5
"""Samples go on to so many times the threshold, so that the ends of an interval lie well among them."""

Measure = Callable[[Floats], Samples]
"""Estimates the deviance at each vector of a design."""


class Survey(NamedTuple):
    valleys: Valleys
    profiles: Profiles
    minima: list[SearchPoint]
    """The minima of the surfaces that fit about as well as the best, with that one first."""
    is_settled: bool

    def bold_profiles(self) -> Profiles:
        """Profiles that go on where the surface is rather unsure, and so show where to sample next."""
        best, threshold = self.profiles.best, self.profiles.threshold
        bold, points = Valleys(self.valleys.bounds, self.valleys.surfaces, _BOLDNESS), {}
        for axis in self.profiles.points:
            walks = (
                ProfileWalk(axis, side, one, best.deviance, _REACH * threshold)
                for one in self.minima
                for side in (-1, 1)
            )
            found = [
                best,
                *(point for walk in walks for point in walk_profile(bold, walk)[walk.direction < 0 :]),
            ]
            points[axis] = sorted(found, key=lambda one: one.vector[axis])
        return Profiles(best, points, threshold)

    def design(self, along: Profiles, random: np.random.Generator) -> Floats:
        """The noisier the samples, the further out they must lie to show the curvature."""
        noise = max(one.noise for one in self.valleys.surfaces)
        return design_along(along, self.valleys, random, max(1, noise / 1.5))

    def first_design(self, random: np.random.Generator) -> Floats:
        """A design with which another survey of the same valley can begin."""
        along = self.bold_profiles()
        return np.vstack([self.design(along, random) for _ in range(2)])


def survey(
    bounds: Bounds,
    measure: Measure,
    samples: Samples,
    random: np.random.Generator,
    *,
    is_rough: bool = False,
    is_costly: bool = False,
    watch: Callable[[Profiles], None] = lambda profiles: None,
) -> Survey:
    """Surveys the valley in which the first `samples` lie.

    A rough survey ends as soon as the intervals nearly settle, and a costly one when they have done so twice. They
    have not while bolder profiles would end elsewhere.
    """
    settling, starts, earlier = Settling(is_lenient=is_costly), list[Floats](), np.zeros((len(bounds), 2))
    for done in range(1, _MOST_ROUNDS + 1):
        valleys = Valleys(bounds, [Kriging(samples)])
        minima = _minima(valleys, samples.vectors, starts)
        watch(profiles := profiles_of(valleys, minima))
        found = Survey(valleys, profiles, [profiles.best, *minima[1:]], is_settled=False)
        bold, ends = found.bold_profiles(), profiles.intervals
        halfway = (bold.intervals + ends) / 2 if done < _BOLD_ROUNDS else ends
        settling.compare(np.where(abs(halfway - ends) > abs(earlier - ends), halfway, earlier), ends)
        starts, earlier = [one.vector for one in found.minima], ends
        if (settling.is_nearly_settled if is_rough else settling.is_settled) or done == _MOST_ROUNDS:
            break
        samples = samples.joined(measure(found.design(bold, random)))
    return found._replace(is_settled=settling.is_nearly_settled)


def _minima(valleys: Valleys, sampled: Floats, starts: list[Floats]) -> list[SearchPoint]:
    """Descends from the `starts`, and from good samples that a ridge parts from all the minima so far."""
    heights, minima = valleys.by_surface(sampled)[0], list[SearchPoint]()
    good = sampled[
        np.argsort(heights, kind="stable")[: (heights < heights.min() + _REACH * CHI2_THRESHOLD).sum()]
    ]

    def is_apart(vector: Floats) -> bool:
        lines = (np.linspace(vector, one.vector, 5)[1:-1] for one in minima)
        return all(valleys.by_surface(one).max() > heights.min() + _RIDGE for one in lines)

    candidates = [descend(valleys, one, 1e-4) for one in (good[0], *starts)]
    minima.append(snap_to_bounds(valleys, best_point(candidates)))
    for vector in islice(filter(is_apart, [*starts, *good]), _MOST_DESCENTS):
        point = descend(valleys, vector, 1e-4)
        if point.deviance < minima[0].deviance + _REACH * CHI2_THRESHOLD and is_apart(point.vector):
            minima.append(snap_to_bounds(valleys, point))
    return sorted(minima, key=lambda one: one.deviance)


def combined(surveys: list[Survey]) -> Survey:
    """One survey of the valleys of several."""
    if len(surveys) == 1:
        return surveys[0]
    valleys = Valleys(surveys[0].valleys.bounds, [part for one in surveys for part in one.valleys.surfaces])
    minima = sorted((point for one in surveys for point in one.minima), key=lambda one: one.deviance)
    return Survey(valleys, profiles_of(valleys, minima), minima, all(one.is_settled for one in surveys))
