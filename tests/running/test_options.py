"""Each option is checked by the method that owns it, whichever method runs."""

import pytest
from builder import build
from methods import EVERY_METHOD

import sbml_sdde as sd

MODEL = build("make: => X; 100", species={"X": 100})
pytestmark = pytest.mark.parametrize("method", EVERY_METHOD)


@pytest.mark.parametrize(
    "option",
    [
        {"noise": "nonsense"},
        {"form": None},
        {"theta": 2},
        {"dt": -1},
        {"dt": "1"},
        {"rtol": 2},
        {"atol": 0},
        {"paths": 0},
    ],
    ids=str,
)
def test_a_bad_option_is_an_error(method, option):
    with pytest.raises(sd.ModelError, match=f"^{next(iter(option))} (must|cannot) be"):
        sd.simulate(MODEL, 0, 1, 2, method=method, **option)


@pytest.mark.slow
def test_a_valid_option_that_does_not_apply_is_accepted(method):
    options = {"noise": "independent", "form": "full", "theta": 0, "dt": 0.1}
    assert sd.simulate(MODEL, 0, 1, 2, method=method, paths=2, seed=1, **options).mean["X"][1] > 150
