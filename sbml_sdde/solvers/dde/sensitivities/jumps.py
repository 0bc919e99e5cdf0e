"""Sensitivities across a jump of the state or of its drift, whose time may itself depend on the unknowns.

The *shift* is the sensitivity of that time. Just before the jump, the drift times the shift is added to the state's
sensitivities, which then describe the state at the moving time. Events act on those, and afterwards the new drift
times the shift is taken off again.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from ....codegen.function import Array
from ....codegen.values import BOOL, INT, REAL, REALS, Value, at_least, where
from ....dynamics.events import Instant
from ....network.expression import TIME, ZERO, Expr, looked_up, number, symbol, walk
from ....network.parts import Event
from ....network.starting import SPAN
from ..block import Memory, Number, Part
from ..breakpoints import Breakpoints
from ..callbacks import ASSIGNED, Callback, EventsWriter, Jumps, StateUpdates
from ..drift import DdeDrift
from ..kernel import DdeKernel
from ..nordsieck import ATOL, SLOPE, Nordsieck
from ..stepper import Stepper
from .chain_rule import SensitivityWriter

LAST_JUMP = "time of the last jump"
"""The name of a variable whose stored past tells a read at a lag when it meets a jump, and with which shift."""
_COINCIDENT = 1e-10
"""A cause that is due within this share of the run counts as due now."""
_LEAD = 1e-9
"""The share of the run by which the state is taken back, to read the drift on the near side of a threshold."""


class Cause(NamedTuple):
    """Something that can make the solution jump: a quantity that reaches a fixed level."""

    position: Expr
    distance: Expr
    """How far the `position` is from that level."""

    @staticmethod
    def at_zero(position: Expr) -> "Cause":
        return Cause(position, position)


def causes_in(formulas: Iterable[Expr]) -> list[Cause]:
    """The comparisons, roundings and tables of steps in these formulas."""
    found = []
    for node in walk(*formulas):
        if node.op in ("lt", "le", "eq"):
            found.append(Cause.at_zero(node.args[0] - node.args[1]))
        elif node.op in ("floor", "ceil", "trunc", "rem"):
            position = Expr("div", *node.args) if node.op == "rem" else node.args[0]
            found.append(Cause(position, position - Expr("floor", position + 0.5)))
        elif node.table and not node.table.slopes.any():
            sides = (
                looked_up(node.table, "corner", node.args[0] + side * _COINCIDENT * SPAN) for side in (-1, 1)
            )
            found.append(Cause(node.args[0], Expr("if", Expr("eq", *sides), number(math.inf), ZERO)))
    return found


def due_time(event: Event) -> Expr:
    """The input that holds when a delayed event is next to execute."""
    return symbol(f"due time of {event.id}")


class JumpWriter(Part):
    """Writes the two callbacks that the kernel calls before and after the events of an instant."""

    state_before, drift_before, drift_after = Memory(REALS), Memory(REALS), Memory(REALS)
    drift_later = Memory(REALS)
    """The drift a moment later still, which tells a jump from a drift that only sets in."""
    distances = Memory()
    has_stopped = Number(INT)
    """Whether the stepper has come to this instant. It has not at the start, or after a rescue."""
    has_one_shift = Number(INT)
    """Whether a cause is due, and all that are due have the same shift."""

    def __init__(self, code: SensitivityWriter) -> None:
        super().__init__(code.f)
        self._code, self._time_row = code, code.leaves.row(TIME)

    def before(self, causes: Sequence[Cause], *, has_thresholds: bool) -> Callback:
        f, code, z, time = self.f, self._code, Nordsieck(self.f), DdeKernel(self.f).time
        lead = where(time < DdeKernel(f).bound, _LEAD * has_thresholds * Stepper(f).span, 0)
        with z.variables() as (part, _):
            self.state_before[part] = z.state[part]
        with f.when(lead > 0):
            z.move_to(time - lead, with_sensitivities=False)
        DdeDrift(f).evaluate(time - lead)
        with z.variables() as (part, _):
            z.state[part], self.drift_before[part] = self.state_before[part], z.vector(SLOPE)[part]

        # The spare table has the derivatives in time, and so gives the speed of each cause.
        code.past.now, spare = time + Breakpoints(f).resolution / 4, code.table(code.past.blocks)
        spare[self._time_row] = 1
        with f.range(0, code.leaves.states) as row:
            spare[row] = self.drift_before.viewed_as(REAL)[row]
        for place, distance in code.values([one.distance for one in causes]):
            self.distances[place] = distance
        for _ in code.sensitivities([one.position for one in causes], with_spare=True):
            pass
        self._find_shift(len(causes))
        self._add_along_shift(self.drift_before, 1)
        self.has_stopped = 1
        return code.compiled()

    def _find_shift(self, count: int) -> None:
        """Puts the shift into each table's row for the time. It is zero unless all causes that are due agree."""
        f, code, span = self.f, self._code, Stepper(self.f).span
        is_found, differs = f.variable(f.constant(0, BOOL)), f.variable(f.constant(0, BOOL))
        with f.range(0, count) as cause:
            speed = code.results_of(code.past.blocks)[cause].lane(0)
            with f.when(abs(self.distances[cause]) < abs(speed) * (_COINCIDENT * span)):
                with f.range(0, code.past.blocks) as block:
                    kept, shift = code.table(block) + self._time_row, -code.results_of(block)[cause] / speed
                    is_other = abs(shift - kept[0]) > 1e-7 * abs(shift) + 1e-12 * span
                    differs.set(differs.get() | (is_found.get() & is_other.any()))
                    kept[0] = shift
                is_found.set(f.constant(1, BOOL))
        self.has_one_shift = (is_found.get() & ~differs.get()).to(INT)
        with f.when(differs.get()):
            self._clear_shift()

    def after(self, *, has_sharp_stage: bool, convolved_rows: Sequence[int]) -> Callback:
        """`convolved_rows` are the variables that a convolution with a spread dwell time reads."""
        f, code, kernel = self.f, self._code, DdeKernel(self.f)
        with f.when(self.has_stopped > 0):
            code.past.restart()
            self._evaluate_drift(kernel.time + Breakpoints(f).resolution, self.drift_later)
            self._evaluate_drift(kernel.time + Breakpoints(f).resolution / 4, self.drift_after)
            drift_jumps = self._has_drift_jumped()
            code.give_up_if((drift_jumps | (kernel.has_jumped > 0)) & self.has_one_shift.equals(0))
            # A convolution would meet a jump at a moving time as an impulse, which no stored polynomial holds.
            for row in convolved_rows:
                with f.range(0, code.past.blocks) as block:
                    has_jumped = ~code.inputs[row].equals(self.state_before.viewed_as(REAL)[row])
                    code.give_up_if(has_jumped & (~code.table(block)[self._time_row].equals(0)).any())
            self._add_along_shift(self.drift_after, -1)
            if has_sharp_stage:  # Such a stage hands a jump of its inflow on undiminished.
                kernel.has_jumped |= drift_jumps.to(INT)
            code.past.now = kernel.time
        if (clock := code.rows.get(symbol(LAST_JUMP))) is not None:
            with f.when(kernel.has_jumped > 0):
                code.inputs[clock] = kernel.time
                with f.range(0, code.past.blocks) as block:
                    code.past.sensitivities(block)[clock] = code.table(block)[self._time_row]
        self._clear_shift()
        self.has_stopped = 0
        return code.compiled()

    def _evaluate_drift(self, time: Value, into: Array) -> None:
        drift, z = DdeDrift(self.f), Nordsieck(self.f)
        drift.earliest = drift.latest = time
        drift.evaluate(time)
        with z.variables() as (part, _):
            into[part] = z.vector(SLOPE)[part]

    def _has_drift_jumped(self) -> Value:
        """Whether a drift has changed by more than the solver's error, and by enough to matter during the run."""
        f, z = self.f, Nordsieck(self.f)
        found = f.variable(f.constant(0, BOOL))
        with z.variables() as (part, _):
            before, after = self.drift_before[part], self.drift_after[part]
            size, jump = abs(z.state[part]) + z.vector(ATOL)[part] / z.rtol, abs(after - before)
            matters = (jump > at_least(1e3 * z.rtol, 1e-5) * (abs(after) + abs(before))) & (
                jump * Stepper(f).span > 1e-7 * size
            )
            is_sudden = jump > 100 * abs(self.drift_later[part] - after)
            found.set(found.get() | (matters & is_sudden).any())
        return found.get()

    def _add_along_shift(self, drift: Array, sign: int) -> None:
        code = self._code
        with self.f.range(0, code.past.blocks) as block, self.f.range(0, code.leaves.states) as row:
            shift = code.table(block)[self._time_row]
            code.past.sensitivities(block)[row] += where(
                shift.equals(0), 0, drift.viewed_as(REAL)[row] * shift * sign
            )

    def _clear_shift(self) -> None:
        with self.f.range(0, self._code.past.blocks) as block:
            self._code.table(block)[self._time_row] = 0


