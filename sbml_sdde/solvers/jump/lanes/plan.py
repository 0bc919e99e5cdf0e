"""Everything that the code for lanes depends on. Unlike the kernel in `core`, it knows the moves when it is written."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

from ....dynamics.counts import Counts, Firing
from ....network.expression import Expr, containing
from ..core.dwelling import effects_of_moves
from ..core.jumps import moves_in_rows
from ..core.program import JumpProgram, queue_numbers

_MOST_OWN_LOOPS = 3
"""Up to so many like queues get a loop each. More share one, because the end of every loop is mispredicted."""


class Kind(IntEnum):
    """The kinds of chores."""

    TAKE = 0
    """Takes the entry that is due from a queue."""
    BURST = 1
    """Adds the molecules of a burst. Its number takes the place of a queue's."""
    COPY = 2
    """Queues a jump for a lagged copy."""
    START = 3
    """Queues the completion of a firing."""
    BALANCE = 4
    """Puts molecules into a pool's queue, or removes some from the pool."""


class Chore(NamedTuple):
    """Work that follows a step, at one of several like queues.

    In their sorted order, the chores of a step draw random numbers as a single path does.
    """

    kind: Kind
    rank: int
    """How many chores of this kind the step has before this one."""
    is_heap: bool
    is_copy: bool
    """Whether the queue is that of a lagged copy."""
    gain: int = 1
    """How many molecules enter the queue, or if negative, are removed from the pool."""
    pool: int = 0
    """The pool from which molecules are removed."""
    only_queue: int = -1
    """The queue, if the chore has just one and so need not look it up."""


@dataclass(frozen=True)
class LanePlan:
    """A program with its moves. A *cause* is what a step can be: a move, or after all those a lagged copy's jump."""

    program: JumpProgram
    moves: tuple[tuple[tuple[int, int], ...], ...]
    """By move, each row that it changes and by how much."""
    chores: tuple[tuple[tuple[Chore, int], ...], ...]
    """By cause, the chores that follow it, each with its queue."""

    @staticmethod
    def of(
        program: JumpProgram, counts: Counts, queued: Sequence[Firing], heaps: Sequence[bool]
    ) -> "LanePlan":
        moves, channels = moves_in_rows(program, counts, queued), len(program.propensities)
        chores: list[list[tuple[Chore, int]]] = [[] for _ in range(channels + program.rings)]

        def add(cause: int, kind: Kind, queue: int, *balance: int) -> None:
            rank = sum(chore.kind is kind for chore, _ in chores[cause])
            chores[cause].append((Chore(kind, rank, heaps[queue], queue >= program.delays, *balance), queue))

        for queue in range(program.rings):
            add(channels + queue, Kind.TAKE, queue)
        for number, (move, _) in enumerate(program.bursts):
            rank = sum(chore.kind is Kind.BURST for chore, _ in chores[move])
            chores[move].append((Chore(Kind.BURST, rank, is_heap=False, is_copy=False), number))
        for channel, queue in queue_numbers(counts).items():
            add(channel, Kind.START, queue)
        for cause, effects in enumerate(effects_of_moves(counts, queued)):
            changes = dict(moves[cause])
            for queue, read in enumerate(program.lagged_copies, program.delays):
                if program.rows[read.source] in changes:
                    add(cause, Kind.COPY, queue)
            for pool, queue, leaves in effects:
                gain = changes.get(program.pools[pool].row, 0) + leaves
                if gain > 0 or (gain < 0 and program.pools[pool].is_thinned):
                    add(cause, Kind.BALANCE, queue, gain, pool if gain < 0 else 0)
        return LanePlan(program, tuple(map(tuple, moves)), tuple(map(tuple, chores)))

    @cached_property
    def queues_by_chore(self) -> dict[Chore, dict[int, int]]:
        """The chores in their order. Each has the causes that it follows, with the queue for each."""
        found: dict[Chore, dict[int, int]] = {}
        for cause, own in enumerate(self.chores):
            for chore, queue in own:
                found.setdefault(chore, {})[cause] = queue
        for chore, queues in [*found.items()]:
            if len({*queues.values()}) <= _MOST_OWN_LOOPS:
                del found[chore]
                for cause, queue in queues.items():
                    found.setdefault(chore._replace(only_queue=queue), {})[cause] = queue
        return dict(sorted(found.items()))

    @cached_property
    def lent_causes(self) -> list[int]:
        """The causes for which a lane lends its path: firings that need thinning, bursts into a dwelling species, and
        jumps that end a look-ahead.
        """
        program = self.program
        into_pools = {move for move, row in program.bursts if any(pool.row == row for pool in program.pools)}
        changed = [[row for row, _ in move] for move in self.moves]
        changed += [[program.rows[read.row]] for read in program.lagged_copies]
        return [
            cause
            for cause, rows in enumerate(changed)
            if cause in program.timed
            or cause in into_pools
            or any(
                program.tasks[task][0] == "look-ahead" for row in rows for task in program.tasks_by_row[row]
            )
        ]

    @cached_property
    def triggers(self) -> list[Expr]:
        """The triggers that a lane's own steps can change."""
        jumps, moves = self.program.reads_jumps, containing(self.program.moving.__contains__)
        return [one.trigger for one in self.program.events if jumps(one.trigger) and not moves(one.trigger)]
