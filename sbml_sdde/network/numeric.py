"""Evaluating formulas with NumPy, on numbers or whole arrays."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike, NDArray

from .expression import Expr, Fold

Floats = NDArray[np.float64]


def _factorial(x: float) -> float:
    try:
        return math.gamma(x + 1)
    except OverflowError:
        return math.inf
    except ValueError:
        return math.nan


SPECIAL = ("ndtri", "gammainc", "gammaincc", "gammaincinv", "gammainccinv", "betainc")
"""Functions of SciPy's that the C library lacks."""


_FARTHEST = 9
"""How many SDs of the normal score the spline of gamma quantiles covers on each side."""
_KNOTS_PER_SD = 64


def _special(name: str) -> Callable[..., Any]:
    return lambda *args: getattr(scipy.special, name)(*args)


def _gamma_quantile(shape: Any, shares: Any) -> Any:
    """The gamma distribution's quantiles. Many of one shape are read from a spline, which keeps nine digits.

    SciPy's function would take as long for one quantile as a short path takes to simulate.
    """
    if np.ndim(shape) or not np.ndim(shares) or not 0.5 <= shape < math.inf:
        return scipy.special.gammaincinv(shape, shares)
    place = (scipy.special.ndtri(shares).clip(-_FARTHEST, _FARTHEST) + _FARTHEST) * _KNOTS_PER_SD + 1
    knot = np.nan_to_num(place, nan=1).astype(int)
    a, b, c, d = (_gamma_logarithms(float(shape))[knot + offset] for offset in (-1, 0, 1, 2))
    x = place - knot
    return np.exp(
        b + x * ((c - a / 3 - b / 2 - d / 6) + x * ((a + c) / 2 - b + x * ((d - a) / 6 + (b - c) / 2)))
    )


@lru_cache(maxsize=32)
def _gamma_logarithms(shape: float) -> Floats:
    """The knots of the spline: the logarithms of the gamma quantiles at evenly spaced normal scores."""
    scores = np.arange(-1, 2 * _FARTHEST * _KNOTS_PER_SD + 3) / _KNOTS_PER_SD - _FARTHEST
    lower, upper = (scipy.special.ndtr(-np.abs(scores[side])) for side in (scores < 0, scores >= 0))
    quantiles = np.append(scipy.special.gammaincinv(shape, lower), scipy.special.gammainccinv(shape, upper))
    return np.asarray(np.log(quantiles))


OPERATIONS: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "neg": np.negative,
    "pow": np.power,
    "min": np.minimum,
    "max": np.maximum,
    "rem": np.fmod,
    "lt": np.less,
    "le": np.less_equal,
    "eq": np.equal,
    "and": np.logical_and,
    "or": np.logical_or,
    "not": np.logical_not,
    "if": np.where,
    "unless_zero": lambda factor, product: np.where(factor, product, 0.0),
    "factorial": np.vectorize(_factorial, otypes=[float]),
    **{name: getattr(np, name) for name in ("abs", "floor", "ceil", "trunc", "exp", "log", "log10")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{name: getattr(np, name) for name in ("asin", "acos", "atan", "asinh", "acosh", "atanh")},
}
"""The operations that a model's formulas can have, each with its NumPy function."""
_WITH_THOSE_OF_DRAWS = (
    OPERATIONS | {"log1p": np.log1p} | {name: _special(name) for name in (*SPECIAL, "erfc")}
)
_WITH_THOSE_OF_DRAWS["gammaincinv"] = _gamma_quantile


def operation_of(node: Expr) -> Callable[..., Any]:
    return (
        getattr(node.table, node.op.removeprefix("table_")) if node.table else _WITH_THOSE_OF_DRAWS[node.op]
    )


def is_operation(node: Expr) -> bool:
    return node.op in _WITH_THOSE_OF_DRAWS or node.table is not None


def evaluating(
    known: Mapping[Expr, ArrayLike], otherwise: Callable[[Expr], ArrayLike] | None = None
) -> Callable[[Expr], Floats]:
    """Evaluates formulas. `otherwise` supplies the symbols and reads of the past that are not `known`.

    Overflow and 0/0 give infinity and NaN, as SBML asks.
    """

    def is_given(node: Expr) -> bool:
        return node in known or not is_operation(node)

    def visit(node: Expr, args: list[Floats]) -> Floats:
        if node.op == "number":
            return np.asarray(node.value)
        if not is_given(node):
            return np.asarray(operation_of(node)(*args), dtype=float)
        return np.asarray(otherwise(node) if otherwise and node not in known else known[node], dtype=float)

    fold = Fold[Expr, Floats](visit, lambda node: () if is_given(node) else node.args)

    def evaluate(formula: Expr) -> Floats:
        with np.errstate(all="ignore"):
            return fold(formula)

    return evaluate


class StraightLine:
    """Formulas as a flat list of operations, for evaluating them again and again.

    The nodes that `is_given` accepts are inputs. A call takes their values in the order of `given`.
    """

    def __init__(self, formulas: Sequence[Expr], is_given: Callable[[Expr], bool]) -> None:
        visit = Fold[Expr, None](lambda *_: None, lambda node: () if is_given(node) else node.args)
        for formula in formulas:
            visit(formula)
        self.given = [*filter(is_given, visit.values)]
        computed = [node for node in visit.values if not is_given(node)]
        places = {node: place for place, node in enumerate(self.given + computed)}
        self._steps = [_step(node, [places[arg] for arg in node.args]) for node in computed]
        self._results = [places[formula] for formula in formulas]

    def __call__(self, given: Iterable[ArrayLike]) -> list[ArrayLike]:
        values = [*given]
        with np.errstate(all="ignore"):
            for operation, first, second, places in self._steps:
                if places:
                    values.append(np.asarray(operation(*map(values.__getitem__, places)), float))
                else:
                    values.append(operation(values[first], values[second]))
        return [values[place] for place in self._results]


def _step(node: Expr, places: list[int]) -> tuple[Callable[..., Any], int, int, list[int]]:
    """One operation of a `StraightLine`. Plain arithmetic has its two operands' places, and any other a list."""
    if node.op in ("add", "sub", "mul", "div"):
        return operation_of(node), places[0], places[1], []
    return operation_of(node), 0, 0, places
