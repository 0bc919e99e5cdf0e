"""Where a run must stop, and how short its steps must be, for what depends on time alone.

`Forcing` finds both by sampling, which takes milliseconds whenever a value changes. A fit cannot afford that, so the
usual inputs are taken apart first, and only what remains is sampled.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ...network.bounds import Range, bounding
from ...network.calculus import differentiating
from ...network.expression import COMPARISONS, ONE, TIME, ZERO, Expr, substituting, symbol, walk
from ...network.forcing import Forcing, discontinuity_indicators, parts_in_time_alone
from ...network.numeric import Floats, StraightLine
from ...network.system import System, for_any_values

_EARLIER, _LATER = symbol("start of an interval"), symbol("end of an interval")
_MOST_INTERVALS = 8192
"""A smooth input that so many intervals do not resolve is left to `Forcing`."""
_LARGEST_CHANGE, _MEAN_CHANGE = 0.25, 0.1
"""The shares of its whole range by which a smooth input may change within any step, and within the average one."""
_LOGICAL = ("and", "or", "not")
_SCALINGS = {("mul", True, False), ("mul", False, True), ("div", True, False)}
"""The operations that only scale a part, each with which of its operands vary."""


class TimeDependence:
    """The parts of some formulas that depend on time alone, sorted by how they can be analysed."""

    def __init__(self, system: System, formulas: tuple[Expr, ...]) -> None:
        self._varies, self._slope = system.varies, differentiating(lambda leaf: ONE if leaf is TIME else ZERO)
        self._roots, self._smooth, self._others = dict[Expr, None](), dict[Expr, StraightLine](), list[Expr]()
        waiting, seen = [*parts_in_time_alone(system, formulas)], set[Expr]()
        while waiting:
            if (part := waiting.pop()) not in seen and self._varies(part):
                seen.add(part)
                waiting += self._take_apart(part)

    def _take_apart(self, part: Expr) -> list[Expr]:
        """Files a part, or returns the smaller ones that decide what it does."""
        if self._is_harmless(part):
            return []
        if part.op in COMPARISONS and self._is_linear(gap := part.args[0] - part.args[1]):
            self._roots[Expr("div", -substituting({TIME: ZERO})(gap), self._slope(gap))] = None
            return []
        if (
            part.op in ("add", "sub", "neg", *_LOGICAL)
            or (part.op, *map(self._varies, part.args)) in _SCALINGS
        ):
            return [*part.args]
        if part.op not in COMPARISONS and self._is_switched(part):
            return [*part.args]
        if any(self._varies(node) and discontinuity_indicators(node) for node in walk(part)):
            self._others.append(part)
        else:
            low, high = bounding({TIME: Range(_EARLIER, _LATER)})(part)
            self._smooth[part] = StraightLine([part, low, high], lambda node: not node.args)
        return []

    def _is_linear(self, part: Expr) -> bool:
        is_plain = all(
            node.op in ("add", "sub", "neg", "mul", "div", "time")
            for node in walk(part)
            if self._varies(node)
        )
        return is_plain and not self._varies(self._slope(part))

    def _is_harmless(self, part: Expr) -> bool:
        """Whether a part is steepest at an end of its stretch, where error control cannot miss it."""
        return self._is_linear(part.args[0] if part.op == "exp" else part)

    def _is_switched(self, part: Expr) -> bool:
        """Whether a part is made of harmless ones and comparisons, by sums and by switching between them."""
        if part.op in COMPARISONS or self._is_harmless(part):
            return True
        smooth = [one for one in part.args if self._varies(one) and not self._is_stepwise(one)]
        is_product = (
            part.op in ("mul", "div") and not smooth[1:] and (part.op == "mul" or part.args[1] not in smooth)
        )
        is_joined = is_product or part.op in ("add", "sub", "neg", "if", "unless_zero", *_LOGICAL)
        return is_joined and all(map(self._is_switched, part.args))

    def _is_stepwise(self, part: Expr) -> bool:
        """Whether a part is constant between the jumps of its comparisons."""
        if not self._varies(part) or part.op in COMPARISONS:
            return True
        return bool(part.args) and all(map(self._is_stepwise, part.args[part.op == "if" :]))

    def of_run(
        self, system: System, at_start: Callable[[Expr], float], start: float, end: float, fewest: int
    ) -> tuple[Floats, int]:
        """The times at which something jumps, in order; and the least number of steps, which is `fewest` or more."""
        switches = np.array(
            sorted({time for time in map(at_start, self._roots) if start <= time <= end}), float
        )
        others, steps = self._others, fewest
        for part, line in self._smooth.items():
            constants = {leaf: at_start(leaf) for leaf in line.given if leaf not in (TIME, _EARLIER, _LATER)}
            needed = fewest
            while needed <= _MOST_INTERVALS and not _is_resolved(
                line, constants, np.linspace(start, end, needed + 1)
            ):
                needed *= 2
            others, steps = (
                (others, max(steps, needed)) if needed <= _MOST_INTERVALS else ([*others, part], steps)
            )
        if not others:
            return switches, steps
        forcing = Forcing.of(system, others, at_start, start, end)
        return np.union1d(switches, forcing.switches), forcing.resolving_steps(steps)


def _is_resolved(line: StraightLine, constants: dict[Expr, float], edges: Floats) -> bool:
    """Whether interval arithmetic shows that nothing of note happens within any interval between the `edges`."""
    known: dict[Expr, Any] = {**constants, TIME: edges, _EARLIER: edges[:-1], _LATER: edges[1:]}
    values, low, high = map(np.asarray, line(map(known.__getitem__, line.given)))
    with np.errstate(all="ignore"):
        whole, changes = np.ptp(values) + 1e-9 * abs(values).max(), high - low
        return bool(
            math.isfinite(whole)
            and changes.max() <= _LARGEST_CHANGE * whole
            and changes.mean() <= _MEAN_CHANGE * whole
        )


@for_any_values
def time_dependence(system: System, formulas: tuple[Expr, ...]) -> TimeDependence:
    return TimeDependence(system, formulas)
