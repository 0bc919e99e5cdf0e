"""Profile likelihoods: one parameter is moved away from its estimate, and the others are fitted again."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ...network.numeric import Floats
from .objective import Objective, Point, covariance, descend, evaluate, lowest

_TOLERANCE, _BETTER, _CLEARLY_BELOW, _MOST_PASSES = 0.02, 0.05, 0.25, 6
_RISE, _LONGEST_STEP, _MOST_STEPS, _MOST_RETREATS = 0.6, 0.12, 60, 5
"""A step aims to add so much to the root of the deviance's excess, which is a distance in SDs."""


class Walk(NamedTuple):
    axis: int
    direction: int
    origin: Point
    best: float
    level: float
    earlier: Sequence[Point] = ()
    """The profile so far. A walk ends where it does no better."""


class Profiles(NamedTuple):
    best: Point
    points: dict[int, list[Point]]
    """By axis, in rising order."""
    level: float

    def interval(self, axis: int) -> tuple[float, float]:
        """From the first to the last place where the profile is below the level."""
        return self._end(axis, -1), self._end(axis, 1)

    def has_gap(self, axis: int) -> bool:
        low, high = self.interval(axis)
        inside = (one for one in self.points[axis] if low < one.place[axis] < high)
        return any(self.level + 0.5 < one.deviance - self.best.deviance < math.inf for one in inside)

    def plateau(self, axis: int) -> tuple[float, float] | None:
        """Where it is flat, if that is much of the interval. The bounds of other parameters may be all that ends it."""
        low, high = self.interval(axis)
        flat = [one.place[axis] for one in self.points[axis] if one.deviance <= self.best.deviance + _BETTER]
        return (flat[0], flat[-1]) if flat[2:] and flat[-1] - flat[0] > 0.4 * (high - low) else None

    def _end(self, axis: int, direction: int) -> float:
        """Where the solver fails, nothing is ruled out."""
        points = self.points[axis][::direction]
        last = max(
            index for index, one in enumerate(points) if one.deviance <= self.best.deviance + self.level
        )
        if last == len(points) - 1 or points[last + 1].deviance == math.inf:
            return float(direction > 0)
        return _crossing(points[last : last + 2], axis, self.best.deviance, self.level)


def profile(
    run: Callable[[list[Walk]], Iterable[list[Point]]], minima: list[Point], axes: Sequence[int], level: float
) -> Profiles:
    """`run` takes walks. A walk follows one valley, so any point that is found below a profile starts another."""
    known, best = [*minima], minima[0]
    points: dict[int, list[Point]] = {}
    for _ in range(_MOST_PASSES):
        if not points or lowest(known).deviance < best.deviance - _BETTER:
            best, points = lowest(known), {axis: [lowest(known)] for axis in axes}
            walks = [Walk(axis, side, best, best.deviance, level) for axis in axes for side in (-1, 1)]
        elif not (walks := _other_valleys(Profiles(best, points, level), known)):
            break
        for one, path in zip(walks, run(walks), strict=True):
            points[one.axis] = _lower_envelope(points[one.axis], path, one.axis)
            known += path
    best = lowest(known) if lowest(known).deviance < best.deviance - 1e-4 else best
    for axis, path in points.items():
        points[axis] = _lower_envelope(path, [best], axis)
    return Profiles(best, points, level)


def _other_valleys(profiles: Profiles, known: list[Point]) -> list[Walk]:
    best, level, walks = profiles.best.deviance, profiles.level, []
    good = [one for one in known if one.deviance < best + level - _BETTER]
    for axis, points in profiles.points.items():
        gains = [min(_read(points, axis, one.place[axis]), best + 2 * level) - one.deviance for one in good]
        if max(gains) > _CLEARLY_BELOW:
            walks += [Walk(axis, side, good[np.argmax(gains)], best, level, points) for side in (-1, 1)]
    return walks


def _read(points: Sequence[Point], axis: int, at: float) -> float:
    """The deviance along a profile, which is infinite beyond its ends."""
    if not points:
        return math.inf
    deviances = np.minimum([one.deviance for one in points], 1e100)
    heights = np.sqrt(deviances - deviances.min())
    return float(
        deviances.min() + np.interp(at, [one.place[axis] for one in points], heights, math.inf, math.inf) ** 2
    )


def _lower_envelope(first: list[Point], second: list[Point], axis: int) -> list[Point]:
    first, second = (sorted(one, key=lambda point: point.place[axis]) for one in (first, second))
    kept = [
        point
        for own, other in ((first, second), (second, first))
        for point in own
        if point.deviance <= _read(other, axis, point.place[axis]) + _BETTER
    ]
    by_place = {one.place[axis]: one for one in sorted(kept, key=lambda point: -point.deviance)}
    return [by_place[place] for place in sorted(by_place)]


def walk(objective: Objective, task: Walk) -> list[Point]:
    """From the origin until the level is clearly passed, or to the bound."""
    axis, path, retreats = task.axis, [task.origin], 0
    spread = covariance(objective, task.origin.place, 0.3)[axis]
    trend, step = spread / spread[axis], min(_RISE * math.sqrt(spread[axis]), _LONGEST_STEP / 2)

    def height(point: Point) -> float:
        return math.sqrt(max(point.deviance - task.best, 0))

    def fitted_at(target: float, last: Point, trend: Floats) -> Point:
        guesses = [(last.place + one * (target - last.place[axis])).clip(0, 1) for one in (trend, 0)]
        for guess in guesses:
            guess[axis] = target
        found = descend(objective, guesses[0], _TOLERANCE, axis)
        if (
            height(found) > height(last) + 2 * _RISE
            and evaluate(objective, guesses[1]).deviance < found.deviance
        ):
            return descend(objective, guesses[1], _TOLERANCE, axis)
        return found

    while len(path) < _MOST_STEPS and height(last := path[-1]) < math.sqrt(task.level) + _RISE / 3:
        target = min(max(last.place[axis] + task.direction * step, 0), 1)
        if target == last.place[axis]:
            break
        point, step = fitted_at(target, last, trend), abs(target - last.place[axis])
        rise = height(point) - height(last)
        is_jump = retreats == _MOST_RETREATS or step < 0.01 * abs(target - task.origin.place[axis])
        if rise > 2 * _RISE and not is_jump:
            step, retreats = step * max(min(_RISE / rise, 0.5), 0.1), retreats + 1
            continue
        path.append(point)
        if point.deviance > _read(task.earlier, axis, target) - _BETTER:
            return path
        trend, retreats = (point.place - last.place) / (target - last.place[axis]), 0
        step = min(step * max(_RISE / max(abs(rise), _RISE / 3), 0.5), _LONGEST_STEP)
    outside = next((index for index, one in enumerate(path) if one.deviance > task.best + task.level), 0)
    if outside and path[outside].deviance < math.inf:
        last, point = path[outside - 1 : outside + 1]
        target = _crossing([last, point], axis, task.best, task.level)
        trend = (point.place - last.place) / (point.place[axis] - last.place[axis])
        if target not in (last.place[axis], point.place[axis]):
            path.insert(outside, fitted_at(target, last, trend))
    return path


def _crossing(points: list[Point], axis: int, best: float, level: float) -> float:
    """Between two points. The root of the excess is nearly a straight line."""
    heights = [math.sqrt(max(one.deviance - best, 0)) for one in points]
    return float(np.interp(math.sqrt(level), heights, [one.place[axis] for one in points]))
