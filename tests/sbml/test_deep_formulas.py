"""Every edit takes a formula as deep as a file may hold, and refuses a deeper one by name."""

import pytest

import sbml_sdde as sd

GENE = sd.load("species X = 0; k = 2; g = 1; make: => X; k; decay: X => ; g * X")
EDITS = {
    "assignment": lambda formula: GENE.with_event("time >= 0.5", {"k": formula}),
    "trigger": lambda formula: GENE.with_event(f"time >= {formula}", {"k": 0}),
    "variation": lambda formula: GENE.with_variation({"k": formula}),
    "parameter of a draw": lambda formula: GENE.with_variation({"k": sd.Normal(formula, 0.1)}),
    "delay": lambda formula: GENE.with_delay("make", formula, consuming=False),
    "dwell time": lambda formula: GENE.with_dwell("decay", sd.Gamma(2, formula)),
}


def nested(depth):
    """It equals g."""
    return "abs(" * depth + "g" + ")" * depth


@pytest.mark.parametrize("edit", EDITS.values(), ids=EDITS)
@pytest.mark.slow_but_every(2)
def test_a_formula_near_the_limit_is_saved_and_read_again(edit):
    model = edit(nested(990))
    assert sd.load(model.sbml) == model != edit(nested(989))


@pytest.mark.parametrize(
    "formula",
    [nested(992), "g" + " - 0" * 992, "piecewise(" * 496 + "g" + ", true)" * 496],
    ids=["calls", "differences", "cases"],
)
@pytest.mark.slow
def test_the_deepest_formula_runs(formula):
    assert sd.simulate(EDITS["assignment"](formula), times=[1], method="dde", select="k").mean["k"][1] == 1


@pytest.mark.parametrize("kind", ["assignment", "trigger", "variation", "parameter of a draw"])
@pytest.mark.parametrize("depth", [993, 4000])
def test_a_deeper_formula_is_refused_by_name(kind, depth):
    with pytest.raises(
        sd.ModelError, match=r"^The (event's|trigger|variation).* past the limit of 993 levels"
    ):
        EDITS[kind](nested(depth))


@pytest.mark.parametrize("edit", EDITS.values(), ids=EDITS)
def test_a_formula_past_the_limit_on_operands_is_refused(edit):
    with pytest.raises(sd.ModelError, match="past the limit of 10,000 operands"):
        edit(nested(10_001))
