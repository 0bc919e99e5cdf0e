"""The SDDE's schemes converge at the strong orders that theory gives them."""

import pytest
from strong_orders import with_additive_noise, with_state_dependent_noise, without_noise


@pytest.mark.parametrize("theta", [0, 1 / 7, 0.5])
@pytest.mark.parametrize(
    ("noise", "form"), [("correlated", "reduced"), ("correlated", "full"), ("independent", "sqrt")]
)
@pytest.mark.slow_but_every(4)
def test_one_half_when_noise_depends_on_the_state(theta, noise, form):
    assert with_state_dependent_noise(theta, noise, form) == pytest.approx(0.5, abs=0.1)


@pytest.mark.parametrize("theta", [0, 1 / 7, 0.5])
def test_one_when_noise_is_additive(theta):
    assert with_additive_noise(theta) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(("theta", "expected"), [(0, 1), (1 / 7, 1), (0.5, 2)])
@pytest.mark.parametrize("delays", [{}, {"tau4": 0.3141, "tau5": 2**0.5}])
def test_without_noise(theta, expected, delays):
    assert without_noise(theta, **delays) == pytest.approx(expected, abs=0.15)
