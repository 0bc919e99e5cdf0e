"""Profile likelihoods: one parameter is moved away from its estimate, and the others are fitted again."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ...network.numeric import Floats
from .descent import descend
from .objective import Objective, SearchPoint, best_point, covariance, evaluate

_DESCENT_TOLERANCE = 0.02
"""The tolerance of the deviance, when the other parameters are fitted again."""
_LEAST_IMPROVEMENT = 0.05
"""Deviances that differ by less count as equal."""
_NEW_VALLEY_GAP = 0.25
"""A point whose deviance is this far below a profile lies in a valley that the profile missed."""
_MOST_PASSES = 6
"""How often walks are started, from the optimum and then from any better points that they find."""
_TARGET_RISE = 0.6
"""Each step aims to raise the height by this much. The *height* is the square root of the deviance's excess
over the optimum, and so a distance in SDs.
"""
_LONGEST_STEP = 0.12
"""The longest step of a walk, as a fraction of the axis."""
_MOST_POINTS_PER_WALK = 60
_MOST_RETREATS = 5
"""How often a step that rises too far is shortened, before the rise is accepted as a jump of the profile."""


class ProfileWalk(NamedTuple):
    """The task of following one profile in one direction."""

    axis: int
    direction: int
    """Whether the walk goes towards the lower bound (-1) or the upper one (1)."""
    origin: SearchPoint
    best_deviance: float
    threshold: float
    """How far the deviance rises at the ends of an interval."""
    earlier: Sequence[SearchPoint] = ()
    """The profile that earlier walks found. This walk ends where it no longer improves on that."""


class Profiles(NamedTuple):
    best: SearchPoint
    points: dict[int, list[SearchPoint]]
    """The points of each axis's profile, by rising coordinate."""
    threshold: float

    def interval(self, axis: int) -> tuple[float, float]:
        """The first and the last coordinate at which the profile is within the threshold."""
        return self._end(axis, -1), self._end(axis, 1)

    @property
    def intervals(self) -> Floats:
        """The `interval` of each axis that has a profile."""
        return np.array([*map(self.interval, self.points)])

    def has_gap(self, axis: int) -> bool:
        """Whether the profile clearly exceeds the threshold somewhere inside its interval."""
        low, high = self.interval(axis)
        inside = (one for one in self.points[axis] if low < one.vector[axis] < high)
        return any(self.threshold + 0.5 < one.deviance - self.best.deviance < math.inf for one in inside)

    def dips(self) -> list[SearchPoint]:
        """The points that lie below their neighbours on a profile, as those at the bottom of a second valley do."""
        return [
            one
            for path in self.points.values()
            for place, one in enumerate(path)
            if one is best_point(path[max(place - 1, 0) : place + 2])
        ]

    def plateau(self, axis: int) -> tuple[float, float] | None:
        """The range over which the profile is flat, if that is much of the interval.

        The parameter is then not identifiable, and its interval may end only because others reach their
        bounds.
        """
        low, high = self.interval(axis)
        flat = [
            one.vector[axis]
            for one in self.points[axis]
            if one.deviance <= self.best.deviance + _LEAST_IMPROVEMENT
        ]
        return (flat[0], flat[-1]) if flat[2:] and flat[-1] - flat[0] > 0.4 * (high - low) else None

    def _end(self, axis: int, direction: int) -> float:
        """The interval's end on one side. That is the bound if the model fails first, since nothing is then
        ruled out.
        """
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
    """Profiles the `axes`, from the first of `minima`. `run` carries out a list of walks, perhaps in parallel.

    A walk follows only one valley of the deviance. So any known point that lies below a profile starts
    further walks, and a better optimum starts all profiles afresh.
    """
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
    """The deviance interpolated along a profile, or infinity beyond its ends."""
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
    """Steps from the origin until the threshold is clearly passed or the bound is reached, and returns the points."""
    axis, path, retreats = task.axis, [task.origin], 0
    # `trend` predicts how the other parameters follow this one: at first by the covariance, then by the last
    # step.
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
    # One more point, where the profile crosses the threshold, makes the end of the interval accurate.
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
    """The coordinate between two points at which the profile meets the threshold.

    The square root of the deviance's excess is interpolated, because that is nearly linear.
    """
    heights = [math.sqrt(max(one.deviance - best, 0)) for one in points]
    return float(np.interp(math.sqrt(threshold), heights, [one.vector[axis] for one in points]))
