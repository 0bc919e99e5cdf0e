"""The end of the search for a model that misses the data: a climb of the simulated likelihood itself.

The distance between moments stands for the deviance only where the model is near the data. Elsewhere its optimum
would make the model look worse than it is, by an amount that depends on the seed. Each round here fits a quadratic to
rough likelihoods around the best point, moves towards its minimum, and fits the next design to its curvature.
"""

import math
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from ...network.numeric import Floats
from ..optimise.bounds import Bounds
from ..optimise.descent import descend
from ..optimise.designs import quadratic_terms, sample_around
from ..optimise.objective import Expansion, Misfit, Objective, SearchPoint
from ..optimise.runner import ObjectiveRunner
from .distance import MomentDistance
from .likelihood import rough_deviances

_MOST_ROUNDS = 12
_FIRST_SD = 0.02
"""The SD of the first design, as a fraction of each axis."""
_LARGEST_SD = 0.12
_LONGEST_STEP = 3
"""In SDs of the design."""
_RISE = 4
"""The deviance should rise by this much over one SD of a design, and by so many times its noise."""
_SETTLED_GAIN = 0.4
"""The climb ends when two rounds in a row lower the deviance by less, plus a share of its noise."""


class Quadratic(Objective):
    """A deviance that is quadratic in the parameter vector."""

    def __init__(self, bounds: Bounds, centre: SearchPoint, gradient: Floats, rows: Floats) -> None:
        """`gradient` and `rows` are the `Expansion` at the `centre`."""
        self.bounds, self._centre, self._gradient, self._rows = bounds, centre, gradient, rows

    def misfit(self, vector: Floats) -> Misfit:
        step = vector - self._centre.vector
        return Misfit(self._centre.deviance + 2 * self._gradient @ step + ((self._rows @ step) ** 2).sum())

    def expansion(self, vector: Floats, here: Misfit) -> Expansion:
        return Expansion(
            self._gradient + self._rows.T @ self._rows @ (vector - self._centre.vector), self._rows
        )


class Summit(NamedTuple):
    quadratic: Quadratic
    """The deviance around the `best` point."""
    best: SearchPoint
    is_settled: bool


def climb(
    runner: ObjectiveRunner[MomentDistance], start: Floats, random: np.random.Generator
) -> Summit | None:
    """None if the model fails at most values around the `start`."""
    bounds, best, summit = runner.objective.bounds, start, None
    axes, count = _FIRST_SD * np.eye(len(start)), max(12, 3 * quadratic_terms(len(start)))
    vectors, deviances, calm_rounds = np.empty((0, len(start))), np.empty(0), 0
    for done in range(_MOST_ROUNDS):
        design = sample_around(np.tile(best, (count, 1)), [axes @ axes.T] * count, random)
        found, errors = rough_deviances(runner, f"Climbing, round {done + 1}", best, design, random)
        if (works := np.isfinite(found)).sum() <= quadratic_terms(len(start)):
            break
        vectors, deviances = np.vstack([vectors, design[works]]), np.append(deviances, found[works])
        whiten, noise = np.linalg.inv(axes), float(np.median(errors[works]))
        height, gradient, curvature = _regression((vectors - best) @ whiten.T, deviances)
        sizes, directions = np.linalg.eigh(curvature)
        # A curvature that is lost in the noise counts as slight, so that the design grows along it.
        sizes = sizes.clip(1e-3 + 0.02 * noise)
        rows = np.sqrt(sizes)[:, None] * directions.T @ whiten
        quadratic = Quadratic(bounds, SearchPoint(best, height), gradient @ whiten, rows)
        step = descend(quadratic, best, 1e-4).vector - best
        best = best + step / max(np.linalg.norm(whiten @ step) / _LONGEST_STEP, 1)
        gain = height - quadratic.misfit(best).deviance
        calm_rounds = (calm_rounds + 1) * (gain < _SETTLED_GAIN + 0.2 * noise)
        # The profiles must not lead on to a minimum beyond the step. Only a bound may hold back a slope.
        point, slope = SearchPoint(best, height - gain), quadratic.expansion(best, Misfit(0)).gradient
        is_held = (abs(best - 0.5) > 0.5 - 1e-9) & (slope * (best - 0.5) < 0)
        summit = Summit(Quadratic(bounds, point, slope * is_held, rows), point, calm_rounds > 0)
        runner.note([summit.best], afresh=True)
        stretches = np.sqrt(max(_RISE, _RISE * noise, gain / 4) / sizes)
        if calm_rounds >= 2 and stretches.min() > 0.5:
            break
        turn, sds, _ = np.linalg.svd(axes @ directions * stretches.clip(0.25, 2.5))
        axes = turn * sds.clip(1e-7, _LARGEST_SD)
    return summit


def _regression(nodes: Floats, deviances: Floats) -> tuple[float, Floats, Floats]:
    """The deviance at the origin of the `nodes`, and half its gradient and Hessian.

    Distant nodes count little, and so do those far off the quadratic: a smoother's choice can make a likelihood jump.
    """
    size = nodes.shape[1]
    pairs = np.array([*combinations_with_replacement(range(size), 2)]).T
    terms = np.c_[np.ones(len(nodes)), 2 * nodes, nodes[:, pairs[0]] * nodes[:, pairs[1]]]
    weights = nearness = np.exp(-(((nodes**2).sum(axis=1) / (3 * size)) ** 2))
    for _ in range(4):
        found = np.linalg.lstsq(terms * weights[:, None], deviances * weights, rcond=None)[0]
        misses = abs(terms @ found - deviances)
        typical = np.average(misses, weights=weights**2) + math.ulp(1)
        weights = nearness / np.hypot(1, misses / (3 * typical))
    curvature = np.zeros((size, size))
    curvature[pairs[0], pairs[1]] = found[1 + size :] / 2
    return float(found[0]), found[1 : 1 + size], curvature + curvature.T
