"""The mean-field equations with the callbacks for their sensitivities, for any values and any unknowns."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

from ....codegen.values import REAL, REALS
from ....dynamics.past import reads_of, with_past
from ....network.expression import TIME, ZERO, Expr, past, symbol, total, walk
from ....network.parts import Channel, RandomDelay
from ....network.starting import SIZE, SPAN, START
from ....network.system import System
from ..block import Memory
from ..callbacks import (
    AFTER_JUMP_SLOT,
    ASSIGNED,
    BEFORE_JUMP_SLOT,
    EVENTS_SLOT,
    SENSITIVITY_DRIFT_SLOT,
    SENSITIVITY_OUTPUTS_SLOT,
    Callback,
    Slot,
)
from ..equations import MeanField
from ..kernel import DdeKernel
from ..names import RELATIVE_SLACK, counter, from_convolution, from_history, lag_of
from ..nordsieck import ATOL, PEAK, SLOPE, Nordsieck
from .chain_rule import Leaves, SensitivityWriter
from .jumps import LAST_JUMP, Cause, JumpWriter, SensitiveEventsWriter, causes_in, due_time

RECORDED = Memory(REALS, "recorded sensitivities")
"""The sensitivities of the outputs, by time, output and block."""
_LOOSER = 10
"""How many times looser the relative tolerance is for sensitivities. Sharing the steps makes up for that."""
_OF_PEAK = 0.01
"""A sensitivity below this share of its variable's peak is held to an absolute tolerance."""


class VariedParameter(NamedTuple):
    """A parameter of a spread delay. Its effect is the difference between two tables, for a value a little above its
    own and one a little below.
    """

    channel: Channel
    name: str
    formula: Expr

    @property
    def in_steps(self) -> Expr:
        """The leaf for the parameter, in units of the difference between those two values."""
        return symbol(f"{self.name} of {self.channel.label} in steps")

    def sides(self, leaf: Expr) -> list[Expr]:
        """The two inputs that have what `leaf` would be at those values."""
        return [symbol(f"{leaf.name} with {self.name} {side}") for side in ("raised", "lowered")]


def history_rate(channel: Channel) -> Expr:
    """The leaf for the constant rate at which a channel fired before the start."""
    return symbol(f"rate of {channel.label} before the start")


def unit_history(channel: Channel) -> Expr:
    """The input with the completions from before the start, if that rate were 1."""
    return symbol(f"survival of {channel.label}")


