"""Interval arithmetic must enclose every value, or thinning would miss firings."""

import numpy as np
import pytest
from operations import BINARY, arity

from sbml_sdde.network.bounds import Range, bounding
from sbml_sdde.network.expression import Expr, number, symbol
from sbml_sdde.network.numeric import OPERATIONS, evaluating


@pytest.mark.parametrize("op", OPERATIONS)
def test_bounds_enclose_the_values_and_close_in_on_them(op):
    random = np.random.default_rng(1)
    leaves = [symbol(name) for name in "xyz"[: arity(op)]]
    ranges = {leaf: Range(symbol(f"low {leaf.name}"), symbol(f"high {leaf.name}")) for leaf in leaves}
    formulas = [Expr(op, *leaves)] + [Expr(op, leaves[0], number(n)) for n in (-2, 0, 0.5, 3) if op in BINARY]
    ends, points = {}, {}
    for leaf, (low, high) in ranges.items():
        ends[low] = random.integers(-12, 12, 4000) / 4
        ends[high] = ends[low] + random.choice([0, 0.25, 1, 7], 4000)
        points[leaf] = ends[low] + (ends[high] - ends[low]) * random.integers(0, 17, (50, 4000)) / 16
    is_point = np.all([ends[low] == ends[high] for low, high in ranges.values()], axis=0)
    for formula in formulas:
        values = evaluating(points)(formula)
        low, high = map(evaluating(ends), bounding(ranges)(formula))
        assert not np.any(np.isfinite(values) & ((values < low - 1e-9) | (values > high + 1e-9)))
        known = is_point & np.isfinite(values[0]) & np.isfinite(low) & np.isfinite(high)
        np.testing.assert_allclose(np.c_[low, high][known], np.c_[values[0], values[0]][known], atol=1e-9)