class SensitiveEventsWriter(EventsWriter):
    """Writes the callback for events, in which each assignment also sets the sensitivities of its target."""

    def __init__(self, code: SensitivityWriter, events: tuple[Event, ...], jumps: Jumps) -> None:
        super().__init__(code, events, jumps)
        self._writing = code

    @staticmethod
    def _scheduled(event: Event) -> list[Expr]:
        """The leaves whose rows keep the sensitivities of an event's values, from its triggering to its execution."""
        count = len(event.assignments) * event.values_from_trigger
        return [symbol(f"value {index} of {event.id}") for index in range(count)]

    def _new_value(self, target: str) -> int:
        return self._writing.leaves.row(symbol(f"new value of {target}"))

    def _note_change(self, number: Value, now: Instant) -> None:
        f, code, first_slot = self._f, self._writing, self._slot(number, self._f.constant(0, INT))
        is_triggered = (self._holds[number] > 0) & ~(self._held[number] > 0)
        # An event has rows for one pending execution only.
        code.give_up_if(is_triggered & (first_slot[0] < math.inf))
        super()._note_change(number, now)
        with f.when(is_triggered):
            for index in f.cases(number, len(self._events)):
                event = self._events[index]
                kept = dict(
                    zip(self._scheduled(event), (one.value for one in event.assignments), strict=False)
                )
                if event.delay:
                    kept[due_time(event)], code.inputs[code.rows[due_time(event)]] = (
                        TIME + event.delay,
                        first_slot[0],
                    )
                for block, results in code.sensitivities([*kept.values()]):
                    for place, leaf in enumerate(kept):
                        code.table(block)[code.leaves.row(leaf)] = results[place]

    def _execute(self, number: Value, lanes: Value, chosen: Value, now: Instant) -> None:
        f, code = self._f, self._writing
        for index in f.cases(number, len(self._events)):
            event, write, slot = self._events[index], code.writer(), self._slot(number, f.constant(0, INT))
            scales = [one.scale for one in event.assignments]
            formulas = self._scheduled(event) or [one.value for one in event.assignments]
            values = [
                slot[2 + place] if event.values_from_trigger else write(one)
                for place, one in enumerate(formulas)
            ]
            factors = [*map(write, scales)]
            for block, results in code.sensitivities([*formulas, *scales]):
                for place, one in enumerate(event.assignments):
                    moved = results[place] * factors[place] + results[len(scales) + place] * values[place]
                    code.table(block)[self._new_value(one.target)] = moved
        super()._execute(number, lanes, chosen, now)

    def _assign(self, target: str, value: Value, lanes: Value) -> None:
        code = self._writing
        with self._f.range(0, code.past.blocks) as block:
            code.table(block)[code.leaves.row(ASSIGNED)] = code.table(block)[self._new_value(target)]
        super()._assign(target, value, lanes)

    def _change(self, changes: StateUpdates) -> None:
        code = self._writing
        for block, results in code.sensitivities([formula for _, formula in changes]):
            for place, (name, _) in enumerate(changes):
                code.past.sensitivities(block)[code.rows[symbol(name)]] = results[place]
        super()._change(changes)
