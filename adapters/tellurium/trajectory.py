"""One path that successive calls of `simulate` carry on, as Tellurium's users expect.

The state of a delayed model includes its past. So a call that goes on from the last one solves the whole
path again, with the values that were changed in between as events.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from sbml_sdde.dynamics.history import History
from sbml_sdde.dynamics.problem import Problem
from sbml_sdde.network.expression import ONE, TIME, Expr, number, symbol
from sbml_sdde.network.numeric import Floats
from sbml_sdde.network.parts import Assignment, Event, Network
from sbml_sdde.network.sizes import molecules_per_unit
from sbml_sdde.network.system import System
from sbml_sdde.running.methods import find_method
from sbml_sdde.running.options import with_counters
from sbml_sdde.running.threads import Threads
from sbml_sdde.running.variation import prepare_sampler

from .tolerances import dde_options


@dataclass(frozen=True)
class Trajectory:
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

    def drawn_constants(self) -> dict[str, float]:
        """The values that this path took for them."""
        system = System(self.network) if self.network.draws else None
        return (
            {name: self.ends[name] for name in system.random if name not in system.states} if system else {}
        )

    def carried_on(self, values: Mapping[str, float]) -> "Trajectory | None":
        """None if what is under way cannot follow, because its delay or its `via` species has changed."""
        if not (changes := self.changes(values)):
            return self
        assignments = tuple(Assignment(name, number(value), ONE) for name, value in changes.items())
        trigger = Expr("le", number(self.reached), TIME)
        event = Event(f"change at {self.reached:g}", trigger, assignments, None, None, False, True, True)
        network = replace(self.network, events=(*self.network.events, event))
        system, counters = System(network), {one.via for one in network.channels}
        if any(map(system.varies, system.fixed_formulas())) or changes.keys() & counters:
            return None
        return replace(self, network=network)

    def solve(
        self, times: Floats, selections: Sequence[str], seed: int, runner: Any
    ) -> tuple["Trajectory", dict[str, Floats]]:
        system, _ = with_counters(System(self.network), tuple(selections))
        at_start, network, method = (
            system.starting_values(self.start),
            system.network,
            find_method(self.method),
        )
        names = [name for name in network.elements if name in selections or at_start.knows(symbol(name))]
        names = [name for name in names if name in selections or name not in system.without_rate]
        outputs = {name: system.close(symbol(name)) for name in names}
        history = History(system, self.start, network.history)
        size = 1.0 if method.deterministic else molecules_per_unit(System(network), None)
        options = method.options_from(dde_options(runner, system, at_start))
        with Threads(1, None) as workers:
            problem = Problem(system, self.start, times, outputs, history, size, seed)
            sampler = prepare_sampler(method, problem, options, workers, None)
            ((values, tally),) = workers.map(lambda first: sampler.sample(first, 1), [0])
        sampler.review(tally, 1)
        columns = dict(zip(names, values[:, :, 0], strict=True))
        ends = {name: float(column[-1]) for name, column in columns.items()}
        return replace(self, reached=float(times[-1]), ends=ends), columns
