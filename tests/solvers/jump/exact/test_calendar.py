"""Many pending completions with a random delay."""

import numpy as np
import pytest
from builder import build
from checks import assert_moments

import sbml_sdde as sd
from sbml_sdde.solvers.jump.core import calendar


@pytest.mark.parametrize("delay", [sd.Gamma(2.5, 0.4), sd.Uniform(0.999, 1), sd.LogNormal(-2, 2)], ids=str)
@pytest.mark.slow_but_every(3)
def test_the_calendar_keeps_the_order_of_the_heap(delay, monkeypatch):
    model = build("R: => X; 20000/(1 + X/5000)", "D: X => ; X", species={"X": 0}, consuming={"R": delay})

    def paths():
        return sd.simulate(model, -3, 3, 61, method="exact", history="constant", paths=3, seed=1)["X"].values

    with_calendar = paths()
    monkeypatch.setattr(calendar, "calendar_length", lambda delay, span: np.inf)
    np.testing.assert_array_equal(with_calendar, paths())


def test_what_has_completed_is_poisson():
    model = build("R: => X; 3000", species={"X": 0}, consuming={"R": sd.Exponential(1)})
    times = np.array([1, 2, 3])
    mean = 3000 * (times - 1 + np.exp(-times))
    assert_moments(
        sd.simulate(model, 0, 3, 4, method="exact", paths=400, seed=1)["X"][:, 1:], mean, np.sqrt(mean)
    )
