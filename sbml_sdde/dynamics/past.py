"""What `delay()` means, in every method.

A variable's past is its initial formula before the start, and from then on the method's own dense output,
which at a jump has the value after it. A lag may miss zero by rounding; a negative one has no value.
"""

import math
from collections.abc import Iterable

from ..codegen.function import Array, Function, Index, last_up_to
from ..codegen.values import Value
from ..network.expression import TIME, ZERO, Expr, Fold, number, operands, walk
from ..network.starting import SPAN, START
from ..network.system import System
from ..support.errors import ModelError
from .problem import PAST_SINCE, VARIABLES, Problem

_LAG_ROUNDING = 1e-9
"""How far a lag may be off by rounding, below zero or beyond the kept past, as a share of the run."""


def reads_of(formulas: Iterable[Expr]) -> list[Expr]:
    """The nodes of these formulas that read a variable's past."""
    return [node for node in walk(*formulas) if node.op == "past"]


def longest_lags(problem: Problem) -> dict[str, float]:
    """By variable, how far back the run reads it. That is infinitely far where a lag varies."""
    lags: dict[str, float] = {}
    for read in reads_of([*problem.system.formulas(), *problem.outputs.values()]):
        lag = math.inf if problem.system.varies(read.args[0]) else problem.at_start(read.args[0])
        if lag > 0:
            lags[read.name] = max(lags.get(read.name, 0), lag)
    return lags


def past_within_lags(problem: Problem) -> dict[str, float]:
    """The entry `PAST_SINCE` of a state at the end, if it keeps only what the run's lags reach."""
    return {name: problem.end - lag for name, lag in longest_lags(problem).items()}


def require_kept_past(problem: Problem) -> None:
    """Raises if a resumed run reads further back than the earlier run kept, which was as far as its own lags needed."""
    assert problem.resumed
    state = problem.resumed.state
    for name, lag in longest_lags(problem).items() if PAST_SINCE in state.shared else ():
        is_new = name in problem.resumed.new_values and name not in state.shared[VARIABLES]
        since = state.shared[PAST_SINCE].get(name, problem.start)
        if not is_new and problem.start - lag < since - _LAG_ROUNDING * problem.whole_span:
            raise ModelError(
                f"delay() reads '{name}' further back than the paths remember it, which is from time {since:g} on. "
                "To lengthen a lag, cover the whole time in one run, with an event that changes the lag. To report a "
                "formula with one, select it in the first run too."
            )


def require_valid_lags(problem: Problem, reads: Iterable[Expr]) -> None:
    for read in reads:
        lag = read.args[0]
        if not problem.system.varies(lag) and not problem.at_start(lag) >= -_LAG_ROUNDING * problem.span:
            raise ModelError(
                f"delay() reads '{read.name}' with a lag of {problem.at_start(lag):g}. Give a lag of zero or more."
            )


def with_past(system: System, formula: Expr, *, stores_start: bool = False) -> Expr:
    """Rewrites a formula so that a method need only read the past of its own run, with lags of zero or more.

    Earlier times get the variable's initial formula. A method that `stores_start` gives the initial value for any
    earlier time by itself.
    """

    def visit(node: Expr, args: list[Expr]) -> Expr:
        if node.op != "past":
            return node.with_args(args)
        value, then = node.with_args([Expr("max", args[0], ZERO)]), TIME - args[0]
        if system.has_past(node.name) or not stores_start:
            value = Expr("if", Expr("lt", then, START), system.before_start(node.name, then), value)
        if system.varies(args[0]):
            value = Expr("if", Expr("le", number(-_LAG_ROUNDING) * SPAN, args[0]), value, number(math.nan))
        return value

    return Fold[Expr, Expr](visit, operands)(formula)


def piece_at(f: Function, then: Value, now: Value, pieces: Array, count: Value, stride: Index) -> Value:
    """Which piece of a dense output holds a time. Rounding must not put 0.3 - 0.2 before a jump at 0.1."""
    return last_up_to(f, then + 4e-16 * abs(now), pieces, count, stride)
