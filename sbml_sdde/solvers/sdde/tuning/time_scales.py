"""How fast a model's variables relax, which bounds the step of an explicit scheme."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from ....network.calculus import differentiating
from ....network.expression import ONE, ZERO, Expr, Fold, number, symbol, total, walk
from ....network.numeric import Floats, operation_of
from ....network.parts import Channel
from ....network.system import System, for_any_values
from ..equation import Equation

_TURNOVER_WEIGHT = number(2)
"""For a species that runs out, the factor on the sum of its gains and losses, which then bounds the step too."""
_ARITHMETIC = {"add", "sub", "mul", "div", "neg"}


class Relaxation(NamedTuple):
    """How fast a variable returns after a disturbance: the size of its diagonal entry in the Jacobian."""

    rate: float
    variable: str


class _DiagonalEntry:
    """The derivative of a variable's drift by that variable, with reads of the past held fixed.

    Each of `sums` has the terms of one version of the drift, and the steepest version counts.
    """

    def __init__(self, variable: Expr, *sums: list[Expr]) -> None:
        moves = Fold[Expr, bool](
            lambda node, args: node is variable or any(args),
            lambda node: () if node.op == "past" else node.args,
        )
        self._variable, self._formulas = variable, {total(filter(moves, terms)) for terms in sums}
        self._nodes = [node for node in walk(*self._formulas) if node.args and moves(node)]
        derivative = differentiating(lambda leaf: ONE if leaf is variable else ZERO)
        self._is_linear = all(node.op in _ARITHMETIC for node in self._nodes) and not any(
            moves(derivative(one)) for one in self._formulas
        )
        if self._is_linear:
            self._formulas = {*map(derivative, self._formulas)}
            self._nodes = [node for node in walk(*self._formulas) if node.op in _ARITHMETIC]
        self._inputs = {*self._formulas, *(arg for node in self._nodes for arg in node.args)} - {*self._nodes}

    def largest(self, given: Callable[[Expr], Any], shifts: Iterable[float]) -> float:
        """The entry's largest size at the values that `given` returns.

        Secants over `shifts` stand in for derivatives, which are infinite at zero for kinetic laws such as sqrt(X).
        """
        inputs = {node: given(node) for node in self._inputs}
        if self._is_linear:
            return max(map(_largest_finite, self._evaluated(inputs)))
        here = self._evaluated(inputs)

        def secant(shift: float) -> float:
            there = self._evaluated(inputs | {self._variable: inputs[self._variable] + shift})
            return max(_largest_finite(b - a) for a, b in zip(here, there, strict=True)) / shift

        return min(map(secant, shifts))

    def _evaluated(self, values: dict[Expr, Any]) -> list[Floats]:
        for node in self._nodes:
            values[node] = np.asarray(operation_of(node)(*map(values.__getitem__, node.args)), float)
        return [values[formula] for formula in self._formulas]


def _largest_finite(values: Floats) -> float:
    sizes = np.abs(values)
    return float(
        largest if math.isfinite(largest := sizes.max()) else np.where(np.isfinite(sizes), sizes, 0).max()
    )


@for_any_values
def drift_terms(system: System, channels: tuple[Channel, ...], completions: bool) -> dict[str, list[Expr]]:
    """The terms of each variable's rate of change, with completions left out or taken to be immediate."""
    terms = {name: [rule] for name, rule in system.rate_rules.items()}
    for channel in channels:
        for name, amount in channel.now + (channel.later if completions else ()):
            terms.setdefault(name, []).append(amount * channel.rate)
    return {name: terms.get(name, []) for name in system.states}


@for_any_values
def _diagonal_entries(system: System, channels: tuple[Channel, ...]) -> Callable[[str, bool], _DiagonalEntry]:
    immediate, overall = (drift_terms(system, channels, completions) for completions in (False, True))

    @cache
    def of(name: str, runs_out: bool) -> _DiagonalEntry:
        # Near zero, noise overshoots unless the step is short beside births and deaths, not just their balance.
        turnover = [Expr("abs", term) * _TURNOVER_WEIGHT for term in overall[name] if runs_out]
        return _DiagonalEntry(symbol(name), immediate[name], overall[name], turnover)

    return of


def relaxations(
    equation: Equation, samples: Mapping[Expr, Floats], overshoots: Mapping[str, float]
) -> list[Relaxation]:
    """The largest diagonal entries of the Jacobian over samples of time, state and reads of the past.

    A reaction network's eigenvalues are seldom more than twice those entries. `overshoots` gives the length of
    the step, for each species that steps may have thrown back to zero.
    """
    problem, system = equation.problem, equation.problem.system
    names, evaluate = (*system.reacting, *system.rate_rules), problem.evaluator(samples)

    def given(node: Expr) -> Floats | float:
        if node in samples:
            return samples[node]
        return evaluate(node) if system.varies(node) else problem.at_start(node)

    @cache
    def extremes() -> tuple[float, float]:
        nonzero = [*filter(None, map(size_of, names))] or [1 / problem.system_size]
        return min(nonzero), max(nonzero)

    def size_of(name: str) -> float:
        return float(abs(samples[symbol(name)]).max())

    def shifts(name: str) -> Iterator[float]:
        if name in overshoots:
            terms = drift_terms(system, equation.channels, True)[name]
            if (reach := overshoots[name] * _largest_finite(np.maximum(evaluate(total(terms)), 0))) > 0:
                yield reach
                return
        molecule = 0 if name in system.rate_rules else min(1 / problem.system_size, 0.1 * extremes()[1])
        # A variable at zero has no scale yet. It is tried on the smallest and the largest of the others.
        for scale in [size] if (size := size_of(name)) else extremes():
            yield max(1e-3 * scale, molecule)

    def rate_of(name: str) -> float:
        entry = entry_of(name, name not in system.rate_rules and _runs_out(samples[symbol(name)]))
        return entry.largest(given, shifts(name))

    entry_of = _diagonal_entries(system, equation.channels)
    with np.errstate(all="ignore"):
        return [Relaxation(0.0, ""), *(Relaxation(rate_of(name), name) for name in names)]


def _runs_out(amounts: Floats) -> bool:
    """Whether some paths reach zero while others go on."""
    if amounts.ndim < 2 or amounts.min() > 0:
        return False
    return bool(((amounts.min(axis=1) == 0) & (amounts.max(axis=1) > 0)).any())
