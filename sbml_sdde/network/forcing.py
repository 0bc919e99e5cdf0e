"""The parts of formulas that depend on time alone. A solver must not step over what they do."""

from collections.abc import Callable, Iterable

import numpy as np

from .expression import TIME, ZERO, Expr, containing, symbol, walk
from .numeric import Floats, evaluating
from .system import System, for_any_values

_SAMPLES = 2**17
_RATIONAL = {"symbol", "time", "past", "add", "sub", "mul", "div", "neg", "pow", "unless_zero"}
_STEEPEST_POWER = 10


class Forcing:
    def __init__(
        self,
        system: System,
        formulas: Iterable[Expr],
        at_start: Callable[[Expr], float],
        start: float,
        end: float,
        inputs: Iterable[str] = (),
    ) -> None:
        """`inputs` are further symbols that, like the state, are only known during the run."""
        self._parts, folds, stairs = _in_time_alone(system, tuple(formulas), tuple(inputs))
        self._start, self._end, self._constant = start, end, at_start
        self.switches: Floats = np.empty(0)
        """The times at which a comparison, floor or remainder jumps."""
        if stairs:
            self._samples = np.linspace(start, end, _SAMPLES)
            # A window such as abs(time - 5) < 1e-6 falls between the samples unless its middle is one of them.
            self._samples = np.unique(np.concatenate([self._samples, *map(self._jumps, folds)]))
            found = np.sort(np.concatenate([*map(self._jumps, stairs)]))
            self.switches = found[np.diff(found, prepend=-np.inf) > 1e-13 * np.abs(found)]

    def shortest_phase(self) -> float:
        return float(np.diff(self.switches).min()) if len(self.switches) > 1 else np.inf

    def is_resolved_by(self, steps: int) -> bool:
        """Whether straight lines between so many steps follow every smooth stretch to 1% on average."""
        if not self._parts or steps >= _SAMPLES:
            return True
        grid, fine = (np.linspace(self._start, self._end, count) for count in (steps + 1, _SAMPLES))
        for times in (
            grid,
            fine,
        ):  # What holds only at the very start or end, such as time == 0, does nothing.
            times[[0, -1]] = np.nextafter(times[[0, -1]], times[[-1, 0]])
        margin = 1.01 * (grid[1] - grid[0])
        fine = fine[
            np.searchsorted(self.switches, fine - margin) == np.searchsorted(self.switches, fine + margin)
        ]
        for part in self._parts if fine.size else ():
            with np.errstate(all="ignore"):
                exact = self._at(fine, part)
                error = np.abs(np.interp(fine, grid, self._at(grid, part)) - exact)
                usable = np.isfinite(error)
                if usable.any():
                    variation = np.abs(exact[usable] - np.median(exact[usable])) + 1e-9 * np.abs(
                        exact[usable]
                    )
                    if error[usable].sum() > 0.01 * variation.sum():
                        return False
        return True

    def resolving_steps(self, steps: int) -> int:
        """`steps`, doubled until it resolves the forcing."""
        while not self.is_resolved_by(steps):
            steps *= 2
        return steps

    def _at(self, times: Floats, formula: Expr) -> Floats:
        """In pieces, because an evaluation keeps every intermediate result."""
        pieces = np.array_split(times, len(times) // 8192 + 1)
        return np.concatenate([evaluating({TIME: piece}, self._constant)(formula) for piece in pieces])

    def _jumps(self, staircase: Expr) -> Floats:
        def level(times: Floats) -> Floats:
            return np.nan_to_num(self._at(times, staircase))

        grid = self._samples
        levels = level(grid)
        changes = np.flatnonzero(levels[1:] != levels[:-1])
        low, high = grid[changes], grid[changes + 1]
        for _ in range(60 if changes.size else 0):
            middle = (low + high) / 2
            unchanged = level(middle) == levels[changes]
            low, high = np.where(unchanged, middle, low), np.where(unchanged, high, middle)
        # Of the two neighbouring doubles, the one with fewer digits is the time the model names.
        return np.array([min(pair, key=lambda time: len(repr(time))) for pair in np.c_[high, low].tolist()])


@for_any_values
def _in_time_alone(
    system: System, roots: tuple[Expr, ...], inputs: tuple[str, ...]
) -> tuple[list[Expr], ...]:
    """The largest such parts, the signs of what is compared by its size, and the staircases."""
    unknown = {*system.variables, *map(symbol, inputs)}
    reads_state = containing(lambda node: node in unknown or node.op == "past")

    def is_timed(node: Expr) -> bool:
        return system.varies(node) and not reads_state(node)

    nodes = walk(*roots)
    outermost = [*roots, *(arg for node in nodes if reads_state(node) for arg in node.args)]
    compared = [arg for node in nodes if node.op in ("lt", "le") for arg in node.args]
    return (
        [part for part in dict.fromkeys(outermost) if is_timed(part)],
        [Expr("lt", node.args[0], ZERO) for node in compared if node.op == "abs" and is_timed(node)],
        [*dict.fromkeys(stair for node in nodes if is_timed(node) for stair in staircases(node))],
    )


def staircases(node: Expr) -> list[Expr]:
    """Piecewise constant formulas that change where `node` jumps."""
    if node.op == "rem":
        return [Expr("trunc", Expr("div", *node.args))]
    if node.op == "eq":
        return [Expr("lt", *node.args)]
    return [node] if node.op in ("lt", "le", "floor", "ceil", "trunc") else []


def may_hide_features(system: System, at_start: Callable[[Expr], float]) -> bool:
    """Whether a rate could do something brief without warning. Fractions of low powers show from afar."""
    exponents = _exponents(system)
    return exponents is None or any(not abs(at_start(exponent)) <= _STEEPEST_POWER for exponent in exponents)


@for_any_values
def _exponents(system: System) -> list[Expr] | None:
    nodes = [node for node in walk(*system.formulas()) if system.varies(node)]
    exponents = [*dict.fromkeys(node.args[1] for node in nodes if node.op == "pow")]
    is_rational = all(node.op in _RATIONAL for node in nodes) and not any(map(system.varies, exponents))
    return exponents if is_rational and not system.events else None
