"""Many formulas as a few loops. Those that differ only in their variables and constants share a template.

A *template* is a formula with a *hole* in place of each variable and constant. A table says what fills the
holes for each formula.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from typing import NamedTuple

from ..network.expression import Expr, Fold, symbol, walk
from .formulas import Formulas, operation
from .function import Index
from .loops import Loops, Store
from .values import REAL, Value, constant

_WORTH_KEEPING = 6
"""A subexpression with at least so many operations that is used twice is computed once, and kept in its own
row.
"""


class _Use(NamedTuple):
    """One formula or kept subexpression, as a template with its holes filled."""

    level: int
    """The order of evaluation: a use reads only kept subexpressions of lower levels."""
    is_kept_part: bool
    template: Expr
    indices: list[int]
    """Where the value goes, then the row or constant for each hole."""


class Templates:
    """Groups formulas by their template, and writes the loops that evaluate them."""

    def __init__(
        self,
        formulas: Sequence[Expr],
        code: Formulas,
        rows: Mapping[Expr, int],
        numbers: Sequence[int] | None = None,
    ) -> None:
        """`rows` are the state variables. Other values that templates read get the rows after them.

        `numbers` label the formulas, and need not differ. By default they count from zero.
        """
        self._code, self.rows = code, dict(rows)
        nodes = [node for node in walk(*formulas) if code.varies(node) and node not in rows]
        self._given = [node for node in nodes if node.op in ("time", "past")]
        users, sizes = Counter([*formulas, *(arg for node in nodes for arg in node.args)]), Counter[Expr]()
        kept = []
        for node in nodes:
            sizes[node] = 0 if node.op in ("time", "past") else 1 + sum(sizes[arg] for arg in node.args)
            if users[node] > 1 and sizes[node] >= _WORTH_KEEPING:
                kept.append(node)
                sizes[node] = 0
        self._levels = Counter[Expr]()
        self.rows |= {node: row for row, node in enumerate(self._given, len(rows))}
        self._uses = []
        for node in kept:
            self._uses.append(use := self._use(node, len(self.rows), is_kept_part=True))
            self.rows[node], self._levels[node] = len(self.rows), use.level
        self._uses += [
            self._use(formula, number, is_kept_part=False)
            for number, formula in zip(numbers or range(len(formulas)), formulas, strict=True)
        ]
        self._uses.sort(key=lambda use: use.level)

    def values(
        self,
        loops: Loops,
        rows: Store,
        write: Callable[[Expr], Value],
        only: Callable[[Index], Value] | None = None,
    ) -> Iterator[tuple[Index, Value]]:
        """Loops over the formulas, with each one's number and value.

        `rows` holds the state, and `write` gives the time and the reads of the past. A formula is skipped
        if `only` is false for its number.
        """
        for node in self._given:
            rows[self.rows[node]] = write(node)
        for (_, is_kept_part, template), (target, *holes) in loops.over(
            (use[:3], use.indices) for use in self._uses
        ):
            if is_kept_part:
                rows[target] = self._filled(template, rows, holes)
            else:
                with loops.skipping_unless(only(target)) if only else nullcontext():
                    yield target, self._filled(template, rows, holes)

    def _use(self, formula: Expr, target: int, *, is_kept_part: bool) -> _Use:
        indices, levels = [target], [0]

        def is_hole(node: Expr) -> bool:
            return node in self.rows or not self._code.varies(node)

        def visit(node: Expr, args: list[Expr]) -> Expr:
            if not is_hole(node):
                # A power is cheaper if the code knows its exponent.
                return node.with_args([*args, *node.args[len(args) :]])
            is_row = node in self.rows
            indices.append(self.rows[node] if is_row else self._code.position(node))
            levels.append(self._levels[node])
            return symbol(f"{'row' if is_row else 'constant'} {len(indices) - 2}")

        def children(node: Expr) -> Sequence[Expr]:
            known_power = node.op == "pow" and node.args[1].op == "number"
            return () if is_hole(node) else node.args[:1] if known_power else node.args

        template = Fold[Expr, Expr](visit, children)(formula)
        return _Use(max(levels) + 1, is_kept_part, template, indices)

    def _filled(self, template: Expr, rows: Store, holes: Sequence[Index]) -> Value:
        def visit(node: Expr, args: list[Value]) -> Value:
            if node.op == "number":
                return constant(self._code.values.builder, node.value, REAL)
            if node.op != "symbol":
                return operation(node, args, self._code.read)
            kind, hole = node.name.split()
            return (rows if kind == "row" else self._code.values)[holes[int(hole)]]

        return Fold[Expr, Value](visit, lambda node: node.args)(template)
