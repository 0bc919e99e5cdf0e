import itertools

import numpy as np
import pytest
from kernels import elementwise
from operations import arity

from sbml_sdde.codegen import elementary
from sbml_sdde.codegen.formulas import Formulas
from sbml_sdde.network.expression import Expr, number, symbol
from sbml_sdde.network.numeric import OPERATIONS, evaluating

SIZES = [
    0.0,
    5e-324,
    1e-310,
    2.3e-308,
    0.5,
    1 - 2**-53,
    1,
    1 + 2**-52,
    2,
    2.5,
    3,
    709.78,
    709.79,
    745.1,
    745.2,
]
SIZES += [2.0**52 + 1, 2.0**53, 1e300, 1.79e308, np.inf]
SPECIAL = np.array([*SIZES, *(-float(size) for size in SIZES), np.nan])
COUNT = 200_000


def assert_within_ulps(write, reference, *columns, ulps):
    actual = elementwise(write, *columns)
    with np.errstate(all="ignore"):
        expected = reference(*columns)
    finite = np.isfinite(expected)
    np.testing.assert_array_equal(actual[~finite], expected[~finite])
    np.testing.assert_array_equal(np.signbit(actual[finite]), np.signbit(expected[finite]))
    assert np.max(np.abs(actual[finite] - expected[finite]) / np.spacing(np.abs(expected[finite]))) <= ulps


@pytest.fixture
def random():
    return np.random.default_rng(1)


def test_exp(random):
    x = np.concatenate([SPECIAL, random.uniform(-750, 712, COUNT), random.normal(0, 1, COUNT)])
    assert_within_ulps(elementary.exp, np.exp, x, ulps=2)


def test_log(random):
    near_one = 1 + random.normal(0, 1, COUNT) * 10 ** random.uniform(-16, 0, COUNT)
    x = np.concatenate([SPECIAL, near_one, 10 ** random.uniform(-323, 308, COUNT)])
    assert_within_ulps(elementary.log, np.log, x, ulps=2)


def test_pow_of_special_values():
    x, y = np.array(list(itertools.product(SPECIAL, SPECIAL))).T
    assert_within_ulps(elementary.power, np.power, x, y, ulps=3)


@pytest.mark.parametrize("decades", [1e-10, 0.2, 3, 300])
def test_pow_over_the_whole_range_of_results(random, decades):
    x = 10 ** random.uniform(-decades, decades, COUNT)
    y = random.uniform(-745, 709, COUNT) / np.log(np.where(x == 1, 2, x))
    assert_within_ulps(elementary.power, np.power, x, y, ulps=4)


def test_pow_of_negative_numbers(random):
    x, y = random.uniform(-10, 0, COUNT), random.integers(-60, 60, COUNT) / 2
    assert_within_ulps(elementary.power, np.power, x, y, ulps=2)


X, Y = symbol("x"), symbol("y")
FORMULAS = [Expr(op, *(X, Y, -X)[: arity(op)]) for op in OPERATIONS]
FORMULAS += [Expr("pow", X, number(exponent)) for exponent in (0, 0.5, 1, 2, 7, -1, -3, 4.1)]


@pytest.mark.parametrize("formula", FORMULAS, ids=repr)
def test_every_operation_agrees_with_numpy(formula):
    def write(x, y):
        formulas = Formulas(lambda node: node.op == "symbol", x.builder.function.written_by)
        return formulas.writer(lambda node, _: {X: x, Y: y}[node])(formula)

    x, y = np.array(list(itertools.product([-2.5, -0.3, 0, 0.7, 1, 3, 4.2, np.inf, np.nan], repeat=2))).T
    np.testing.assert_allclose(elementwise(write, x, y), evaluating({X: x, Y: y})(formula), rtol=1e-14)


def test_the_quick_power_keeps_13_digits_and_every_special_case():
    random = np.random.default_rng(1)
    special = [0, -0.0, 1, -1, -2, 3, 0.5, 1e-320, 1e305, np.inf, -np.inf, np.nan]
    x = np.r_[
        np.exp(random.uniform(-30, 30, 10**5)), random.uniform(0, 2, 10**5), np.repeat(special, len(special))
    ]
    y = np.r_[random.uniform(-9, 9, 10**5), random.uniform(-120, 120, 10**5), np.tile(special, len(special))]
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(elementwise(elementary.quick_power, x, y), x**y, rtol=1e-13, atol=1e-320)
