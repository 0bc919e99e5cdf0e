"""The reversible steps that could be averaged, and that look fast before any path has run."""

from collections.abc import Iterator, Sequence

import numpy as np

from ....dynamics.counts import Counts, starting_molecules
from ....dynamics.past import reads_of
from ....dynamics.problem import Problem
from ....network.draws import is_random
from ....network.expression import COMPARISONS, TIME, Expr, substituting, symbol, total, walk
from ....network.fast import (
    Binding,
    Pair,
    Subnetwork,
    modifiers_of,
    pairs_in,
    reverse_of,
    slow_channels,
    subnetworks,
    whole_change,
)
from ....network.numeric import Floats
from ....network.parts import combine
from ....network.starting import SIZE
from ....support.errors import ModelError
from ..core.equilibrium import net_relaxation

_MOST_BINDINGS, _MOST_OPEN_BINDINGS = 12, 4
"""The most bindings of one subnetwork, and the most among them whose complex can have many copies.

An average takes about five times as long with each of the latter.
"""
_FEW_COPIES = 8
"""A total of no more molecules that no reaction changes, such as that of a gene, keeps a binding cheap."""
_GAP = 30
"""Of a subnetwork that is too large, only pairs that are this many times faster than all others are taken."""


def fast_pairs(problem: Problem, counts: Counts, relaxations: float) -> list[Pair]:
    """The pairs that can be averaged and may relax this many times in the run, in the order for averaging them."""
    channels = problem.system.channels
    if not (pairs := pairs_in(channels)):
        return []
    speeds, pinned = _speeds(problem, pairs), _pinned(problem, counts)
    pairs = [
        pair
        for pair in pairs
        if speeds[pair] * problem.span >= relaxations
        and pinned.isdisjoint(dict(pair))
        and not any(reads_of([one.rate]) for one in channels if whole_change(one) in (pair, reverse_of(pair)))
        and _leaves_triggers(problem, pair)
    ]
    pairs.sort(key=speeds.__getitem__, reverse=True)
    for linked in _linked(pairs):
        fastest = sorted(linked, key=pairs.index)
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
    require_marked_among(problem, pairs)
    return pairs


def require_marked_among(problem: Problem, pairs: Sequence[Pair]) -> None:
    """Raises if a reversible step that SBML marks as fast is not among these pairs. It would fire without end."""
    channels = problem.system.channels
    marked = [one for one in channels if one.reaction in problem.system.network.instant]
    left = slow_channels(marked, subnetworks(channels, pairs) if marked else ())
    changes = {whole_change(one) for one in marked}
    endless = [
        one.reaction
        for one in left
        if one.unsplit or one.reverse or reverse_of(whole_change(one) or ()) in changes
    ]
    if endless:
        raise ModelError(
            f"Reaction '{endless[0]}' is marked fast, but cannot be averaged over whole molecules. That needs a "
            "binding or an isomerisation with a rate for each direction, whose species no trigger or delay() reads. "
            'Set fast="false" and give it finite rates, or use method="dde".'
        )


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
            states[0]
            | {name: at_start.or_one(formula) for name, formula in values.items() if not is_random(formula)}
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


def _pinned(problem: Problem, counts: Counts) -> set[str]:
    """The species whose single molecules must be followed: because they wait, a completion takes them, or `delay()`
    reads them.
    """
    system = problem.system
    return {
        *system.first_exits,
        *(name for firing in counts.firings for name, by in firing.later if by < 0),
        *(read.name for read in reads_of([*system.formulas(), *problem.outputs.values()])),
        *(node.name for read in reads_of(system.formulas()) for node in walk(*read.args)),
    }


def _leaves_triggers(problem: Problem, pair: Pair) -> bool:
    """Whether every trigger reads only totals that a pair conserves. Any other could fire on a flicker."""
    system, changed = problem.system, {symbol(name): by / problem.system_size for name, by in pair}
    sides = [*(side for event in system.events for side in _compared(event.trigger))]
    if not (sides := [one for one in sides if not changed.keys().isdisjoint(walk(one))]):
        return True
    leaves = [node for node in walk(*sides) if node in system.variables or node.op in ("time", "past")]
    state = dict(
        zip(
            leaves,
            np.random.default_rng(0).uniform(5, 50, (len(leaves), 8)) / problem.system_size,
            strict=True,
        )
    )
    before, after = (
        problem.evaluator({leaf: x + step * changed.get(leaf, 0) for leaf, x in state.items()})
        for step in (0, 1)
    )
    return all(np.allclose(before(one), after(one), rtol=1e-11, atol=0) for one in sides)


def _compared(trigger: Expr) -> Iterator[Expr]:
    """The numbers on whose sign a trigger depends."""
    if trigger.op in ("and", "or", "not"):
        yield from (number for operand in trigger.args for number in _compared(operand))
    else:
        yield Expr("sub", *trigger.args) if trigger.op in COMPARISONS else trigger


def _linked(pairs: list[Pair]) -> list[list[Pair]]:
    """The pairs in groups that share no species."""
    groups: list[list[Pair]] = []
    for pair in pairs:
        joined = [group for group in groups if any(dict(pair).keys() & dict(other).keys() for other in group)]
        groups = [
            *(group for group in groups if group not in joined),
            [*(one for group in joined for one in group), pair],
        ]
    return groups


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
    totals = {
        name: count for name, count in starting_molecules(problem).items() if name in subnetwork.species
    }
    for one in subnetwork.bindings:
        totals |= {part: totals[part] + each * totals[one.complex] for part, each in one.parts}
    slow = slow_channels(problem.system.channels, [subnetwork]).values()
    made = {name for one in slow for name, by in combine(one.now + one.later) if problem.at_start(by) > 0}
    scarce = {root for root in subnetwork.roots if totals[root] <= _FEW_COPIES and root not in made}
    for one in reversed(subnetwork.bindings):
        scarce |= {one.complex} if scarce & dict(one.parts).keys() else set()
    return [one for one in subnetwork.bindings if one.complex in scarce]
