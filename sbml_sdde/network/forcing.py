"""The parts of formulas that depend on time alone. A solver must not step over what they do."""

from collections.abc import Callable, Iterable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .expression import TIME, ZERO, Expr, looked_up, walk
from .numeric import Floats, StraightLine
from .parts import active_formulas
from .system import System, for_any_values
from .table import Table

_SAMPLES = 2**17
"""At how many even times of a run the forcing is sampled, to find its jumps and judge its smoothness."""
_KEEPS_SIGN = {"symbol", "past", "add", "mul", "div", "pow", "unless_zero"}
"""The nodes that are positive if their operands are, so that nothing in them can cancel."""
STEEPEST_POWER = 10
"""The highest exponent, such as a Hill coefficient, at which a rate still counts as gentle."""


class Forcing:
    """When the parts of formulas that depend on time alone jump during a run, and how many steps resolve them."""

    @staticmethod
    def of(
        system: System,
        formulas: Iterable[Expr],
        at_start: Callable[[Expr], float],
        start: float,
        end: float,
    ) -> "Forcing":
        """The forcing in `formulas`.

        Finding it takes milliseconds, so runs share it if the values that it reads agree.
        """
        timed = _in_time_alone(system, tuple(formulas))
        return _shared(timed, tuple(map(at_start, timed.constants)), start, end)

    def __init__(self, timed: "_Timed", values: tuple[float, ...], start: float, end: float) -> None:
        self._parts, self._constants = timed.parts, dict(zip(timed.constants, values, strict=True))
        self._start, self._end = start, end
        self._is_resolved: dict[int, bool] = {}
        self.jumps: Floats = np.empty(0)
        """The times at which a comparison, floor or remainder jumps."""
        self.corners = self._in_tables(timed.tables, lambda table: table.corners)
        if timed.indicators:
            samples = np.append(
                np.linspace(start, end, _SAMPLES), self._in_tables(timed.tables, lambda table: table.times)
            )
            samples.sort()
            # A window such as abs(time - 5) < 1e-6 falls between the samples unless its middle is one of them.
            samples = np.unique(
                np.concatenate([samples, *(self._jumps(one, samples) for one in timed.abs_signs)])
            )
            found = np.sort(np.concatenate([self._jumps(one, samples) for one in timed.indicators]))
            self.jumps = _distinct(found)
        self.switches = _distinct(np.union1d(self.jumps, self.corners)) if timed.tables else self.jumps
        """The times at which a solver must stop: where a formula jumps, and at the corners of tables."""

    def shortest_phase(self) -> float:
        """The shortest time between two jumps."""
        return float(np.diff(self.jumps).min()) if len(self.jumps) > 1 else np.inf

    def is_resolved_by(self, steps: int) -> bool:
        """Whether straight lines between so many steps follow every smooth stretch to 1% on average."""
        return self._is_resolved_by(steps, {})

    def resolving_steps(self, steps: int) -> int:
        """`steps`, doubled until it resolves the forcing."""
        samples: dict[Expr, Floats] = {}
        while not self._is_resolved_by(steps, samples):
            steps *= 2
        return steps

    def _is_resolved_by(self, steps: int, samples: dict[Expr, Floats]) -> bool:
        if steps not in self._is_resolved:
            self._is_resolved[steps] = steps >= _SAMPLES or all(
                self._follows_lines(part, steps, samples) for part in self._parts
            )
        return self._is_resolved[steps]

    def _in_tables(self, lookups: Iterable[Expr], rows: Callable[[Table], Floats]) -> Floats:
        """The times of the run at which `lookups` reach the table's times that `rows` picks. A lag shifts them."""
        found, grid = [np.empty(0)], np.linspace(self._start, self._end, _SAMPLES)
        for lookup in lookups:
            assert lookup.table
            times = rows(lookup.table)
            if lookup.args[0] is not TIME:
                times = np.interp(times, np.maximum.accumulate(self._at(grid, lookup.args[0])), grid)
            found.append(times[(times > self._start) & (times < self._end)])
        return np.unique(np.concatenate(found))

    def _follows_lines(self, part: Expr, steps: int, samples: dict[Expr, Floats]) -> bool:
        """Whether straight lines between so many steps follow `part` to 1% of its variation, away from switches.

        `samples` keeps the fine grid and each part on it, for the next number of steps.
        """
        if not samples:
            samples[TIME] = _inside(self._start, self._end, _SAMPLES)
        grid, fine = _inside(self._start, self._end, steps + 1), samples[TIME]
        if part not in samples:
            samples[part] = self._at(fine, part)
        with np.errstate(all="ignore"):
            exact = samples[part]
            error = np.abs(np.interp(fine, grid, self._at(grid, part)) - exact)
            usable = np.isfinite(error)
            if len(self.switches):
                margin = 1.01 * (grid[1] - grid[0])
                usable &= self.switches.searchsorted(fine - margin) == self.switches.searchsorted(
                    fine + margin
                )
            if not usable.all():
                exact, error = exact[usable], error[usable]
            if not len(exact):
                return True
            # The variation is at least the difference between the sums of two halves, and a median is slow.
            half, allowed = len(exact) // 2, 100 * error.sum()
            if allowed <= abs(exact[:half].sum() - exact[len(exact) - half :].sum()):
                return True
            return not allowed > (np.abs(exact - np.median(exact)) + 1e-9 * np.abs(exact)).sum()

    def _at(self, times: Floats, formula: Expr) -> Floats:
        """The formula's values at `times`. They are taken in pieces, because evaluating keeps every partial result."""
        pieces = np.array_split(times, len(times) // 8192 + 1)
        line = StraightLine([formula], lambda node: not node.args)
        given = [self._constants[leaf] if leaf.op == "symbol" else leaf.value for leaf in line.given]
        return np.concatenate(
            [
                line(piece if leaf is TIME else one for leaf, one in zip(line.given, given, strict=True))[0]
                for piece in pieces
            ]
        )

    def _jumps(self, indicator: Expr, grid: Floats) -> Floats:
        """The times at which `indicator` changes between neighbours in `grid`, refined by bisection."""

        def level(times: Floats) -> Floats:
            return np.nan_to_num(self._at(times, indicator))

        levels = level(grid)
        changes = np.flatnonzero(levels[1:] != levels[:-1])
        low, high = grid[changes], grid[changes + 1]
        for _ in range(60 if changes.size else 0):
            middle = (low + high) / 2
            unchanged = level(middle) == levels[changes]
            low, high = np.where(unchanged, middle, low), np.where(unchanged, high, middle)
        # Of the two neighbouring doubles, the one with fewer digits is the time the model names.
        # Near zero they are too dense for halving to reach them.
        pairs = np.where((low <= 0) & (high >= 0), 0.0, [high, low]).T.tolist()
        return np.array([min(pair, key=lambda time: len(repr(time))) for pair in pairs])


def _inside(start: float, end: float, count: int) -> Floats:
    """Even times with both ends moved just inside, so that what holds only there, such as time == 0, is not seen."""
    times = np.linspace(start, end, count)
    times[[0, -1]] = np.nextafter(times[[0, -1]], times[[-1, 0]])
    return times


def _distinct(times: Floats) -> Floats:
    return times[np.diff(times, prepend=-np.inf) > 1e-13 * np.abs(times)]


_shared = lru_cache(maxsize=32)(Forcing)


class _Timed(NamedTuple):
    """What a system's formulas have that depends on time alone."""

    parts: tuple[Expr, ...]
    """The largest subformulas that depend on time alone."""
    abs_signs: tuple[Expr, ...]
    """For each `abs(x)` in a comparison, the test `x < 0`, which changes in the middle of a narrow window."""
    indicators: tuple[Expr, ...]
    tables: tuple[Expr, ...]
    constants: tuple[Expr, ...]


@for_any_values
def _in_time_alone(system: System, roots: tuple[Expr, ...]) -> _Timed:
    def is_timed(node: Expr) -> bool:
        return system.varies(node) and not system.reads_state(node)

    nodes = walk(*roots)
    outermost = [*roots, *(arg for node in nodes if system.reads_state(node) for arg in node.args)]
    compared = [arg for node in nodes if node.op in ("lt", "le") for arg in node.args]
    parts = tuple(part for part in dict.fromkeys(outermost) if is_timed(part))
    return _Timed(
        parts,
        tuple(Expr("lt", node.args[0], ZERO) for node in compared if node.op == "abs" and is_timed(node)),
        tuple(
            dict.fromkeys(
                one
                for node in nodes
                if is_timed(node) and not node.table
                for one in discontinuity_indicators(node)
            )
        ),
        tuple(node for node in nodes if node.table and is_timed(node)),
        tuple(node for node in walk(*parts) if node.op == "symbol"),
    )


def parts_in_time_alone(system: System, formulas: tuple[Expr, ...]) -> tuple[Expr, ...]:
    """The largest subformulas that depend on time alone."""
    return _in_time_alone(system, formulas).parts


def discontinuity_indicators(node: Expr) -> list[Expr]:
    """Piecewise constant formulas that change where the operation `node` jumps, or where a table has a corner."""
    if node.table:
        return [looked_up(node.table, "corner", *node.args)]
    if node.op == "rem":
        return [Expr("trunc", Expr("div", *node.args))]
    if node.op == "eq":
        return [Expr("lt", *node.args)]
    return [node] if node.op in ("lt", "le", "floor", "ceil", "trunc") else []


def may_hide_features(
    system: System, at_start: Callable[[Expr], float], *, but_by_time: bool = False
) -> bool:
    """Whether a rate could do something brief without warning. Mass action and gentle saturation cannot.

    `but_by_time` is for a caller that sees to what depends on time alone, in inputs and in triggers.
    """
    if (found := _if_plain(system, but_by_time)) is None:
        return True
    exponents, factors = found
    return (
        not all(abs(at_start(one)) <= STEEPEST_POWER for one in exponents)
        or min(map(at_start, factors), default=0) < 0
    )


@for_any_values
def _if_plain(system: System, but_by_time: bool) -> tuple[list[Expr], list[Expr]] | None:
    """What decides whether the rates are *plain*, that is mass action or gentle saturation; None if their form is not.

    Returns the exponents, which must be small, and the constants in denominators and bases, which must not be negative.
    """
    events = [one for one in system.events if not but_by_time or system.reads_state(one.trigger)]
    matters = system.reads_state if but_by_time else system.varies
    nodes = [
        node for node in walk(*active_formulas(system.channels, system.rate_rules, events)) if matters(node)
    ]
    exponents = [*dict.fromkeys(node.args[1] for node in nodes if node.op == "pow")]
    below = walk(*(node.args[node.op == "div"] for node in nodes if node.op in ("div", "pow")))
    varying = [node for node in below if system.varies(node)]
    is_plain = (
        not (events or system.rate_rules or any(map(system.varies, exponents)))
        and all(node.op in _KEEPS_SIGN or node.op in ("sub", "neg", "time") for node in nodes)
        and all(node.op in _KEEPS_SIGN for node in varying)
    )
    factors = (arg for node in varying if node.op != "pow" for arg in node.args if not system.varies(arg))
    return (exponents, [*dict.fromkeys(factors)]) if is_plain else None
