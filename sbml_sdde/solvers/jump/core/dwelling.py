"""Keeps the queues of each dwelling species, or *pool*, as long as its count.

A molecule that enters the species is scheduled to leave. One that a reaction or an event takes is removed from the
queues.
"""

from collections.abc import Sequence
from itertools import chain

import numpy as np
from numpy.typing import NDArray

from ....codegen.function import Buffer
from ....codegen.generator import uniform
from ....codegen.state import Field
from ....codegen.values import BOOL, INT, REAL, Value, at_most
from ....dynamics.counts import Counts, Firing
from ....dynamics.faults import has_failed
from .jumps import packed
from .path_code import PathCode
from .program import queue_numbers
from .queues import Queues

_HELD = Field("held in pools")
EFFECTS = Buffer(INT)
"""By move, three numbers for each pool that it changes: the pool, the queue into which new molecules go, and 1 if
the move is a completion from that pool.
"""


def effect_table(counts: Counts, queued: Sequence[Firing]) -> dict[Buffer, NDArray[np.int64]]:
    """The argument `EFFECTS`. `queued` has the firing that completes from each queue."""
    return {EFFECTS: packed([*chain.from_iterable(effects)] for effects in effects_of_moves(counts, queued))}


def effects_of_moves(counts: Counts, queued: Sequence[Firing]) -> list[list[list[int]]]:
    """By move, the three numbers of `EFFECTS` for each pool that it changes, in the order of the pools."""
    effects: dict[tuple[int, bool], dict[int, list[int]]] = {}
    queues = queue_numbers(counts)
    for pool, dwelling in enumerate(counts.dwellings):
        first = queues[dwelling.stages[0].channel]
        filling = [(one, first) for one in dwelling.removals]
        filling += [(one, queues[stage.channel]) for stage in dwelling.stages for one in stage.entries]
        for transfer, queue in filling:
            effects.setdefault(transfer[:2], {})[pool] = [pool, queue, 0]
        for stage in dwelling.stages:
            effects.setdefault((stage.channel, True), {})[pool] = [pool, first, 1]
    channels = {one.channel: index for index, one in enumerate(counts.firings)}
    moves = [(index, False) for index in range(len(counts.firings))] + [
        (channels[one.channel], True) for one in queued
    ]
    return [[*effects.get(move, {}).values()] for move in moves]


class Pools:
    """Writes the code that updates the pools' queues after a move or an event."""

    def __init__(self, path: PathCode) -> None:
        self._path, self._f, self._pools = path, path.f, path.program.pools
        self.held = path.array(_HELD, len(self._pools))
        """By pool, how many molecules wait in its queues."""

    def begin(self) -> None:
        for number, pool in enumerate(self._pools):
            self.held[number] = self._path.memory[pool.row]

    def was_taken(self, queue: Value, time: Value) -> Value:
        """Whether the molecule that is due from a queue has been removed meanwhile.

        That happens only in the hybrid. The exact solver takes a removed molecule out of its queue at once.
        """
        return self._f.constant(False, BOOL)

    def follow_move(self, move: Value) -> None:
        f, table = self._f, self._f[EFFECTS]
        with f.range(0, (table[move + 1] - table[move]) / 3) as index:
            effect = table + (table[move] + 3 * index)
            self.held[effect[0]] -= effect[2].to(REAL)
            self.balance(effect[0], effect[1])

    def follow_event(self, row: int) -> None:
        for number, pool in enumerate(self._pools):
            if pool.row == row:
                self.balance(self._f.constant(number, INT), self._f.constant(pool.queues[0], INT))

    def balance(self, pool: Value, queue: Value) -> None:
        """Makes a pool's queues match its count: gains enter `queue`, and losses are removed at random."""
        self._path.call("balance", lambda path, *given: type(self)(path)._balance(*given), None, pool, queue)

    def remove(self, pool: Value, count: Value) -> None:
        """Takes `count` molecules, chosen at random, out of a pool's queues."""
        self._path.call(
            "remove", lambda path, *given: type(self)(path)._remove_from(*given), None, pool, count
        )

    def _balance(self, pool: Value, queue: Value) -> None:
        f = self._f
        gain = self._count(f.table([one.row for one in self._pools])[pool]) - self.held[pool]
        with f.when(gain > 0):
            self.held[pool] += gain
            self._enter(queue, gain)
        with f.when(gain < 0):
            self.remove(pool, -gain)

    def _count(self, row: Value) -> Value:
        return self._path.memory[row]

    def _enter(self, queue: Value, count: Value) -> None:
        left = self._f.variable(count)
        with self._f.forever() as leave_if:
            leave_if((left.get() <= 0) | has_failed(self._f))
            Queues(self._path).schedule(queue)
            left.set(left.get() - 1)

    def _remove_from(self, pool: Value, count: Value) -> None:
        for number in self._f.cases(pool, len(self._pools)):
            if self._pools[number].is_thinned:
                self._remove(self._pools[number].queues, self.held[number], count)
        self.held[pool] -= count

    def _remove(self, queues: Sequence[int], among: Value, count: Value) -> None:
        remove_at_random(self._path, Queues(self._path), queues, among, count.to(INT))


def remove_at_random(
    path: PathCode, heaps: Queues, queues: Sequence[int], among: Value, count: Value
) -> None:
    """Removes `count` of the `among` molecules in these queues, one by one and each with the same chance."""
    f = path.f
    with f.range(0, count) as taken:
        left = among - taken.to(REAL)
        place = f.variable(at_most(uniform(path.generator) * left, left - 1).to(INT))
        for queue in (f.constant(one, INT) for one in queues):
            length = heaps.length(queue)
            with f.when((place.get() >= 0) & (place.get() < length)):
                heaps.remove(queue, place.get())
            place.set(place.get() - length)
