"""The mean-field equations of a run, compiled."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ...dynamics.past import reads_of, require_valid_lags, with_past
from ...dynamics.problem import Problem
from ...errors import SimulationError
from ...network.conditions import widened
from ...network.delays import NEGLIGIBLE
from ...network.expression import TIME, ZERO, Expr, symbol, walk
from ...network.forcing import Forcing, staircases
from ...network.numeric import Floats
from ...network.parts import Channel
from ...network.starting import SPAN, START
from ...network.zero import forgiving, kept_off_zero
from .convolution import RESOLUTION, Convolution, counter
from .dense_output import DenseOutput
from .evaluator import Evaluator


def sign_of(name: str) -> Expr:
    return symbol(f"sign of {name}")


def _delay(channel: Channel) -> Expr:
    return symbol(f"delay of {channel.reaction}")


def _prompt_share(channel: Channel) -> Expr:
    return symbol(f"prompt share of {channel.reaction}")


class MeanField:
    """Its inputs are the state, then for each delayed channel a rate of completions.

    Those are the ones that no formula gives: its history's, and all of them if its delay is random. Last come
    the slack of each variable that must not stray below zero, and whether it is known to be positive.
    """

    def __init__(self, problem: Problem, rtol: float) -> None:
        self.problem, system = problem, problem.system
        self.continuous = len(system.reacting) + len(system.rate_rules)
        """How many of the first state variables are integrated. Only events change the others."""
        delayed = [channel for channel in system.channels if channel.delay is not None]
        self._delays = {channel: problem.delay(channel) for channel in delayed}
        self._pending = [problem.pending(channel) for channel in delayed]
        self._convolutions = {
            channel: Convolution(delay, problem.span)
            for channel, delay in self._delays.items()
            if delay.reach - delay.quantile(NEGLIGIBLE) > 10 * RESOLUTION * problem.span
        }
        self.at_start = problem.at_start.including(
            {_delay(channel): delay.mean for channel, delay in self._delays.items()}
            | {_prompt_share(channel): one.at_once for channel, one in self._convolutions.items()}
        )
        self.inputs = (*system.states, *(f"completions of {channel.reaction}" for channel in delayed))

        self._rates: list[tuple[str, Expr]] = []
        drifts = {name: self.with_past(rule) for name, rule in system.rate_rules.items()}
        for channel in system.channels:
            for change, rate_of in ((channel.now, self._starting), (channel.later, self._completing)):
                if change:
                    self._rates.append((channel.reaction, rate := rate_of(channel)))
                for name, amount in change:
                    drifts[name] = drifts.get(name, ZERO) + self.with_past(amount) * rate
        self._drifts = [drifts[name] for name in system.states[: self.continuous]]

        formulas = [*self._drifts, *map(self.with_past, system.formulas())]

        slack = {name: symbol(f"slack of {name}") for name in drifts}
        positive = {name: sign_of(name) for name in drifts}
        self.forgiving, self.off_zero = forgiving(slack, 100 * rtol), kept_off_zero(drifts, slack, positive)
        self.triggers = [self.with_past(widened(one.trigger, drifts, SPAN)) for one in system.events]
        evaluated = [*formulas, *problem.outputs.values(), *map(self.off_zero, self.triggers)]
        used = set(walk(*map(self.forgiving, evaluated)))
        guarded = [name for name in drifts if slack[name] in used]
        self.guarded = np.array([self.inputs.index(name) for name in guarded], int)
        self.slack = slice(len(self.inputs), len(self.inputs) + len(guarded))
        self.positive = slice(self.slack.stop, None)
        self.inputs += tuple(table[name].name for table in (slack, positive) for name in guarded)
        self.reads = reads_of(problem.outputs.values())
        acting = reads_of(formulas)
        self.remembered = list(dict.fromkeys(node.name for node in acting + self.reads))
        self.remembered += map(counter, self._convolutions)
        require_valid_lags(problem, reads_of(system.formulas()) + self.reads)
        lags = {self.at_start(node.args[0]) for node in acting if not system.varies(node.args[0])}
        self.moving_lags = list(dict.fromkeys(node.args[0] for node in acting if system.varies(node.args[0])))
        self.lags = sorted(lags.union(*(one.edges for one in self._convolutions.values())) - {0})
        self.forcing = Forcing(system, formulas, self.at_start, problem.start, problem.end, self.inputs)
        stairs = (stair for node in walk(*self._drifts) for stair in staircases(node))
        self.thresholds = [stair for stair in dict.fromkeys(stairs) if system.reads_state(stair)]
        """Where one of these changes, the drift may jump."""
        self.drift = self.evaluator(self._drifts)

    def with_past(self, formula: Expr) -> Expr:
        return with_past(self.problem.system, formula)

    def evaluator(self, formulas: Sequence[Expr]) -> Evaluator:
        return Evaluator(self.at_start, [*map(self.forgiving, formulas)], self.inputs, self.remembered)

    def new_dense_output(self) -> DenseOutput:
        return DenseOutput([self.inputs.index(name) for name in self.remembered])

    def initial_inputs(self) -> Floats:
        state = self.problem.initial_state
        return np.append(state, np.zeros(len(self.inputs) - len(state)))

    def note_signs(self, inputs: Floats, state: Floats) -> None:
        """What was above zero stays positive until it is clearly below, or an event sets it."""
        if self.guarded.size:
            positive, values = inputs[self.positive], state[self.guarded]
            positive[values < -inputs[self.slack]] = 0
            positive[values > 0] = 1

    @cached_property
    def history_end(self) -> float:
        """The time from which nothing of the history is under way."""
        return max(self._history_ends, default=-np.inf)

    @cached_property
    def history_step(self) -> float:
        """The longest step that cannot miss a feature of the history."""
        return min(pending.shortest_feature() for pending in self._pending)

    @cached_property
    def _history_ends(self) -> list[float]:
        ends = (
            delay.reach if one in self._convolutions else delay.mean for one, delay in self._delays.items()
        )
        return [
            self.problem.start + end if pending.completed.any() else -np.inf
            for end, pending in zip(ends, self._pending, strict=True)
        ]

    def set_completions(self, inputs: Floats, time: float, past: DenseOutput) -> None:
        first, elapsed = len(self.problem.system.states), time - self.problem.start
        inputs[first : self.slack.start] = 0
        if time >= self.history_end and not self._convolutions:
            return
        for row, (channel, pending, end) in enumerate(
            zip(self._delays, self._pending, self._history_ends, strict=True), first
        ):
            if time < end:
                inputs[row] = pending.rate(np.array([elapsed]))[0]
            if convolution := self._convolutions.get(channel):
                name, names = counter(channel), self.remembered
                count = inputs[self.inputs.index(name)]
                inputs[row] += convolution.rate(past, names.index(name), len(names), time, count)

    def failure(self, time: float, inputs: Floats, past: DenseOutput, reason: str) -> SimulationError:
        """Names the reaction or variable that is not finite, or else the one that changes fastest."""
        formulas = [rate for _, rate in self._rates] + self._drifts
        values = self.evaluator(formulas)(np.array([time]), inputs[None], past)[0]
        rates, drifts = values[: len(self._rates)], values[len(self._rates) :]
        system = self.problem.system
        if not np.isfinite(rates).all():
            culprit = (
                f"the rate of reaction '{self._rates[np.isfinite(rates).argmin()][0]}' is infinite or NaN"
            )
        else:
            with np.errstate(all="ignore"):
                speeds = np.abs(drifts) / (np.abs(inputs[: len(drifts)]) + 1e-300)
            row = int(np.where(np.isfinite(drifts + inputs[: len(drifts)]), speeds, np.inf).argmax())
            what = system.describe_with_reactions(system.states[row])
            culprit = f"{what}, is {inputs[row]:.3g} and changes at a rate of {drifts[row]:.3g}"
        return SimulationError(
            f"At time {time:.6g} {culprit}: {reason}. Look for growth without bound, a division by zero, a root "
            "or logarithm of a negative number, a negative lag, or a piecewise rate that switches back and "
            "forth. If the model is sound, try another `rtol` or `atol`."
        )

    def _starting(self, channel: Channel) -> Expr:
        return self.with_past(channel.rate)

    def _completing(self, channel: Channel) -> Expr:
        system, given = self.problem.system, symbol(f"completions of {channel.reaction}")
        if channel in self._convolutions:
            return given + _prompt_share(channel) * self._starting(channel)
        delay = _delay(channel)
        replayed = self.with_past(system.earlier(channel.rate, delay))
        return Expr("if", Expr("lt", TIME - delay, START), given, replayed)
