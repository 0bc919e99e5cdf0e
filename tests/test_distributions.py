"""What each entry of a delay says is true of the distribution that it makes."""

import numpy as np
import pytest
import sympy

from sbml_sdde.distributions.entry import DELAYS
from sbml_sdde.solvers.jump.core.draws import delay_row

SHARES = np.array([0.1, 0.5, 0.9])
each_entry = pytest.mark.parametrize("entry", DELAYS.values(), ids=DELAYS)


def values_for(entry):
    return dict(zip(entry.parameters, (1.5, 2.0), strict=False))


@each_entry
def test_the_time_scale_is_the_parameter_that_only_stretches_time(entry):
    values = values_for(entry)
    before = entry.unshifted(**values).quantile(SHARES)
    for name in entry.parameters:
        factors = entry.unshifted(**values | {name: 1.2 * values[name]}).quantile(SHARES) / before
        assert np.allclose(factors, factors[0]) == (name == entry.time_scale)


@each_entry
def test_the_printed_density_is_the_slope_of_the_survival(entry):
    values, age = values_for(entry), sympy.Symbol("age")
    delay, density = entry.unshifted(**values), sympy.S(entry.density(age, **values))
    for at in delay.quantile(SHARES):
        slope = (delay.survival(at - 1e-5) - delay.survival(at + 1e-5)) / 2e-5
        assert float(density.subs(age, at)) == pytest.approx(slope)


@each_entry
def test_the_jump_solvers_can_draw_it(entry):
    assert delay_row(entry.unshifted(**values_for(entry)))[0] > 0
