"""The bounds of the unknowns, and their map to the unit cube.

The search works on *parameter vectors*: points of that cube, with one axis for each unknown.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...network.numeric import Floats
from ...support.errors import ModelError, require_number

ParameterValues = Mapping[str, float]
_ON_BOUND = 1e-9
"""A coordinate this close to 0 or 1 counts as lying on the bound."""


class Bounds:
    """Converts between parameter values and parameter vectors. An axis is logarithmic if its bounds are positive."""

    def __init__(self, bounds: Any, *, may_be_empty: bool = False) -> None:
        if not (pairs := _pairs({} if bounds is None else bounds)) and not may_be_empty:
            raise ModelError(
                'Nothing is to be estimated. Give the bounds of each parameter, such as {"tau": (1, 40)}.'
            )
        for name, value in fixed_values(pairs).items():
            raise ModelError(
                f"Both bounds of '{name}' are {value:g}. Widen them; or leave them out, and give that value "
                "with with_values or in the observable's formula."
            )
        self.names = tuple(pairs)
        self.low, self.high = np.array([*pairs.values()], float).reshape(-1, 2).T
        self.is_logarithmic = self.low > 0
        self._origin = self._on_scale(self.low)
        self._width = self._on_scale(self.high) - self._origin

    def __len__(self) -> int:
        return len(self.names)

    def of_axes(self, axes: list[int]) -> "Bounds":
        return Bounds({self.names[axis]: (self.low[axis], self.high[axis]) for axis in axes})

    def values(self, vector: Floats) -> dict[str, float]:
        return dict(zip(self.names, self.numbers(vector).tolist(), strict=True))

    def numbers(self, vectors: Floats) -> Floats:
        """The values at one or more parameter vectors, as an array. A face of the cube gives its bound exactly."""
        numbers = self._origin + vectors * self._width
        np.exp(numbers, out=numbers, where=self.is_logarithmic)
        return np.where(vectors < _ON_BOUND, self.low, np.where(vectors > 1 - _ON_BOUND, self.high, numbers))

    def in_words(self, vector: Floats) -> str:
        return ", ".join(f"{name}={value:.4g}" for name, value in self.values(vector).items())

    def failure(self, error: Exception, vector: Floats) -> Exception:
        """The error to raise when the model could be run at no trial value. It quotes the `error` at the `vector`."""
        return type(error)(
            f"The model fails at every value that was tried. At {self.in_words(vector)}: {error}"
        )

    def stretch(self, vector: Floats) -> Floats:
        """The derivative of each value by its coordinate."""
        return np.asarray(self._width * np.where(self.is_logarithmic, self.numbers(vector), 1))

    def vector_of(self, values: ParameterValues) -> Floats:
        """The parameter vector of these values, clipped to the bounds. A missing value gets the middle of its axis."""
        numbers = np.array([values.get(name, np.nan) for name in self.names]).clip(self.low, self.high)
        return np.nan_to_num((self._on_scale(numbers) - self._origin) / self._width, nan=0.5)

    def latin_hypercube(self, count: int, random: np.random.Generator) -> Floats:
        """Random parameter vectors that cover each axis evenly."""
        strata = random.permuted(np.tile(np.arange(count), (len(self), 1)), axis=1).T
        return np.asarray((strata + random.random(strata.shape)) / count)

    def difference_steps(self, vector: Floats, relative_change: float) -> Floats:
        """A finite-difference step for each axis, which changes the value by about `relative_change` of itself."""
        sizes = np.clip(np.abs(self._origin / self._width + vector), 1e-3, 1)
        return np.minimum(relative_change * np.where(self.is_logarithmic, 1 / self._width, sizes), 0.01)

    def _on_scale(self, numbers: Floats) -> Floats:
        return np.log(numbers, out=numbers.copy(), where=self.is_logarithmic)


def fixed_values(bounds: Any) -> dict[str, float]:
    """The values of the parameters whose two bounds are equal, up to rounding."""
    return {name: low for name, (low, high) in _pairs(bounds).items() if are_equal(low, high)}


def are_equal(low: float, high: float) -> bool:
    return math.isclose(low, high, rel_tol=1e-9)


def _pairs(bounds: Any) -> dict[str, tuple[float, float]]:
    if not hasattr(bounds, "items") or hasattr(bounds, "columns"):
        raise ModelError(
            f'The bounds are a {type(bounds).__name__}. Give them like {{"tau": (1, 40)}}, '
            "after the model and the data."
        )
    return {name: _checked(name, pair) for name, pair in bounds.items()}


def _checked(name: object, pair: Any) -> tuple[float, float]:
    if not isinstance(name, str):
        raise ModelError(f"{name!r} is not an id. Give bounds by id, such as {{'tau': (1, 40)}}.")
    if np.shape(np.asarray(pair, object)) != (2,):
        raise ModelError(
            f"The bounds of '{name}' are {pair!r}. Give the lowest and the highest value, such as (1, 40). "
            "To fix a value, use with_values."
        )
    low, high = (require_number(f"Each bound of '{name}'", one) for one in pair)
    if low > high:
        raise ModelError(
            f"The bounds of '{name}' are reversed: {low:g} is above {high:g}. Give the lower one first."
        )
    return low, high
