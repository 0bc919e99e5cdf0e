"""SBML events on a path of whole molecules."""

from collections.abc import Callable

from ...codegen.generator import uniform
from ...codegen.values import INT, REAL, Value, intrinsic, where
from ...network.expression import Expr, symbol
from ..counting import ROUNDING
from ..event_queue import EventQueue, Instant
from ..faults import Fault
from .flows import Flow, move_to
from .frame import Frame
from .jumps import set_row
from .queues import after

_FEW = 100
"""Rounding an amount of fewer molecules is worth a warning."""


class Events:
    def __init__(self, frame: Frame) -> None:
        self._frame, program = frame, frame.program
        self._species = {leaf.name for leaf in program.states[: program.species]}
        memory = frame.array("events", len(program.events) + 1)
        self._queue = EventQueue(frame.f, program.events, self._species, memory, frame.array("lots", 1, INT))
        self.soonest = self._queue.soonest

    def settle(self, step: Value) -> None:
        frame = self._frame
        self._queue.settle(
            Instant(
                step, frame.now, lambda delay: after(frame, delay), self._writer, self._assign, self._fail_if
            )
        )

    def _writer(self) -> Callable[[Expr], Value]:
        move_to(self._frame, self._frame.now)
        return self._frame.writer()

    def _assign(self, target: str, value: Value, _: Value) -> None:
        frame, leaf = self._frame, symbol(target)
        row = frame.program.rows[leaf]
        if target in self._species:
            value = self._whole(row, value)
        if leaf in frame.program.moving:
            flow = Flow(frame, leaf)
            flow.positive.set(0)
            flow.restart(value)
        set_row(frame, frame.f.constant(row, INT), value)

    def _whole(self, row: int, count: Value) -> Value:
        """Rounds up or down at random, which keeps the mean."""
        frame = self._frame
        nearest, below = intrinsic("floor", count + 0.5), intrinsic("floor", count)
        fractional = abs(count - nearest) > ROUNDING * (count + 1)
        frame.f.arrays["rounded"][row] += (fractional & (count < _FEW)).to(INT)
        return where(fractional, below + (uniform(frame.generator) < count - below).to(REAL), nearest)

    def _fail_if(self, condition: Value, fault: Fault, event: int) -> None:
        self._frame.fail_if(condition, fault, event)
        with self._frame.f.when(condition, likely=False):
            self._frame.f.finish()
