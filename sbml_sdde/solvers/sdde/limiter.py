"""The rule at zero: scale back the moves that would overdraw a species.

Whole moves are scaled, never single amounts, so every conservation law holds.
"""

from collections.abc import Mapping, Sequence
from itertools import accumulate
from typing import NamedTuple

from ...codegen.function import Array
from ...codegen.values import BOOL, INT, REAL, REALS, Value, at_least, at_most, where
from .frame import Frame

# Moves may spend what arrives in the same step. If that has not settled after so many passes, as in a
# cycle of empty species, they may spend only what was there, which ends the loop for certain.
PASSES_COUNTING_ARRIVALS = 8
ROUNDING = 1e-14


class Claim(NamedTuple):
    changes: Mapping[int, Value]
    """What a move does to each species."""
    takes_back: Value
    """Where it undoes earlier firings. Those are served first, or others would spend what never was."""


def limit(frame: Frame, claims: Sequence[Claim], overdrawn: Value) -> tuple[Array, Array]:
    """The scale of each move, and the amounts after them.

    The loops run over tables, so that this rare path adds little code however large the network is.
    """
    f, species = frame.f, frame.program.species
    by_species: list[list[tuple[int, Value]]] = [[] for _ in range(species)]
    for number, claim in enumerate(claims):
        for index, change in claim.changes.items():
            by_species[index].append((number, change))
    entries = [entry for row in by_species for entry in row]
    bounds = f.table(list(accumulate(map(len, by_species), initial=0)))
    move_of = f.table([number for number, _ in entries])
    changes, scales, first, amounts = map(frame.allocate, (len(entries), len(claims), len(claims), species))
    for entry, (_, change) in enumerate(entries):
        changes[entry] = change
    for number, claim in enumerate(claims):
        scales[number], first[number] = 1, claim.takes_back.to(REAL)

    passes, unsettled = f.variable(f.constant(0, INT)), f.variable(f.constant(0, BOOL))
    with f.forever() as leave_if:
        unsettled.set(0)
        with f.range(0, species) as i:
            supply, early, late = (f.variable(x) for x in (frame.state[i], *[f.constant(0, REALS)] * 2))
            with f.range(bounds[i], bounds[i + 1]) as e:
                change = changes[e] * scales[move_of[e]]
                supply.set(supply.get() + at_least(change, 0))
                early.set(early.get() - at_most(change, 0) * first[move_of[e]])
                late.set(late.get() - at_most(change, 0) * (1 - first[move_of[e]]))
            demand = early.get() + late.get()
            left, slack = supply.get() - demand, ROUNDING * demand
            amounts[i] = where(left > slack, left, 0)
            short = overdrawn & (left < -slack)
            with f.when(short.any()):
                usable = where(passes.get() < PASSES_COUNTING_ARRIVALS, supply.get(), frame.state[i])
                ratios = _share(usable, early.get()), _share(usable - early.get(), late.get())
                with f.range(bounds[i], bounds[i + 1]) as e:
                    ratio = where(first[move_of[e]] > 0, *ratios)
                    scales[move_of[e]] *= where(short & (changes[e] < 0), ratio, 1)
                unsettled.set(1)
        leave_if(~unsettled.get())
        passes.set(passes.get() + 1)
    return scales, amounts


def _share(available: Value, wanted: Value) -> Value:
    return where(available >= wanted, 1, where(available > 0, available / wanted, 0))
