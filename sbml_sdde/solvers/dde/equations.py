"""The mean-field equations as formulas, for any values."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property

from ...codegen.sparse import Elimination
from ...dynamics.past import reads_of, with_past
from ...network.calculus import Gradient, gradients
from ...network.conditions import EventRewriting
from ...network.draws import at_their_means
from ...network.dwelling import Transfer
from ...network.expression import ONE, TIME, ZERO, Expr, number, symbol, walk
from ...network.forcing import discontinuity_indicators
from ...network.parts import Channel
from ...network.starting import START
from ...network.system import System
from ...network.zero import guarding_domains, kept_off_zero
from .block import PER_VECTOR
from .callbacks import (
    ASSIGNED,
    DRIFT_SLOT,
    JACOBIAN_SLOT,
    LEVELS_SLOT,
    READS_SLOT,
    Callback,
    InputRows,
    Jumps,
    Slot,
    of_events,
    of_formulas,
    sign_of,
)
from .dwelling import Stages
from .names import (
    RELATIVE_SLACK,
    STEP_LENGTH,
    counter,
    from_convolution,
    from_history,
    lag_of,
    prompt_share,
    slack_of,
)


class MeanField:
    """The drifts, events and levels of a system's mean field, and the rows of inputs that their callbacks read.

    The state is the system's, then a count of the firings of each channel that is `convolved` with its delay. Every
    stage of a dwelling species is convolved, even if its dwell time is `sharp`. The stages' hazards and doses come
    last.
    """

    def __init__(
        self,
        system: System,
        convolved: tuple[Channel, ...],
        sharp: tuple[Channel, ...],
        reported: tuple[Expr, ...],
        stored: Sequence[str] = (),
        more_inputs: Sequence[Expr] = (),
    ) -> None:
        """`reported` are the reads of the past that outputs need.

        A subclass may add variables without a drift whose past is `stored`, and rows of inputs.
        """
        self._system, self.convolved, self.reported = system, convolved, reported
        self.varies = system.varies
        self.delayed = [channel for channel in system.channels if channel.delay is not None]
        self.sharp, self.stages = sharp, Stages(system, sharp)
        self.states = (*system.states, *map(counter, convolved), *self.stages.states, *stored)
        self.rates: list[tuple[str, Expr]] = []
        """The rates of all starts and completions, each with its reaction, to name the one that is not finite."""
        drifts = {name: self._with_past(rule) for name, rule in system.rate_rules.items()}
        for channel in system.channels:
            for change, rate_of in ((channel.now, self._starting), (channel.later, self._completing)):
                if change:
                    self.rates.append((channel.reaction, rate := rate_of(channel)))
                for name, amount in change:
                    drifts[name] = drifts.get(name, ZERO) + self._with_past(amount) * rate
        drifts |= {counter(channel): self._starting(channel) for channel in convolved}
        drifts |= self.stages.drifts(self._transferring)
        self.jumps = Jumps(self.stages.after_assignments(), self.stages.completions())
        self.integrated = set(drifts)
        """The variables that have a drift. Only events change the others."""
        formulas = [*drifts.values(), *map(self._with_past, system.formulas())]
        self.forced = tuple(
            with_past(system, one, stores_start=not (system.events or system.assigned))
            for one in system.formulas()
        )
        """The formulas whose switches in time are breakpoints known before the run.

        Switches in completions, and the end of a constant past, are left to arise as propagated discontinuities.
        """
        self.reads = reads_of([*system.formulas(), *reported])
        acting = reads_of(formulas)
        self.lags = [*dict.fromkeys(read.args[0] for read in acting if not system.varies(read.args[0]))]
        self.lags += [lag_of(channel) for channel in self.delayed if channel not in convolved]
        self.moving_lags = [*dict.fromkeys(read.args[0] for read in acting if system.varies(read.args[0]))]

        slack = {name: slack_of(name) for name in drifts}
        self.guard_domains = guarding_domains(slack, RELATIVE_SLACK)
        self.drifts = [self.guard_domains(drifts.get(name, ZERO)) for name in self.states]
        off_zero = kept_off_zero(drifts, slack, {name: sign_of(name) for name in drifts})
        rewritten = EventRewriting(drifts, off_zero, finish=self.guard_domains, prepare=self._with_past)
        self.events = tuple(rewritten(event).mapped(at_their_means) for event in system.events)
        self.thresholds = _indicators(list(drifts.values()), system.reads_state)
        """Piecewise constant formulas of the state. Where one of them changes, the drift may jump."""
        # A window such as 1 < x && x < 2 can open and close within a step, but each half stays changed.
        halves = map(off_zero, _indicators([*map(rewritten.unguarded, system.events)], system.varies))
        watched = [TIME - lag for lag in self.moving_lags] + [Expr("not", one.trigger) for one in self.events]
        watched += [is_due for is_due, _ in self.jumps.completions]
        self.switching = [*drifts.values(), *(self._with_past(one.trigger) for one in system.events)]
        """The formulas whose jumps make the solution or its drift jump, without any guards."""
        self.triggers = len(watched) - len(self.moving_lags)
        self._watched = [*map(self.guard_domains, [*watched, *self.thresholds, *halves])]
        self._outputs = [self.guard_domains(self._with_past(read)) for read in reported]

        jumped = [formula for _, changes in self.jumps.completions for _, formula in changes]
        evaluated = dict.fromkeys(
            walk(*map(self.guard_domains, formulas), *self._watched, *self._outputs, *jumped)
        )
        self.guarded = [name for name in drifts if slack[name] in evaluated]
        """The variables whose errors must not carry them below zero."""
        self.fixed_reads = [read for read in reads_of(self.drifts) if not system.varies(read.args[0])]
        """The drift's reads of the past at constant lags, which the kernel looks up before it calls the drift."""
        padding = [
            symbol(f"padding {row}")
            for row in range(-len(self.states) % PER_VECTOR if self.states else PER_VECTOR)
        ]
        inputs = [
            *map(symbol, self.states),
            *padding,
            STEP_LENGTH,
            *map(slack_of, self.guarded),
            *map(sign_of, self.guarded),
        ]
        inputs += [
            *map(from_history, self.delayed),
            *map(from_convolution, convolved),
            ASSIGNED,
            *more_inputs,
        ]
        remembered = dict.fromkeys(node.name for node in evaluated if node.op == "past")
        remembered |= dict.fromkeys([*map(counter, convolved), *self.stages.hazards.values(), *stored])
        self.input_rows = InputRows(tuple(inputs), tuple(remembered))
        self.remembered = self.input_rows.remembered
        self.all_reads = [node for node in evaluated if node.op == "past"]
        self.rows = {leaf: row for row, leaf in enumerate([*inputs, *self.fixed_reads])}
        self.rows_of_drift = self.input_rows._replace(inputs=tuple(self.rows))
        """The rows for callbacks that run where the drift does, and so find the `fixed_reads` in the inputs."""

    @cached_property
    def callbacks(self) -> list[Callback]:
        """The callbacks that every run needs, with the drift first."""
        return self._plain_callbacks() + (
            [of_events(self.events, self.jumps, self.input_rows)] if self.events else []
        )

    def _plain_callbacks(self) -> list[Callback]:
        """The `callbacks` that only evaluate formulas."""
        wanted = [(LEVELS_SLOT, self._watched), (READS_SLOT, self._outputs)]
        found = [of_formulas(slot, tuple(formulas), self.input_rows) for slot, formulas in wanted if formulas]
        return [self.evaluating(self.drifts), *found]

    def evaluating(self, formulas: Sequence[Expr], slot: Slot = DRIFT_SLOT) -> Callback:
        """A callback for formulas that run where the drift does."""
        return of_formulas(slot, tuple(formulas), self.rows_of_drift)

    @cached_property
    def jacobian(self) -> tuple[Callback, Elimination, list[tuple[int, int]]]:
        """The Jacobian's callback, the plan for factorising it, and the (row, column) of each of its entries.

        Only a run that turns stiff asks for it, so other runs are spared the derivation.
        """

        def of_leaf(leaf: Expr) -> Gradient:
            row = self.rows.get(symbol(leaf.name), len(self.states))
            if row >= len(self.states) or self.drifts[row] is ZERO:
                return {}
            # A lag shorter than the step reads some of the present.
            return {row: Expr("max", ONE - leaf.args[0] / STEP_LENGTH, ZERO) if leaf.args else ONE}

        gradient = gradients(of_leaf)
        entries = {
            (row, column): slope
            for row, drift in enumerate(self.drifts)
            for column, slope in gradient(drift).items()
        }
        callback = self.evaluating(list(entries.values()), JACOBIAN_SLOT)
        return callback, Elimination.of(len(self.states), entries), list(entries)

    def _with_past(self, formula: Expr) -> Expr:
        return with_past(self._system, formula)

    def _starting(self, channel: Channel) -> Expr:
        return self._with_past(channel.rate)

    def _completing(self, channel: Channel) -> Expr:
        earlier = from_history(channel) * self.stages.surviving(channel)
        if channel in self.convolved and channel not in self.sharp:
            return earlier + from_convolution(channel) + prompt_share(channel) * self._starting(channel)
        replayed = from_convolution(channel) if channel.dwell else self._with_past(self._started(channel))
        return Expr("if", Expr("lt", TIME - lag_of(channel), START), earlier, replayed)

    def _started(self, channel: Channel) -> Expr:
        """The rate at which a channel with a fixed delay was firing that long ago."""
        present = next(one for one in self.delayed if one.reaction == channel.reaction and not one.is_retired)
        rate, then = self._system.earlier(present.rate, lag_of(channel)), TIME - lag_of(channel)
        if channel.since > -math.inf:
            rate = Expr("if", Expr("lt", then, number(channel.since)), ZERO, rate)
        return Expr("if", Expr("lt", then, number(channel.until)), rate, ZERO) if channel.is_retired else rate

    def _transferring(self, transfer: Transfer) -> Expr:
        return (self._completing if transfer.completion else self._starting)(
            self._system.channels[transfer.channel]
        )


def _indicators(formulas: list[Expr], matters: Callable[[Expr], bool]) -> list[Expr]:
    """The discontinuity indicators of all parts of `formulas`, as far as `matters` accepts them."""
    return [
        *filter(
            matters, dict.fromkeys(one for node in walk(*formulas) for one in discontinuity_indicators(node))
        )
    ]
