"""Events along a continuous solution: root finding says when, and the shared engine what happens."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from ...codegen.formulas import CONSTANTS
from ...codegen.function import Scalar
from ...codegen.generator import path_words
from ...codegen.machine import Compiled, entry_point
from ...codegen.values import INT, REAL, Value
from ...dynamics import events as engine
from ...dynamics.faults import FAILURE, Fault, explain, new_failure
from ...network.expression import Expr, walk
from ...network.forcing import staircases
from ...network.numeric import Floats
from ...network.parts import Event
from .dense_output import DenseOutput
from .equations import MeanField, sign_of
from .evaluator import INPUTS, Inputs
from .root_finding import RootFinder, States

_TIME, _ENTROPY, _IS_FIRST = Scalar(REAL), Scalar(INT), Scalar(INT)


class Events:
    def __init__(self, equations: MeanField, inputs: Floats, past: DenseOutput) -> None:
        problem, self._inputs, self._past = equations.problem, inputs, past
        self._system, triggers = problem.system, [*map(equations.off_zero, equations.triggers)]
        self._events = tuple(
            replace(event.mapped(equations.with_past), trigger=trigger).mapped(equations.forgiving)
            for event, trigger in zip(problem.system.events, triggers, strict=True)
        )
        self._code, constants = _compile(self._events, equations.inputs, tuple(equations.remembered))
        self._arguments = {
            INPUTS: inputs,
            CONSTANTS: np.array([*map(equations.at_start, constants)], float),
            _ENTROPY: int(path_words(problem.seed, 0, 1)[0, 2]),
            _IS_FIRST: 1,
            **engine.breakpoints(problem, [equations.forcing.switches]),
            **engine.new_memory(self._events, engine.FEWEST_SLOTS),
        }
        # A window such as 1 < x && x < 2 can open and close within a step, but each half stays changed.
        stairs = [stair for node in walk(*equations.triggers) for stair in staircases(node)]
        watched = [Expr("not", trigger) for trigger in triggers]
        watched += [equations.off_zero(stair) for stair in stairs if problem.system.varies(stair)]
        self._finder = RootFinder(equations, watched, past)
        self._seen: Floats = np.empty(0)

    def next_due(self) -> float:
        return float(self._arguments[engine.MEMORY][engine.SOONEST])

    def first_change(self, start: float, end: float, states: States) -> float | None:
        """The first time after `start`, up to `end`, at which a trigger changes."""
        before = self._seen[: len(self._events)]
        for time, levels in self._finder.changes(start, end, states, self._seen):
            self._seen = levels
            if (self._seen[: len(self._events)] != before).any():
                return time
        return None

    def settle(self, time: float) -> bool:
        """Returns whether any event was executed."""
        arguments, failure = self._arguments, new_failure()
        inputs, memory = self._inputs.copy(), arguments[engine.MEMORY].copy()
        self._code({**arguments, **self._past.arguments(), _TIME: time, FAILURE: failure})
        if failure[0] == Fault.EVENT_SLOTS and arguments[engine.SLOTS] < engine.MOST_SLOTS:
            arguments |= engine.new_memory(self._events, 4 * arguments[engine.SLOTS])
            self._inputs[:], arguments[engine.MEMORY][: len(memory)] = inputs, memory
            return self.settle(time)
        if failure[0]:
            raise explain(self._system, *failure)
        arguments[_IS_FIRST] = 0
        self._seen = self._finder.levels(np.array([time]), self._inputs[None])[0]
        return bool(arguments[engine.MEMORY][engine.EXECUTED] != memory[engine.EXECUTED])


@lru_cache(maxsize=32)
def _compile(
    events: tuple[Event, ...], names: tuple[str, ...], remembered: tuple[str, ...]
) -> tuple[Compiled, tuple[Expr, ...]]:
    def assign(target: str, value: Value, _: Value) -> None:
        f[INPUTS][names.index(target)] = value
        if sign_of(target).name in names:
            f[INPUTS][names.index(sign_of(target).name)] = (value > 0).to(REAL)

    f = entry_point()
    inputs, machine = Inputs(f, names, remembered), engine.EventEngine(f, events, (), REAL)
    with f.when(f[_IS_FIRST] > 0):
        machine.reset(f[_ENTROPY])
    machine.settle(engine.Instant(f[_TIME], lambda: inputs.writer(f[_TIME], f[INPUTS]), assign))
    f.finish()
    return Compiled(f), tuple(inputs.formulas.constants)
