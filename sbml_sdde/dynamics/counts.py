"""A model in whole molecules, as the methods that simulate every firing need it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ..derivation.changes import warn_of_net_rates
from ..network.bursts import Sizes, sizes_of
from ..network.delays import DelayDistribution, Fixed
from ..network.dwelling import Dwelling, dwellings
from ..network.expression import ZERO, symbol
from ..network.fast import Pair
from ..network.parts import Burst, Change, Channel, combine
from ..network.sizes import size_advice
from ..network.variants import averaging
from ..support.errors import Concern, Message, ModelError, listing, warn, withheld_warnings
from .pending import PendingCompletions
from .problem import Problem

Move = tuple[tuple[str, int], ...]
"""A state change in whole molecules: each species that it changes, and by how many."""

COUNT_ROUNDING = 1e-9
"""The relative distance from a whole number that floating-point arithmetic may cause in a count."""
MOST_MOLECULES = 2.0**53
"""Up to this count, a double holds every whole number exactly."""
_PLENTY = 1e6
"""From this many molecules on, an initial count is rounded without a warning, at any system size."""
_FEWEST_DRAWN = 0.01
"""A drawn initial amount whose typical count is a smaller fraction of a molecule is refused."""


@dataclass(frozen=True)
class Firing:
    """A channel with its state changes in whole molecules. Without a delay, the whole change is `now`."""

    channel: Channel
    now: Move
    later: Move
    delay: DelayDistribution | None
    bursts: tuple[tuple[str, Sizes], ...] = ()
    """What the completion makes on top of its move. That move lists these species, even with a change of zero."""

    @property
    def largest_jumps(self) -> list[tuple[str, float]]:
        """How far the firing moves each of its species. For a burst, that is its typical size."""
        return [
            *((name, abs(by)) for name, by in self.now + self.later),
            *((name, one.typical) for name, one in self.bursts),
        ]


@dataclass(frozen=True)
class Counts:
    """A problem in whole molecules: the initial counts, a `Firing` for each channel, and the dwelling species."""

    initial: dict[str, int]
    firings: tuple[Firing, ...]
    dwellings: tuple[Dwelling, ...]


def count_molecules(problem: Problem) -> Counts:
    """Converts a problem to whole molecules. Raises a `ModelError` if an amount or a stoichiometry does not allow
    it.
    """
    problem.require_stochastic_meaning()
    initial, firings = _initial(problem), tuple(_firing(problem, one) for one in problem.system.channels)
    counts = Counts(initial, firings, dwellings([*map(_as_counted, firings)], problem.system.assigned))
    warn_of_net_rates(problem.system.channels)
    return counts


def with_averaged(problem: Problem, pairs: tuple[Pair, ...]) -> tuple[Problem, Counts]:
    """The problem in which these pairs are averaged, and its molecules. Any doubts about those have been raised."""
    problem = replace(problem, system=averaging(problem.system, pairs))
    with withheld_warnings():
        return problem, count_molecules(problem)


def _as_counted(firing: Firing) -> Channel:
    """The firing's channel. If its delay is zero, the changes of start and completion are joined."""
    channel = firing.channel
    if firing.delay or not channel.later:
        return channel
    return replace(channel, now=combine(channel.now + channel.later), later=())


def under_way(problem: Problem, firing: Firing, span: float = math.inf) -> PendingCompletions:
    """What is pending at the origin, in molecules. Without a `span`, no number in it depends on when the run ends."""
    pending = problem.history.pending(firing.channel, span)
    cells = np.diff(pending.completed)
    if (cells < -1e-6 * np.abs(cells).max()).any():
        raise ModelError(
            f"The rate of reaction '{firing.channel.reaction}' is negative before the start. Bound it with "
            "max(0, ...), or give another history."
        )
    total = pending.total and whole_total(pending.total, problem.system_size)
    scale = total / pending.total if total and pending.total else problem.system_size
    return replace(pending, completed=np.append(0, np.cumsum(cells.clip(0))) * scale, total=total)


def whole_total(amount: float, system_size: float) -> int:
    """The molecules in a history of this amount, and at least one.

    An amount that paths draw can have a mean below one molecule, and still needs a table for them to scale.
    """
    return max(round(amount * system_size), 1)


