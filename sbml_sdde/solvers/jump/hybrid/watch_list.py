"""What each leap must keep an eye on, found once from the model's formulas. `guard` writes the code that does so."""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

from ....dynamics.past import reads_of
from ....dynamics.problem import Problem
from ....dynamics.sharpness import Sharpness, SteepPart
from ....network.algebra import is_newton_root
from ....network.calculus import gradients
from ....network.expression import ONE, ZERO, Expr, containing, number, substituting, symbol, total, walk
from ....network.starting import SIZE, SPAN

_NEGLIGIBLE_FIRINGS = number(1e-4)
"""A steep part of a rate does not matter while its change would make at most this many firings in the whole run."""
_NEGLIGIBLE_SHARE = number(1e-6)
"""A steep part of a rate rule does not matter while its change would move the variable by at most this share."""


class WatchedPart(NamedTuple):
    """A steep part, which a leap may change only a little."""

    formula: Expr
    weight: Expr
    """The part matters if its change in a leap, times this, is above one."""
    channel: int | None
    """The channel whose rate has the part, or None if the part is in a rate rule or will be read only later."""
    is_difference: bool
    """See `SteepPart.is_difference`."""


class WatchList(NamedTuple):
    """The formulas that limit the length of leaps beyond the leap condition."""

    thresholds: tuple[Expr, ...]
    """Piecewise constant formulas, which must keep their value throughout a leap."""
    parts: tuple[WatchedPart, ...]
    finely_stored: tuple[tuple[Expr, Expr], ...]
    """The species whose past is needed in detail at any value, each with the shortest time over which a formula
    takes its change."""
    relaxations: tuple[Expr, ...]
    """For each rate rule that reads a species, the rate at which its variable follows."""

    def formulas(self) -> list[Expr]:
        return [*self.thresholds, *(part.formula * part.weight for part in self.parts)]


def watch_list(problem: Problem, counted: Callable[[Expr], Expr]) -> WatchList:
    """Finds a problem's watch list. `counted` writes a formula in the rows of the kernel's memory."""
    system, sharpness = problem.system, Sharpness(problem)
    rates = [channel.rate for channel in system.channels]
    thresholds = sharpness.thresholds([*rates, *system.rate_rules.values()])
    thresholds += sharpness.thresholds_of_triggers()
    # Nothing is known of the shape of an algebraic rule's root, so a leap must stay where it can be bounded.
    roots = filter(is_newton_root, walk(*system.formulas()))
    thresholds += [root.args[0] for root in roots if sharpness.reads_moving(root)]
    parts = [
        _watched(part, SIZE * SPAN / _NEGLIGIBLE_FIRINGS, channel)
        for channel, rate in enumerate(rates)
        for part in sharpness.steep_parts(rate)
    ]
    parts += [
        _watched(part, SPAN / (_NEGLIGIBLE_SHARE * Expr("abs", symbol(name)) + number(1e-200)), None)
        for name, rule in system.rate_rules.items()
        for part in sharpness.steep_parts(rule)
        if not part.is_difference
    ]
    # The past of a leap is only its prediction. So what will be sharp when it is read must be watched as it is stored.
    # What cannot be foreseen needs the past in detail. An output with a fixed lag ends a leap where it will look.
    outputs = problem.outputs.values()
    unforeseen = [one for one in outputs if any(system.varies(read.args[0]) for read in reads_of([one]))]
    unforeseen += [one.value for event in system.events for one in event.assignments]
    for threshold in [*thresholds]:
        if foreseen := _as_it_will_be_read(problem, threshold):
            thresholds.append(foreseen)
        else:
            unforeseen.append(threshold)
    for part in [*parts]:
        if part.is_difference:
            unforeseen += [part.formula] if sharpness.recent_changes(part.formula) else []
        elif foreseen := _as_it_will_be_read(problem, part.formula):
            parts.append(WatchedPart(foreseen, _with_no_count_at_zero(problem, part.weight), None, False))
        else:
            unforeseen.append(part.formula)
    stored = [
        (symbol(read.name), counted(sharpness.recent_changes(formula).get(read, number(math.inf))))
        for formula in unforeseen
        for read in reads_of([formula])
        if read.name in system.reacting
        and (system.varies(read.args[0]) or problem.at_start(read.args[0]) > 0)
    ]
    # What reads a fast species is smoothed by the averaging, and cannot be followed on the totals. An audit checks it.
    is_fast = containing({symbol(name) for one in system.fast for name in one.species}.__contains__)
    thresholds = [one for one in thresholds if not is_fast(one) or one in sharpness.thresholds_of_triggers()]
    parts = [one for one in parts if not is_fast(one.formula)]
    return WatchList(
        tuple(dict.fromkeys(map(counted, thresholds))),
        tuple(part._replace(formula=counted(part.formula), weight=counted(part.weight)) for part in parts),
        tuple(dict.fromkeys(stored)),
        tuple(map(counted, _relaxations(problem))),
    )


def _watched(part: SteepPart, scale: Expr, channel: int | None) -> WatchedPart:
    return WatchedPart(part.formula, part.factor * scale, channel, part.is_difference)


def _as_it_will_be_read(problem: Problem, formula: Expr) -> Expr | None:
    """A formula of the past at one lag, with the present in place of that past.

    It gives now the value that the formula will have one lag later. It is None if anything else in the formula
    varies.
    """
    reads = reads_of([formula])
    rest = substituting(dict.fromkeys(reads, ONE))(formula)
    if len({read.args[0] for read in reads}) != 1 or problem.system.varies(rest):
        return None
    return substituting({read: symbol(read.name) for read in reads})(formula)


def _with_no_count_at_zero(problem: Problem, weight: Expr) -> Expr:
    """A weight, plus its value with one more molecule of each species.

    A gene that is off now may be on by the time that the past is read, so its zero must not hide a steep part.
    """
    species = [leaf for leaf in walk(weight) if leaf.name in problem.system.reacting]
    return weight + substituting({leaf: leaf + ONE / SIZE for leaf in species})(weight)


def _relaxations(problem: Problem) -> Iterable[Expr]:
    """For each rate rule that reads a species, how fast its variable follows.

    That is the size of the rule's own entry in the Jacobian, plus the frequency of its exchange with each other
    rule.
    """
    system = problem.system
    numbers = {symbol(name): number for number, name in enumerate(system.rate_rules)}
    gradient = gradients(lambda leaf: {numbers[leaf]: ONE} if leaf in numbers else {})
    rows = [*map(gradient, system.rate_rules.values())]
    for own, rule in enumerate(system.rate_rules.values()):
        if any(leaf.name in system.reacting for leaf in walk(rule)):
            rate = total(
                Expr("pow", Expr("abs", slope * rows[other][own]), number(0.5))
                for other, slope in rows[own].items()
                if own in rows[other]
            )
            if rate is not ZERO:
                yield rate
