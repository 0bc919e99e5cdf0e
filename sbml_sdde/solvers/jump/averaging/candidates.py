"""The reversible steps that could be averaged, and that look fast before any path has run."""

from collections.abc import Sequence

import numpy as np

from ....dynamics.counts import Counts, starting_molecules
from ....dynamics.past import reads_of
from ....dynamics.problem import Problem
from ....network.draws import at_their_means
from ....network.expression import TIME, Expr, substituting, symbol, total
from ....network.fast import (
    Binding,
    Pair,
    Subnetwork,
    bindings_in,
    linked_groups,
    modifiers_of,
    pairs_in,
    reverse_of,
    slow_channels,
    subnetworks,
    whole_change,
)
from ....network.numeric import Floats
from ....network.parts import Channel, combine
from ....network.starting import SIZE
from ....support.errors import ModelError
from ..core.equilibrium import net_relaxation
from .obstacles import Obstacles

_MOST_BINDINGS, _MOST_OPEN_BINDINGS = 12, 4
"""The most bindings of one subnetwork, and the most among them whose complex can have many copies.

An average takes about five times as long with each of the latter.
"""
_FEW_COPIES = 8
"""A total of no more molecules that no reaction changes, such as that of a gene, keeps a binding cheap."""
_VERY_OFTEN = 1e5
"""A pair that relaxes more often than this in a run is worth naming if paths are dear."""
_GAP = 30
"""Of a subnetwork that is too large, only pairs that are this many times faster than all others are taken."""


def fast_pairs(problem: Problem, counts: Counts, relaxations: float) -> list[Pair]:
    """The pairs that can be averaged and may relax this many times in the run, in the order for averaging them."""
    channels = problem.system.channels
    if not (pairs := pairs_in(channels)):
        return []
    speeds, obstacle = _speeds(problem, pairs), Obstacles(problem, counts)
    pairs = [pair for pair in pairs if speeds[pair] * problem.span >= relaxations and not obstacle(pair)]
    pairs.sort(key=speeds.__getitem__, reverse=True)
    for fastest in linked_groups(pairs, lambda pair: {*dict(pair)}):
        cuts = [n for n in range(1, len(fastest)) if speeds[fastest[n - 1]] >= _GAP * speeds[fastest[n]]]
        kept = next((n for n in [len(fastest), *reversed(cuts)] if _is_affordable(problem, fastest[:n])), 0)
        pairs = [pair for pair in pairs if pair not in fastest[kept:]]
    # The fastest come first. But a pair must follow those whose species it reads, and a gene's binding is best summed
    # over last.
    changed = {name for pair in pairs for name, _ in pair}
    reading = {whole_change(one) for one in channels if whole_change(one) and modifiers_of(one) & changed}
    scarce = {
        pair for one in subnetworks(channels, pairs) for each in _scarce(problem, one) for pair in each.pairs
    }
    return sorted(pairs, key=lambda pair: (not reading.isdisjoint([pair, reverse_of(pair)]), pair in scarce))


def marked_pairs(problem: Problem, counts: Counts) -> tuple[Pair, ...]:
    """The pairs that SBML marks as fast, in the order for averaging them. Raises unless they all can be."""
    marked = pairs_in(
        one for one in problem.system.channels if one.reaction in problem.system.network.instant
    )
    pairs = tuple(pair for pair in (fast_pairs(problem, counts, 0) if marked else ()) if pair in marked)
    require_marked_among(problem, counts, pairs)
    return pairs


def require_marked_among(problem: Problem, counts: Counts, pairs: Sequence[Pair]) -> None:
    """Raises if a reversible step that SBML marks as fast is not among these pairs. It would fire without end."""
    channels = problem.system.channels
    marked = [one for one in channels if one.reaction in problem.system.network.instant]
    left, changes = (
        slow_channels(marked, subnetworks(channels, pairs) if marked else ()),
        {*map(whole_change, marked)},
    )
    for one in left:
        if one.unsplit or one.reverse or reverse_of(whole_change(one) or ()) in changes:
            raise ModelError(
                f"Reaction '{one.reaction}' is marked fast, but cannot be averaged over whole molecules, because "
                f'{_why_not(problem, counts, one)}. Set fast="false" and give it finite rates, or use method="dde".'
            )


