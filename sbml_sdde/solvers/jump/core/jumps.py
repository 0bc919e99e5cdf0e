"""Jumps of the state, and bringing up to date what depends on them."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import accumulate

import numpy as np
from numpy.typing import NDArray

from ....codegen.function import Buffer
from ....codegen.values import BOOL, INT, REAL, Value
from ....dynamics.counts import Counts, Firing
from ....network.expression import symbol
from .dense_output import DenseOutput
from .frame import PAUSE, PathCode
from .look_ahead import LookAhead
from .program import Program, queue_numbers
from .queues import Queues

CHANGES, TASKS, QUEUE_OF, TIMED_OF = (Buffer(INT) for _ in range(4))


def jump_tables(
    program: Program, counts: Counts, queued: Sequence[Firing]
) -> dict[Buffer, NDArray[np.int64]]:
    """The moves are each channel's start, then each queue's completion. The causes of tasks are rows, then moves."""
    moves = [one.now for one in counts.firings] + [one.later for one in queued]
    changes = [[(program.rows[symbol(name)], amount) for name, amount in move] for move in moves]
    by_move = [sorted({task for row, _ in move for task in program.tasks_by_row[row]}) for move in changes]
    queues = queue_numbers(counts)
    timed = {channel: index for index, channel in enumerate(program.timed)}
    return {
        CHANGES: packed([number for change in move for number in change] for move in changes),
        TASKS: packed(program.tasks_by_row + by_move),
        QUEUE_OF: np.array([queues.get(channel, -1) for channel in range(len(counts.firings))], np.int64),
        TIMED_OF: np.array(
            [timed.get(channel, -1) for channel in range(len(program.propensities))], np.int64
        ),
    }


def packed(lists: Iterable[Sequence[int]]) -> NDArray[np.int64]:
    """Elements i and i + 1 say where list i begins and ends."""
    lists = list(lists)
    edges = accumulate(map(len, lists), initial=len(lists) + 1)
    return np.array([*edges, *(item for one in lists for item in one)], np.int64)


def make_move(frame: PathCode, move: Value, sign: Value) -> Value:
    """Returns whether there were enough molecules. If not, nothing has changed."""
    f, memory = frame.f, frame.memory
    enough = f.variable(f.constant(True, BOOL))
    with changes_of(frame, move) as (row, amount):
        count = memory[row] + sign * amount
        memory[row] = count
        enough.set(enough.get() & (count >= 0))
    with f.either(enough.get(), likely=True) as (made, lacking):
        with made:
            _run_tasks(frame, move + len(frame.program.rows))
        with lacking, changes_of(frame, move) as (row, amount):
            memory[row] -= sign * amount
    return enough.get()


def set_row(frame: PathCode, row: Value, value: Value) -> None:
    frame.memory[row] = value
    _run_tasks(frame, row)


def refresh_propensities(frame: PathCode) -> None:
    perform_tasks(frame, [*range(len(frame.program.groups))])


def perform_tasks(frame: PathCode, tasks: list[int]) -> None:
    """The first of a program's tasks are its groups of propensities."""
    if tasks:
        table = frame.f.table(tasks)
        with frame.f.range(0, len(tasks)) as index:
            frame.call("perform", _perform, None, table[index])


@contextmanager
def changes_of(frame: PathCode, move: Value) -> Iterator[tuple[Value, Value]]:
    table = frame.f[CHANGES]
    with frame.f.range(0, (table[move + 1] - table[move]) >> 1) as index:
        change = table + (table[move] + 2 * index)
        yield change[0], change[1].to(REAL)


def _run_tasks(frame: PathCode, cause: Value) -> None:
    table = frame.f[TASKS]
    with frame.f.range(table[cause], table[cause + 1]) as index:
        frame.call("perform", _perform, None, table[index])


def _perform(frame: PathCode, task: Value) -> None:
    f, program = frame.f, frame.program
    groups = len(program.groups)
    with f.when(task < groups, likely=True):
        frame.refresh(frame, task)
        f.finish()
    for number in f.cases(task - groups, len(program.tasks) - groups):
        kind, index = program.tasks[groups + number]
        if kind == "echo":
            Queues(frame).echo(f.constant(program.delays + index, INT), frame[program.echoes[index].source])
        elif kind == "past":
            DenseOutput(frame, program.remembered[index]).write(frame.now, [frame[program.remembered[index]]])
        elif kind == "triggers":
            frame.variable(PAUSE).set(frame.now)
        else:
            LookAhead(frame).interrupt()
