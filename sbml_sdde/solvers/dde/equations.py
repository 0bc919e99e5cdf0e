"""The mean-field equations as formulas, for any values."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

from ...codegen.sparse import Elimination
from ...codegen.values import LANES
from ...dynamics.past import reads_of, with_past
from ...network.calculus import Gradient, gradients
from ...network.conditions import widened
from ...network.expression import ONE, TIME, ZERO, Expr, symbol, walk
from ...network.forcing import staircases
from ...network.parts import Channel
from ...network.starting import SPAN, START
from ...network.system import System
from ...network.zero import forgiving, kept_off_zero
from .callbacks import DRIFT, JACOBIAN, LEVELS, READS, Callback, Rows, Slot, of_events, of_formulas, sign_of

RELATIVE_SLACK, STEP = symbol("relative slack"), symbol("length of the step")


def slack_of(name: str) -> Expr:
    return symbol(f"slack of {name}")


def lag_of(channel: Channel) -> Expr:
    return symbol(f"delay of {channel.reaction}")


def prompt_share(channel: Channel) -> Expr:
    return symbol(f"prompt share of {channel.reaction}")


def from_history(channel: Channel) -> Expr:
    return symbol(f"completions of {channel.reaction} from before the start")


def from_convolution(channel: Channel) -> Expr:
    return symbol(f"completions of {channel.reaction}")


def counter(channel: Channel) -> str:
    return f"firings of {channel.reaction}"


class MeanField:
    """Its state is the system's, then a count of the firings of each channel that is `convolved` with its delay."""

    def __init__(self, system: System, convolved: tuple[Channel, ...], reported: tuple[Expr, ...]) -> None:
        """`reported` are the reads of the past that outputs need."""
        self._system, self.convolved, self.reported = system, convolved, reported
        self.varies = system.varies
        self.delayed = [channel for channel in system.channels if channel.delay is not None]
        self.states = (*system.states, *map(counter, convolved))
        self.rates: list[tuple[str, Expr]] = []
        """Of starts and completions, each with its reaction."""
        drifts = {name: self._with_past(rule) for name, rule in system.rate_rules.items()}
        for channel in system.channels:
            for change, rate_of in ((channel.now, self._starting), (channel.later, self._completing)):
                if change:
                    self.rates.append((channel.reaction, rate := rate_of(channel)))
                for name, amount in change:
                    drifts[name] = drifts.get(name, ZERO) + self._with_past(amount) * rate
        drifts |= {counter(channel): self._starting(channel) for channel in convolved}
        self.integrated = set(drifts)
        """Only events change the other variables."""
        formulas = [*drifts.values(), *map(self._with_past, system.formulas())]
        self.forced = tuple(
            with_past(system, one, stores_start=not system.events) for one in system.formulas()
        )
        """Their switches in time are breakpoints. Those of completions, and the end of a constant past, are echoes."""
        self.reads = reads_of([*system.formulas(), *reported])
        acting = reads_of(formulas)
        self.lags = [*dict.fromkeys(read.args[0] for read in acting if not system.varies(read.args[0]))]
        self.lags += [lag_of(channel) for channel in self.delayed if channel not in convolved]
        self.moving_lags = [*dict.fromkeys(read.args[0] for read in acting if system.varies(read.args[0]))]

        slack = {name: slack_of(name) for name in drifts}
        self.forgiving = forgiving(slack, RELATIVE_SLACK)
        self.drifts = [self.forgiving(drifts.get(name, ZERO)) for name in self.states]
        off_zero = kept_off_zero(drifts, slack, {name: sign_of(name) for name in drifts})
        triggers = [self._with_past(widened(one.trigger, drifts, SPAN)) for one in system.events]
        self._events = tuple(
            replace(event.mapped(self._with_past), trigger=off_zero(trigger)).mapped(self.forgiving)
            for event, trigger in zip(system.events, triggers, strict=True)
        )
        self.thresholds = _stairs(list(drifts.values()), system.reads_state)
        """Where one of these changes, the drift may jump."""
        # A window such as 1 < x && x < 2 can open and close within a step, but each half stays changed.
        halves = map(off_zero, _stairs(triggers, system.varies))
        watched = [TIME - lag for lag in self.moving_lags] + [
            Expr("not", one.trigger) for one in self._events
        ]
        self._watched = [*map(self.forgiving, [*watched, *self.thresholds, *halves])]
        self._outputs = [self.forgiving(self._with_past(read)) for read in reported]

        evaluated = dict.fromkeys(walk(*map(self.forgiving, formulas), *self._watched, *self._outputs))
        self.guarded = [name for name in drifts if slack[name] in evaluated]
        """The variables whose errors must not carry them below zero."""
        self.fixed_reads = [read for read in reads_of(self.drifts) if not system.varies(read.args[0])]
        """They are looked up before the drift is evaluated."""
        padding = [
            symbol(f"padding {row}") for row in range(-len(self.states) % LANES if self.states else LANES)
        ]
        inputs = [
            *map(symbol, self.states),
            *padding,
            STEP,
            *map(slack_of, self.guarded),
            *map(sign_of, self.guarded),
        ]
        inputs += [*map(from_history, self.delayed), *map(from_convolution, convolved)]
        remembered = dict.fromkeys(node.name for node in evaluated if node.op == "past")
        self._rows = Rows(tuple(inputs), (*remembered, *map(counter, convolved)))
        self.remembered = self._rows.remembered
        self.all_reads = [node for node in evaluated if node.op == "past"]
        self.rows = {leaf: row for row, leaf in enumerate([*inputs, *self.fixed_reads])}

    @cached_property
    def callbacks(self) -> list[Callback]:
        wanted = [(LEVELS, self._watched), (READS, self._outputs)]
        found = [of_formulas(slot, tuple(formulas), self._rows) for slot, formulas in wanted if formulas]
        found += [of_events(self._events, self._rows)] if self._events else []
        return [self.evaluating(self.drifts), *found]

    def evaluating(self, formulas: Sequence[Expr], slot: Slot = DRIFT) -> Callback:
        """For formulas that are evaluated where the drift is."""
        return of_formulas(slot, tuple(formulas), self._rows._replace(inputs=tuple(self.rows)))

    @cached_property
    def jacobian(self) -> tuple[Callback, Elimination, list[tuple[int, int]]]:
        """It is only derived once a run turns stiff. The pairs are the rows and columns of its entries."""

        def of_leaf(leaf: Expr) -> Gradient:
            row = self.rows.get(symbol(leaf.name), len(self.states))
            if row >= len(self.states) or self.drifts[row] is ZERO:
                return {}
            # A lag shorter than the step reads some of the present.
            return {row: Expr("max", ONE - leaf.args[0] / STEP, ZERO) if leaf.args else ONE}

        gradient = gradients(of_leaf)
        entries = {
            (row, column): slope
            for row, drift in enumerate(self.drifts)
            for column, slope in gradient(drift).items()
        }
        callback = self.evaluating(list(entries.values()), JACOBIAN)
        return callback, Elimination.of(len(self.states), entries), list(entries)

    def _with_past(self, formula: Expr) -> Expr:
        return with_past(self._system, formula)

    def _starting(self, channel: Channel) -> Expr:
        return self._with_past(channel.rate)

    def _completing(self, channel: Channel) -> Expr:
        if channel in self.convolved:
            return (
                from_history(channel)
                + from_convolution(channel)
                + prompt_share(channel) * self._starting(channel)
            )
        replayed = self._with_past(self._system.earlier(channel.rate, lag_of(channel)))
        return Expr("if", Expr("lt", TIME - lag_of(channel), START), from_history(channel), replayed)


def _stairs(formulas: list[Expr], matters: Callable[[Expr], bool]) -> list[Expr]:
    return [*filter(matters, dict.fromkeys(stair for node in walk(*formulas) for stair in staircases(node)))]
