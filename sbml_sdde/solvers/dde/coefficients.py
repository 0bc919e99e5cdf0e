"""Adams's formulas and the backward differentiation formulas (BDF), in Nordsieck's form.

A step's polynomial is kept as z_j = h^j y^(j) / j!. A correction e = h f(y) - z_1 adds l_j e to each z_j.
"""

import math
from functools import cache

import numpy as np
from numpy.polynomial import polynomial

from ...network.numeric import Floats

HIGHEST_ADAMS, HIGHEST_BDF = 12, 5
"""The highest order of each family."""
TERMS = HIGHEST_ADAMS + 1
"""The most coefficients that a step's polynomial has."""
ERROR, TO_DERIVATIVE, FACTORIAL, STABLE_UP_TO = range(TERMS, FORMULA_WIDTH := TERMS + 4)
"""The columns of a formula of order q that follow its l_j.

`ERROR` is the local error per h^(q+1) y^(q+1), and `TO_DERIVATIVE` that quantity per correction e. `FACTORIAL` is q!.
`STABLE_UP_TO` is the largest safe product of the step and the fastest rate, which is infinite for BDF.
"""
_STABLE = (0.5, 0.575, 0.55, 0.45, 0.35, 0.25, 0.2, 0.15, 0.1, 0.075, 0.05, 0.025)
"""`STABLE_UP_TO` for Adams's formulas of order 1 to 12, from Petzold (1983)."""


@cache
def formulas() -> Floats:
    """The coefficients of all formulas, indexed by family (Adams, then BDF), order and column."""
    table = np.zeros((2, TERMS + 1, FORMULA_WIDTH))
    for order in range(1, TERMS):
        adams = polynomial.polyint(polynomial.polyfromroots(-np.arange(1, order)), lbnd=-1)
        bdf = polynomial.polyfromroots(-np.arange(1, order + 1))
        area = polynomial.polyval(0, polynomial.polyint(polynomial.polyfromroots(-np.arange(order)), lbnd=-1))
        factorial = math.factorial(order)
        for row, shape, error, stable in (
            (table[0, order], adams, abs(area) / factorial, _STABLE[order - 1]),
            (table[1, order], bdf, 1 / (order + 1), math.inf),
        ):
            row[: order + 1] = shape / shape[1]
            row[ERROR:] = error, factorial * row[order], factorial, stable
    return table
