"""A model in whole molecules, as the methods that simulate every firing need it."""

from dataclasses import dataclass, replace

import numpy as np

from ..derivation.changes import warn_of_net_rates
from ..errors import ModelError, listing, warn
from ..network.expression import symbol
from ..network.laws import Fixed, Law
from ..network.parts import Change, Channel, combine
from .backlog import Backlog
from .contract import Request
from .stochastic import require_stochastic_meaning

Move = tuple[tuple[str, int], ...]

ROUNDING = 1e-9
"""The relative distance from a whole number that arithmetic may cause."""
_PLENTY, _MOST = 1e6, 2.0**53


@dataclass(frozen=True)
class Firing:
    """A channel in numbers. Without a delay, the whole change is `now`."""

    channel: Channel
    now: Move
    later: Move
    delay: Law | None


@dataclass(frozen=True)
class Counts:
    initial: dict[str, int]
    firings: tuple[Firing, ...]


def count_molecules(request: Request) -> Counts:
    request.require_no_tolerances()
    require_stochastic_meaning(request)
    counts = Counts(_initial(request), tuple(_firing(request, one) for one in request.system.channels))
    warn_of_net_rates(request.system.channels)
    return counts


def under_way(request: Request, firing: Firing) -> Backlog:
    """With its table and total in molecules."""
    backlog = request.backlog(firing.channel)
    cells = np.diff(backlog.completed)
    if (cells < -1e-6 * np.abs(cells).max()).any():
        raise ModelError(
            f"The rate of reaction '{firing.channel.reaction}' is negative before the start. Bound it with "
            "max(0, ...), or give another history."
        )
    total = backlog.total and round(backlog.total * request.system_size)
    scale = total / backlog.total if total and backlog.total else request.system_size
    return replace(backlog, completed=np.append(0, np.cumsum(cells.clip(0))) * scale, total=total)


def _is_whole(number: float) -> bool:
    return abs(number) <= _MOST and abs(number - round(number)) <= ROUNDING * abs(number)


def _initial(request: Request) -> dict[str, int]:
    size = request.system_size
    molecules = {name: request.at_start(symbol(name)) * size for name in request.system.reacting}
    rounded = [name for name, count in molecules.items() if count < _PLENTY and not _is_whole(count)]
    for name, count in molecules.items():
        start = (
            f"At system_size={size:g} the {request.system.describe(name)} starts with {count:.9g} molecules"
        )
        if count > _MOST:
            raise ModelError(f'{start}, too many to count. Lower system_size, or use method="sdde".')
        if name in rounded and (size == 1 or round(count) == 0):
            raise ModelError(
                f"{start}, and this method needs whole ones. Set system_size to the molecules per unit of "
                'amount, or to "units", or change the initial amount.'
            )
    if rounded:
        first = molecules[rounded[0]]
        warn(
            f"The initial amount of {listing(rounded)} is rounded to whole molecules: '{rounded[0]}' from "
            f"{first:.9g} to {round(first)}. To avoid that, change the amount or system_size."
        )
    return {name: round(count) for name, count in molecules.items()}


def _firing(request: Request, channel: Channel) -> Firing:
    def whole(change: Change) -> Move:
        for name, amount in change:
            varies = request.system.varies(amount)
            if varies or not _is_whole(request.at_start(amount)):
                raise ModelError(
                    f"Reaction '{channel.reaction}' changes '{name}' by "
                    f"{'an amount that varies' if varies else f'{request.at_start(amount):g}'}, and this method "
                    'needs a fixed whole number. Change the stoichiometry, or use method="sdde".'
                )
        return tuple((name, count) for name, amount in change if (count := round(request.at_start(amount))))

    if (delay := request.law(channel)) != Fixed(0):
        return Firing(channel, whole(channel.now), whole(channel.later), delay)
    return Firing(channel, whole(combine(channel.now + channel.later)), (), None)
