"""Making conditions on continuous values robust against rounding."""

from collections.abc import Callable

from .expression import Expr, Fold, number, operands, walk


def widened(trigger: Expr, drifts: Callable[[Expr], bool], at_start: Callable[[Expr], float]) -> Expr:
    """Turns a test for equality into a hair-thin window, or rounding would decide whether it is met.

    The trigger's other comparisons get a wider margin, so that `t == 5 && t < 5` stays false.
    """

    def is_crossed(node: Expr, *ops: str) -> bool:
        return node.op in ops and drifts(node.args[0] - node.args[1])

    def visit(node: Expr, args: list[Expr]) -> Expr:
        if not is_crossed(node, "eq", "lt", "le"):
            return node.with_args(args)
        gap = args[0] - args[1]
        scale = Expr("abs", args[0]) + Expr("abs", args[1]) + number(abs(at_start(gap)))
        if node.op == "eq":
            return Expr("and", *(Expr("le", side, number(1e-12) * scale) for side in (gap, -gap)))
        return Expr(node.op, gap, number(1e-10 if node.op == "le" else -1e-10) * scale)

    has_equality = any(is_crossed(node, "eq") for node in walk(trigger))
    return Fold[Expr, Expr](visit, operands)(trigger) if has_equality else trigger
