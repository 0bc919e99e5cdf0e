"""The `via` species, which counts the firings of a reaction that are under way."""

from collections.abc import Callable

from ..errors import ModelError
from ..network.delays import Fixed, delay_of
from ..network.expression import Expr, symbol
from ..network.parts import Channel
from ..network.system import System, for_any_values


def check_via(system: System, value_of: Callable[[Expr], float]) -> None:
    """Anything else that changed it would part it from what is under way."""
    for name, first in system.first_via.items():
        where = f"The via species '{name}' of reaction '{first.reaction}'"
        changing = _changing(system)[name]
        others = [f"reaction '{one.reaction}'" for one in changing if one.via != name]
        others += [
            f"event '{event.id}'"
            for event in system.events
            if any(one.target == name for one in event.assignments)
        ]
        if others:
            raise ModelError(
                f"{where} is also changed by {others[0]}, so it would not count what is under way. "
                "Give that change a species of its own."
            )
        if name not in system.network.initial or not (amount := value_of(symbol(name))):
            continue
        if not amount > 0 or delay_of(first, value_of) == Fixed(0):
            raise ModelError(
                f"{where} starts at {amount:g}, which cannot be under way. Start it at zero, or give a "
                "positive amount and a delay above zero."
            )
        if len({(one.later, delay_of(one, value_of)) for one in changing}) > 1:
            raise ModelError(
                f"{where} also counts a reaction with another delay or other products, so it is unclear how "
                "its initial amount completes. Start it at zero, or give each reaction its own."
            )


@for_any_values
def _changing(system: System) -> dict[str, list[Channel]]:
    found: dict[str, list[Channel]] = {name: [] for name in system.reacting}
    for channel in system.channels:
        for name in dict(channel.now + channel.later):
            found[name].append(channel)
    return found
