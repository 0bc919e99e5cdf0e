"""A rate or a rule that reads its own past is refused by name."""

import pytest
from builder import build

import sbml_sdde as sd

OWN_PAST = "1 + 0.5*delay(rateOf(x), 1)"
NEUTRAL = {
    "a rate rule": {"rates": {"x": OWN_PAST}},
    "through a rule": {"rules": {"y": "rateOf(x)"}, "rates": {"x": "1 + 0.5*delay(y, 1)"}},
    "the rate of a delayed value": {"rules": {"y": "delay(x, 1)"}, "rates": {"x": "1 + 0.5*rateOf(y)"}},
    "through another variable": {"rates": {"x": "1 + 0.5*delay(rateOf(y), 1)", "y": "rateOf(x)"}},
    "a rule": {"rules": {"y": "1 + 0.5*delay(y, 1)"}, "rates": {"x": "y"}},
}


@pytest.mark.parametrize("case", NEUTRAL)
@pytest.mark.parametrize("method", ["dde", "sdde", "exact", "hybrid", "auto"])
def test_a_neutral_equation_is_refused(case, method):
    with pytest.raises(sd.ModelError, match="neutral delay equation"):
        sd.simulate(build(parameters={"x": 0, "y": 0}, **NEUTRAL[case]), 0, 3, method=method)


@pytest.mark.parametrize("law", [OWN_PAST, "1 + 0.5*delay(J, 1)"])
def test_a_neutral_kinetic_law_is_refused(law):
    with pytest.raises(
        sd.ModelError, match=r"'[xJ]'.* reads its own past\. That is a neutral delay equation"
    ):
        sd.simulate(build(f"J: => x; {law}", species={"x": 0}), 0, 3, method="dde")


def test_a_circle_in_the_present_is_not_called_neutral():
    with pytest.raises(sd.ModelError, match="in a circle"):
        build(parameters={"x": 0}, rates={"x": "0.5*rateOf(x) + delay(x, 1)"})


def test_the_remedy_in_the_message_comes_close():
    model = build(parameters={"x": 0, "v": 0}, rates={"x": "v", "v": "(1 + 0.5*delay(v, 1) - v)/1e-4"})
    assert sd.simulate(model, 0, 3, 2, method="dde").mean["x"][3] == pytest.approx(1 + 1.5 + 1.75, abs=1e-3)
