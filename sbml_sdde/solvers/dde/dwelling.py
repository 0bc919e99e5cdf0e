"""The mean field of dwelling species: what enters a stage completes after its dwell time, if it has survived.

A species that suffers removal has their summed hazard H as a variable, so exp(H(then) - H(now)) survive. A
stage counts its entries. With a sharp dwell time it completes at the earlier slope of that count, and what an event
has added leaves in one jump. With a spread one, the count fades with the hazard, and is convolved.
"""

from collections.abc import Callable, Collection
from typing import NamedTuple

from ...network.dwelling import Dwelling, Transfer, dwellings, flow, hazard
from ...network.expression import ONE, TIME, ZERO, Expr, number, past, symbol
from ...network.parts import Channel
from ...network.system import System
from .callbacks import ASSIGNED, StateUpdates
from .names import counter, lag_of, slack_of


class _Dose(NamedTuple):
    """The variables that describe the latest *dose*: what one jump has added to a stage with a sharp dwell time."""

    amount: Expr
    time: Expr
    entered: Expr
    """How many doses have entered the stage."""
    left: Expr
    """How many doses have left the stage."""


class Stages:
    """The variables, drifts and jumps that the stages of dwelling species add to the equations."""

    def __init__(self, system: System, sharp: Collection[Channel]) -> None:
        self._channels, self._sharp = system.channels, sharp
        self._dwellings = dwellings(system.channels, system.assigned)
        self.hazards = {one.species: f"hazard of {one.species}" for one in self._dwellings if one.is_thinned}
        has_jumps = any(one.is_assigned for one in self._dwellings)
        self._doses = {
            channel: _Dose(*(symbol(f"{part} of the dose for {channel.label}") for part in _Dose._fields))
            for channel in (sharp if has_jumps else ())
        }
        self.states = (*self.hazards.values(), *(part.name for dose in self._doses.values() for part in dose))

    def surviving(self, channel: Channel, lag: Expr | None = None) -> Expr:
        """The share of a stage's molecules that have escaped removal over the last `lag`, or else since the start."""
        if (name := self.hazards.get(channel.dwell or "")) is None:
            return ONE
        return Expr("exp", (past(name, lag) if lag else ZERO) - symbol(name))

    def drifts(self, rate_of: Callable[[Transfer], Expr]) -> dict[str, Expr]:
        """By name, the drifts of the summed hazards and of the stages' counters."""
        found: dict[str, Expr] = {}
        for one in self._dwellings:
            removal = flow(one.removals, [*map(rate_of, one.removals)])
            risk = hazard(one.species, removal, slack_of(one.species))
            found |= {self.hazards[one.species]: risk} if one.removals else {}
            for stage in one.stages:
                channel = self._channels[stage.channel]
                fading = ZERO if channel in self._sharp else risk * symbol(counter(channel))
                found[counter(channel)] = flow(stage.entries, [*map(rate_of, stage.entries)]) - fading
        return found

    def after_assignments(self) -> tuple[tuple[str, StateUpdates], ...]:
        """By species: what else changes when an event sets it to `ASSIGNED`."""
        return tuple(
            (one.species, tuple(self._assigned(one).items())) for one in self._dwellings if one.is_assigned
        )

    def completions(self) -> tuple[tuple[Expr, StateUpdates], ...]:
        """For each stage that takes doses: whether one is due to leave, and what changes then."""
        return tuple(
            (
                Expr("lt", dose.left, past(dose.entered.name, lag_of(channel))),
                tuple(self._completed(channel).items()),
            )
            for channel, dose in self._doses.items()
        )

    def _assigned(self, dwelling: Dwelling) -> dict[str, Expr]:
        before, summed = symbol(dwelling.species), self.hazards[dwelling.species]
        is_lowered = Expr("lt", Expr("max", ASSIGNED, ZERO), before)
        kept = Expr("if", is_lowered, Expr("max", ASSIGNED / before, number(1e-30)), ONE)
        changes = {summed: symbol(summed) - Expr("log", kept)}
        for stage in dwelling.stages:
            added = Expr("max", ASSIGNED - before, ZERO) if stage is dwelling.stages[0] else ZERO
            changes |= self._entered(self._channels[stage.channel], added, kept)
        return changes

    def _completed(self, channel: Channel) -> dict[str, Expr]:
        dose, lag, index = self._doses[channel], lag_of(channel), self._channels.index(channel)
        molecules = past(dose.amount.name, lag) * self.surviving(channel, lag)
        changes = {name: symbol(name) + amount * molecules for name, amount in channel.later}
        for stage in (stage for one in self._dwellings for stage in one.stages):
            for entry in (one for one in stage.entries if one.channel == index):
                changes |= self._entered(self._channels[stage.channel], entry.molecules * molecules, ONE)
        return changes | {dose.left.name: past(dose.entered.name, lag)}

    def _entered(self, channel: Channel, added: Expr, kept: Expr) -> dict[str, Expr]:
        """The changes to a stage when a jump leaves the share `kept` of its molecules and brings `added` new ones."""
        if channel not in self._sharp:
            return {counter(channel): symbol(counter(channel)) * kept + added}
        dose, adds = self._doses[channel], Expr("lt", ZERO, added)
        # The hazard's past has only the end of an instant, so what the same instant takes is taken here.
        replaced = Expr("if", adds, added, dose.amount)
        return {
            dose.amount.name: Expr("if", Expr("eq", dose.time, TIME), dose.amount * kept + added, replaced),
            dose.time.name: Expr("if", adds, TIME, dose.time),
            dose.entered.name: dose.entered + adds,
        }
