"""Which value a PEtab problem gives each symbol, and when."""

import numpy as np
import pytest
from petab_tables import experiment, problem

import sbml_sdde as sd

TURNOVER = "species X = 2; make: => X; k2; decay: X => ; X; "
PARAMETERS = "parameterId|parameterScale|lowerBound|upperBound|nominalValue|estimate / "


def version_1(folder, model, conditions, formula="k2", before="", **tables):
    """It measures the condition `c` at the times 0 and 40, after a pre-equilibration `before`."""
    own = {
        "parameter": PARAMETERS + "s|lin|0.1|9|1|1",
        "condition": f"conditionId{conditions}",
        "observable": f"observableId|observableFormula|noiseFormula / y|{formula}|s",
        "measurement": "observableId|preequilibrationConditionId|simulationConditionId|time|measurement / "
        f"y|{before}|c|0|1 / y|{before}|c|40|1",
    }
    return problem(folder, sd.load(model), version=1, **own | tables)


def simulated(found):
    return found.simulate()["simulation"].tolist()


OVERRIDDEN = {
    "observable": "observableId|observableFormula|noiseFormula / y|observableParameter1_y * X|noiseParameter1_y",
    "measurement": "observableId|simulationConditionId|time|measurement|observableParameters|noiseParameters / "
    "y|c|0|24|10|2 / y|c|1|2|s|s",
}
DECLARING = TURNOVER + "k2 = 2; observableParameter1_y = 7; noiseParameter1_y = 9; "


def test_an_override_wins_over_the_models_parameter_of_that_name(tmp_path):
    found = version_1(tmp_path, DECLARING + "unused := observableParameter1_y * X", " / c", **OVERRIDDEN)
    assert simulated(found) == pytest.approx([20, 2])
    assert found.chi2() == pytest.approx(4)


def test_an_override_that_would_reach_into_the_model_is_an_error(tmp_path):
    with pytest.raises(sd.ModelError, match="override 'observableParameter1_y', but the model"):
        version_1(tmp_path, DECLARING + "=> X; observableParameter1_y", " / c", **OVERRIDDEN)


def test_a_placeholder_of_version_2_hides_the_models_parameter(tmp_path):
    found = experiment(
        tmp_path,
        sd.load(TURNOVER + "k2 = 2"),
        {0: {}},
        [],
        observable="observableId|observableFormula|noiseFormula|observablePlaceholders / y|k2 * X|1|k2",
        measurement="observableId|experimentId|time|measurement|observableParameters / y|e|5|1|10",
    )
    assert simulated(found) == pytest.approx([20])


@pytest.mark.parametrize(
    ("model", "conditions", "before", "expected"),
    [
        ("k2 = 1", "|k1|k2 / c|5|k1", "", [2, 5]),
        ("k2 = 1", "|k2|k3|k1 / c|k3|k1|5", "", [2, 5]),
        ("k2 = 1", "|k1|k2|X / c|5|k2|k1", "", [5, 1]),
        ("k2 = 1", "|k1|k2 / p|3|k1 / c|5|k1", "p", [3, 5]),
        ("k2 = 1", "|k1|k2|X / p|3|k1|0 / c|NaN|k1|k1", "p", [1, 1]),
        ("k2 = 2 * k1", "|k1 / p|3 / c|5", "p", [6, 10]),
        ("k2 = 2 * k1", "|k1 / p|3 / c|s", "p", [6, 2]),
        ("k2 = 2 * k1", "|k2|k1 / p|7|3 / c||5", "p", [7, 10]),
        ("k2 = 2 * k1", "|k2|k1 / p|7|3 / c|7|5", "p", [7, 7]),
        ("k2 = 2 * r; r := k4 + 1; k4 = k1 * k3", "|k1 / p|3 / c|5", "p", [8, 12]),
        ("k2 = k1 * X", "|k1 / p|3 / c|5", "p", [6, 10]),
        ("k2 = k1; start = 1 / k1", "|k1 / p|3 / c|0", "p", [3, 0]),
    ],
)
def test_a_condition_of_version_1_holds_for_the_whole_model(model, conditions, before, expected, tmp_path):
    found = version_1(tmp_path, f"{TURNOVER}k1 = 1; k3 = 1; {model}", conditions, "X", before)
    assert simulated(found) == pytest.approx(expected, abs=1e-6)


