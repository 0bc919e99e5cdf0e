"""Profile likelihoods: one parameter is moved away from its estimate, and the others are fitted again."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ...network.numeric import Floats
from .objective import Objective, SearchPoint, best_point, covariance, descend, evaluate

_DESCENT_TOLERANCE, _LEAST_IMPROVEMENT, _NEW_VALLEY_GAP, _MOST_PASSES = 0.02, 0.05, 0.25, 6
_TARGET_RISE, _LONGEST_STEP, _MOST_POINTS_PER_WALK, _MOST_RETREATS = 0.6, 0.12, 60, 5
"""A step aims to add so much to the root of the deviance's excess, which is a distance in SDs."""


class ProfileWalk(NamedTuple):
    axis: int
    direction: int
    origin: SearchPoint
    best_deviance: float
    threshold: float
    earlier: Sequence[SearchPoint] = ()
    """The profile so far. A walk ends where it does no better."""


class Profiles(NamedTuple):
    best: SearchPoint
    points: dict[int, list[SearchPoint]]
    """By axis, in rising order."""
    threshold: float

    def interval(self, axis: int) -> tuple[float, float]:
        """From the first to the last place where the profile is below the level."""
        return self._end(axis, -1), self._end(axis, 1)

    def has_gap(self, axis: int) -> bool:
        low, high = self.interval(axis)
        inside = (one for one in self.points[axis] if low < one.vector[axis] < high)
        return any(self.threshold + 0.5 < one.deviance - self.best.deviance < math.inf for one in inside)

    def plateau(self, axis: int) -> tuple[float, float] | None:
        """Where it is flat, if that is much of the interval. The bounds of other parameters may be all that ends it."""
        low, high = self.interval(axis)
        flat = [
            one.vector[axis]
            for one in self.points[axis]
            if one.deviance <= self.best.deviance + _LEAST_IMPROVEMENT
        ]
        return (flat[0], flat[-1]) if flat[2:] and flat[-1] - flat[0] > 0.4 * (high - low) else None

    def _end(self, axis: int, direction: int) -> float:
        """Where the solver fails, nothing is ruled out."""
        points = self.points[axis][::direction]
        last = max(
            index for index, one in enumerate(points) if one.deviance <= self.best.deviance + self.threshold
        )
        if last == len(points) - 1 or points[last + 1].deviance == math.inf:
            return float(direction > 0)
        return _crossing(points[last : last + 2], axis, self.best.deviance, self.threshold)


def compute_profiles(
    run: Callable[[list[ProfileWalk]], Iterable[list[SearchPoint]]],
    minima: list[SearchPoint],
    axes: Sequence[int],
    threshold: float,
) -> Profiles:
    """`run` takes walks. A walk follows one valley, so any point that is found below a profile starts another."""
    known, best = [*minima], minima[0]
    points: dict[int, list[SearchPoint]] = {}
    for _ in range(_MOST_PASSES):
        if not points or best_point(known).deviance < best.deviance - _LEAST_IMPROVEMENT:
            best, points = best_point(known), {axis: [best_point(known)] for axis in axes}
            walks = [
                ProfileWalk(axis, side, best, best.deviance, threshold) for axis in axes for side in (-1, 1)
            ]
        elif not (walks := _walks_into_other_valleys(Profiles(best, points, threshold), known)):
            break
        for one, path in zip(walks, run(walks), strict=True):
            points[one.axis] = _lower_envelope(points[one.axis], path, one.axis)
            known += path
    best = best_point(known) if best_point(known).deviance < best.deviance - 1e-4 else best
    for axis, path in points.items():
        points[axis] = _lower_envelope(path, [best], axis)
    return Profiles(best, points, threshold)


def _walks_into_other_valleys(profiles: Profiles, known: list[SearchPoint]) -> list[ProfileWalk]:
    best, threshold, walks = profiles.best.deviance, profiles.threshold, []
    good = [one for one in known if one.deviance < best + threshold - _LEAST_IMPROVEMENT]
    for axis, points in profiles.points.items():
        gains = [
            min(_deviance_on_profile(points, axis, one.vector[axis]), best + 2 * threshold) - one.deviance
            for one in good
        ]
        if max(gains) > _NEW_VALLEY_GAP:
            walks += [
                ProfileWalk(axis, side, good[np.argmax(gains)], best, threshold, points) for side in (-1, 1)
            ]
    return walks


