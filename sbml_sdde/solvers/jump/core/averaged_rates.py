"""Rates in terms of the totals: each formula of the fast species is replaced by its mean over their equilibrium."""

from collections.abc import Callable, Iterable, Mapping, Sequence

from ....codegen.formulas import factorising
from ....network.expression import TIME, Expr, containing, substituting, symbol, walk
from ....network.fast import Subnetwork
from ....network.parts import Channel
from ....network.starting import START
from .equilibrium import Equilibrium, equilibrium_of


class Averager:
    """Averages formulas that are in the rows of a kernel, and collects the equilibria that they then need."""

    def __init__(self, propensities: Mapping[Channel, Expr], is_row: Callable[[Expr], bool]) -> None:
        self._propensities = propensities
        self._varies = containing(lambda node: is_row(node) or node.name.startswith(_PRESENT))
        self.equilibria: list[Equilibrium] = []

    def over_present(self, formulas: Sequence[Expr], subnetwork: Subnetwork) -> list[Expr]:
        return self._averaged(formulas, subnetwork, is_past=False)

    def over_past(
        self, formulas: Sequence[Expr], subnetwork: Subnetwork, lag: Expr, copies: Mapping[Expr, Expr]
    ) -> list[Expr]:
        """Averages over the equilibrium of a `lag` ago. `copies` has the row with each species' count from then.

        For the first `lag` of a path those rows have the initial counts, which are not collapsed.
        """
        aside = {leaf: symbol(_PRESENT + leaf.name) for leaf in copies}
        as_present = substituting(aside | {row: leaf for leaf, row in copies.items()})
        back = substituting({**copies, **{stand_in: leaf for leaf, stand_in in aside.items()}})
        averaged = map(back, self._averaged([*map(as_present, formulas)], subnetwork, is_past=True))
        return [
            Expr("if", Expr("lt", TIME - lag, START), before, after)
            if _reads(before, copies.values())
            else before
            for before, after in zip(formulas, averaged, strict=True)
        ]

    def _averaged(self, formulas: Sequence[Expr], subnetwork: Subnetwork, *, is_past: bool) -> list[Expr]:
        observables: dict[Expr, Expr] = {}
        linear = [*map(_by_observables(subnetwork, observables), formulas)]
        equilibrium = equilibrium_of(
            subnetwork, self._propensities, [*observables], self._varies, is_past=is_past
        )
        means = {
            name: equilibrium.average(len(self.equilibria), place)
            for place, name in enumerate(observables.values())
        }
        self.equilibria.append(equilibrium)
        return [*map(substituting(means), linear)]


_PRESENT = "present "
"""Begins the name under which a fast species is set aside, while its past is averaged."""


def _reads(formula: Expr, rows: Iterable[Expr]) -> bool:
    return not {*rows}.isdisjoint(walk(formula))


def _by_observables(subnetwork: Subnetwork, found: dict[Expr, Expr]) -> Callable[[Expr], Expr]:
    """Rewrites formulas as linear in observables that have as little else in them as can be. Each gets a symbol."""
    is_fast = containing({*map(symbol, subnetwork.species)}.__contains__)
    factors = factorising(is_fast)

    def rewrite(formula: Expr) -> Expr:
        if not is_fast(formula):
            return formula
        factor, rest = factors(formula)
        if rest.op in ("add", "sub", "neg") or (
            rest.op in ("if", "unless_zero") and not is_fast(rest.args[0])
        ):
            return factor * rest.with_args([*map(rewrite, rest.args)])
        return factor * found.setdefault(rest, symbol(f"mean {len(found)}"))

    return rewrite
