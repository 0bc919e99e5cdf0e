"""Formulas as immutable graphs of operations on doubles.

SymPy is kept for display only: it rewrites what it is given (`x/x`, `1/0`, truth values as numbers),
and SBML asks for IEEE arithmetic exactly as written. Truth values are 1 and 0.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from functools import lru_cache, partial, reduce
from typing import TYPE_CHECKING, Generic, TypeVar
from weakref import WeakValueDictionary

if TYPE_CHECKING:
    from .table import Table

Node = TypeVar("Node", bound=Hashable)
Out = TypeVar("Out")
_INTERNING = threading.RLock()


class Expr:
    """One operation. Equal formulas are one object, so comparing is cheap and shared parts stay shared."""

    __slots__ = ("__weakref__", "args", "name", "op", "table", "value")
    _existing: WeakValueDictionary[Hashable, Expr] = WeakValueDictionary()  # noqa: RUF012
    op: str
    args: tuple[Expr, ...]
    name: str
    value: float
    table: Table | None

    def __new__(
        cls, op: str, *args: Expr, name: str = "", value: float = 0.0, table: Table | None = None
    ) -> Expr:
        # The key has the operands' identities, because the operands themselves would keep long chains alive.
        key = (op, tuple(map(id, args)), name, value.hex())
        node = cls._existing.get(key)
        if node is None:
            node = super().__new__(cls)
            node.op, node.args, node.name, node.value, node.table = op, args, name, value, table
            with _INTERNING:
                node = cls._existing.setdefault(key, node)
        return node

    def with_args(self, args: Sequence[Expr]) -> Expr:
        return Expr(self.op, *args, name=self.name, value=self.value, table=self.table)

    @staticmethod
    def operation(op: str, *args: Expr | float) -> Expr:
        """`Expr(op, *args)`, where arguments may be plain numbers. The laws in `distributions` build with it."""
        return Expr(op, *map(_as_formula, args))

    # The operators drop zeros and ones. Formulas read from a file use `Expr` itself and stay as written.
    def __add__(self, other: Expr | float) -> Expr:
        other = _as_formula(other)
        if self.op == other.op == "number":
            return number(self.value + other.value)
        return other if self is ZERO else self if other is ZERO else Expr("add", self, other)

    def __sub__(self, other: Expr | float) -> Expr:
        other = _as_formula(other)
        if self is ZERO or other.op == "number":
            return self + -other
        return Expr("sub", self, other)

    def __neg__(self) -> Expr:
        return number(0.0 - self.value) if self.op == "number" else Expr("neg", self)

    def __mul__(self, other: Expr | float) -> Expr:
        other = _as_formula(other)
        if self is ZERO or other is ZERO:
            return ZERO
        if self.op == other.op == "number":
            return number(self.value * other.value)
        return other if self is ONE else self if other is ONE else Expr("mul", self, other)

    def __truediv__(self, other: Expr | float) -> Expr:
        other = _as_formula(other)
        return self if self is ZERO or other is ONE else Expr("div", self, other)

    def __radd__(self, other: float) -> Expr:
        return number(other) + self

    def __rsub__(self, other: float) -> Expr:
        return number(other) - self

    def __rmul__(self, other: float) -> Expr:
        return number(other) * self

    def __rtruediv__(self, other: float) -> Expr:
        return number(other) / self

    def __reduce__(self) -> tuple[Callable[..., Expr], tuple[Expr, ...]]:
        return partial(Expr, self.op, name=self.name, value=self.value, table=self.table), self.args

    def __repr__(self) -> str:
        return Fold[Expr, str](_describe, operands)(self)


def number(value: float) -> Expr:
    return Expr("number", value=float(value))


def _as_formula(value: Expr | float) -> Expr:
    return value if isinstance(value, Expr) else number(value)


@lru_cache(maxsize=4096)
def symbol(name: str) -> Expr:
    return Expr("symbol", name=name)


def past(name: str, lag: Expr) -> Expr:
    """The state variable `name` as it was `lag` ago."""
    return Expr("past", lag, name=name)


def looked_up(table: Table, what: str, *times: Expr) -> Expr:
    """The formula that calls the table's method named `what` at these times."""
    return Expr(f"table_{what}", *times, name=table.name, table=table)


def total(terms: Iterable[Expr]) -> Expr:
    return reduce(Expr.__add__, terms, ZERO)


def operands(node: Expr) -> Sequence[Expr]:
    return node.args


ZERO, ONE, TIME = number(0), number(1), Expr("time")
COMPARISONS = ("lt", "le", "eq")


class CycleError(Exception, Generic[Node]):
    """A `Fold` has met `nodes` that depend on each other in a circle."""

    def __init__(self, nodes: list[Node]) -> None:
        self.nodes = nodes


class Fold(Generic[Node, Out]):
    """Computes a value per node from the values of its children, once per node and without recursion."""

    def __init__(
        self, visit: Callable[[Node, list[Out]], Out], children: Callable[[Node], Sequence[Node]]
    ) -> None:
        self._visit, self._children = visit, children
        self.values: dict[Node, Out] = {}

    def __call__(self, root: Node) -> Out:
        values = self.values
        if root in values:
            return values[root]
        unfinished = {root: self._children(root)}
        stack = [(root, iter(unfinished[root]))]
        while stack:
            node, children = stack[-1]
            for child in children:
                if child in unfinished:
                    chain = list(unfinished)
                    raise CycleError(chain[chain.index(child) :])
                if child not in values:
                    unfinished[child] = self._children(child)
                    stack.append((child, iter(unfinished[child])))
                    break
            else:
                values[node] = self._visit(node, [*map(values.__getitem__, unfinished.pop(node))])
                stack.pop()
        return values[root]


def walk(*roots: Expr) -> list[Expr]:
    """Every distinct node, operands before the operations that use them."""
    visit = Fold[Expr, None](lambda *_: None, operands)
    for root in roots:
        visit(root)
    return list(visit.values)


def containing(matches: Callable[[Expr], bool]) -> Callable[[Expr], bool]:
    """A test for whether a formula has a node that `matches`."""
    return Fold[Expr, bool](lambda node, below: any(below) or matches(node), operands)


def substituting(replacements: Mapping[Expr, Expr]) -> Callable[[Expr], Expr]:
    """A function that rewrites formulas with these replacements, which are not themselves rewritten."""
    return Fold[Expr, Expr](
        lambda node, args: replacements[node] if node in replacements else node.with_args(args),
        lambda node: () if node in replacements else node.args,
    )


def expanding(definition: Callable[[Expr], Expr | None]) -> Fold[Expr, Expr]:
    """Replaces each node that has a definition by it, and so on within the definition."""

    def children(node: Expr) -> Sequence[Expr]:
        meaning = definition(node)
        return node.args if meaning is None else (meaning,)

    return Fold[Expr, Expr](
        lambda node, args: node.with_args(args) if definition(node) is None else args[0], children
    )


def _describe(node: Expr, args: list[str]) -> str:
    if node.op == "number":
        return f"{node.value:g}"
    if not args:
        return node.name or node.op
    return f"{node.op}({', '.join(filter(None, [node.name, *args]))})"
