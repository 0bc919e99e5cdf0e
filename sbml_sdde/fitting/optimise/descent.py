"""The local descent: Fisher scoring within a trust region and within the bounds, with a secant correction.

The Fisher information misses the curvature that comes of large residuals. In a flat valley that is all the curvature
there is, and steps would zigzag. So the descent learns it from its gradients, as Dennis, Gay and Welsch's NL2SOL does.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ...network.numeric import Floats
from .objective import Expansion, Objective, SearchPoint, evaluate, try_expansion, try_misfit

_MOST_STEPS = 300
"""The limit for one descent, with the steps that it tries in vain."""
_FIRST_RADIUS = 0.1
_LEAST_RADIUS = 1e-10


class _Quadratic(NamedTuple):
    """Half the deviance around the present point, to second order."""

    gradient: Floats
    information: Floats
    correction: Floats
    """What the gradients so far say the curvature has beside the `information`."""

    @staticmethod
    def of(expansion: Expansion) -> "_Quadratic":
        information = expansion.rows.T @ expansion.rows
        return _Quadratic(expansion.gradient, information, np.zeros_like(information))

    def curvature(self, is_corrected: bool) -> Floats:
        return self.information + self.correction if is_corrected else self.information

    def gain(self, step: Floats, is_corrected: bool) -> float:
        """How far the deviance should fall in a step."""
        return float(-(2 * self.gradient + self.curvature(is_corrected) @ step) @ step)

    def after(self, step: Floats, expansion: Expansion) -> "_Quadratic":
        new, correction = _Quadratic.of(expansion), self.correction
        change = new.gradient - self.gradient
        unexplained = change - (new.information + self.information) @ step / 2
        if along := step @ correction @ step:
            correction = correction * min(1, abs(float(step @ unexplained / along)))
        if (bend := change @ step) > 0:
            miss, change = unexplained - correction @ step, change / bend
            update = np.outer(miss - (miss @ step) / 2 * change, change)
            correction = correction + update + update.T
        return new._replace(correction=correction) if np.isfinite(correction).all() else new


def descend(
    objective: Objective, vector: Floats, tolerance: float, held_axis: int | None = None
) -> SearchPoint:
    """Steps downhill until the deviance promises to fall by less than about `tolerance`.

    A profile keeps one coordinate fixed, as `held_axis`.
    """
    here, is_free = try_misfit(objective, vector), np.arange(len(vector)) != held_axis
    if not (here and is_free.any() and (expansion := try_expansion(objective, vector, here))):
        return SearchPoint(vector, here.deviance if here else math.inf)
    model, radius, is_corrected = _Quadratic.of(expansion), _FIRST_RADIUS, False
    for _ in range(_MOST_STEPS):
        step = _step(model.gradient, model.curvature(is_corrected), vector, is_free, radius)
        promised, length = model.gain(step, is_corrected), math.sqrt(step @ step)
        if not promised > 0 or radius < _LEAST_RADIUS:
            break
        there = try_misfit(objective, moved := (vector + step).clip(0, 1))
        gain = here.deviance - there.deviance if there else -math.inf
        is_corrected = abs(model.gain(step, True) - gain) < abs(model.gain(step, False) - gain)
        if there and gain > 0:
            vector, here = moved, there
        if max(promised, gain) < tolerance and (length < 0.9 * radius or 0 < gain < 0.75 * promised):
            break
        if gain > 0:
            if not (expansion := try_expansion(objective, vector, here)):
                break
            model = model.after(step, expansion)
        radius = length / 4 if gain < 0.25 * promised else max(radius, 2 * length * (gain > 0.75 * promised))
    return SearchPoint(vector, here.deviance)


def _step(gradient: Floats, curvature: Floats, vector: Floats, is_free: Any, radius: float) -> Floats:
    """The step that lowers the quadratic model most, within the radius and the cube."""
    step = np.zeros(len(vector))
    is_free = is_free & ~((vector <= 0) & (gradient > 0)) & ~((vector >= 1) & (gradient < 0))
    while is_free.any():
        held = np.where(is_free, 0, step)
        room = math.sqrt(max(radius**2 - held @ held, 1e-6 * radius**2))
        wanted = held.copy()
        wanted[is_free] = _within_ball(
            (gradient + curvature @ held)[is_free], curvature[is_free][:, is_free], room
        )
        way = wanted - step
        with np.errstate(all="ignore"):
            reach = np.where(way != 0, ((way > 0) - (vector + step)) / way, np.inf)
        if reach.min() >= 1:
            return wanted
        step += reach.min() * way
        is_free = is_free & (reach > reach.min())
    return step


def _within_ball(gradient: Floats, curvature: Floats, radius: float) -> Floats:
    """Solves the trust-region subproblem, by Newton's method for the damping (Moré and Sorensen)."""
    sizes, directions = np.linalg.eigh(curvature)
    sizes, pulls = sizes.clip(0), gradient @ directions
    damping = max(1e-15 * sizes[-1], (abs(pulls) / radius - sizes).max(), 1e-8)
    for _ in range(20):
        parts = pulls / (sizes + damping)
        if (length := math.sqrt(parts @ parts)) < 1.01 * radius:
            break
        damping += (length / radius - 1) * length**2 / (parts**2 / (sizes + damping)).sum()
    return np.asarray(-directions @ parts)


def snap_to_bounds(objective: Objective, point: SearchPoint) -> SearchPoint:
    """Moves coordinates that are near a bound onto it, if that fits as well. A flat slope may stop a descent short."""
    for axis in np.flatnonzero((abs(point.vector - 0.5) > 0.49) & (abs(point.vector - 0.5) < 0.5)):
        vector = point.vector.copy()
        vector[axis] = round(vector[axis])
        if (there := evaluate(objective, vector)).deviance < point.deviance + 1e-6:
            point = there
    return point
