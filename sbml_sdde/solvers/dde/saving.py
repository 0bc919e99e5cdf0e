"""The deterministic solver's path as a `State`: its variables, its past, its log of jumps, and its events.

The stepper's polynomial is no part of it, because the solver starts afresh wherever it has stopped.
"""

import math
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from ...codegen.state import State
from ...dynamics import events
from ...dynamics.problem import METHOD, PAST_SINCE, VARIABLES, Problem
from ...network.expression import symbol
from ...network.numeric import Floats
from .block import Block
from .breakpoints import FIRST_CAPACITY, Breakpoints
from .callbacks import ENGINE, CallbackWriter
from .coefficients import TERMS
from .dense_output import COEFFICIENTS, PIECE_START, DdeDenseOutput
from .kernel import DdeKernel
from .layout import DdeLayout

PEAKS = "peaks"
"""The key in a `State` for the largest size so far of each variable."""
_PIECES, _LOG = "pieces", "log"
_SPARE_PAST = 2**15
"""So many numbers of the past are kept even if no lag reaches them, so that a resumed run can lengthen a lag."""


def by_name(state: State, part: str, names: Sequence[str]) -> Floats:
    """One number for each variable, which is zero for one that the state lacks."""
    known = dict(zip(state.shared[VARIABLES], state.by_path[part][0].tolist(), strict=True))
    return np.array([known.get(name, 0.0) for name in names])


def save(block: Block, layout: DdeLayout, problem: Problem, peaks: Floats, longest_lag: float) -> State:
    """The path in `block` as a `State`, without most of the past that `longest_lag` does not reach."""
    names, time, remembered = layout.equations.states, block[DdeKernel.time], layout.equations.remembered
    by_path: dict[Hashable, Any] = {VARIABLES: block[DdeDenseOutput.inputs][: len(names)], PEAKS: peaks}
    log, since = block[Breakpoints.log].reshape(-1, 2)[1 : block[Breakpoints.count]], {}
    if remembered:
        pieces = block[DdeDenseOutput.pieces][: block[DdeDenseOutput.count]]
        needed = pieces[:, PIECE_START].searchsorted(time - longest_lag) - 2
        by_path[_PIECES] = pieces = pieces[
            max(min(needed, len(pieces) - _SPARE_PAST // pieces.shape[1]), 0) :
        ]
        first = pieces[0, PIECE_START] if pieces[0, PIECE_START] > problem.origin else -math.inf
        since = {name: max(first, _known_since(problem, name)) for name in remembered}
        log = log[log[:, 0] >= pieces[0, PIECE_START]]
    by_path[_LOG] = log
    if problem.system.events:
        by_path[events.MEMORY.name] = block[ENGINE[events.MEMORY]][0]
    shared = {VARIABLES: names, PAST_SINCE: since, METHOD: "dde"}
    return State(time, {key: part[None].copy() for key, part in by_path.items()}, shared)


def restore(block: Block, layout: DdeLayout, problem: Problem, state: State, *, resumes: bool) -> None:
    """Writes `state` into a block fresh from `Setup`.

    A path that `resumes` gets the values that the user has changed.
    """
    names, inputs = layout.equations.states, block[DdeDenseOutput.inputs]
    inputs[: len(names)] = by_name(state, VARIABLES, names)
    changes = problem.resumed if resumes else None
    for name, value in changes.new_values.items() if changes else ():
        inputs[names.index(name)] = value
    inputs[layout.signs] = inputs[layout.guarded] > 0
    log, lags = state.by_path[_LOG][0], block[Breakpoints.lag_count]
    room = np.vstack([block[Breakpoints.log].reshape(-1, 2)[:1], log, np.zeros((FIRST_CAPACITY, 2))])
    if lags:
        passed = state.time + block[Breakpoints.resolution] - block[Breakpoints.lags]
        block[Breakpoints.cursors][:lags] = room[: len(log) + 1, 0].searchsorted(passed, "right")
    block.update(
        {
            DdeKernel.time: state.time,
            DdeKernel.has_jumped: bool(changes and changes.is_changed),
            CallbackWriter.has_begun: 1,
            Breakpoints.log: room,
            Breakpoints.count: len(log) + 1,
            Breakpoints.capacity: len(room),
        }
    )
    if layout.equations.remembered:
        _restore_past(block, layout, problem, state)


def _restore_past(block: Block, layout: DdeLayout, problem: Problem, state: State) -> None:
    """Refills the dense output. A variable whose past was not stored is given its first value throughout."""
    known = [*state.shared[PAST_SINCE]]
    saved = state.by_path.get(_PIECES, np.array([[[problem.origin, state.time, 0, 0]]]))[0]
    pieces = np.empty((max(layout.past_shape[0], 2 * len(saved)), layout.past_shape[1]))
    pieces[: len(saved), :COEFFICIENTS] = saved[:, :COEFFICIENTS]
    for name, index in layout.variables.items():
        terms = pieces[: len(saved), COEFFICIENTS + TERMS * index :][:, :TERMS]
        if name in known:
            terms[:] = saved[:, COEFFICIENTS + TERMS * known.index(name) :][:, :TERMS]
        else:
            terms[:, 0], terms[:, 1:] = name in problem.system.states and problem.at_start(symbol(name)), 0
    fields = {
        DdeDenseOutput.pieces: pieces,
        DdeDenseOutput.capacity: len(pieces),
        DdeDenseOutput.count: len(saved),
    }
    block.update(fields | {DdeDenseOutput.known: state.time})


def _known_since(problem: Problem, name: str) -> float:
    """The time from which earlier runs have kept a variable's past, or minus infinity if none of it is lost."""
    if not problem.resumed:
        return -math.inf
    is_new = name not in problem.resumed.state.shared[VARIABLES]
    return float(problem.resumed.state.shared[PAST_SINCE].get(name, -math.inf if is_new else problem.start))
