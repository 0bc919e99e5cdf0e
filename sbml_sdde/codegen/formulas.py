"""From formulas to generated code."""

import math
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import cast

import numpy as np

from ..network.expression import ONE, Expr, Fold, containing
from ..network.numeric import SPECIAL, Floats
from . import elementary
from .function import Buffer, Function
from .special import special
from .tables import address_as_constant, address_of_table, look_up
from .values import REAL, Value, constant, external, intrinsic, per_lane, sqrt, where

CONSTANTS = Buffer(REAL)
"""The values of the constant parts of formulas. They are an argument, so changing them compiles nothing."""

_SMOOTH = {"add", "sub", "mul", "div", "neg", "pow", "exp", "min", "max", "unless_zero"}
"""The operations that have no jump."""
_ELEMENTARY = "exp", "log", "log10", "pow"
"""The functions for which `elementary` has a vector form."""


def constant_values(constants: Iterable[Expr], value_of: Callable[[Expr], float]) -> Floats:
    """The argument for `CONSTANTS`. The array may hold addresses, so it only serves the process that made it."""
    return np.array(
        [
            address_as_constant(one.table) if one.op == "address" and one.table else value_of(one)
            for one in constants
        ],
        float,
    )


def is_true(x: Value) -> Value:
    return ~x.equals(0)


def _library(name: str, *args: Value) -> Value:
    """A function of the C library or of SciPy, called once per lane."""
    return per_lane(partial(special if name in SPECIAL else external, name), *args)


_OPERATIONS: dict[str, Callable[..., Value]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "neg": operator.neg,
    "abs": abs,
    "min": lambda a, b: intrinsic("minimum", a, b),
    "max": lambda a, b: intrinsic("maximum", a, b),
    "floor": lambda x: intrinsic("floor", x),
    "ceil": lambda x: intrinsic("ceil", x),
    "trunc": lambda x: intrinsic("trunc", x),
    "lt": lambda a, b: (a < b).to(REAL),
    "le": lambda a, b: (a <= b).to(REAL),
    "eq": lambda a, b: a.equals(b).to(REAL),
    "and": lambda a, b: (is_true(a) & is_true(b)).to(REAL),
    "or": lambda a, b: (is_true(a) | is_true(b)).to(REAL),
    "not": lambda x: x.equals(0).to(REAL),
    "if": lambda condition, a, b: where(is_true(condition), a, b),
    "unless_zero": lambda factor, product: where(is_true(factor), product, 0),
    "rem": lambda a, b: _library("fmod", a, b),
    "factorial": lambda x: _library("tgamma", x + 1),
    "exp": lambda x: elementary.exp(x) if x.is_vector else external("exp", x),
    "log": lambda x: elementary.log(x) if x.is_vector else external("log", x),
    "log10": lambda x: elementary.log(x) / math.log(10) if x.is_vector else external("log10", x),
    "pow": lambda x, y: elementary.power(x, y) if x.is_vector or y.is_vector else external("pow", x, y),
    "quick_pow": lambda x, y: (
        elementary.quick_power(x, y) if x.is_vector or y.is_vector else external("pow", x, y)
    ),
    "own_exp": elementary.exp,
    "own_log": elementary.log,
    "own_pow": elementary.quick_power,
    **{f"library_{name}": partial(_library, name) for name in _ELEMENTARY},
}
"""A plain "exp" is `elementary`'s in vectors and the C library's in scalars, which differ in their last digits.
"own_exp" and "library_exp" are the same in both. So it is with "log" and "pow".
"""


class Formulas:
    """Writes formulas as code. Their constant parts are read from `CONSTANTS`, whose entries `constants`
    lists.
    """

    def __init__(
        self, varying: Callable[[Expr], bool], f: Function, constants: dict[Expr, int] | None = None
    ) -> None:
        self.constants = {} if constants is None else constants
        self._is_leaf, self.varies, self.values = varying, containing(varying), f[CONSTANTS]
        self.factors = factorising(self.varies)

    def position(self, constant: Expr) -> int:
        """A constant's index in `CONSTANTS`, which is assigned at its first use."""
        return self.constants.setdefault(constant, len(self.constants))

    def read(self, constant: Expr) -> Value:
        return self.values[self.position(constant)]

    def with_quick_powers(self, formula: Expr) -> Expr:
        """The formula with cheaper powers, except where a comparison or a rounding could magnify their last
        digits.
        """
        return _replacing(
            {"pow": "quick_pow"}, formula, lambda node: self.varies(node) and node.op in _SMOOTH
        )

    def writer(self, leaf: Callable[[Expr, list[Value]], Value]) -> Callable[[Expr], Value]:
        """A function that writes the code of a formula and returns its value. `leaf` supplies the varying
        leaves.

        A writer reuses its results, so make a new one for each state and each branch.
        """

        def visit(node: Expr, args: list[Value]) -> Value:
            if node.op == "number":
                return constant(self.values.builder, node.value, REAL)
            if not self.varies(node):
                return self.read(node)
            return leaf(node, args) if self._is_leaf(node) else operation(node, args, self.read)

        return Fold[Expr, Value](visit, lambda node: node.args if self.varies(node) else ())


