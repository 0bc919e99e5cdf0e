"""Calls share what they have prepared, and none of that changes a result."""

import numpy as np
import pytest

import sbml_sdde as sd
from sbml_sdde.dynamics import pending
from sbml_sdde.solvers.sdde.kernel import clock

LOOP = sd.example("feedback_loop")
USUAL = {"times": [0, 1, 2.02, 4], "paths": 3, "dt": 0.05, "seed": 1, "history": "constant"}


@pytest.mark.parametrize(
    ("values", "options"),
    [
        ({"tau5": 1.013}, {}),
        ({"Y": 200}, {}),
        ({}, {"times": [0, 1, 2.03, 4]}),
        ({}, {"start": -1}),
        ({}, {"dt": 0.04}),
        ({}, {"select": ["Y"]}),
    ],
)
def test_a_call_does_not_depend_on_the_one_before(values, options):
    usual = sd.simulate(LOOP, **USUAL)
    after_another = sd.simulate(LOOP.with_values(values), **USUAL | options)
    pending.steady.cache_clear()
    clock._arguments.cache_clear()
    afresh = sd.simulate(sd.load(LOOP.with_values(values).sbml), **USUAL | options)
    assert not np.array_equal(after_another.mean, usual.mean)
    assert after_another.mean.equals(afresh.mean)
