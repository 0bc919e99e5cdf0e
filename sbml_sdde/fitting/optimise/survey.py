"""Estimates and intervals from a noisy deviance.

Each round fits a surface to all samples so far, profiles it, and samples along the profiles.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...network.numeric import Floats
from .bounds import Bounds
from .descent import descend, snap_to_bounds
from .designs import Settling, design_along, profiles_of
from .kriging import Kriging, Samples, Valleys
from .objective import best_point
from .profiles import Profiles, ProfileWalk, walk_profile

_MOST_ROUNDS = 14
_BOLD_ROUNDS = 10
"""From this round on, it is enough that the intervals themselves stay put."""
_BOLDNESS = 4
_REACH = 2.5
"""Samples go on to so many times the threshold, so that the ends of an interval lie well among them."""

Measure = Callable[[Floats], Samples]
"""Estimates the deviance at each vector of a design."""


class Survey(NamedTuple):
    valleys: Valleys
    profiles: Profiles
    is_settled: bool

    def bold_profiles(self) -> Profiles:
        """Profiles that go on where the surface is rather unsure, and so show where to sample next."""
        best, threshold = self.profiles.best, self.profiles.threshold
        bold, points = Valleys(self.valleys.bounds, self.valleys.surfaces, _BOLDNESS), {}
        for axis in self.profiles.points:
            down, up = (
                walk_profile(bold, ProfileWalk(axis, side, best, best.deviance, _REACH * threshold))
                for side in (-1, 1)
            )
            points[axis] = sorted([best, *down[1:], *up[1:]], key=lambda one: one.vector[axis])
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
        starts.append(samples.vectors[valleys.by_surface(samples.vectors)[0].argmin()])
        minimum = snap_to_bounds(valleys, best_point([descend(valleys, one, 1e-4) for one in starts]))
        watch(profiles := profiles_of(valleys, [minimum]))
        found = Survey(valleys, profiles, is_settled=False)
        bold, ends = found.bold_profiles(), profiles.intervals
        halfway = (bold.intervals + ends) / 2 if done < _BOLD_ROUNDS else ends
        settling.compare(np.where(abs(halfway - ends) > abs(earlier - ends), halfway, earlier), ends)
        starts, earlier = [profiles.best.vector], ends
        if (settling.is_nearly_settled if is_rough else settling.is_settled) or done == _MOST_ROUNDS:
            break
        samples = samples.joined(measure(found.design(bold, random)))
    return found._replace(is_settled=settling.is_nearly_settled)


def combined(surveys: list[Survey]) -> Survey:
    """One survey of the valleys of several."""
    if len(surveys) == 1:
        return surveys[0]
    valleys = Valleys(surveys[0].valleys.bounds, [part for one in surveys for part in one.valleys.surfaces])
    minima = sorted((one.profiles.best for one in surveys), key=lambda one: one.deviance)
    return Survey(valleys, profiles_of(valleys, minima), all(one.is_settled for one in surveys))
