"""What a step proposes to do."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ...codegen.values import Value
from ...derivation.changes import StateChange
from ...network.expression import Expr
from ...network.parts import Change, Channel
from .delay_line import DelayLine


class Move(NamedTuple):
    change: Change
    times: Value


@dataclass(frozen=True)
class Drift:
    """What a step would bring at the rates of one state."""

    firings: Sequence[Value]
    growth: Sequence[Value]
    stoichiometry: Callable[[Expr], Value]


@dataclass(frozen=True)
class Queue:
    """A delayed channel's part in a step. `at_once` and `early` are parts of what `fired`."""

    channel: Channel
    line: DelayLine
    due: Value
    fired: Value
    at_once: Value
    early: Value


@dataclass(frozen=True)
class Proposal:
    state: Sequence[Value]
    moves: Sequence[Move]
    """One per direction of the program."""
    queues: Sequence[Queue]
    stoichiometry: Callable[[Expr], Value]
    expected: Callable[[StateChange], Value]
