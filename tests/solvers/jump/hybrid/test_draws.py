"""The compiled Poisson and binomial draws against SciPy's probabilities."""

from functools import cache

import numpy as np
import pytest
from checks import bound
from scipy import stats

from sbml_sdde.codegen.formulas import CONSTANTS
from sbml_sdde.codegen.function import Buffer, Scalar
from sbml_sdde.codegen.generator import SEEDS, path_words
from sbml_sdde.codegen.machine import Compiled, entry_point
from sbml_sdde.codegen.state import FIELDS, Layout
from sbml_sdde.codegen.values import REAL
from sbml_sdde.solvers.jump.core.path_code import PathCode
from sbml_sdde.solvers.jump.core.program import JumpProgram
from sbml_sdde.solvers.jump.hybrid.draws import Draws

COUNT, OUT, FIRST, SECOND = 1_000_000, Buffer(REAL), Scalar(REAL), Scalar(REAL)


THIRD = Scalar(REAL)


@cache
def kernel():
    f, layout = entry_point(), Layout()
    draws = Draws(PathCode(f, JumpProgram((), 0, (), 0, False, (), (), (), (), ()), layout, {}, None))
    draws.seed(f[SEEDS])
    with f.range(0, COUNT) as index, f.either(f[SECOND] < 0) as (poisson, binomial):
        with poisson:
            f[OUT][index] = draws.poisson(f[FIRST])
        with binomial, f.either(f[THIRD] < 0) as (with_replacement, without):
            with with_replacement:
                f[OUT][index] = draws.binomial(f[FIRST], f[SECOND])
            with without:
                f[OUT][index] = draws.hypergeometric(f[THIRD], f[SECOND], f[FIRST])
    f.finish()
    return Compiled(f), layout


@pytest.mark.parametrize(
    "parameters",
    [
        *((mean,) for mean in (0, 1e-4, 0.3, 3.99, 4, 9, 1e4, 1e12)),
        *(
            (0, 0.3),
            (1, 0.5),
            (7, 0),
            (7, 1),
            (17, 0.45),
            (32, 0.1),
            (33, 0.9),
            (40, 0.12),
            (10**9, 1e-9),
            (10**6, 0.7),
        ),
        *((3, 1, 3), (2, 1, 1), (9, 7, 6), (40, 20, 19), (70, 35, 35), (300, 100, 25), (3000, 2900, 80)),
        *((10**9, 10**5, 10**4), (10**6, 10**5, 9 * 10**5)),
    ],
    ids=str,
)
def test_a_draw_has_its_mean_variance_and_probabilities(parameters):
    (code, layout), out = kernel(), np.empty(COUNT)
    given = dict(zip((FIRST, SECOND, THIRD), (*parameters, -1, -1), strict=False))
    code(
        {**given, OUT: out, FIELDS: np.zeros(layout.size), SEEDS: path_words(1, 0, 1), CONSTANTS: np.zeros(1)}
    )
    law = (stats.poisson, stats.binom, stats.hypergeom)[len(parameters) - 1](*parameters)
    chance, deviations = bound(100) / np.sqrt(COUNT), out - law.mean()
    assert abs(deviations.mean()) <= chance * law.std()
    assert abs((deviations**2).mean() - law.var()) <= chance * (deviations**2).std() + 1e-12
    edges = np.quantile(out, np.linspace(0.001, 0.999, 20), method="lower")
    assert (
        np.abs(np.sort(out).searchsorted(edges, "right") / COUNT - law.cdf(edges)).max() <= 1e-3 + chance / 2
    )
