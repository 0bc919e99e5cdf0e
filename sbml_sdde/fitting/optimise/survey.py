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
from .profiles import Profiles

_FEWEST_ROUNDS = 3
_MOST_ROUNDS = 12

Measure = Callable[[Floats], Samples]
"""Estimates the deviance at each vector of a design."""


class Survey(NamedTuple):
    valleys: Valleys
    profiles: Profiles
    is_settled: bool

    def next_design(self, random: np.random.Generator) -> Floats:
        """The noisier the samples, the further out they must lie to show the curvature."""
        noise = max(one.noise for one in self.valleys.surfaces)
        return design_along(self.profiles, self.valleys, random, max(1, noise / 1.5))


def survey(
    bounds: Bounds,
    measure: Measure,
    design: Floats,
    random: np.random.Generator,
    *,
    is_rough: bool = False,
    watch: Callable[[Profiles], None] = lambda profiles: None,
) -> Survey:
    """Surveys the valley in which the `design` lies. A rough survey ends as soon as the intervals nearly settle."""
    samples, settling, starts = measure(design), Settling(), list[Floats]()
    for done in range(1, _MOST_ROUNDS + 1):
        valleys = Valleys(bounds, [Kriging(samples)])
        starts.append(samples.vectors[valleys.by_surface(samples.vectors)[0].argmin()])
        minimum = snap_to_bounds(valleys, best_point([descend(valleys, one, 1e-4) for one in starts]))
        watch(profiles := profiles_of(valleys, [minimum]))
        settling.note(np.array([*map(profiles.interval, range(len(bounds)))]))
        found, starts = Survey(valleys, profiles, settling.is_nearly_settled), [profiles.best.vector]
        is_done = found.is_settled if is_rough else settling.is_settled and done >= _FEWEST_ROUNDS
        if is_done or done == _MOST_ROUNDS:
            break
        samples = samples.joined(measure(found.next_design(random)))
    return found


def combined(surveys: list[Survey]) -> Survey:
    """One survey of the valleys of several."""
    if len(surveys) == 1:
        return surveys[0]
    valleys = Valleys(surveys[0].valleys.bounds, [part for one in surveys for part in one.valleys.surfaces])
    minima = sorted((one.profiles.best for one in surveys), key=lambda one: one.deviance)
    return Survey(valleys, profiles_of(valleys, minima), all(one.is_settled for one in surveys))
