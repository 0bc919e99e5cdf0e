"""How fast a model's variables relax, which bounds the step of an explicit scheme."""

import math
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from functools import cache, cached_property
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

    def __init__(self, system: System, variable: Expr, *sums: list[Expr]) -> None:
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
            self._nodes = [
                node for node in walk(*self._formulas) if node.op in _ARITHMETIC and system.varies(node)
            ]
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


def _largest_finite(values: Floats | float) -> float:
    if isinstance(values, float):
        return abs(values) if math.isfinite(values) else 0.0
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
        return _DiagonalEntry(system, symbol(name), immediate[name], overall[name], turnover)

    return of


def relaxations(
    equation: Equation,
    samples: Mapping[Expr, Floats],
    running_out: Collection[str] = (),
    overshoots: Mapping[str, float] | None = None,
) -> list[Relaxation]:
    """The largest diagonal entries of the Jacobian over samples of time, state and reads of the past.

    A reaction network's eigenvalues are seldom more than twice those entries. Of the species in `running_out`,
    some paths reach zero while others go on. `overshoots` gives the length of the step, for each species that
    steps may have thrown back to zero.
    """
    sampled = _SampledValues(equation, samples, overshoots or {})
    entry_of = _diagonal_entries(equation.problem.system, equation.channels)
    with np.errstate(all="ignore"):
        return [Relaxation(0.0, "")] + [
            Relaxation(entry_of(name, name in running_out).largest(sampled.given, sampled.shifts(name)), name)
            for name in sampled.moving
        ]


class _SampledValues:
    """The values at which diagonal entries are evaluated, and the shifts for their secants."""

    def __init__(
        self, equation: Equation, samples: Mapping[Expr, Floats], overshoots: Mapping[str, float]
    ) -> None:
        self._problem, self._system, self._channels = (
            equation.problem,
            equation.problem.system,
            equation.channels,
        )
        self._samples, self._overshoots = samples, overshoots
        self.moving = (*self._system.reacting, *self._system.rate_rules)
        """The variables that a step changes."""

    def given(self, node: Expr) -> Floats | float:
        if node in self._samples:
            return self._samples[node]
        return self._evaluate(node) if self._system.varies(node) else self._problem.at_start(node)

    def shifts(self, name: str) -> Iterator[float]:
        if name in self._overshoots:
            gain = np.maximum(self._evaluate(total(drift_terms(self._system, self._channels, True)[name])), 0)
            if (reach := self._overshoots[name] * _largest_finite(gain)) > 0:
                yield reach
                return
        is_amount = name not in self._system.rate_rules
        molecule = min(1 / self._problem.system_size, 0.1 * self._extremes[1]) if is_amount else 0
        # A variable at zero has no scale yet. It is tried on the smallest and the largest of the others.
        for scale in [size] if (size := self._sizes[name]) else self._extremes:
            yield max(1e-3 * scale, molecule)

    @cached_property
    def _evaluate(self) -> Callable[[Expr], Floats]:
        return self._problem.evaluator(self._samples)

    @cached_property
    def _sizes(self) -> dict[str, float]:
        return {name: float(abs(self._samples[symbol(name)]).max()) for name in self.moving}

    @cached_property
    def _extremes(self) -> tuple[float, float]:
        nonzero = [*filter(None, self._sizes.values())] or [1 / self._problem.system_size]
        return min(nonzero), max(nonzero)