def _is_whole(number: float) -> bool:
    return abs(number) <= MOST_MOLECULES and abs(number - round(number)) <= COUNT_ROUNDING * abs(number)


def uncountable(problem: Problem) -> dict[str, float]:
    """The initial numbers of molecules that are not whole, and that are too small or too suspect to round."""
    rounded = fractions(problem)
    return {
        name: count
        for name, count in initial_molecules(problem).items()
        if count <= MOST_MOLECULES
        and name not in rounded
        and not _is_whole(count)
        # Amounts that are drawn are rounded at random, which suits all but fractions of one molecule.
        and not (name in problem.system.random and count >= _FEWEST_DRAWN)
    }


def fractions(problem: Problem) -> dict[str, float]:
    """The initial numbers of molecules that are not whole, and that can be rounded."""
    return {
        name: count
        for name, count in initial_molecules(problem).items()
        if 0.5 < count < MOST_MOLECULES
        and not _is_whole(count)
        and name not in problem.system.random
        and (problem.system_size != 1 or count >= _PLENTY)
    }


def warn_of_rounding(rounded: Mapping[str, float]) -> None:
    if few := [name for name, count in rounded.items() if count < _PLENTY]:
        warn(
            f"The initial amount of {listing(few)} is rounded to whole molecules: '{few[0]}' from "
            f"{rounded[few[0]]:.9g} to {round(rounded[few[0]])}. To avoid that, change the amount or system_size."
        )


def starting_molecules(problem: Problem) -> dict[str, float]:
    """The molecules of each species at the start of this run. For paths that resume, it is their mean."""
    return dict(
        zip(problem.system.reacting, (problem.initial_state * problem.system_size).tolist(), strict=False)
    )


def initial_molecules(problem: Problem) -> dict[str, float]:
    """The molecules of each species at the origin of the paths, before any rounding."""
    return {name: problem.at_start(symbol(name)) * problem.system_size for name in problem.system.reacting}


def _initial(problem: Problem) -> dict[str, int]:
    system, molecules, suspect = problem.system, initial_molecules(problem), uncountable(problem)
    for name, count in molecules.items():
        start = (
            f"At system_size={problem.system_size:g} the {system.describe(name)} starts with {count:.9g} "
            "molecules"
        )
        if count > MOST_MOLECULES:
            raise ModelError(f'{start}, too many to count. Lower system_size, or use method="sdde".')
        if name in suspect:
            need = f"this method needs whole ones. Set {size_advice(system)}. Or change the initial amount."
            facts = {"species": name, "molecules": count, "system_size": problem.system_size}
            raise ModelError(Message(f"{start}, and {need}", Concern.FRACTIONAL_START, start, **facts))
    warn_of_rounding({} if problem.resumed else fractions(problem))
    return {name: round(count) for name, count in molecules.items()}


def _firing(problem: Problem, channel: Channel) -> Firing:
    def whole(change: Change, bursts: tuple[Burst, ...] = ()) -> Move:
        if bursts:
            means = {one.species: one.mean for one in bursts}
            beside = {
                name: round(problem.at_start(dict(change).get(name, ZERO) - mean))
                for name, mean in means.items()
            }
            return *whole(tuple(one for one in change if one[0] not in means)), *beside.items()
        for name, amount in change:
            varies = problem.system.varies(amount)
            if varies or not _is_whole(problem.at_start(amount)):
                by = "an amount that varies" if varies else f"{problem.at_start(amount):g}"
                finding = f"Reaction '{channel.reaction}' changes '{name}' by {by}"
                need = (
                    'this method needs a fixed whole number. Change the stoichiometry, or use method="sdde".'
                )
                raise ModelError(Message(f"{finding}, and {need}", finding=finding))
        return tuple((name, count) for name, amount in change if (count := round(problem.at_start(amount))))

    sizes = tuple(
        (one.species, sizes_of(one.size, problem.at_start, one.size_in(channel))) for one in channel.bursts
    )
    if (delay := problem.delay(channel)) != Fixed(0):
        return Firing(channel, whole(channel.now), whole(channel.later, channel.bursts), delay, sizes)
    return Firing(channel, whole(combine(channel.now + channel.later), channel.bursts), (), None, sizes)
