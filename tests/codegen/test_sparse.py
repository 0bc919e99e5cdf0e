"""The sparse factorisation against dense linear algebra."""

import numpy as np
import pytest

from sbml_sdde.codegen import sparse
from sbml_sdde.codegen.function import Buffer
from sbml_sdde.codegen.machine import Compiled, entry_point
from sbml_sdde.codegen.values import INT, REAL

TABLE, ENTRIES, WORK, X = Buffer(INT), Buffer(REAL), Buffer(REAL), Buffer(REAL)


@pytest.fixture(scope="module")
def solver():
    f = entry_point()
    sparse.factorise(f[TABLE], f[ENTRIES], f[WORK])
    sparse.solve(f[TABLE], f[ENTRIES], f[X])
    f.finish()
    return Compiled(f)


@pytest.mark.parametrize(("size", "density"), [(1, 1), (5, 0), (7, 1), (60, 0.05)])
def test_it_solves_what_numpy_solves(solver, size, density):
    random = np.random.default_rng(size)
    matrix = random.uniform(-0.2, 0.2, (size, size)) * (random.random((size, size)) < density)
    elimination = sparse.Elimination.of(size, zip(*matrix.nonzero(), strict=True))
    entries, x = np.array([matrix[place] for place in elimination.places]), random.normal(size=size)
    expected = np.linalg.solve(np.eye(size) - matrix, x)
    solver({TABLE: np.array(elimination.table), ENTRIES: entries, WORK: np.zeros(size), X: x})
    np.testing.assert_allclose(x, expected, rtol=1e-11)


def test_a_hub_fills_nothing_in():
    spokes = [pair for other in range(1, 500) for pair in ((0, other), (other, 0))]
    assert len(sparse.Elimination.of(500, spokes).places) == 500 + len(spokes)
