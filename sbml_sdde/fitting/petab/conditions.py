"""The meaning of a condition in PEtab 1: it sets the values of the whole model, also after a pre-equilibration.

A constant therefore takes its entry in the condition table, or else the model's own value or initial
assignment. In version 2, by contrast, a condition changes its targets and nothing else.
"""

from collections.abc import Collection, Mapping

from ...network.expression import TIME, ZERO, CycleError, Expr, expanding, substituting, symbol, walk
from ...network.starting import STARTING
from ...network.system import System
from ...support.errors import ModelError, listing


class Condition:
    """One row of the condition table. Its formulas are expanded until they hold no constant but those of the
    parameter table.
    """

    def __init__(
        self, system: System, entries: Mapping[str, Expr], parameters: Collection[str], experiment: str
    ) -> None:
        self._system, self._parameters, self._experiment = system, parameters, experiment
        self._entries = {target: self._without_itself(target, formula) for target, formula in entries.items()}
        self._expanding = expanding(self._definition)

    def initial_values(self) -> dict[str, Expr]:
        """The values that this condition sets when it is an experiment's first. Initial assignments do the rest."""
        return {target: self._value(self._at_start(formula)) for target, formula in self._entries.items()}

    def changes_after(self, earlier: "Condition", observed: Collection[str]) -> dict[str, Expr]:
        """The values that this condition sets after a pre-equilibration under `earlier`.

        A species whose entry is blank keeps its steady-state value.
        """
        system, network = self._system, self._system.network
        formulas = [*system.formulas(), *system.fixed_formulas(), *network.rules.values()]
        read = {node.name for node in walk(*formulas)}.union(observed)
        changes = {
            target: self._value(system.close(formula))
            for target, formula in self._entries.items()
            if not is_constant(system, target)
        }
        for name in network.elements:
            if name in read and is_constant(system, name):
                value = self._value(symbol(name))
                if value is symbol(name) and name in earlier._entries:
                    raise ModelError(
                        f"Experiment '{self._experiment}' leaves '{name}' blank after its pre-equilibration, and "
                        "the model has no value for it. Give one in the condition table."
                    )
                if value is not earlier._value(symbol(name)):
                    changes[name] = value
        return changes

    def _without_itself(self, target: str, formula: Expr) -> Expr:
        """An entry that names the constant which it sets means the model's own value of that constant."""
        own = self._system.network.initial.get(target) if is_constant(self._system, target) else None
        return substituting({symbol(target): own})(formula) if own else formula

    def _value(self, formula: Expr) -> Expr:
        try:
            return self._expanding(formula)
        except CycleError as cycle:
            names = dict.fromkeys(node.name.removeprefix(STARTING) for node in cycle.nodes if node.name)
            raise ModelError(
                f"In experiment '{self._experiment}', the values of {listing(names)} depend on each other in a "
                "circle. Give one of them a number, or an id of the parameter table."
            ) from None

    def _definition(self, node: Expr) -> Expr | None:
        network, name = self._system.network, node.name.removeprefix(STARTING)
        if node.op != "symbol" or name in self._parameters or node in self._system.variables:
            return None
        formula = self._entries.get(name) or network.initial.get(name) or network.rules.get(name)
        return formula and self._at_start(formula)

    def _at_start(self, formula: Expr) -> Expr:
        return substituting({TIME: ZERO})(self._system.up_to_start(formula))


def is_constant(system: System, target: str) -> bool:
    """Whether the symbol is no species, and nothing in the model changes it."""
    name, network = target.strip("[]"), system.network
    return not (symbol(name) in system.variables or name in network.species or name in network.rules)
