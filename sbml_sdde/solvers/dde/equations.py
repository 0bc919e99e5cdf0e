"""The mean-field equations of a run, compiled."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ...errors import SimulationError
from ...network.conditions import widened
from ...network.expression import TIME, ZERO, Expr, symbol, walk
from ...network.forcing import Forcing, staircases
from ...network.laws import NEGLIGIBLE
from ...network.numeric import Floats
from ...network.parts import Channel
from ...network.system import SPAN, START
from ...network.zero import forgiving, kept_off_zero
from ..contract import Request
from .evaluator import Evaluator
from .memory import Memory
from .spread import RESOLUTION, Convolution, counter


class MeanField:
    """Its inputs are the state, then for each delayed channel a rate of completions.

    Those are the ones that no formula gives: its history's, and all of them if its delay is random. Last come
    the slack of each variable that must not stray below zero, and whether it is known to be positive.
    """

    def __init__(self, request: Request, rtol: float) -> None:
        self.request, system = request, request.system
        self.continuous = len(system.reacting) + len(system.rate_rules)
        """How many of the first state variables are integrated. Only events change the others."""
        delayed = [channel for channel in system.channels if channel.delay is not None]
        self._laws = {channel: request.law(channel) for channel in delayed}
        self._backlogs = [request.backlog(channel) for channel in delayed]
        self._convolutions = {
            channel: Convolution(law, request.span)
            for channel, law in self._laws.items()
            if law.reach - law.quantile(NEGLIGIBLE) > 10 * RESOLUTION * request.span
        }
        self.inputs = (*system.states, *(f"completions of {channel.reaction}" for channel in delayed))

        self._flows: list[tuple[str, Expr]] = []
        drifts = {name: system.with_prehistory(rule) for name, rule in system.rate_rules.items()}
        for channel in system.channels:
            for change, flow in ((channel.now, self._starting), (channel.later, self._completing)):
                if change:
                    self._flows.append((channel.reaction, rate := flow(channel)))
                for name, amount in change:
                    drifts[name] = drifts.get(name, ZERO) + system.with_prehistory(amount) * rate
        self._drifts = [drifts[name] for name in system.states[: self.continuous]]

        formulas = [*self._drifts, *map(system.with_prehistory, system.formulas())]

        slack, positive = (
            {name: symbol(f"{what} of {name}") for name in drifts} for what in ("slack", "sign")
        )
        self.forgiving, self.off_zero = forgiving(slack, 100 * rtol), kept_off_zero(drifts, slack, positive)
        self.triggers = [system.with_prehistory(widened(one.trigger, drifts, SPAN)) for one in system.events]
        used = set(
            walk(
                *map(
                    self.forgiving, [*formulas, *request.outputs.values(), *map(self.off_zero, self.triggers)]
                )
            )
        )
        guarded = [name for name in drifts if slack[name] in used]
        self.guarded = np.array([self.inputs.index(name) for name in guarded], int)
        self.slack = slice(len(self.inputs), len(self.inputs) + len(guarded))
        self.positive = slice(self.slack.stop, None)
        self.inputs += tuple(table[name].name for table in (slack, positive) for name in guarded)
        self.reads = [node for node in walk(*request.outputs.values()) if node.op == "past"]
        acting = [node for node in walk(*formulas) if node.op == "past"]
        self.remembered = list(dict.fromkeys(node.name for node in acting + self.reads))
        self.remembered += map(counter, self._convolutions)
        request.require_valid_lags(acting + self.reads)
        lags = {request.at_start(node.args[0]) for node in acting if not system.varies(node.args[0])}
        self.moving_lags = list(dict.fromkeys(node.args[0] for node in acting if system.varies(node.args[0])))
        self.lags = sorted(lags.union(*(one.edges for one in self._convolutions.values())) - {0})
        self.forcing = Forcing(system, formulas, request.start, request.end, self.inputs)
        stairs = (stair for node in walk(*self._drifts) for stair in staircases(node))
        self.thresholds = [stair for stair in dict.fromkeys(stairs) if system.reads_state(stair)]
        """Where one of these changes, the drift may jump."""
        self.drift = self.evaluator(self._drifts)

    def evaluator(self, formulas: Sequence[Expr]) -> Evaluator:
        return Evaluator(self.request, [*map(self.forgiving, formulas)], self.inputs, self.remembered)

    def new_memory(self) -> Memory:
        return Memory([self.inputs.index(name) for name in self.remembered])

    def initial_inputs(self) -> Floats:
        states = [self.request.at_start(symbol(name)) for name in self.request.system.states]
        return np.array(states + [0.0] * (len(self.inputs) - len(states)))

    def note_signs(self, inputs: Floats, state: Floats, assigned: Sequence[int] = ()) -> None:
        """What was above zero stays positive until it is clearly below, or an event has `assigned` it."""
        if self.guarded.size:
            positive, values = inputs[self.positive], state[self.guarded]
            positive[values < -inputs[self.slack]] = 0
            if assigned:
                positive[np.isin(self.guarded, assigned)] = 0
            positive[values > 0] = 1

    @cached_property
    def history_end(self) -> float:
        """The time from which nothing of the history is under way."""
        return max(self._history_ends, default=-np.inf)

    @cached_property
    def history_step(self) -> float:
        """The longest step that cannot miss a feature of the history."""
        return min(backlog.shortest_feature() for backlog in self._backlogs)

    @cached_property
    def _history_ends(self) -> list[float]:
        ends = (law.reach if one in self._convolutions else law.mean for one, law in self._laws.items())
        return [
            self.request.start + end if backlog.completed.any() else -np.inf
            for end, backlog in zip(ends, self._backlogs, strict=True)
        ]

    def set_completions(self, inputs: Floats, time: float, past: Memory) -> None:
        first, elapsed = len(self.request.system.states), time - self.request.start
        inputs[first : self.slack.start] = 0
        if time >= self.history_end and not self._convolutions:
            return
        for row, (channel, backlog, end) in enumerate(
            zip(self._laws, self._backlogs, self._history_ends, strict=True), first
        ):
            if time < end:
                inputs[row] = backlog.rate(np.array([elapsed]))[0]
            if convolution := self._convolutions.get(channel):
                name, names = counter(channel), self.remembered
                count = inputs[self.inputs.index(name)]
                inputs[row] += convolution.rate(past, names.index(name), len(names), time, count)

    def failure(self, time: float, inputs: Floats, past: Memory, reason: str) -> SimulationError:
        """Names the reaction or variable that is not finite, or else the one that changes fastest."""
        formulas = [flow for _, flow in self._flows] + self._drifts
        values = self.evaluator(formulas)(np.array([time]), inputs[None], past)[0]
        flows, drifts = values[: len(self._flows)], values[len(self._flows) :]
        system = self.request.system
        if not np.isfinite(flows).all():
            culprit = (
                f"the rate of reaction '{self._flows[np.isfinite(flows).argmin()][0]}' is infinite or NaN"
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
        return self.request.system.with_prehistory(channel.rate)

    def _completing(self, channel: Channel) -> Expr:
        system, given = self.request.system, symbol(f"completions of {channel.reaction}")
        if convolution := self._convolutions.get(channel):
            at_once = system.constant(f"prompt share of {channel.reaction}", convolution.at_once)
            return given + at_once * self._starting(channel)
        delay = system.constant(f"delay of {channel.reaction}", self._laws[channel].mean)
        replayed = system.with_prehistory(system.earlier(channel.rate, delay))
        return Expr("if", Expr("lt", TIME - delay, START), given, replayed)