def test_cells_that_name_each_other_are_an_error(tmp_path):
    with pytest.raises(sd.ModelError, match=r"'k.', 'k.' depend on each other"):
        version_1(tmp_path, TURNOVER + "k1 = 1; k2 = 2", "|k1|k2 / c|k2|k1")


@pytest.mark.parametrize("last", [1e3, 1e7, 1e11])
@pytest.mark.parametrize(("trigger", "dose"), [("time >= 500", 9), ("time >= 100", 18), ("time == 100", 18)])
def test_a_condition_acts_at_its_time_however_long_the_run(trigger, dose, last, tmp_path):
    model = sd.load(f"species X = 0; X => ; X; at {trigger}: X = 2 * X")
    found = experiment(tmp_path, model, {0: {}, 100: {"X": 9}}, [99.9999999, 101, last])
    assert simulated(found)[:2] == pytest.approx([0, dose / np.e], rel=1e-6)


def test_a_condition_does_not_repeat_the_models_event(tmp_path):
    model = sd.load("n = 0; k = 1; at time >= 0, t0 = false: n = n + 1")
    found = experiment(tmp_path, model, {-np.inf: {}, 0: {"k": 2}, 3: {"k": 3}}, [0, 5], "n + 10 * k")
    assert simulated(found) == [21, 31]


def test_equal_bounds_fix_a_parameter(tmp_path):
    model, table = TURNOVER + "k2 = 1; b = 0", "s|lin|1|1|1|1 / k2|log10|3|3|1|1 / b|lin|-9|9|0|1"
    first = version_1(tmp_path, model, " / c", "k2 + b", parameter=PARAMETERS + table)
    second = experiment(tmp_path, sd.load(model), {0: {}}, [0, 1], "k2 + b", "k2|3|3|1|true / b|-9|9|0|true")
    options = {"seed": 1, "starts": 2, "profiles": [], "threads": 1}
    for found in (first, second):
        assert list(found.bounds) == ["b"]
        assert dict(sd.fit(found, **options).values) == pytest.approx({"b": -2}, abs=1e-3)
    narrowed = sd.fit(second, bounds={"k2": (5, 5), "b": (-9, 9)}, **options)
    assert [narrowed.values["b"], narrowed.model.value("k2")] == pytest.approx([-4, 5], abs=1e-3)


@pytest.mark.parametrize("name", ["None", "NA", "null"])
def test_an_id_that_reads_as_a_blank_is_an_error(name, tmp_path):
    model, refusal = (
        TURNOVER + "k2 = 1",
        pytest.raises(sd.ModelError, match=f"the id '{name}' would be read as"),
    )
    with refusal:
        version_1(tmp_path, model, f"|k2 / {name}|3 / c|5", "X", name)
    with refusal:
        experiment(
            tmp_path,
            sd.load(model),
            {0: {"k2": 3}},
            [1],
            condition=f"conditionId|targetId|targetValue / {name}|k2|3",
            experiment=f"experimentId|time|conditionId / e|0|{name}",
        )


def test_na_is_a_blank_unless_the_model_has_that_id(tmp_path):
    assert simulated(version_1(tmp_path, TURNOVER + "k2 = 4", "|k2 / c|NA", before="NA")) == [4, 4]
    with pytest.raises(sd.ModelError, match="the id 'NA'"):
        version_1(tmp_path, TURNOVER + "k2 = 4; NA = 6", "|k2 / c|NA")


def test_an_undefined_observable_is_an_error_in_the_simulation_table(tmp_path):
    with pytest.raises(sd.SimulationError, match="At time 40 the observable 'y' is nan"):
        version_1(tmp_path, TURNOVER + "k2 = 4", " / c", "sqrt(3 - X)").simulate()
