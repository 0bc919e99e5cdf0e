"""The parameters that hold a fit's observables, which are ordinary SBML and are told apart by their `metaid`.

SBML's formulas can read neither a count of firings nor another element's local parameter. So each of those has a
*stand-in*: a parameter with the reaction's rate as its rate rule, or with a copy of the local value. Other tools use
it as it is written. Here it becomes a rule that reads the real thing, so that a run that does not report it is just as
it was without it.
"""

from collections.abc import Iterable

from ..network.expression import ZERO, Expr, expanding, symbol, walk
from ..network.parts import Network
from ..network.variants import fired
from .symbols import Symbols

OBSERVABLE_MARK = "sdde_observable."
"""The start of an observable's `metaid`, which ends in its id."""
COUNTER_MARK = "sdde_fired."
"""The start of the `metaid` of a stand-in for `fired(R)`, which ends in R."""
LOCAL_MARK = "sdde_local."
"""The start of the `metaid` of a stand-in for a local parameter, which ends in a name such as R.k."""
_KIND = "observable parameter"


def read_marks(symbols: Symbols, active: Iterable[Expr]) -> None:
    """Notes the observables in `symbols.elements`, and turns the stand-ins into rules.

    `active` are the formulas of the reactions and events. If the model has come to depend on a marked parameter, they
    all keep their plain meaning in SBML.
    """
    marks = {
        one.getId(): one.getMetaId()
        for one in symbols.model.getListOfParameters()
        if one.getMetaId().startswith((OBSERVABLE_MARK, COUNTER_MARK, LOCAL_MARK))
    }
    if not marks:
        return
    rules = (rule for name, rule in symbols.rules.items() if name not in marks)
    others = walk(*active, *rules, *symbols.rate_rules.values(), *symbols.initial.values())
    if marks.keys() & {*(node.name for node in others), *symbols.set_by_events}:
        return
    for name, mark in marks.items():
        meant, value = mark.partition(".")[2], symbols.initial.get(name)
        if mark.startswith(COUNTER_MARK) and symbols.rate_rules.get(name) is symbol(meant) and value is ZERO:
            del symbols.rate_rules[name]
            symbols.rules[name] = symbol(fired(meant))
        elif (
            mark.startswith(LOCAL_MARK)
            and name not in symbols.ruled
            and value
            and value is symbols.initial.get(meant)
        ):
            symbols.set_rule(name, symbol(meant))
        if name in symbols.rules:
            symbols.elements[name] = f"{_KIND} '{name}'"


def is_observable(network: Network, name: str) -> bool:
    """Whether `name` is a saved observable or a stand-in, on which nothing else in the model depends."""
    return network.elements.get(name, "").startswith(_KIND)


def written_out(network: Network, formula: Expr) -> Expr:
    """The formula with each saved observable replaced by its rule, so that any `fired(R)` in those shows."""

    def meaning(node: Expr) -> Expr | None:
        return network.rules[node.name] if node.op == "symbol" and is_observable(network, node.name) else None

    return expanding(meaning)(formula)