class SensitiveMeanField(MeanField):
    def __init__(
        self,
        system: System,
        convolved: tuple[Channel, ...],
        sharp: tuple[Channel, ...],
        outputs: tuple[Expr, ...],
    ) -> None:
        self.spread = [one for one in convolved if one not in sharp]
        self.varied = [
            VariedParameter(channel, name, formula)
            for channel in self.spread
            for name, formula in (channel.delay.parameters if isinstance(channel.delay, RandomDelay) else ())
            if formula.op != "number"
        ]
        self.due_times = [due_time(event) for event in system.events if event.delay]
        inputs = [*self.due_times, *map(unit_history, self.spread)]
        inputs += [
            side
            for one in self.varied
            for leaf in (from_convolution, from_history)
            for side in one.sides(leaf(one.channel))
        ]
        has_past = any(one.delay for one in system.channels) or reads_of([*system.formulas(), *outputs])
        clock = (LAST_JUMP,) if sharp or (has_past and system.events) else ()
        super().__init__(system, convolved, sharp, tuple(reads_of(outputs)), stored=clock, more_inputs=inputs)
        self.outputs = [with_past(system, one) for one in outputs]
        self._meanings = dict(self._meanings_of_inputs())
        self.leaves = Leaves(self.states, self._meanings.get)
        self.leaves.convolutions = {_of_past(one): convolved.index(one) for one in self.spread}
        self.causes = [one for one in dict.fromkeys(self._causes()) if self._moves(one.position)]
        self._writers: list[SensitivityWriter] = []

    @property
    def most_results(self) -> int:
        return max(one.most_results for one in self._writers)

    def _meanings_of_inputs(self) -> Iterator[tuple[Expr, Expr]]:
        """For the symbols that are no constants of the model, formulas with the same sensitivities."""
        for leaf in (*self.rows, RELATIVE_SLACK, SIZE, SPAN, START):
            if leaf.op == "symbol" and leaf not in (ASSIGNED, *self.due_times):
                yield leaf, ZERO
        for channel in self.delayed:
            yield from_history(channel), history_rate(channel)
        for channel in self.sharp:
            entering = past(f"{counter(channel)}'", lag_of(channel))
            yield from_convolution(channel), entering * self.stages.surviving(channel, lag_of(channel))
        for channel in self.spread:
            for leaf, known in (
                (from_convolution(channel), _of_past(channel)),
                (from_history(channel), unit_history(channel) * history_rate(channel)),
            ):
                own = (one for one in self.varied if one.channel == channel)
                yield leaf, known + total(Expr("sub", *one.sides(leaf)) * one.in_steps for one in own)

    def _causes(self) -> list[Cause]:
        found = causes_in(self.switching)
        found += [Cause.at_zero(TIME - due) for due in self.due_times]
        if LAST_JUMP in self.states:
            lags = [*(read.args[0] for read in reads_of(self.switching)), *map(lag_of, self.sharp)]
            found += [Cause.at_zero(TIME - lag - past(LAST_JUMP, lag)) for lag in lags]
        return found

    def _moves(self, formula: Expr) -> bool:
        return any(node is TIME or node.op == "past" or node in self.rows for node in walk(formula))

    @cached_property
    def callbacks(self) -> list[Callback]:
        found = [*self._plain_callbacks(), self._of_drift(), self._of_outputs()]
        if self.events:
            found.append(SensitiveEventsWriter(self._writer(EVENTS_SLOT), self.events, self.jumps).compiled())
        if self.causes or self.events:
            spread = [one for one in self.spread if one.dwell]
            names = [
                *map(counter, spread),
                *filter(None, (self.stages.hazards.get(one.dwell or "") for one in spread)),
            ]
            found += [
                JumpWriter(self._writer(BEFORE_JUMP_SLOT)).before(
                    self.causes, has_thresholds=bool(self.thresholds or self.moving_lags)
                ),
                JumpWriter(self._writer(AFTER_JUMP_SLOT)).after(
                    has_sharp_stage=bool(self.sharp), convolved_rows=[*map(self.states.index, names)]
                ),
            ]
        return found

    def _writer(self, slot: Slot) -> SensitivityWriter:
        rows = self.rows_of_drift if slot is SENSITIVITY_DRIFT_SLOT else self.input_rows
        self._writers.append(SensitivityWriter(slot, rows, self.leaves))
        return self._writers[-1]

    def _of_drift(self) -> Callback:
        """The callback for the drift of the sensitivities. It also keeps their absolute tolerances up to date."""
        code = self._writer(SENSITIVITY_DRIFT_SLOT)
        z, count = Nordsieck(code.f), len(self.states)
        peaks, tolerances = z.vector(PEAK).viewed_as(REAL), z.vector(ATOL).viewed_as(REAL)
        for block, results in code.sensitivities(self.drifts):
            with code.f.range(0, count) as row:
                part, floor = z.first_part + block * count + row, _OF_PEAK * peaks[row]
                z.vector(SLOPE)[part] = results[row]
                z.vector(ATOL)[part] = (abs(z.state[part]) + floor) * (_LOOSER * z.rtol) + 100 * tolerances[
                    row
                ]
        return code.compiled()

    def _of_outputs(self) -> Callback:
        code = self._writer(SENSITIVITY_OUTPUTS_SLOT)
        first = DdeKernel(code.f).recorded * len(self.outputs)
        for block, results in code.sensitivities(self.outputs):
            with code.f.range(0, len(self.outputs)) as output:
                RECORDED.of(code.f)[(first + output) * code.past.blocks + block] = results[output]
        return code.compiled()


def _of_past(channel: Channel) -> Expr:
    """The leaf for a convolution as far as it moves with the firings, and not with the delay."""
    return symbol(f"completions of {channel.label} at a fixed delay")
