"""From formulas to SymPy."""

import math
import operator
from collections.abc import Callable, Mapping
from itertools import count
from typing import Any

import numpy as np
import sympy

from ..distributions.entry import DELAYS
from ..network.algebra import BRANCH
from ..network.expression import Expr, Fold, operands, walk
from ..network.numeric import Floats
from ..network.system import System
from ..support.errors import ModelError

Sym = Any

_ARITHMETIC: dict[str, Callable[..., Sym]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "neg": operator.neg,
    "pow": lambda x, y: sympy.Pow(x, sympy.S.Half if y == 0.5 else y, evaluate=not _is_huge_power(x, y)),
    "min": lambda x, y: sympy.Min(x, y, evaluate=False),
    "max": lambda x, y: sympy.Max(x, y, evaluate=False),
    "unless_zero": lambda factor, product: product,
    "rem": lambda x, y: x - y * _truncated(x / y),
    "lt": sympy.Lt,
    "le": sympy.Le,
    "eq": sympy.Eq,
    "abs": sympy.Abs,
    "ceil": sympy.ceiling,
    "trunc": lambda x: _truncated(x),
    "log10": lambda x: sympy.log(x, 10),
    "factorial": lambda x: sympy.factorial(x, evaluate=False),
}
_LOGIC = {"and": sympy.And, "or": sympy.Or, "not": sympy.Not}


class Translator:
    """State variables become functions of time, `X(t)`; constants become plain symbols."""

    def __init__(self, system: System) -> None:
        self._system = system
        self.time = sympy.Symbol(self.unused("t"))
        self._fold = Fold[Expr, Sym](self._visit, operands)

    def __call__(self, formula: Expr) -> Sym:
        for node in walk(formula):
            if node.name.startswith(BRANCH):
                raise ModelError(
                    f"'{node.name.removeprefix(BRANCH)}' follows a nonlinear algebraic rule, so the equations have "
                    "no closed form. Write it as an assignment rule. The model can still be simulated."
                )
        return _as_number(self._fold(formula))

    def unused(self, name: str) -> str:
        """`name`, with primes if the model has a symbol of that name."""
        candidates = (name + "'" * primes for primes in count())
        return next(one for one in candidates if one not in self._system.network.elements)

    def _visit(self, node: Expr, args: list[Sym]) -> Sym:
        if node.op == "number":
            whole = math.isfinite(node.value) and node.value.is_integer() and abs(node.value) < 1e15
            return sympy.Integer(int(node.value)) if whole else sympy.Float(node.value)
        if node.op == "time":
            return self.time
        if node.op == "past" or node in self._system.variables:
            return sympy.Function(node.name)(self.time - sum(map(_as_number, args)))
        if node.table:
            return sympy.Function(node.table.label + "'" * (node.op == "table_slope"))(*args)
        if node.op == "symbol":
            return sympy.Symbol(node.name)
        if node.op == "if":
            return sympy.Piecewise((_as_number(args[1]), _as_truth(args[0])), (_as_number(args[2]), True))
        if node.op in _LOGIC:
            return _LOGIC[node.op](*map(_as_truth, args))
        if node.op in ("lt", "le") and any(arg.has(sympy.nan, sympy.zoo) for arg in args):
            return sympy.false
        return (_ARITHMETIC.get(node.op) or getattr(sympy, node.op))(*map(_as_number, args))


def convolved(rate: Sym, age: Sym, distribution: str, values: Mapping[str, Sym]) -> Sym:
    """The mean of a rate over the `age` of a firing that completes now."""
    entry, shift = DELAYS[distribution], values.get("shift", sympy.S.Zero)
    density = entry.density(age - shift, **{name: values[name] for name in entry.parameters})
    ends = [values[name] + shift for name in entry.ends] if entry.ends else [shift, sympy.oo]
    return sympy.Integral(rate * density, (age, *ends))


class RootEntry(sympy.Function):  # type: ignore[misc]
    """`RootEntry(V, i, j)` is an entry of the symmetric root of V. It evaluates once V is numeric."""

    @classmethod
    def eval(cls, matrix: Sym, i: Sym, j: Sym) -> Sym:
        if all(entry.is_number for entry in matrix):
            return sympy.Float(symmetric_root(np.array(matrix, dtype=float))[int(i), int(j)])
        return None

    def _sympystr(self, printer: Any) -> str:
        return f"sqrt({printer.doprint(self.args[0].tolist())})[{self.args[1]}, {self.args[2]}]"

    def _latex(self, printer: Any) -> str:
        return (
            rf"\left({printer.doprint(self.args[0])}^{{1/2}}\right)_{{{self.args[1] + 1},{self.args[2] + 1}}}"
        )


def symmetric_root(matrix: Floats) -> Floats:
    values, vectors = np.linalg.eigh(matrix)
    values[values < 1e-14 * values.max(initial=0)] = 0
    return (vectors * np.sqrt(values)) @ vectors.T  # type: ignore[no-any-return]


def symbolic_root(matrix: Sym) -> Sym:
    """The symmetric root, in closed form for species that are coupled alone or in pairs."""
    root = sympy.zeros(*matrix.shape)
    for members in matrix.connected_components() if matrix.rows else ():
        block = sympy.ImmutableMatrix(matrix.extract(members, members))
        if block.rows == 1:
            block = block.applyfunc(sympy.sqrt)
        elif block.rows == 2:
            s = sympy.sqrt(sympy.expand_mul(block[0, 0] * block[1, 1] - block[0, 1] ** 2))
            block = (block + s * sympy.eye(2)) / sympy.sqrt(block.trace() + 2 * s)
        else:
            block = sympy.Matrix(*block.shape, lambda i, j, whole=block: RootEntry(whole, i, j))
        for i, row in enumerate(members):
            for j, column in enumerate(members):
                root[row, column] = block[i, j]
    return root


def _is_huge_power(base: Sym, exponent: Sym) -> bool:
    return bool(base.is_Number and exponent.is_Integer and abs(exponent) > 400)


def _truncated(x: Sym) -> Sym:
    return sympy.sign(x) * sympy.floor(sympy.Abs(x))


def _as_number(value: Sym) -> Sym:
    return value if isinstance(value, sympy.Expr) else sympy.Piecewise((1, value), (0, True))


def _as_truth(value: Sym) -> Sym:
    return sympy.Ne(value, 0) if isinstance(value, sympy.Expr) else value