def why_not_averaged(problem: Problem, counts: Counts, averaged: Sequence[Pair]) -> str:
    """A sentence on the fastest reversible step that is not `averaged`, if that relaxes very often in the run."""
    channels = [*slow_channels(problem.system.channels, subnetworks(problem.system.channels, averaged))]
    speeds = _speeds(problem, pairs_in(channels))
    if not speeds or speeds[fastest := max(speeds, key=speeds.__getitem__)] * problem.span < _VERY_OFTEN:
        return ""
    channel = next(one for one in channels if whole_change(one) == fastest)
    return f"The fast reaction '{channel.reaction}' is not averaged, because {_why_not(problem, counts, channel)}."


def _why_not(problem: Problem, counts: Counts, channel: Channel) -> str:
    channels, change = problem.system.channels, whole_change(channel) or ()
    if not (own := [pair for pair in pairs_in(channels) if change in (pair, reverse_of(pair))]):
        return "its directions have no rates of their own, or its firings are counted"
    if obstacle := Obstacles(problem, counts)(own[0]):
        return obstacle
    if own[0] not in (candidates := fast_pairs(problem, counts, 0)):
        return "it is linked to too many other fast reactions"
    if all(own[0] not in one.pairs for one in bindings_in(subnetworks(channels, candidates))):
        return "it is no plain binding or isomerisation"
    return "it is not fast enough throughout beside the reactions that read or drive it"


def _speeds(problem: Problem, pairs: list[Pair]) -> dict[Pair, float]:
    """By pair, its fastest relaxation near the initial state: at several times, and with any value that events set."""
    system, size = problem.system, problem.system_size
    at_start = problem.at_start.including({SIZE: size})
    states = [dict(zip(system.states, problem.initial_state, strict=True))]
    states[0] |= {name: max(count, 3) for name, count in starting_molecules(problem).items()}
    for event in system.events:
        values = {
            one.target: one.value * one.scale
            for one in event.assignments
            if one.target not in system.reacting
        }
        states.append(
            states[0] | {name: at_start.or_one(at_their_means(formula)) for name, formula in values.items()}
        )
    known: dict[Expr, Floats] = {
        symbol(name): np.array([one[name] for one in states]) for name in system.states
    }
    evaluate = problem.evaluator({**known, TIME: np.linspace(problem.start, problem.end, 33)[:, None]})
    in_molecules, rates = (
        substituting({symbol(name): symbol(name) / size for name in system.reacting}),
        dict[Pair | None, list[Expr]](),
    )
    for channel in system.channels:
        rates.setdefault(whole_change(channel), []).append(channel.rate)

    def speed(pair: Pair) -> float:
        net = in_molecules(total(rates[pair]) - total(rates[reverse_of(pair)])) * size
        return (
            0.0
            if reads_of([net])
            else float(np.nan_to_num(evaluate(net_relaxation(pair, net)), posinf=0).max())
        )

    return {pair: speed(pair) for pair in pairs}


def _is_affordable(problem: Problem, pairs: list[Pair]) -> bool:
    if len(pairs) > 4 * _MOST_BINDINGS:
        return False
    return all(
        len(one.bindings) <= _MOST_BINDINGS and open_bindings(problem, one) <= _MOST_OPEN_BINDINGS
        for one in subnetworks(problem.system.channels, pairs)
    )


def open_bindings(problem: Problem, subnetwork: Subnetwork) -> int:
    """How many of a subnetwork's complexes can have many copies."""
    return len(subnetwork.bindings) - len(_scarce(problem, subnetwork))


def _scarce(problem: Problem, subnetwork: Subnetwork) -> list[Binding]:
    """The bindings whose complexes never have more than a few copies."""
    totals = subnetwork.totals(starting_molecules(problem))
    slow = slow_channels(problem.system.channels, [subnetwork]).values()
    made = {name for one in slow for name, by in combine(one.now + one.later) if problem.at_start(by) > 0}
    scarce = {root for root in subnetwork.roots if totals[root] <= _FEW_COPIES and root not in made}
    for one in reversed(subnetwork.bindings):
        scarce |= {one.complex} if scarce & dict(one.parts).keys() else set()
    return [one for one in subnetwork.bindings if one.complex in scarce]
