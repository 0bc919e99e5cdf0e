"""What StochPy's files and simulators say beyond plain reactions: reaction times, rules, triggers and free text."""

import numpy as np
import pytest
from checks import assert_moments
from scipy import stats
from test_psc import in_stochpy

import sbml_sdde as sd

STAGE = """
make:
    $pool > X
    k
leave:
    X > Y
    g*X
X = 40
Y = 0
k = 10
g = 0.5
"""


@pytest.fixture(scope="module")
def live(tmp_path_factory):
    """By case, the SBML or the refusal that a simulator with putative reaction times gives; and StochPy's own paths."""
    folder = tmp_path_factory.mktemp("stochpy")
    (folder / "stage.psc").write_text(STAGE)
    (folder / "catalyst.psc").write_text(STAGE + "copy:\n X > X + Y\n g*X\n")
    (folder / "pair.psc").write_text(STAGE.replace("X > Y\n    g*X", "X + Y > $pool\n g*X*Y"))
    (folder / "event.psc").write_text(STAGE + "Event: reset, gt(Y, 5), 0\n{\nY = 0\n}\n")
    script = """
import sbml_sdde as sd
answer = {}
for case, file, reaction in [
    ("dwell", "stage", "leave"), ("source", "stage", "make"), ("both", "stage", "leave"),
    ("catalyst", "catalyst", "leave"), ("pair", "pair", "leave"), ("event", "event", "leave"),
]:
    live = stochpy.SSA("Direct", file + ".psc", FOLDER, IsInteractive=False)
    live.SetPutativeReactionTimes({reaction: ("gamma", 4, 0.5)})
    if case == "both":
        live.SetDelayParameters({"make": ("fixed", 1)})
    try:
        answer[case] = sd.load(live).sbml
    except sd.ModelError as error:
        answer[case] = str(error)"""
    return in_stochpy(script.replace("FOLDER", repr(str(folder))), folder)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["dde", "exact", "hybrid"])
def test_a_putative_reaction_time_is_a_dwell_time_that_initial_molecules_start_afresh(live, method):
    model, time = sd.load(live["dwell"]), stats.gamma(4, scale=0.5)
    left, arrived_and_left = time.cdf(1.5), 10 * time.expect(lambda taken: 1.5 - taken, ub=1.5)
    result = sd.simulate(model, times=[0, 1.5], method=method, paths=2000, seed=1, threads=1)
    assert model.value("X") == result.mean["X"][0] == 40
    if method == "dde":
        assert result.mean["Y"][1.5] == pytest.approx(40 * left + arrived_and_left, rel=1e-4)
    else:
        spread = np.sqrt(40 * left * (1 - left) + arrived_and_left)
        assert_moments(result["Y"][:, -1], 40 * left + arrived_and_left, spread)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "reason"),
    [
        ("source", "takes one molecule"),
        ("pair", "takes one molecule"),
        ("both", "also has delays"),
        ("catalyst", "catalyses reaction 'copy'"),
        ("event", "has an event"),
    ],
)
def test_a_putative_time_that_is_no_dwell_time_is_refused(live, case, reason):
    assert "SetPutativeReactionTimes" in live[case]
    assert reason in live[case]


def test_a_rule_that_a_rate_reads_has_two_readings():
    with pytest.warns(
        sd.AccuracyWarning, match="reads 'k', which an !F rule sets.*StochPy's reading"
    ) as caught:
        model = sd.load(STAGE + "!F k = 10 + X\n!F g = 1 / 2\n!F total = X + Y\n")
    assert (model.value("make"), len(caught)) == (50, 1)


@pytest.mark.slow
def test_free_text_and_ids_that_look_like_trouble_are_read():
    model = sd.load(
        'Modelname: A -> B\n"""\nOnce X => Y.\n"""\n#\n'
        "make: $pool > X lambda*exponentiale\nunused_error = 1;\nillegal = 2\nlambda = 3\nX = 0\n"
    )
    assert (model.value("make"), model.value("unused_error")) == (pytest.approx(3 * np.e), 1)


@pytest.mark.slow
def test_triggers_in_each_form_that_stochpy_takes():
    triggers = {
        "X > 10 and Y < 1": 1,
        "X < 10 or Y > 1": 0,
        "10 < X < 50": 1,
        "10 < X < 30": 0,
        "not(X < 10)": 1,
        "log(X) < 2": 1,
        "ln(X) < 2": 0,
        "greater(X, 10) and neq(Y, 1)": 1,
        "0.5 <= _TIME_": 1,
    }
    flags = [f"hit{n}" for n in range(len(triggers))]
    events = "".join(
        f"Event: set_{flag}, {trigger}, 0\n{{\n{flag} = 1\n}}\n{flag} = 0\n"
        for flag, trigger in zip(flags, triggers, strict=True)
    )
    model = sd.load(STAGE + events).with_values({"k": 0, "g": 0})
    hits = sd.simulate(model, times=[1], method="dde", select=flags).mean.iloc[0]
    assert dict(zip(triggers, hits, strict=True)) == triggers
