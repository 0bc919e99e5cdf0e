"""The rate at which a delayed channel completes, in SymPy."""

from collections.abc import Sequence

import sympy

from ..network.dwelling import Transfer, dwellings
from ..network.expression import ZERO, symbol
from ..network.parts import Channel, RandomDelay
from ..network.system import System
from .symbolic import Sym, Translator, convolved


class Completions:
    def __init__(
        self,
        system: System,
        channels: Sequence[Channel],
        translate: Translator,
        propensities: Sequence[Sym] = (),
        completions: Sequence[Sym] = (),
    ) -> None:
        """By channel, functions of time may stand for the `propensities`, and for `completions` that enter a stage."""
        self._completions = completions
        self._system, self._channels, self._sympy, self._propensities = (
            system,
            channels,
            translate,
            propensities,
        )
        self._stages = {
            stage.channel: (one, stage) for one in dwellings(channels, ()) for stage in one.stages
        }
        self.named: set[str] = set()
        """The reactions whose completions feed themselves, and so stand in their own rate by name."""

    def rate(self, index: int, within: tuple[int, ...] = ()) -> Sym:
        channel = self._channels[index]
        if within and self._completions:
            return self._completions[index](self._sympy.time)
        if index in within:
            self.named.add(channel.reaction)
            return sympy.Function(channel.reaction)(self._sympy.time)
        suffix = f"_{channel.reaction}" * bool(channel.dwell)
        age = (
            symbol(self._sympy.unused(f"s{suffix}"))
            if isinstance(channel.delay, RandomDelay)
            else channel.delay or ZERO
        )
        if channel.dwell:
            earlier = self._surviving_entries(index, self._sympy(age), (*within, index))
        elif self._propensities:
            earlier = self._propensities[index](self._sympy.time - self._sympy(age))
        else:
            earlier = self._sympy(self._system.earlier(channel.rate, age))
        if not isinstance(channel.delay, RandomDelay):
            return earlier
        values = {name: self._sympy(formula) for name, formula in channel.delay.parameters}
        return convolved(earlier, self._sympy(age), channel.delay.distribution, values)

    def _surviving_entries(self, index: int, age: Sym, within: tuple[int, ...]) -> Sym:
        def flow(transfers: Sequence[Transfer], named: Sequence[Sym] = ()) -> Sym:
            def starts(channel: int) -> Sym:
                return (
                    named[channel](self._sympy.time) if named else self._sympy(self._channels[channel].rate)
                )

            rates = (
                self.rate(one.channel, within) if one.completion else starts(one.channel) for one in transfers
            )
            return sympy.Add(
                *(self._sympy(one.molecules) * rate for one, rate in zip(transfers, rates, strict=True))
            )

        (dwelling, stage), time = self._stages[index], self._sympy.time
        amount, then = (
            self._sympy(symbol(dwelling.species)),
            sympy.Symbol(self._sympy.unused(f"u_{dwelling.species}")),
        )
        hazard = sympy.Add(*(term / amount for term in sympy.Add.make_args(flow(dwelling.removals))))
        risk = (
            sympy.Integral(hazard.xreplace({time: time - then}), (then, 0, age))
            if hazard.has(time)
            else hazard * age
        )
        return flow(stage.entries, self._propensities).xreplace({time: time - age}) * sympy.exp(-risk)
