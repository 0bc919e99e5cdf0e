"""Finding reactions that are marked irreversible, but whose law is a forward rate less a backward one.

The marking says that such a reaction falls silent at equilibrium, and the law that it fires both ways there. So each
law is probed with one side of its reaction plentiful and the other all but absent. That tells a way back from a limit
to growth, as in `k * A * (1 - B / K)`, in whatever form the law is written.
"""

from collections.abc import Sequence

import numpy as np

from ..support.errors import listing, warn
from .expression import ONE, TIME, Expr, containing, expanding, symbol, walk
from .numeric import Floats, evaluating
from .parts import Network, Sides, concentration
from .system import System, for_any_values

_PLENTY = 1e18
"""The amount of each species on the side of a reaction that is plentiful in a probe."""
_TRACES = np.array([[1e-40], [1e-60]])
"""Two amounts for the side that is all but absent, to see whether a rate shrinks with it."""
_PROBED_TIMES = 17


def warn_of_two_way_laws(system: System, start: float = 0.0, end: float = 0.0) -> None:
    def find() -> list[str]:
        return [
            name
            for name, law, sides in _laws_with_a_minus(system)
            if _runs_both_ways(system, np.linspace(start, end, _PROBED_TIMES), law, sides)
        ]

    if names := system.for_these_values(warn_of_two_way_laws, (start, end), find):
        warn(
            f"The law of {listing(names)} is a forward rate less a backward one, but the reaction is marked "
            "irreversible, so it has two readings. Here it fires at the net rate, and has no noise at equilibrium. "
            "If it really goes both ways, the noise follows the sum of both rates and is larger. For that reading, "
            'set reversible="true" (in Antimony, write -> for =>), or write each direction as a reaction of its '
            "own. If it only runs forward, bound the law with max(0, ...)."
        )


@for_any_values
def _laws_with_a_minus(system: System) -> list[tuple[str, Expr, Sides]]:
    """By irreversible reaction that changes something: its law, and the species of each side that the law reads."""
    network, found = system.network, []
    has_minus = containing(lambda node: node.op in ("sub", "neg") or (node.op == "number" and node.value < 0))
    for channel in system.channels:
        sides = network.irreversible.get(channel.reaction)
        if sides and (channel.now or channel.later) and has_minus(channel.rate):
            law = _written_out(network, channel.reaction, {*sides.reactants, *sides.products})
            read = {node.name.strip("[]") for node in walk(law)}
            found.append((channel.reaction, law, Sides(*(side & read for side in sides))))
    return found


def _written_out(network: Network, reaction: str, kept: set[str]) -> Expr:
    """The law with all rules written out but those for the `kept` species.

    Molecules of the past cannot react back, so what `delay()` and `rateOf` read counts as a constant.
    """

    def meaning(node: Expr) -> Expr | None:
        if node.op == "symbol" and node.name.strip("[]") not in kept:
            return network.rules.get(node.name)
        return ONE if node.op in ("delay", "rate_of") else None

    return expanding(meaning)(symbol(reaction))


def _runs_both_ways(system: System, times: Floats, law: Expr, sides: Sides) -> bool:
    at_start = system.starting_values(times[0])

    def other_value(leaf: Expr) -> float:
        """The value of a leaf that is not probed. A variable that starts at zero need not stay there, so it gets 1."""
        return at_start.or_one(leaf) or float(leaf in system.variables)

    def rates(reactants: Floats | float, products: Floats | float) -> Floats:
        """By trace amount and time."""
        amounts = dict.fromkeys(sides.reactants, reactants) | dict.fromkeys(sides.products, products)
        known = {symbol(id): amounts[name] for name in amounts for id in (name, concentration(name))}
        return evaluating({TIME: times, **known}, other_value)(law) + np.zeros((len(_TRACES), len(times)))

    def persists(rate: Floats) -> bool:
        """Whether a rate is positive at some time, and does not shrink with the traces."""
        return bool(np.any((rate[0] > 0) & (rate[1] > rate[0] / 2)))

    if not (persists(rates(_PLENTY, _TRACES)) and persists(-rates(_TRACES, _PLENTY))):
        return False
    # In k * (total - X) and k * (A - threshold), a pool or a threshold takes the place of a second direction.
    needs_a_side = all(sides) and not persists(abs(rates(_TRACES, _TRACES)))
    return needs_a_side or _is_difference_of_rates(law, sides, system.network.compartments)


def _is_difference_of_rates(law: Expr, sides: Sides, compartments: Sequence[str]) -> bool:
    """Whether the law is written as one rate less another, apart from the sizes of compartments.

    A bare amount is no rate: `total - X` is a pool.
    """
    while law.op in ("mul", "div"):
        factors = [one for one in law.args if one.name not in compartments]
        if len(factors) != 1:
            return False
        (law,) = factors
    while law.op == "add":
        law = law.args[0]
    return law.op == "sub" and not any(one.name.strip("[]") in side for one in law.args for side in sides)
