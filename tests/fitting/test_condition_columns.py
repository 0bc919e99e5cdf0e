"""A column that states a condition is never pooled or ignored."""

import numpy as np
import pandas
import pytest
from builder import build

import sbml_sdde as sd
from sbml_sdde.cli import main

MODEL = build(
    "make: => C; dose * S",
    "decay: C => ; k * C",
    species={"C": 0, "S": 1},
    parameters={"dose": 1, "k": 1, "base": 1},
)
TIMES = np.arange(1.0, 11)
BOUNDS = {"k": (0.01, 10)}


def groups(*doses):
    courses = [{"time": TIMES, "dose": dose, "C": dose / 0.3 * (1 - np.exp(-0.3 * TIMES))} for dose in doses]
    return pandas.concat(map(pandas.DataFrame, courses))


TWO = groups(1, 10)
STAGGERED = TWO.assign(time=TWO["time"] + TWO["dose"] / 20)


@pytest.mark.parametrize(
    ("model", "table", "options"),
    [
        (MODEL, TWO, {}),
        (MODEL, TWO.rename(columns={"dose": "dose (mg)"}), {}),
        (MODEL, TWO.rename(columns={"dose": "[S]"}), {}),
        (MODEL, TWO.set_index(["dose", "time"]), {}),
        (MODEL, TWO.melt(["time", "dose"], var_name="observable"), {}),
        (MODEL, TWO.melt("time", var_name="observable"), {}),
        (MODEL, TWO.assign(dose=np.where(TWO["time"] == 1, TWO["dose"], np.nan)), {}),
        (MODEL, pandas.concat([TWO] * 10), {"method": "exact"}),
        (MODEL, groups(0.5, 1, 2, 4).query("time == 10"), {}),
        (MODEL, TWO, {"bounds": BOUNDS | {"dose": (0.1, 20)}}),
        (MODEL, TWO.assign(**{"dose-sd": 1}), {}),
        (MODEL, TWO.assign(**{"dose-sd": 1}), {"bounds": BOUNDS | {"dose": (0.1, 20)}}),
        (MODEL, TWO.melt("time", var_name="observable").assign(sd=0.01), {}),
        (MODEL, STAGGERED, {"bounds": BOUNDS | {"dose": (0.1, 20)}}),
        (MODEL, groups(0.9, 1, 1.1), {}),
        (MODEL, groups(1, 1, 1, 1.2), {}),
        (MODEL, TWO, {"bounds": BOUNDS | {"[C]": (0, 1)}}),
        (MODEL.with_event("time > 20", {"dose": 0}), TWO, {}),
        (MODEL.with_input("dose", pandas.Series([1, 2], [0, 20])), TWO, {}),
        (MODEL.with_variation({"dose": "lognormal(ln(base), 0.1)"}), TWO, {}),
        *((MODEL, TWO.rename(columns={"dose": heading}), {}) for heading in ("init(C)", "init([C])", "C(0)")),
    ],
    ids=range(23),
)
def test_groups_are_not_pooled(model, table, options):
    with pytest.raises(sd.ModelError, match=r"'(dose|\[S\]|C|\[C\])'.* Fit each group on its own"):
        sd.fit(model, table, **{"bounds": BOUNDS} | options)


def test_the_command_does_not_pool_groups(tmp_path, capsys):
    MODEL.save(model := tmp_path / "model.xml")
    TWO.to_csv(table := tmp_path / "doses.csv", index=False)
    assert main(["fit", str(model), str(table), "--bounds", "k=0.01:10"]) != 0
    assert "gives 'dose' as '1', '10'" in capsys.readouterr().err


def test_one_group_needs_its_value_in_the_model():
    with pytest.raises(sd.ModelError, match=r"'dose' as '10', but in the model it has the constant value 1,"):
        sd.fit(MODEL, groups(10), BOUNDS)
    with pytest.warns(sd.AccuracyWarning, match="'dose' depends on no reaction"):
        fit = sd.fit(MODEL.with_values({"dose": 10}), groups(10), BOUNDS, seed=1, starts=2, profiles=[])
    assert fit.values["k"] == pytest.approx(0.3, rel=1e-4)


def test_a_constant_may_still_be_measured():
    table = groups(1, 1).assign(dose=np.random.default_rng(1).normal(1, 0.05, 20))
    options = {"seed": 1, "starts": 2, "profiles": []}
    with pytest.warns(sd.AccuracyWarning, match="'dose' depends on no reaction"):
        assert sd.fit(MODEL, table, BOUNDS, **options).values["k"] == pytest.approx(0.3, rel=1e-4)
    fit = sd.fit(MODEL, table[["time", "dose"]], {"dose": (0.1, 10)}, **options)
    assert fit.values["dose"] == pytest.approx(table["dose"].mean(), rel=1e-4)


@pytest.mark.parametrize(
    "measured", [[10, 10, 9, 10, 11, 10], [10, 9, 9, 10, 11, 10, 11, 10], [10, 10, 12, 10]]
)
def test_rounded_measurements_of_a_constant_are_no_groups(measured):
    table = groups(10).head(len(measured)).assign(dose=measured)
    with pytest.warns(sd.AccuracyWarning, match="'dose' depends on no reaction"):
        fit = sd.fit(MODEL.with_values({"dose": 10}), table, BOUNDS, seed=1, starts=2, profiles=[])
    assert fit.values["k"] == pytest.approx(0.3, rel=1e-4)


def test_cell_is_a_label_though_the_compartment_has_that_name():
    table = groups(1, 1).drop(columns="dose").assign(cell=np.repeat(["a", "b"], 10))
    assert MODEL.value("cell") == 1
    assert sd.fit(MODEL, table, BOUNDS, seed=1, starts=2, profiles=[]).values["k"] == pytest.approx(
        0.3, rel=1e-4
    )
