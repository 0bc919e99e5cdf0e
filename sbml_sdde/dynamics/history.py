"""What delayed reactions were doing before the start."""

import math
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import cast

import numpy as np

from ..network.delays import DelayDistribution, Fixed, delay_of
from ..network.expression import TIME, ZERO, Expr, symbol, walk
from ..network.numeric import Floats, evaluating
from ..network.parts import Channel, concentration
from ..network.system import System
from ..sbml.annotation import HISTORIES
from ..sbml.mathml import MathReader
from ..support.errors import ModelError, require_choice, require_number, suggest, warn
from ..support.histories import recorded_past
from .pending import NOTHING, PendingCompletions, steady, varying

Past = float | str | Callable[[float], float]
"""A species' past as the user gives it: a constant, a formula in time, or a function of time."""
HistoryOption = str | Mapping[str, Past]


class History:
    """The `history` option of a run, and the pending completions that follow from it for each delayed channel."""

    def __init__(self, system: System, start: float, option: HistoryOption) -> None:
        self.system, self._start = system, start
        self._at_start = system.starting_values(start)
        self._pasts: dict[Expr, Callable[[Floats], Floats]] = {}
        self._pending: dict[tuple[Channel, float], PendingCompletions] = {}
        self._is_empty = isinstance(option, str) and option == "empty"
        self.option = option
        self.recorded = cast(object, option)
        """The option as a result records it, with a name in place of each function."""
        self.identity: object = option if isinstance(option, str) else object()
        """A key for caches, which is equal only for histories that are certain to be the same."""
        if isinstance(option, str) or not hasattr(option, "items"):
            require_choice("history, unless it is a mapping from species to their past,", option, HISTORIES)
            return
        self._named = {name.strip("[]") for name in map(str, dict(option))}
        for name, past in option.items():
            self._add(name, past)
        self.recorded = {name: recorded_past(past) for name, past in option.items()}
        if self._named and not any(channel.delay for channel in system.channels):
            warn(
                "history has no effect, because no reaction has a delay. delay() in a formula follows SBML: "
                "to give it a past, add an initial assignment that depends on time."
            )

    def pending(self, channel: Channel, span: float) -> PendingCompletions:
        """What a delayed channel has under way at the start, as far as it completes within `span`."""
        if channel.since > -math.inf:
            return NOTHING
        # A resumed run may have changed the channel, but not what that did before the start.
        channel = self._delayed.get(channel.reaction, channel)
        if (channel, span) not in self._pending:
            self._pending[channel, span] = self._new_pending(channel, span)
        return self._pending[channel, span]

    @cached_property
    def _delayed(self) -> dict[str, Channel]:
        return {one.reaction: one for one in self.system.channels if one.delay}

    def is_steady(self, channel: Channel) -> bool:
        """Whether what the channel has under way is in proportion to one number, its `size`."""
        return bool(
            channel.waits_in or self._is_empty or not (self._pasts or self.system.reads_time(channel.rate))
        )

    def size(self, channel: Channel) -> Expr:
        """What a steady history is in proportion to: the species that holds the firings, or else their rate."""
        return symbol(channel.waits_in) if channel.waits_in else ZERO if self._is_empty else channel.rate

    def typical_size(self, channel: Channel) -> float:
        """The value of `size` for which `pending` is computed.

        If paths draw their own size they scale the result, so this value is then never zero.
        """
        size, system = self.size(channel), self.system
        return self._at_start(size) or float(bool(system.drawn) and system.is_random(size))

    def steady_rate(self, channel: Channel, delay: DelayDistribution) -> float | None:
        """The constant rate at which a channel with this `delay` fired before the start, or None if it varied."""
        if channel.since > -math.inf:
            return 0.0
        channel = self._delayed.get(channel.reaction, channel)
        if channel.waits_in:
            return self._total(channel) and self._total(channel) / delay.mean
        if self._is_empty or delay == Fixed(0):
            return 0.0
        if not self.is_steady(channel):
            return None
        if not math.isfinite(rate := self.typical_size(channel)):
            raise _not_finite(channel, self._start)
        return rate

    def holds_initial_amount(self, channel: Channel) -> bool:
        """Whether the initial amount of the species in which a channel's firings wait completes through it."""
        return self.system.first_exits[channel.waits_in or ""].reaction == channel.reaction

    def _total(self, channel: Channel) -> float:
        return self.typical_size(channel) * self.holds_initial_amount(channel)

    def _new_pending(self, channel: Channel, span: float) -> PendingCompletions:
        delay = delay_of(channel, self._at_start)
        if (rate := self.steady_rate(channel, delay)) is None:
            return varying(lambda ago: self._rate(channel, self._start - ago), delay, span)
        return steady(rate, delay, span, self._total(channel) if channel.waits_in else None)

    def _rate(self, channel: Channel, times: Floats) -> Floats:
        """How fast the channel was firing at times before the start."""

        def leaf(node: Expr) -> Floats | float:
            return self._by_the_model(node, times) if node.op == "past" else self._at_start(node)

        known = {variable: past(times) for variable, past in self._pasts.items()}
        rates = evaluating({TIME: times, **known}, leaf)(channel.rate) + np.zeros_like(times)
        if not np.isfinite(rates).all():
            raise _not_finite(channel, times[~np.isfinite(rates)].max())
        return rates

    def _by_the_model(self, formula: Expr, times: Floats) -> Floats:
        """A formula at times before the start, as the model's initial formulas define it."""
        return evaluating({TIME: times}, self._at_start)(self.system.up_to_start(formula))

    def _add(self, name: str, past: Past) -> None:
        """Checks and keeps the past that the user gives for a species, or for its concentration."""
        network = self.system.network
        species = [one for one in network.species if one not in network.rules]
        known = [*species, *map(concentration, species), *self.system.states]
        if name not in known:
            raise ModelError(
                f"history names '{name}', which is no species with a past. {suggest(name, known)}"
            )
        target = name.strip("[]")
        if symbol(target) in self._pasts:
            raise ModelError(
                f"history gives the past of '{target}' twice. Keep the amount or the concentration."
            )
        size = 1.0 if target == name else self._at_start(network.rules[name].args[1])
        values, where = self._function(past, f"the history of '{name}'"), f"The history of '{name}'"

        def checked(times: Floats) -> Floats:
            amounts = values(times) * size + np.zeros_like(times)
            wrong = ~np.isfinite(amounts) | ((amounts < 0) & (target in species))
            if wrong.any():
                raise ModelError(
                    f"{where} is {amounts[wrong][0] / size:g} at time {times[wrong][0]:g}. "
                    "It must be finite and not negative as far back as the delays reach."
                )
            return amounts

        self._pasts[symbol(target)] = checked

    def _function(self, past: Past, where: str) -> Callable[[Floats], Floats]:
        if callable(past):
            return np.vectorize(lambda time: _call(past, float(time), where), otypes=[float])
        if isinstance(past, str):
            scope = {name: symbol(name) for name in self.system.network.elements}
            formula = MathReader({}).parse(past, scope, where)
            if others := [node.name for node in walk(formula) if node.name.strip("[]") in self._named]:
                raise ModelError(
                    f"In {where}, '{others[0]}' would mean its initial value, not the past that history gives it. "
                    "Write the formula in time and constants."
                )
            return lambda times: self._by_the_model(formula, times)
        value = require_number(where, past)
        return lambda times: np.full_like(times, value)


def _not_finite(channel: Channel, time: float) -> ModelError:
    return ModelError(
        f"The rate of reaction '{channel.reaction}' is not finite at time {time:g}, before the start. "
        "Give another history."
    )


def _call(function: Callable[[float], float], time: float, where: str) -> float:
    try:
        return float(np.asarray(function(time)).item())
    except (TypeError, ValueError, ArithmeticError, LookupError) as error:
        raise ModelError(
            f"The function for {where} fails at time {time:g} ({error}). It must take a time and return one "
            "number, as far back as the delays reach."
        ) from error
