"""The starts of the global search: where each begins, and how it is led into a basin before it descends freely.

No one way suits all models, so a round of starts has some of each.
"""

import math
from typing import NamedTuple

import numpy as np

from ...network.numeric import Floats
from ..courses.likelihood import Likelihood
from .descent import descend
from .objective import Expansion, Misfit, Objective, SearchPoint, try_misfit

STARTS_PER_ROUND = 8
_ROUGH_TOLERANCE = 1e-2
"""The tolerance of the deviance in the descent from each start."""
_TETHER_SD = 0.1
"""How far a tethered descent strays from its anchor for a rise of 1 in the deviance, as a share of each axis."""


class Start(NamedTuple):
    vector: Floats
    is_gradual: bool = False
    """Whether to fit the early data first, where an oscillator with a wrong period is still in phase."""
    anchor: Floats | None = None
    """A point near which the values are held at first.

    Otherwise a rate that hardly matters at the start is driven to a bound, where it matters even less, and never
    comes back.
    """
    is_hop: bool = False
    """Whether it begins near an earlier end."""

    @property
    def is_centred(self) -> bool:
        return self.anchor is not None and bool((self.anchor == 0.5).all())


def fresh_starts(tried: list[SearchPoint], random: np.random.Generator) -> list[Start]:
    """A round of starts that know nothing of earlier ones, from some random points that have been `tried`."""
    ranked = sorted(tried, key=lambda point: point.deviance)
    # The best trials often share one wide basin, so most starts are from any other trial that could be run.
    others = [one.vector for one in tried if ranked[1].deviance < one.deviance < math.inf] + [
        one.vector for one in ranked
    ]
    centre = np.full(len(ranked[0].vector), 0.5)
    inner = 0.25 + random.random(len(centre)) / 2
    return [
        Start(others[0], anchor=centre),
        Start(others[1], is_gradual=True),
        Start(ranked[0].vector),
        Start(others[2], is_gradual=True),
        Start(inner, anchor=inner),
        Start(others[3], is_gradual=True),
        Start(others[4], anchor=centre),
        Start(ranked[1].vector),
    ]


def hops_from(origin: Floats, spread: Floats, random: np.random.Generator) -> list[Start]:
    """Two starts near a good end, most of whose values are often right. `spread` is the covariance there.

    One draws a few values anew. The other takes a value that the data leave open towards a bound, with those that
    make up for it.
    """
    is_redrawn = random.permutation(len(origin)) < max(len(origin) // 5, 1)
    axis = random.choice(len(origin), p=np.diag(spread) / np.trace(spread))
    way = (random.integers(2) - origin[axis]) * random.uniform(0.6, 1)
    return [
        Start(np.where(is_redrawn, random.random(len(origin)), origin), is_gradual=True, is_hop=True),
        Start((origin + way * spread[axis] / spread[axis, axis]).clip(0, 1), is_hop=True),
    ]


def descend_from(likelihood: Likelihood, start: Start) -> SearchPoint:
    shares = (0.1, 0.2, 0.45) if start.is_gradual else ()
    stages = [early for early in map(likelihood.of_early_data, shares) if early is not likelihood]
    vector = _with_fitted_observables(stages[0] if stages else likelihood, start.vector)
    for early in stages:
        vector = descend(early, vector, 10 * _ROUGH_TOLERANCE).vector
    if start.anchor is not None:
        vector = descend(_Tethered(likelihood, start.anchor), vector, 100 * _ROUGH_TOLERANCE).vector
    return descend(likelihood, vector, _ROUGH_TOLERANCE)


def _with_fitted_observables(likelihood: Likelihood, vector: Floats) -> Floats:
    """Fits the scale factors and SDs, which takes no run. Otherwise the first steps would bend the rates to them."""
    if not ((axes := likelihood.axes_of_observables) and (here := try_misfit(likelihood, vector))):
        return vector
    vector = vector.copy()
    vector[axes] = descend(likelihood.of_observables(here), vector[axes], 10 * _ROUGH_TOLERANCE).vector
    return vector


class _Tethered(Objective):
    def __init__(self, objective: Objective, anchor: Floats) -> None:
        self._objective, self.bounds, self._anchor = objective, objective.bounds, anchor

    def misfit(self, vector: Floats) -> Misfit:
        deviance, details = self._objective.misfit(vector)
        return Misfit(deviance + float(np.sum((vector - self._anchor) ** 2)) / _TETHER_SD**2, details)

    def expansion(self, vector: Floats, here: Misfit) -> Expansion:
        gradient, rows = self._objective.expansion(vector, here)
        pull = (vector - self._anchor) / _TETHER_SD**2
        return Expansion(gradient + pull, np.vstack([rows, np.eye(len(vector)) / _TETHER_SD]))
