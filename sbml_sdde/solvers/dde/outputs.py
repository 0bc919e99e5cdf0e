"""From the recorded states and reads of the past to what the user selected."""

from collections.abc import Callable

import numpy as np

from ...dynamics.past import reads_of
from ...network.expression import TIME, Expr, containing
from ...network.numeric import Floats, StraightLine
from ...network.system import System, for_any_values
from ...network.zero import guarding_domains
from .names import RELATIVE_SLACK, slack_of


class Outputs:
    """Evaluates the selected formulas with NumPy after a run. The kernel records the `reads` of the past for it."""

    def __init__(self, system: System, formulas: tuple[Expr, ...]) -> None:
        self.reads = tuple(reads_of(formulas))
        self._rows = {leaf: row for row, leaf in enumerate([*system.variables, *self.reads])}
        self.sources = np.array([system.states.index(leaf.name) for leaf in self._rows], int)
        """For each recorded row, the variable whose present or past it is."""
        self._slacks = {slack_of(name): row for row, name in enumerate(system.states)}
        self._taken = np.array([self._rows.get(formula, 0) for formula in formulas])
        self._computed = [index for index, formula in enumerate(formulas) if formula not in self._rows]
        guard_domains = guarding_domains(
            {name: slack_of(name) for name in (*system.reacting, *system.rate_rules)}, RELATIVE_SLACK
        )
        varies = containing(lambda node: node in self._rows or node in self._slacks or node is TIME)
        self._formulas = StraightLine(
            [guard_domains(formulas[index]) for index in self._computed],
            lambda node: not node.args or node.op == "past" or not varies(node),
        )

    def report(
        self, times: Floats, recorded: Floats, slack: Callable[[], Floats], at_start: Callable[[Expr], float]
    ) -> Floats:
        """The outputs' values, by output and time. `slack` is only called if a formula needs it."""

        def given(leaf: Expr) -> Floats | float:
            if leaf in self._rows:
                return recorded[self._rows[leaf]]  # type: ignore[no-any-return]
            return (
                times
                if leaf is TIME
                else slack()[self._slacks[leaf]]
                if leaf in self._slacks
                else at_start(leaf)
            )

        values = recorded.take(self._taken, 0) if len(recorded) else np.empty((len(self._taken), len(times)))
        if self._computed:
            for index, value in zip(
                self._computed, self._formulas(map(given, self._formulas.given)), strict=True
            ):
                values[index] = value
        return values


@for_any_values
def outputs_of(system: System, formulas: tuple[Expr, ...]) -> Outputs:
    return Outputs(system, formulas)
