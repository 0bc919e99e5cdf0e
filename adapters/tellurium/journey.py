"""One path that successive calls of `simulate` carry on, as Tellurium's users expect.

The state of a delayed model includes its past. So a call that goes on from the last one solves the whole
path again, with the values that were changed in between as events.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from sbml_sdde.errors import ModelError
from sbml_sdde.network.expression import ONE, TIME, Expr, number, symbol
from sbml_sdde.network.numeric import Floats
from sbml_sdde.network.parts import Assignment, Event, Network
from sbml_sdde.network.system import System
from sbml_sdde.solvers.single import one_path


@dataclass(frozen=True)
class Journey:
    network: Network
    start: float
    method: str
    document: str
    """As libRoadRunner held it, to notice edits."""
    reached: float
    ends: Mapping[str, float]
    """Every symbol that has a value, at the time reached."""

    def changes(self, values: Mapping[str, float]) -> dict[str, float]:
        settable = (name for name in values if name in self.ends and name not in self.network.rules)
        return {
            name: values[name]
            for name in settable
            if not math.isclose(values[name], self.ends[name], rel_tol=1e-14)
        }

    def carried_on(self, values: Mapping[str, float]) -> "Journey | None":
        """None if what is under way cannot follow, because its delay or its `via` species has changed."""
        if not (changes := self.changes(values)):
            return self
        assignments = tuple(Assignment(name, number(value), ONE) for name, value in changes.items())
        trigger = Expr("le", number(self.reached), TIME)
        event = Event(f"change at {self.reached:g}", trigger, assignments, None, None, False, True, True)
        network = replace(self.network, events=(*self.network.events, event))
        system = System(network)
        if any(map(system.varies, system.fixed_formulas())) or changes.keys() & system.first_via.keys():
            return None
        return replace(self, network=network)

    def travel(
        self, times: Floats, selections: Sequence[str], seed: int
    ) -> tuple["Journey", dict[str, Floats]]:
        system = System(self.network)
        names = [name for name in self.network.elements if name in selections or _has_value(system, name)]
        columns = one_path(system, self.start, times, names, self.method, seed)
        ends = {name: float(column[-1]) for name, column in columns.items()}
        return replace(self, reached=float(times[-1]), ends=ends), columns


def _has_value(system: System, name: str) -> bool:
    try:
        system.initial_formula(symbol(name))
    except ModelError:
        return False
    return True
