"""The equilibrium of fast reactions as the kernels need it, and how fast it is reached.

In a formula, the operation "average" stands for the mean of an *observable*, a formula of the fast species. Its name
is the equilibrium's number, its value the observable's, and its operands are the totals and then the *inputs*: all
else that varies and that the equilibrium reads.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

from ....codegen.formulas import factorising
from ....network.expression import (
    ONE,
    ZERO,
    Expr,
    Fold,
    containing,
    number,
    substituting,
    symbol,
    total,
    walk,
)
from ....network.fast import Binding, Pair, Subnetwork, reverse_of, whole_change
from ....network.forcing import discontinuity_indicators
from ....network.parts import Channel

_WIDE_IF_QUADRATIC, _WIDE_IF_OUTER, _WIDE_IF_POLYNOMIAL, _WIDE_IF_SMOOTH, _WIDE_IF_SHARP = 4, 12, 25, 100, 1e6
"""The variance of a complex from which three of its counts stand for all, by the kind of what is averaged over it.

An outer chain averages the inner chains' averages, which are smooth but no polynomials.
"""


class Chain(NamedTuple):
    """A binding as a birth-death chain in the count of its complex. Numbers are places in `Equilibrium.species`."""

    complex: int
    parts: tuple[tuple[int, int], ...]
    up: Expr
    down: Expr
    wide_from: float
    """The variance of the count from which three counts stand for all."""


@dataclass(frozen=True)
class Equilibrium:
    """A subnetwork in molecules. In its chains and observables, `stand_in` symbols replace the inputs."""

    species: tuple[Expr, ...]
    roots: int
    """How many of the `species`, from the first on, hold the totals."""
    chains: tuple[Chain, ...]
    inputs: tuple[Expr, ...]
    observables: tuple[Expr, ...]
    relaxations: tuple[Expr, ...]
    """By chain, how fast it relaxes from the present counts of all species."""
    firings: tuple[tuple[Expr, tuple[tuple[Expr, int], ...]], ...]
    """The fast channels themselves: each one's propensity, and what it adds to which species."""
    is_past: bool
    """Whether it is the equilibrium of a while ago, for `delay()`. Then it is only averaged over."""

    @property
    def may_be_steep(self) -> bool:
        """Whether an average can change sharply with the totals, as where one species titrates another."""
        return any(len(one.parts) > 1 or one.wide_from > _WIDE_IF_POLYNOMIAL for one in self.chains)

    def average(self, own_number: int, observable: int) -> Expr:
        return Expr(
            "average",
            *self.species[: self.roots],
            *self.inputs,
            name=str(own_number),
            value=float(observable),
        )


def stand_in(input: int) -> Expr:
    return symbol(f"input {input}")


def equilibrium_of(
    subnetwork: Subnetwork,
    propensities: Mapping[Channel, Expr],
    observables: Sequence[Expr],
    varies: Callable[[Expr], bool],
    *,
    is_past: bool = False,
) -> Equilibrium:
    """`propensities` are in molecules, and `varies` tells whether a formula reads a row."""
    species = tuple(map(symbol, subnetwork.species))
    is_fast, inputs, factors = containing({*species}.__contains__), dict[Expr, Expr](), factorising(varies)

    def visit(node: Expr, args: list[Expr]) -> Expr:
        if is_fast(node) or not varies(node):
            return node.with_args(args) if args else node
        # Rates that are multiples of one ligand share an input.
        constant, varying = factors(node)
        return constant * inputs.setdefault(varying, stand_in(len(inputs)))

    closed = Fold[Expr, Expr](visit, lambda node: node.args if is_fast(node) else ())

    def rate(channels: Iterable[Channel]) -> Expr:
        return total(closed(Expr.__mul__(*factors(propensities[one]))) for one in channels)

    rates = [propensities[channel] for one in subnetwork.bindings for channel in one.channels]
    wide_from = _wide_from([*map(_without_guards, [*observables, *rates])], is_fast)
    chains = tuple(
        Chain(
            subnetwork.species.index(one.complex),
            tuple((subnetwork.species.index(part), count) for part, count in one.parts),
            rate(one.forming),
            rate(one.splitting),
            max(wide_from, _WIDE_IF_OUTER * bool(level)),
        )
        for level, one in enumerate(subnetwork.bindings)
    )
    own, relaxations = (
        tuple(map(closed, observables)),
        (relaxation(one, propensities) for one in subnetwork.bindings),
    )
    firings = tuple(
        (propensities[channel], tuple((symbol(name), by) for name, by in whole_change(channel) or ()))
        for one in subnetwork.bindings
        for channel in one.channels
    )
    return Equilibrium(
        species, len(subnetwork.roots), chains, tuple(inputs), own, tuple(relaxations), firings, is_past
    )


