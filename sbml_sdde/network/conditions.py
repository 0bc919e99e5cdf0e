"""Making conditions on continuous values robust against rounding."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

from .calculus import differentiating, finite_or_zero
from .expression import ONE, TIME, ZERO, Expr, Fold, number, operands, past, walk
from .parts import Event
from .starting import SPAN


@dataclass(frozen=True)
class EventRewriting:
    """How a solver rewrites an event, so that neither rounding nor its own errors decide a trigger."""

    located: Mapping[str, Expr]
    """The drifts of the variables whose crossings the solver locates in time.

    Tests of them for equality are widened.
    """
    guard: Callable[[Expr], Expr]
    """Protects a trigger from the solver's errors: `kept_off_zero` or `a_moment_ahead`."""
    finish: Callable[[Expr], Expr]
    """Rewrites each of the event's formulas, after the guard."""
    prepare: Callable[[Expr], Expr] = lambda formula: formula
    """Rewrites each of the event's formulas before the guard, into the terms of the drifts that the guard inserts."""

    def unguarded(self, event: Event) -> Expr:
        """The event's trigger as the guard gets it."""
        return self.prepare(_widened(event.trigger, self.located))

    def __call__(self, event: Event) -> Event:
        return replace(event.mapped(self.prepare), trigger=self.guard(self.unguarded(event))).mapped(
            self.finish
        )


def _widened(trigger: Expr, drifts: Mapping[str, Expr]) -> Expr:
    """Turns a test for equality into a window, or rounding would decide whether it is met in passing.

    The window lasts a few last digits of the time, so a value that is only approached is never met. The
    trigger's other comparisons get a wider margin, so that `t == 5 && t < 5` stays false. `drifts` are the
    rates of change of the variables that move continuously.
    """
    slope, by_time_alone = _in_time(drifts), _in_time({})

    def is_crossed(node: Expr, *ops: str) -> bool:
        return node.op in ops and slope(node.args[0] - node.args[1]) is not ZERO

    def visit(node: Expr, args: list[Expr]) -> Expr:
        if not is_crossed(node, "eq", "lt", "le"):
            return node.with_args(args)
        gap, rise = args[0] - args[1], slope(node.args[0] - node.args[1])
        speed = Expr("abs", finite_or_zero(rise))
        scale = (
            Expr("abs", args[0])
            + Expr("abs", args[1])
            + speed * (number(10) * Expr("abs", TIME) + number(0.01) * SPAN)
        )
        if node.op == "eq":
            above = below = number(1e-15) * scale
            if rise is by_time_alone(node.args[0] - node.args[1]):
                # The window opens no sooner than `>=` would, so that the two are simultaneous.
                above, below = above * Expr("le", ZERO, rise), below * Expr("le", rise, ZERO)
            return Expr("and", Expr("le", gap, above), Expr("le", -gap, below))
        return Expr(node.op, gap, number(1e-13 if node.op == "le" else -1e-13) * scale)

    has_equality = any(is_crossed(node, "eq") for node in walk(trigger))
    return Fold[Expr, Expr](visit, operands)(trigger) if has_equality else trigger


def a_moment_ahead(drifts: Mapping[str, Expr]) -> Callable[[Expr], Expr]:
    """Rewrites a trigger so that a clock, which is summed in steps, is not a whole step late by rounding."""
    slope = differentiating(lambda leaf: drifts.get(leaf.name, ZERO) if leaf.op == "symbol" else ZERO)

    def visit(node: Expr, args: list[Expr]) -> Expr:
        if node.op in ("lt", "le") and (rise := slope(node.args[0] - node.args[1])) is not ZERO:
            args[0] += finite_or_zero(rise) * (number(1e-11) * SPAN)
        return node.with_args(args)

    return Fold[Expr, Expr](visit, operands)


def _in_time(drifts: Mapping[str, Expr]) -> Callable[[Expr], Expr]:
    """Differentiates formulas by time, given the variables' `drifts`. A read of the past gets a finite difference."""

    def of_leaf(leaf: Expr) -> Expr:
        if leaf.op == "past" and leaf.name in drifts:
            moment = number(1e-6) * SPAN
            return (leaf - past(leaf.name, leaf.args[0] + moment)) / moment
        return ONE if leaf is TIME else drifts.get(leaf.name, ZERO)

    return differentiating(of_leaf)
