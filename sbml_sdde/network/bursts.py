"""The size of a burst: its mean and variance as formulas, and its whole distribution as a table."""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
import scipy

from ..support.errors import ModelError
from .draws import at_random, is_random, law_of
from .expression import ZERO, Expr, Fold, number, operands, walk
from .numeric import Floats, evaluating, operation_of

MOST_SIZES = 2**22
"""The most different sizes that a burst, or a part of its formula, may have."""
_NEGLIGIBLE = 1e-14
"""The chance that each tail of a count may lose when it is tabulated."""
_FINE, _COARSE = 2**18, 2**9
"""Into how many values a continuous draw is cut: on its own, and where it meets another draw."""
_FARTHEST_SCORE = 7.5
"""The values of a continuous draw are at evenly spaced normal scores, up to this one on each side."""


class _Count(NamedTuple):
    """A law of whole numbers. Its functions take the arguments of the draw."""

    arity: int
    moments: Callable[..., tuple[Expr, Expr]]
    """The mean and the variance."""
    in_scipy: Callable[..., Any]


def _negative_binomial(mean: Floats, size: Floats) -> Any:
    """The size must be capped: far beyond the mean it makes no difference, but rounds the chance of success to 1."""
    return scipy.stats.nbinom(size, size / (size + mean))


_COUNTS = {
    "poisson": _Count(1, lambda mean: (mean, mean), lambda mean: scipy.stats.poisson(mean)),
    "bernoulli": _Count(1, lambda p: (p, p * (1 - p)), lambda p: scipy.stats.binom(1, p)),
    "binomial": _Count(2, lambda n, p: (n * p, n * p * (1 - p)), lambda n, p: scipy.stats.binom(n, p)),
    "geometric": _Count(
        1, lambda mean: (mean, mean * (1 + mean)), lambda mean: scipy.stats.nbinom(1, 1 / (1 + mean))
    ),
    "negative_binomial": _Count(
        2,
        lambda mean, size: (mean, mean * (1 + mean / size)),
        lambda mean, size: _negative_binomial(mean, np.minimum(size, 1e8 * (1 + mean))),
    ),
}
OWN_DRAWS = {name: _COUNTS[name].arity for name in ("geometric", "negative_binomial")}
"""The draws that a size can have beyond SBML's, each with the number of its arguments."""


@dataclass(frozen=True, eq=False)
class Sizes:
    """A distribution with finitely many values, in rising order."""

    values: Floats
    chances: Floats

    @cached_property
    def mean(self) -> float:
        return float(self.chances @ self.values)

    def central_moment(self, order: int) -> float:
        return float(self.chances @ (self.values - self.mean) ** order)

    @cached_property
    def typical(self) -> float:
        """The mean size of the burst in which a molecule was made. That is the size by which a path jumps."""
        return self.mean and self.mean + self.central_moment(2) / self.mean


class _UnusableSizeError(Exception):
    """Its text completes a sentence that names the burst."""


class _TooManySizesError(_UnusableSizeError):
    pass


def exact_moments(size: Expr) -> tuple[Expr, Expr] | None:
    """The mean and the variance as formulas, if the size is a sum of multiples of plain counts."""

    def visit(node: Expr, parts: list[tuple[Expr, Expr] | None]) -> tuple[Expr, Expr] | None:
        if not is_random(node):
            return node, ZERO
        if (law := _COUNTS.get(law_of(node) or "")) and len(node.args) == law.arity:
            return None if any(map(is_random, node.args)) else law.moments(*node.args)
        if node.op not in ("add", "sub", "mul") or not (parts[0] and parts[1]):
            return None
        (left, of_left), (right, of_right) = parts[0], parts[1]
        if node.op == "mul":
            return left * right, of_left * right * right + of_right * left * left + of_left * of_right
        return Expr(node.op, left, right), of_left + of_right

    return Fold[Expr, tuple[Expr, Expr] | None](visit, operands)(size)


def require_count(size: Expr, value_of: Callable[[Expr], float], where: str) -> None:
    """Raises as `sizes_of` does. But a size that is too large for a table passes, since the equations need none."""
    try:
        sizes_of(size, value_of, where)
    except ModelError as error:
        if not isinstance(error.__context__, _TooManySizesError):
            raise


def sizes_of(size: Expr, value_of: Callable[[Expr], float], where: str) -> Sizes:
    """The distribution of a size, given the values of its constants. `where` names it if it is no count."""
    with_numbers = Fold[Expr, Expr](
        lambda node, args: node.with_args(args) if is_random(node) else number(value_of(node)),
        lambda node: node.args if is_random(node) else (),
    )
    try:
        return _whole_sizes(with_numbers(size))
    except _UnusableSizeError as fault:
        raise ModelError(f"{where} {fault}") from None


