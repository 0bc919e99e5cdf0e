"""What the hybrid kernel's code depends on, beyond the exact kernel's: who changes and who reads each species."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

from ....dynamics.counts import Counts, Move
from ....network.delays import Fixed
from ....network.dwelling import Transfer
from ....network.expression import COMPARISONS, ONE, Expr, containing, number, substituting, symbol, walk
from ..core.program import JumpProgram, queue_numbers
from .watch_list import WatchList

ABUNDANT = 30
"""This many molecules make a species abundant. It takes more if one firing changes the species by more than three."""
JUMPS_IN_ABUNDANT = 10
"""An abundant species has at least this many times the molecules by which a firing that leaps changes it."""
MOST_UNROLLED_MOVES = 16
"""Up to this many moves are written out one by one. A larger model gets loops over tables."""
_MOVES_IN_A_SUBNETWORK = 64
"""Up to this many moves, all the single jumps of a leap may well take from one species."""

Changes = tuple[tuple[int, int], ...]
"""Pairs of an index and a number of molecules: most often a species' row, and what one firing adds to it."""


@dataclass(frozen=True)
class HybridProgram(JumpProgram):
    """The exact solver's program, with the state changes that the hybrid's code is written for."""

    moves: tuple[Changes, ...]
    """Each channel's start, then the completion from each delay line."""
    delayed: tuple[int, ...]
    """By delay line, its channel."""
    distributed: tuple[bool, ...]
    """By delay line, whether its delay is random."""
    counters: frozenset[int]
    """The rows of the `via` species that nothing but their own channel changes."""
    entries: tuple[Changes, ...]
    """By delay line, the moves that enter it if it is a stage of a pool, each with its number of molecules.

    A move that brings a burst has zero there.
    """
    removals: tuple[Changes, ...]
    """By pool, the moves that take from it at random, each with its number of molecules."""
    watch_list: WatchList

    entry_size = 4

    @staticmethod
    def of(program: JumpProgram, counts: Counts, watch_list: WatchList) -> "HybridProgram":
        """Extends an exact program. Each delay line gets a second queue, for the completions that it hands over."""

        def in_rows(move: Move) -> Changes:
            return tuple((program.rows[symbol(name)], amount) for name, amount in move)

        def as_moves(transfers: Sequence[Transfer], species: str | None) -> Changes:
            def as_move(transfer: Transfer) -> tuple[int, int]:
                move = (
                    len(counts.firings) + lines[transfer.channel] if transfer.completion else transfer.channel
                )
                is_burst = species and (move, program.rows[symbol(species)]) in program.bursts
                return move, 0 if is_burst else round(transfer.molecules.value)

            return tuple(map(as_move, transfers))

        lines = queue_numbers(counts)
        delayed = {index: one for index, one in enumerate(counts.firings) if one.delay}
        moves = [one.now for one in counts.firings] + [one.later for one in delayed.values()]
        entries = {stage.channel: stage.entries for one in counts.dwellings for stage in one.stages}
        shared: dict[str, Any] = {one.name: getattr(program, one.name) for one in fields(program)}
        shared["delays"] = 2 * len(delayed)
        return HybridProgram(
            **shared,
            moves=tuple(map(in_rows, moves)),
            delayed=tuple(delayed),
            distributed=tuple(not isinstance(one.delay, Fixed) for one in delayed.values()),
            counters=frozenset(
                program.rows[symbol(one.channel.via)]
                for one in counts.firings
                if one.channel.via and one.channel.delay
            ),
            entries=tuple(
                as_moves(entries.get(index, ()), one.channel.dwell) for index, one in delayed.items()
            ),
            removals=tuple(as_moves(one.removals, None) for one in counts.dwellings),
            watch_list=watch_list,
        )

    @property
    def rings(self) -> int:
        """The exact solver's rings, and for each delay line one for its packets and one for its cohorts."""
        return super().rings + 2 * len(self.delayed)

    @property
    def channels(self) -> int:
        return len(self.propensities)

    @property
    def leap_cost(self) -> float:
        """About how many single firings take as long as a leap."""
        return 3 + len(self.moves) / 2 + 6 * bool(self.watch_list.formulas())

    @property
    def rolled(self) -> bool:
        """Whether the code loops over tables, rather than having each move written out."""
        return len(self.moves) > MOST_UNROLLED_MOVES

    @property
    def subnetworks(self) -> float:
        """Among about how many parts of the model the single jumps of a leap are spread."""
        return max(len(self.moves) / _MOVES_IN_A_SUBNETWORK, 1)

    @property
    def has_fast_loop(self) -> bool:
        """Whether `single_jumps` can serve: the model is small, only propensities follow a jump, and nothing
        changes between jumps.
        """
        return bool(self.channels) and not (
            self.rolled or self.followers or self.looks_ahead or self.lagged_copies
        )

    @cached_property
    def abundant_from(self) -> dict[int, int]:
        """By species that can be rare, the count from which it is abundant.

        A species that nothing reads or takes is left out, since it counts as abundant at any count.
        """
        changes = [change for move in self.moves for change in move]
        changes += [(pool.row, -1) for pool in self.pools]
        taken = {row for row, amount in changes if amount < 0} - self.counters
        least: dict[int, int] = {}
        for row, amount in changes:
            if row in taken or self.tasks_by_row[row]:
                least[row] = max(least.get(row, ABUNDANT), JUMPS_IN_ABUNDANT * abs(amount))
        return least

    @cached_property
    def critical(self) -> list[Changes]:
        """By move, its changes to species that can be rare."""
        return [tuple(change for change in move if change[0] in self.abundant_from) for move in self.moves]

    @cached_property
    def thinned(self) -> list[tuple[list[int], list[int]]]:
        """By pool from which reactions take: the moves that complete there, and those that enter or take."""
        return [
            (
                [self.channels + line for line in pool.queues],
                [move for one in (removals, *map(self.entries.__getitem__, pool.queues)) for move, _ in one],
            )
            for pool, removals in zip(self.pools, self.removals, strict=True)
            if removals
        ]

    @cached_property
    def takings(self) -> list[Changes]:
        """By move, its negative changes to species that can be rare."""
        return [tuple(change for change in move if change[1] < 0) for move in self.critical]

    @cached_property
    def after_own_firing(self) -> dict[int, Expr]:
        """By channel, its propensity after one of its own firings, unless the propensity is simply in proportion to
        the species that the channel changes.
        """
        found = {}
        for channel, rate in enumerate(self.propensities):
            changed = {self.states[row]: number(amount) for row, amount in self.moves[channel]}
            if not _is_proportional(rate, set(changed)):
                found[channel] = substituting({leaf: leaf + by for leaf, by in changed.items()})(rate)
        return found

    @cached_property
    def with_one_more_product(self) -> list[tuple[int, Expr, Expr]]:
        """For each completing move, each of its products, and each channel that takes that product away: the move,
        the channel's propensity, and that propensity with one more molecule of the product.
        """
        later = dict(zip(self.delayed, self.takings[self.channels :], strict=True))
        removing: defaultdict[int, list[Expr]] = defaultdict(list)
        for channel, rate in enumerate(self.propensities):
            for row in dict(self.takings[channel] + later.get(channel, ())).keys() & self.reads[channel]:
                removing[row].append(rate)
        return [
            (move, rate, substituting({self.states[row]: self.states[row] + ONE})(rate))
            for move, changes in enumerate(self.critical[self.channels :], self.channels)
            for row, by in changes
            if by > 0 or (move, row) in self.bursts
            for rate in removing[row]
        ]

    @cached_property
    def reads(self) -> list[list[int]]:
        """By channel, the `species_in` its propensity."""
        return [*map(self.species_in, self.propensities)]

    @cached_property
    def corrected(self) -> list[int]:
        """The channels whose propensity is a smooth function of some species."""
        is_rounded = containing(
            lambda node: node.op in ("floor", "ceil", "trunc", "rem") and bool(self.species_in(node))
        )
        return [
            channel
            for channel, rate in enumerate(self.propensities)
            if self.reads[channel] and not is_rounded(rate)
        ]

    @cached_property
    def switches(self) -> list[Expr]:
        """The comparisons that read a species, in the propensities of the `corrected` channels."""
        nodes = walk(*(self.propensities[channel] for channel in self.corrected))
        return [node for node in nodes if node.op in COMPARISONS and self.species_in(node)]

    @cached_property
    def watched_species(self) -> list[int]:
        """The species that the watch list reads, directly or through a rate rule."""
        read = walk(*self.watch_list.formulas())
        return self.species_in(*read, *(rule for leaf, rule in self.rules if leaf in read))

    @cached_property
    def rechecked(self) -> list[Expr]:
        """The watched formulas with several inputs, which are checked again during a leap.

        A single jump in one input can bring a threshold on another near.
        """
        return [one for one in self.watch_list.formulas() if sum(node in self.rows for node in walk(one)) > 1]

    @cached_property
    def _inputs(self) -> dict[tuple[str, int], Iterable[Expr]]:
        """By task, the formulas that it reads. A `rechecked` formula makes the main loop pause, as a trigger does."""
        inputs = dict(super()._inputs)
        if self.rechecked:
            inputs["triggers", 0] = [*inputs.get(("triggers", 0), ()), *self.rechecked]
        return inputs

    @cached_property
    def followers(self) -> list[int]:
        """The tasks, other than propensities, that follow a change in a species."""
        tasks = {task for row in range(self.species) for task in self.tasks_by_row[row]}
        return sorted(task for task in tasks if task >= len(self.groups))

    @cached_property
    def entering_bursts(self) -> list[tuple[int, int, int]]:
        """Each burst into a stage of a pool: its number, its move, and the stage's delay line."""
        return [
            (burst, move, line)
            for burst, (move, row) in enumerate(self.bursts)
            for pool in self.pools
            for line in pool.queues
            if pool.row == row and move in dict(self.entries[line])
        ]

    def channel_of(self, move: int) -> int:
        return move if move < self.channels else self.delayed[move - self.channels]

    def species_in(self, *formulas: Expr) -> list[int]:
        """The rows of the species that these formulas read, among those that can be rare."""
        return [self.rows[node] for node in walk(*formulas) if self.rows.get(node) in self.abundant_from]


def _is_proportional(rate: Expr, leaves: set[Expr]) -> bool:
    """Whether each of the leaves is at most once a factor of the rate, and nowhere else in it."""
    factors, others = [rate], list[Expr]()
    while factors:
        node = factors.pop()
        if node.op == "mul":
            factors += node.args
        elif node.op == "div":
            factors.append(node.args[0])
            others.append(Expr("neg", node.args[1]))
        else:
            others.append(node)
    plain = [node for node in others if node in leaves]
    rest = [node for node in others if node not in leaves]
    return len(plain) == len(set(plain)) and leaves.isdisjoint(walk(*rest))
