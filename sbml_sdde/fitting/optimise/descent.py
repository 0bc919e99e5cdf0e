"""The local descent: Fisher scoring within a trust region, and within the bounds."""

import math
from typing import Any

import numpy as np

from ...network.numeric import Floats
from .objective import Objective, SearchPoint, evaluate, try_expansion, try_misfit

_MOST_STEPS = 300
"""The limit for one descent, with the steps that it tries in vain."""
_FIRST_RADIUS = 0.1
_LEAST_RADIUS = 1e-10


def descend(
    objective: Objective, vector: Floats, tolerance: float, held_axis: int | None = None
) -> SearchPoint:
    """Steps downhill until the deviance promises to fall by less than about `tolerance`.

    A profile keeps one coordinate fixed, as `held_axis`.
    """
    here, radius = try_misfit(objective, vector), _FIRST_RADIUS
    if here is None:
        return SearchPoint(vector, math.inf)
    is_free, model = np.arange(len(vector)) != held_axis, None
    for _ in range(_MOST_STEPS * int(is_free.any())):
        if model is None:
            if not (expansion := try_expansion(objective, vector, here)):
                break
            model = expansion.gradient, expansion.rows.T @ expansion.rows
        gradient, curvature = model
        step = _step(gradient, curvature, vector, is_free, radius)
        promised, length = float(-(2 * gradient + curvature @ step) @ step), math.sqrt(step @ step)
        if not promised > 0 or radius < _LEAST_RADIUS:
            break
        there = try_misfit(objective, moved := (vector + step).clip(0, 1))
        gain = here.deviance - there.deviance if there else -math.inf
        if there and gain > 0:
            vector, here, model = moved, there, None
        if max(promised, gain) < tolerance and (length < 0.9 * radius or 0 < gain < 0.75 * promised):
            break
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