@lru_cache(maxsize=32)
def _whole_sizes(size: Expr) -> Sizes:
    uses = Counter(arg for node in walk(size) for arg in node.args if is_random(arg))
    if any(count > 1 for count in uses.values()):
        raise _UnusableSizeError("uses one draw twice, through a function. Write it so that it is used once.")
    with np.errstate(all="ignore"):
        found = Fold[Expr, Sizes](_distribution, operands)(size)
    values, whole = found.values, np.rint(found.values)
    if not np.isfinite(values).all():
        raise _UnusableSizeError("can be infinite or NaN. Keep the arguments of its draws in range.")
    if (is_fraction := abs(values - whole) > 1e-9 * abs(whole)).any():
        likeliest = values[np.argmax(found.chances * is_fraction)]
        raise _UnusableSizeError(
            f"can be {likeliest:.6g}, and molecules are whole. Draw a count, as with geometric(mean) or "
            "poisson(mean), or round with floor(...)."
        )
    if whole[0] < 0:
        raise _UnusableSizeError(
            f"can be negative, such as {whole[whole < 0][-1]:g}. Bound it with max(0, ...)."
        )
    return _merged(whole, found.chances)


def _distribution(node: Expr, parts: list[Sizes]) -> Sizes:
    """The distribution of one part of a formula, from those of its operands, which are independent."""
    if node.op == "number":
        return Sizes(np.array([node.value]), np.ones(1))
    if node.op == "add" and all(len(one.values) > 1 and (np.diff(one.values) == 1).all() for one in parts):
        chances = scipy.signal.convolve(parts[0].chances, parts[1].chances)
        return _merged(parts[0].values[0] + parts[1].values[0] + np.arange(len(chances)), chances)
    if node.op == "draw" or sum(len(one.values) > 1 for one in parts) > 1:
        parts = [*map(_coarsened, parts)]
    _require_few(math.prod(len(one.values) for one in parts))
    arguments, chances = (
        [grid.ravel() for grid in np.meshgrid(*(getattr(one, name) for one in parts))]
        for name in ("values", "chances")
    )
    joint = np.prod(chances, axis=0)
    if node.op != "draw":
        return _merged(np.asarray(operation_of(node)(*arguments), float), joint)
    return (_mixed_counts if law_of(node) in _COUNTS else _mixed_values)(node, arguments, joint)


def _mixed_counts(draw: Expr, arguments: list[Floats], joint: Floats) -> Sizes:
    """The distribution of a count whose arguments, with any bounds, take each set of values with the `joint` chance."""
    law = _COUNTS[law_of(draw) or ""]
    own, (low, high) = arguments[: law.arity], arguments[law.arity :] or (np.zeros(1), np.full(1, np.inf))
    frozen = law.in_scipy(*own)
    first = np.maximum(np.maximum(frozen.ppf(_NEGLIGIBLE), np.ceil(low)), 0)
    widths = np.minimum(frozen.isf(_NEGLIGIBLE), np.floor(high)) - first + 1
    if not (widths >= 1).all():
        raise _UnusableSizeError(f"draws from {law_of(draw)}() with an argument out of range. Correct it.")
    _require_few(widths.sum())
    case = np.repeat(np.arange(len(joint)), widths.astype(int))
    values = first[case] + np.arange(len(case)) - (widths.cumsum() - widths)[case]
    chances = law.in_scipy(*(one[case] for one in own)).pmf(values)
    return _merged(values, chances * (joint / np.bincount(case, chances))[case])


def _mixed_values(draw: Expr, arguments: list[Floats], joint: Floats) -> Sizes:
    """Like `_mixed_counts` for a continuous draw, which is cut into many values."""
    scores = np.linspace(-_FARTHEST_SCORE, _FARTHEST_SCORE, max(_FINE // len(joint), _COARSE))
    _require_few(len(scores) * len(joint))
    holes = [Expr("symbol", name=f"argument {place}") for place in range(len(arguments))]
    known = {hole: values[:, None] for hole, values in zip(holes, arguments, strict=True)}
    shares = scipy.special.ndtr(scores)
    values = evaluating(known, lambda uniform: shares)(at_random(draw.with_args(holes)))
    chances = np.outer(joint, np.exp(-(scores**2) / 2))
    return _merged(np.broadcast_to(values, chances.shape).ravel(), chances.ravel())


def _merged(values: Floats, chances: Floats) -> Sizes:
    """The distribution in which equal values are one, and the chances sum to 1."""
    distinct, places = np.unique(values[chances > 0], return_inverse=True)
    return Sizes(distinct, np.bincount(places, chances[chances > 0]) / chances.sum())


def _coarsened(sizes: Sizes) -> Sizes:
    """A finely cut continuous draw with fewer values, each the mean of some neighbours. Counts stay as they are."""
    if len(sizes.values) <= _COARSE or (sizes.values == np.rint(sizes.values)).all():
        return sizes
    group = np.arange(len(sizes.values)) * _COARSE // len(sizes.values)
    chances = np.asarray(np.bincount(group, sizes.chances), float)
    return Sizes(np.bincount(group, sizes.chances * sizes.values) / chances, chances)


def _require_few(count: float) -> None:
    if not count <= MOST_SIZES:
        raise _TooManySizesError(
            f"has more than {MOST_SIZES:,} cases to tabulate. Make it smaller, or write it with fewer draws."
        )
