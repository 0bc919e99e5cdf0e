"""Adams's formulas and the backward differentiation formulas (BDF), in Nordsieck's form.

A step's polynomial is kept as z_j = h^j y^(j) / j!. A correction e = h f(y) - z_1 adds l_j e to each z_j.
"""

import math
from functools import cache

import numpy as np
from numpy.polynomial import polynomial

from ...network.numeric import Floats

HIGHEST_ADAMS, HIGHEST_BDF = 12, 5
TERMS = HIGHEST_ADAMS + 1
ERROR, TO_DERIVATIVE, FACTORIAL, STABLE_UP_TO = range(TERMS, FORMULA_WIDTH := TERMS + 4)
"""After the l_j, a formula has: its local error per h^(q+1) y^(q+1); that quantity per e; q!; and for Adams, the
largest safe product of the step and the fastest rate.
"""
_STABLE = (0.5, 0.575, 0.55, 0.45, 0.35, 0.25, 0.2, 0.15, 0.1, 0.075, 0.05, 0.025)
"""Petzold's (1983)."""


@cache
def formulas() -> Floats:
    """By family, Adams first, and order."""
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