def _deviance_on_profile(points: Sequence[SearchPoint], axis: int, at: float) -> float:
    """The deviance along a profile, which is infinite beyond its ends."""
    if not points:
        return math.inf
    deviances = np.minimum([one.deviance for one in points], 1e100)
    heights = np.sqrt(deviances - deviances.min())
    return float(
        deviances.min()
        + np.interp(at, [one.vector[axis] for one in points], heights, math.inf, math.inf) ** 2
    )


def _lower_envelope(first: list[SearchPoint], second: list[SearchPoint], axis: int) -> list[SearchPoint]:
    first, second = (sorted(one, key=lambda point: point.vector[axis]) for one in (first, second))
    kept = [
        point
        for own, other in ((first, second), (second, first))
        for point in own
        if point.deviance <= _deviance_on_profile(other, axis, point.vector[axis]) + _LEAST_IMPROVEMENT
    ]
    by_coordinate = {one.vector[axis]: one for one in sorted(kept, key=lambda point: -point.deviance)}
    return [by_coordinate[coordinate] for coordinate in sorted(by_coordinate)]


def walk_profile(objective: Objective, task: ProfileWalk) -> list[SearchPoint]:
    """From the origin until the level is clearly passed, or to the bound."""
    axis, path, retreats = task.axis, [task.origin], 0
    spread = covariance(objective, task.origin.vector, 0.3)[axis]
    trend, step = spread / spread[axis], min(_TARGET_RISE * math.sqrt(spread[axis]), _LONGEST_STEP / 2)

    def height(point: SearchPoint) -> float:
        return math.sqrt(max(point.deviance - task.best_deviance, 0))

    def fitted_at(target: float, last: SearchPoint, trend: Floats) -> SearchPoint:
        guesses = [(last.vector + one * (target - last.vector[axis])).clip(0, 1) for one in (trend, 0)]
        for guess in guesses:
            guess[axis] = target
        found = descend(objective, guesses[0], _DESCENT_TOLERANCE, axis)
        if (
            height(found) > height(last) + 2 * _TARGET_RISE
            and evaluate(objective, guesses[1]).deviance < found.deviance
        ):
            return descend(objective, guesses[1], _DESCENT_TOLERANCE, axis)
        return found

    while (
        len(path) < _MOST_POINTS_PER_WALK
        and height(last := path[-1]) < math.sqrt(task.threshold) + _TARGET_RISE / 3
    ):
        target = min(max(last.vector[axis] + task.direction * step, 0), 1)
        if target == last.vector[axis]:
            break
        point, step = fitted_at(target, last, trend), abs(target - last.vector[axis])
        rise = height(point) - height(last)
        is_jump = retreats == _MOST_RETREATS or step < 0.01 * abs(target - task.origin.vector[axis])
        if rise > 2 * _TARGET_RISE and not is_jump:
            step, retreats = step * max(min(_TARGET_RISE / rise, 0.5), 0.1), retreats + 1
            continue
        path.append(point)
        if point.deviance > _deviance_on_profile(task.earlier, axis, target) - _LEAST_IMPROVEMENT:
            return path
        trend, retreats = (point.vector - last.vector) / (target - last.vector[axis]), 0
        step = min(step * max(_TARGET_RISE / max(abs(rise), _TARGET_RISE / 3), 0.5), _LONGEST_STEP)
    outside = next(
        (index for index, one in enumerate(path) if one.deviance > task.best_deviance + task.threshold), 0
    )
    if outside and path[outside].deviance < math.inf:
        last, point = path[outside - 1 : outside + 1]
        target = _crossing([last, point], axis, task.best_deviance, task.threshold)
        trend = (point.vector - last.vector) / (point.vector[axis] - last.vector[axis])
        if target not in (last.vector[axis], point.vector[axis]):
            path.insert(outside, fitted_at(target, last, trend))
    return path


def _crossing(points: list[SearchPoint], axis: int, best: float, threshold: float) -> float:
    """Between two points. The root of the excess is nearly a straight line."""
    heights = [math.sqrt(max(one.deviance - best, 0)) for one in points]
    return float(np.interp(math.sqrt(threshold), heights, [one.vector[axis] for one in points]))
