"""Jumps of the state, and bringing up to date what depends on them."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import accumulate
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ....codegen.function import Buffer
from ....codegen.values import BOOL, INT, REAL, Value
from ....dynamics.counts import Counts, Firing
from ....network.expression import symbol
from ....network.parts import Channel
from .bursts import SIZE_TABLES, SizeTable, size_tables
from .dense_output import JumpDenseOutput
from .look_ahead import LookAhead
from .path_code import PAUSE, PathCode
from .program import JumpProgram, queue_numbers
from .queues import Queues

CHANGES = Buffer(INT)
"""By move, a `packed` list of pairs: the row of a species, and what the move adds to it."""
TASKS = Buffer(INT)
"""The dependency graph: by row and then by move, a `packed` list of the tasks that must follow its change."""
QUEUE_OF = Buffer(INT)
"""By channel, its queue of completions, or -1 if it has no delay."""
BURSTS_OF = Buffer(INT)
"""By move, a `packed` list of pairs: the row of a species that it makes in a burst, and the number of that burst."""
TIMED_OF = Buffer(INT)
"""By channel, its index in `JumpProgram.timed`, or -1 if its rate is constant between jumps."""


def moves_in_rows(
    program: JumpProgram, counts: Counts, queued: Sequence[Firing]
) -> list[list[tuple[int, int]]]:
    """By move, each row that it changes and by how much.

    The start of each channel comes first, then the completion from each queue.
    """
    moves = [one.now for one in counts.firings] + [one.later for one in queued]
    return [[(program.rows[symbol(name)], amount) for name, amount in move] for move in moves]


def jump_tables(program: JumpProgram, counts: Counts, queued: Sequence[Firing]) -> dict[Buffer, NDArray[Any]]:
    """The kernel's tables of moves."""
    changes = moves_in_rows(program, counts, queued)
    by_move = [sorted({task for row, _ in move for task in program.tasks_by_row[row]}) for move in changes]
    queues = queue_numbers(counts)
    timed = {channel: index for index, channel in enumerate(program.timed)}
    bursts: dict[Channel, list[int]] = {}
    channels = (one.channel for one in counts.firings for _ in one.bursts)
    for number, (channel, burst) in enumerate(zip(channels, program.bursts, strict=True)):
        bursts.setdefault(channel, []).extend([burst.row, number])
    completing = [None if one.delay else one.channel for one in counts.firings] + [
        one.channel for one in queued
    ]
    return {
        BURSTS_OF: packed(bursts.get(one, ()) if one and one.bursts else () for one in completing),
        SIZE_TABLES: size_tables([sizes for one in counts.firings for _, sizes in one.bursts]),
        CHANGES: packed([number for change in move for number in change] for move in changes),
        TASKS: packed(program.tasks_by_row + by_move),
        QUEUE_OF: np.array([queues.get(channel, -1) for channel in range(len(counts.firings))], np.int64),
        TIMED_OF: np.array(
            [timed.get(channel, -1) for channel in range(len(program.propensities))], np.int64
        ),
    }


def packed(lists: Iterable[Sequence[int]]) -> NDArray[np.int64]:
    """Several lists in one array, whose elements i and i + 1 say where list i begins and ends."""
    lists = list(lists)
    edges = accumulate(map(len, lists), initial=len(lists) + 1)
    return np.array([*edges, *(item for one in lists for item in one)], np.int64)


def make_move(path: PathCode, move: Value, sign: Value) -> Value:
    """Makes a move, backwards if `sign` is -1, and performs the tasks that follow.

    Returns whether there were enough molecules. If not, nothing has changed.
    """
    f, memory = path.f, path.memory
    enough = f.variable(f.constant(True, BOOL))
    with changes_of(path, move) as (row, amount):
        count = memory[row] + sign * amount
        memory[row] = count
        enough.set(enough.get() & (count >= 0))
    with f.either(enough.get(), likely=True) as (made, lacking):
        with made:
            if path.program.bursts:
                with _pairs(path, BURSTS_OF, move) as (row, burst):
                    memory[row] += SizeTable(path, burst).draw()
            _run_tasks(path, move + len(path.program.rows))
        with lacking, changes_of(path, move) as (row, amount):
            memory[row] -= sign * amount
    return enough.get()


def set_row(path: PathCode, row: Value, value: Value) -> None:
    """Sets a row, and performs the tasks that depend on it."""
    path.memory[row] = value
    _run_tasks(path, row)


def refresh_propensities(path: PathCode) -> None:
    perform_tasks(path, [*range(len(path.program.groups))])


def perform_tasks(path: PathCode, tasks: list[int]) -> None:
    """Performs tasks, given as indices into `JumpProgram.tasks`, which begins with the groups of propensities."""
    if tasks:
        table = path.f.table(tasks)
        with path.f.range(0, len(tasks)) as index:
            path.call("perform", _perform, None, table[index])


@contextmanager
def changes_of(path: PathCode, move: Value) -> Iterator[tuple[Value, Value]]:
    """Loops over the species that a move changes, and gives each one's row and change."""
    with _pairs(path, CHANGES, move) as (row, amount):
        yield row, amount.to(REAL)


@contextmanager
def _pairs(path: PathCode, lists: Buffer, move: Value) -> Iterator[tuple[Value, Value]]:
    table = path.f[lists]
    with path.f.range(0, (table[move + 1] - table[move]) >> 1) as index:
        pair = table + (table[move] + 2 * index)
        yield pair[0], pair[1]


def is_one_way(path: PathCode, channel: Value) -> Value:
    """Whether a channel cannot run backwards at a negative rate, because it has a delay or a burst."""
    is_delayed, bursts = path.f[QUEUE_OF][channel] >= 0, path.f[BURSTS_OF]
    return is_delayed | (bursts[channel + 1] > bursts[channel])


def _run_tasks(path: PathCode, cause: Value) -> None:
    table = path.f[TASKS]
    with path.f.range(table[cause], table[cause + 1]) as index:
        path.call("perform", _perform, None, table[index])


def _perform(path: PathCode, task: Value) -> None:
    f, program = path.f, path.program
    groups = len(program.groups)
    with f.when(task < groups, likely=True):
        path.refresh(path, task)
        f.finish()
    for number in f.cases(task - groups, len(program.tasks) - groups):
        kind, index = program.tasks[groups + number]
        if kind == "lagged copy":
            Queues(path).schedule_copy(
                f.constant(program.delays + index, INT), path[program.lagged_copies[index].source]
            )
        elif kind == "past":
            JumpDenseOutput(path, program.remembered[index]).write(
                path.now, [path[program.remembered[index]]]
            )
        elif kind == "triggers":
            path.variable(PAUSE).set(path.now)
        else:
            LookAhead(path).interrupt()