def factorising(varies: Callable[[Expr], bool]) -> Callable[[Expr], tuple[Expr, Expr]]:
    """A function that gives a formula as a constant factor and a varying one. Splitting them spares a step most
    divisions by a volume.
    """

    def visit(node: Expr, parts: list[tuple[Expr, Expr]]) -> tuple[Expr, Expr]:
        if not parts:
            return (ONE, node) if varies(node) else (node, ONE)
        constant, rest = (
            left
            if right is ONE
            else right
            if left is ONE and node.op == "mul"
            else Expr(node.op, left, right)
            for left, right in zip(*parts, strict=True)
        )
        return constant, rest

    return Fold[Expr, tuple[Expr, Expr]](
        visit, lambda node: node.args if node.op in ("mul", "div") and varies(node) else ()
    )


def with_own_functions(formula: Expr, varies: Callable[[Expr], bool]) -> Expr:
    """The formula with functions that are quick in vectors and give a scalar the same digits.

    It leaves those whose last digits could matter: in a comparison, a rounding, or a difference such as K^n - X^n,
    which must be exactly zero when the count X reaches K.
    """
    has_minus = Fold[Expr, bool](
        lambda node, below: (
            any(below) or node.op in ("sub", "neg") or (node.op == "number" and node.value < 0)
        ),
        lambda node: node.args if node.op in ("add", "mul", "div") else (),
    )

    def keeps_digits(node: Expr) -> bool:
        may_cancel = node.op in ("add", "sub") and has_minus(node)
        return varies(node) and node.op in _SMOOTH | {"log"} and not may_cancel

    return _replacing({name: f"own_{name}" for name in ("exp", "log", "pow")}, formula, keeps_digits)


def with_digits_of_scalars(formula: Expr, varies: Callable[[Expr], bool]) -> Expr:
    """A formula that gives each lane of a vector the digits that `formula` gives a scalar."""
    return _replacing({name: f"library_{name}" for name in _ELEMENTARY}, formula, varies)


def is_computed_per_lane(node: Expr) -> bool:
    """Whether this operation takes a call for each lane of a vector."""
    return bool(node.args) and (
        node.op not in _OPERATIONS or node.op.startswith(("library", "rem", "factorial"))
    )


def _replacing(operations: Mapping[str, str], formula: Expr, enters: Callable[[Expr], bool]) -> Expr:
    """Replaces operations in a formula, from its top down as far as it `enters` each part."""

    def children(node: Expr) -> Sequence[Expr]:
        return node.args if enters(node) else ()

    def visit(node: Expr, args: list[Expr]) -> Expr:
        if args and node.op in operations and not (node.op == "pow" and _is_plain_exponent(args[1])):
            return Expr(operations[node.op], *args)
        return node.with_args(args) if args else node

    return Fold[Expr, Expr](visit, children)(formula)


def _is_plain_exponent(exponent: Expr) -> bool:
    """Whether a power with this exponent is written as a square root or a few multiplications."""
    return exponent.op == "number" and (exponent.value == 0.5 or abs(exponent.value) in range(1, 9))


def operation(node: Expr, args: Sequence[Value], read: Callable[[Expr], Value]) -> Value:
    """Writes one operation on its arguments. `read` gives the value of a constant."""
    if node.table:
        return look_up(read(address_of_table(node.table)), node.op.removeprefix("table_"), *args)
    if own := args[0].builder.module.operations.get(node.op):
        return cast(Value, own(node, args))
    if node.op == "pow" and _is_plain_exponent(node.args[1]):
        if (exponent := node.args[1].value) == 0.5:
            return sqrt(args[0])
        product = math.prod([args[0]] * (int(abs(exponent)) - 1), start=args[0])
        return product if exponent > 0 else 1 / product
    return _OPERATIONS[node.op](*args) if node.op in _OPERATIONS else _library(node.op, *args)
