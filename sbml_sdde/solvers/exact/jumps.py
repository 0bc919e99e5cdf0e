"""Jumps of the state, and bringing up to date what depends on them."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import accumulate

import numpy as np
from numpy.typing import NDArray

from ...codegen.values import BOOL, INT, REAL, Value
from ...network.expression import symbol
from ..counting import Counts
from .frame import Frame
from .program import Program
from .queues import Queues
from .rates import Rates
from .trails import Trail
from .window import Window


def jump_tables(program: Program, counts: Counts) -> dict[str, NDArray[np.int64]]:
    """The moves are each channel's start, then each completion. The causes of tasks are rows, then moves."""
    moves = [one.now for one in counts.firings] + [one.later for one in counts.firings if one.delay]
    changes = [[(program.rows[symbol(name)], amount) for name, amount in move] for move in moves]
    by_move = [sorted({task for row, _ in move for task in program.tasks_by_row[row]}) for move in changes]
    queues = accumulate(one.delay is not None for one in counts.firings)
    timed = {channel: index for index, channel in enumerate(program.timed)}
    return {
        "changes": _packed([number for change in move for number in change] for move in changes),
        "tasks": _packed(program.tasks_by_row + by_move),
        "queue_of": np.array(
            [queue - 1 if one.delay else -1 for queue, one in zip(queues, counts.firings, strict=True)],
            np.int64,
        ),
        "timed_of": np.array([timed.get(channel, -1) for channel in range(len(program.rates))], np.int64),
    }


def _packed(lists: Iterable[Sequence[int]]) -> NDArray[np.int64]:
    """Elements i and i + 1 say where list i begins and ends."""
    lists = list(lists)
    edges = accumulate(map(len, lists), initial=len(lists) + 1)
    return np.array([*edges, *(item for one in lists for item in one)], np.int64)


def make_move(frame: Frame, move: Value, sign: Value) -> Value:
    """Returns whether there were enough molecules. If not, nothing has changed."""
    f, memory = frame.f, frame.memory
    enough = f.variable(f.constant(True, BOOL))
    with _changes(frame, move) as (row, amount):
        count = memory[row] + sign * amount
        memory[row] = count
        enough.set(enough.get() & (count >= 0))
    with f.either(enough.get(), likely=True) as (made, lacking):
        with made:
            _run_tasks(frame, move + len(frame.program.rows))
        with lacking, _changes(frame, move) as (row, amount):
            memory[row] -= sign * amount
    return enough.get()


def set_row(frame: Frame, row: Value, value: Value) -> None:
    frame.memory[row] = value
    _run_tasks(frame, row)


def refresh_rates(frame: Frame, groups: list[int]) -> None:
    if groups:
        table = frame.f.table(groups)
        with frame.f.range(0, len(groups)) as index:
            frame.call("perform", _perform, task=table[index])


@contextmanager
def _changes(frame: Frame, move: Value) -> Iterator[tuple[Value, Value]]:
    table = frame.f.arrays["changes"]
    with frame.f.range(0, (table[move + 1] - table[move]) >> 1) as index:
        change = table + (table[move] + 2 * index)
        yield change[0], change[1].to(REAL)


def _run_tasks(frame: Frame, cause: Value) -> None:
    table = frame.f.arrays["tasks"]
    with frame.f.range(table[cause], table[cause + 1]) as index:
        frame.call("perform", _perform, task=table[index])


def _perform(frame: Frame, task: Value) -> None:
    f, program = frame.f, frame.program
    groups = len(program.groups)
    with f.when(task < groups, likely=True):
        Rates(frame).refresh(task)
        f.finish()
    for number in f.cases(task - groups, len(program.tasks) - groups):
        kind, index = program.tasks[groups + number]
        if kind == "echo":
            Queues(frame).schedule(
                f.constant(program.delays + index, INT), frame[program.echoes[index].source]
            )
        elif kind == "trail":
            Trail(frame, program.trails[index]).write(frame.now, [frame[program.trails[index]]])
        elif kind == "triggers":
            frame.cell("pause").set(frame.now)
        else:
            Window(frame).interrupt()