def only_if_possible(
    propensity: Expr, change: Iterable[tuple[str, int]], value_of: Callable[[Expr], float]
) -> Expr:
    """A propensity that is zero where a firing would take more molecules than there are, as a kernel would have it.

    `value_of` must take any symbol that varies as a positive number.
    """
    for name, by in change:
        leaf = symbol(name)
        if any(value_of(substituting({leaf: number(count)})(propensity)) for count in range(-by)):
            propensity = Expr("mul", propensity, _at_least(leaf, -by))
    return propensity


def _at_least(leaf: Expr, count: int) -> Expr:
    return Expr("le", number(count), leaf, name="enough")


def _without_guards(formula: Expr) -> Expr:
    """A formula without the factors of `only_if_possible`, which are 1 wherever counts are large."""
    return substituting({node: ONE for node in walk(formula) if node.op == "le" and node.name})(formula)


def relaxation(binding: Binding, propensities: Mapping[Channel, Expr]) -> Expr:
    """How fast the quickest of a binding's pairs relaxes from the present counts. It is infinite if none can fire."""

    def of_pair(pair: Pair) -> Expr:
        forwards, backwards = (
            total(propensities[one] for one in binding.channels if whole_change(one) == change)
            for change in (pair, reverse_of(pair))
        )
        return net_relaxation(pair, forwards - backwards)

    return reduce(lambda a, b: Expr("max", a, b), map(of_pair, binding.pairs))


def net_relaxation(pair: Pair, net_rate: Expr) -> Expr:
    """By how much one firing, in whichever direction is possible, changes a pair's net rate."""
    steps, possible = [], []
    for change in (pair, reverse_of(pair)):
        after = substituting({symbol(name): symbol(name) + by for name, by in change})(net_rate)
        can_fire = reduce(Expr.__mul__, (_at_least(symbol(name), -by) for name, by in change if by < 0))
        steps.append(Expr("if", can_fire, Expr("abs", after - net_rate), ZERO))
        possible.append(can_fire)
    return Expr("if", Expr("or", *possible), Expr("max", *steps), number(math.inf))


def _wide_from(formulas: Sequence[Expr], is_fast: Callable[[Expr], bool]) -> float:
    if any(map(discontinuity_indicators, filter(is_fast, walk(*formulas)))):
        return _WIDE_IF_SHARP
    degree = max(_degree(one, is_fast) for one in formulas)
    return _WIDE_IF_QUADRATIC if degree <= 2 else _WIDE_IF_POLYNOMIAL if degree <= 4 else _WIDE_IF_SMOOTH


def _degree(formula: Expr, is_fast: Callable[[Expr], bool]) -> float:
    """A formula's degree as a polynomial in the fast species, which is infinite if it is none."""

    def visit(node: Expr, degrees: list[float]) -> float:
        if not degrees:
            return is_fast(node)
        if node.op in ("add", "sub", "neg", "unless_zero") or (node.op == "if" and not degrees[0]):
            return max(degrees)
        if node.op == "mul" or (node.op == "div" and not degrees[1]):
            return sum(degrees)
        is_whole_power = (
            node.op == "pow" and node.args[1].op == "number" and node.args[1].value in range(1, 9)
        )
        return degrees[0] * node.args[1].value if is_whole_power else math.inf

    return Fold[Expr, float](visit, lambda node: node.args if is_fast(node) else ())(formula)
