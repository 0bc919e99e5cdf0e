"""What a model must meet for molecules to dwell in a species, or for a `via` species to count them."""

from collections.abc import Callable

from ..network.delays import Fixed, delay_of
from ..network.expression import ONE, Expr, symbol
from ..network.parts import Channel
from ..network.system import System
from ..support.errors import ModelError


def check_exits(system: System) -> None:
    """Each molecule that enters needs exactly one way to leave on time."""
    changing: dict[str, list[Channel]] = {name: [] for name in system.first_exits}
    for channel in system.network.channels if changing else ():
        for name in changing.keys() & {*dict(channel.now + channel.later), channel.dwell}:
            changing[name].append(channel)
    for name, channels in changing.items():
        exits = [one for one in channels if one.waits_in == name]
        if len(exits) > 1 and any(one.dwell for one in exits):
            raise ModelError(
                f"Species '{name}' has two dwell times, from reactions '{exits[0].reaction}' and "
                f"'{exits[1].reaction}'. A molecule can leave on time by only one. Let the other take it at a rate, "
                "or send the molecules into two species as they enter."
            )
        for channel in channels if system.first_exits[name].dwell else ():
            _check_change(name, channel, exits[0])


def _check_change(name: str, channel: Channel, leaving: Channel) -> None:
    amounts = [amount for species, amount in channel.now + channel.later if species == name]
    where = f"Reaction '{channel.reaction}' changes '{name}', whose molecules wait for reaction '{leaving.reaction}',"
    if channel.unsplit:
        raise ModelError(
            f"{where} by a reversible law that cannot be split. Write each direction as a reaction of its own."
        )
    if burst := next((one for one in channel.bursts if one.species == name), None):
        if channel is not leaving and amounts != [burst.mean]:
            raise ModelError(f"{where} by a burst, and also takes from it. Make that reactant a modifier.")
        amounts = [ONE]
    if any(amount.op != "number" for amount in amounts):
        raise ModelError(
            f"{where} by a formula or a conversion factor. Make that stoichiometry a plain number."
        )
    if leaving.via and channel.via != name and any(amount.value > 0 for amount in amounts):
        raise ModelError(
            f"The via species '{name}' of reaction '{leaving.reaction}' is also changed by reaction "
            f"'{channel.reaction}', which adds molecules that are not under way. Give that change a species of its "
            "own, or let a reaction with a dwell time empty the species."
        )


def check_waiting(system: System, value_of: Callable[[Expr], float]) -> None:
    """All that depends on values."""
    for name, first in system.first_exits.items():
        exits = [one for one in system.channels if one.waits_in == name]
        for one in exits:
            if one.dwell and delay_of(one, value_of) == Fixed(0):
                raise ModelError(
                    f"Molecules would dwell in '{name}' for no time before reaction '{one.reaction}'. Give a time "
                    "above zero, or let the reactions that make them make its products."
                )
        kind = "dwelling" if first.reaction in system.without_rate else "via"
        where = f"The {kind} species '{name}' of reaction '{first.reaction}'"
        amount = value_of(symbol(name)) if name in system.network.initial else 0
        if amount and (not amount > 0 or delay_of(first, value_of) == Fixed(0)):
            raise ModelError(
                f"{where} starts at {amount:g}, which cannot be under way. Start it at zero, or give a "
                "positive amount and a delay above zero."
            )
        if (amount or name in system.assigned) and len(
            {(one.later, delay_of(one, value_of)) for one in exits}
        ) > 1:
            what, remedy = (
                ("its initial amount", "Start it at zero")
                if amount
                else ("what an event adds", "Leave it out of events")
            )
            raise ModelError(
                f"{where} also counts a reaction with another delay or other products, so it is unclear how "
                f"{what} completes. {remedy}, or give each reaction its own."
            )
