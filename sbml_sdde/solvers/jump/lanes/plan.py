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


class Kind(IntEnum):
    """The kinds of chores."""

    TAKE = 0
    """Takes the entry that is due from a queue."""
    COPY = 1
    """Queues a jump for a lagged copy."""
    START = 2
    """Queues the completion of a firing."""
    BALANCE = 3
    """Puts molecules into a pool's queue, or removes some from the pool."""


class Chore(NamedTuple):
    """Work at a queue that follows a step. In their sorted order, chores draw random numbers as a single path does."""

    kind: Kind
    pool: int = 0
    queue: int = 0
    molecules: int = 0
    """What a pool gains."""


@dataclass(frozen=True)
class LanePlan:
    """A program with its moves. A *cause* is what a step can be: a move, or after all those a lagged copy's jump."""

    program: JumpProgram
    moves: tuple[tuple[tuple[int, int], ...], ...]
    """By move, each row that it changes and by how much."""
    chores: tuple[tuple[Chore, ...], ...]
    """By cause, the chores that follow it."""
    heaps: tuple[bool, ...]
    """By queue, whether it is a heap."""

    @staticmethod
    def of(
        program: JumpProgram, counts: Counts, queued: Sequence[Firing], heaps: Sequence[bool]
    ) -> "LanePlan":
        moves, channels = moves_in_rows(program, counts, queued), len(program.propensities)
        chores: list[list[Chore]] = [[] for _ in range(channels + program.rings)]
        for queue in range(program.rings):
            chores[channels + queue].append(Chore(Kind.TAKE, queue=queue))
        for channel, queue in queue_numbers(counts).items():
            chores[channel].append(Chore(Kind.START, queue=queue))
        for own, move, effects in zip(chores, moves, effects_of_moves(counts, queued), strict=False):
            changes = dict(move)
            for queue, read in enumerate(program.lagged_copies, program.delays):
                if program.rows[read.source] in changes:
                    own.append(Chore(Kind.COPY, queue=queue))
            for pool, queue, leaves in effects:
                gain = changes.get(program.pools[pool].row, 0) + leaves
                if gain > 0 or (gain < 0 and program.pools[pool].is_thinned):
                    own.append(Chore(Kind.BALANCE, pool, queue, gain))
        return LanePlan(program, tuple(map(tuple, moves)), tuple(map(tuple, chores)), tuple(heaps))

    @cached_property
    def causes_by_chore(self) -> dict[Chore, list[int]]:
        """The chores in their order, each with the causes that it follows."""
        return {
            chore: [cause for cause, own in enumerate(self.chores) if chore in own]
            for chore in sorted({chore for own in self.chores for chore in own})
        }

    @cached_property
    def lent_causes(self) -> list[int]:
        """The causes for which a lane lends its path: firings that need thinning, and jumps that end a look-ahead."""
        program = self.program
        changed = [[row for row, _ in move] for move in self.moves]
        changed += [[program.rows[read.row]] for read in program.lagged_copies]
        return [
            cause
            for cause, rows in enumerate(changed)
            if cause in program.timed
            or any(
                program.tasks[task][0] == "look-ahead" for row in rows for task in program.tasks_by_row[row]
            )
        ]

    @cached_property
    def triggers(self) -> list[Expr]:
        """The triggers that a lane's own steps can change."""
        jumps, moves = self.program.reads_jumps, containing(self.program.moving.__contains__)
        return [one.trigger for one in self.program.events if jumps(one.trigger) and not moves(one.trigger)]
