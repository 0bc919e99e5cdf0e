"""A column that names a constant is the condition of its row, and is never pooled or ignored in silence."""

import re

import numpy as np
import openpyxl
import pandas
import pytest
from builder import build

import sbml_sdde as sd
from sbml_sdde.fitting.data.groups import read_groups
from sbml_sdde.fitting.data.unknowns import read_observables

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
LONG = TWO.melt(["time", "dose"], var_name="observable")
QUICKLY = {"seed": 1, "starts": 2, "profiles": []}


def conditions(table, model=MODEL, estimated=("k",), observables=None):
    defined = read_observables(model, observables, estimated)
    found = read_groups(model, table, defined, estimated, fits_cells=False)
    return [(one.name, one.conditions, len(one.data.times)) for one in found]


@pytest.mark.parametrize(
    ("model", "table"),
    [
        (MODEL, TWO),
        (MODEL, TWO.rename(columns={"dose": "dose (mg)"})),
        (MODEL, TWO.rename(columns={"dose": "[S]"})),
        (MODEL, TWO.rename(columns={"dose": "init(dose)"})),
        (MODEL, TWO.set_index(["dose", "time"])),
        (MODEL, LONG),
        (MODEL, LONG.rename(columns={"dose": "init([S])"})),
        (MODEL, groups(0.5, 1, 2, 4).query("time == 10")),
        (MODEL, groups(0.9, 1, 1.1)),
        (MODEL, groups(1, 1, 1, 1.2)),
        (MODEL, groups(10)),
        (MODEL, groups(1)),
        (MODEL.with_event("time > 20", {"dose": 0}), TWO.rename(columns={"dose": "init(dose)"})),
        (MODEL.with_variation({"dose": "lognormal(ln(base), 0.1)"}), TWO),
        (build("a: => C; dose", "b: C => ; k * C", species={"C": 0}, parameters={"dose": None, "k": 1}), TWO),
    ],
    ids=range(15),
)
@pytest.mark.slow_but_every(5)
def test_each_group_runs_under_its_condition(model, table):
    assert sd.fit(model, table, BOUNDS, **QUICKLY).values["k"] == pytest.approx(0.3, rel=1e-4)


@pytest.mark.parametrize("heading", ["init(C)", "init([C])", "C(0)", "initial(C) (nM)", "C (t=0)"])
def test_a_column_sets_an_initial_value(heading):
    model = build("decay: C => ; k * C", species={"C": 7}, parameters={"k": 1}, size=2)
    first, times = np.repeat([1.0, 5], 10), np.tile(TIMES, 2)
    amounts = first * (1 + ("[" in heading)) * np.exp(-0.3 * times)
    fit = sd.fit(model, pandas.DataFrame({"time": times, heading: first, "C": amounts}), BOUNDS, **QUICKLY)
    assert fit.values["k"] == pytest.approx(0.3, rel=1e-4)
    assert fit.model.value("C") == 7


def test_a_column_sets_a_delay():
    model = build("make: => C; k", species={"C": 0}, parameters={"k": 1, "tau": 1})
    lags, times = np.repeat([0.5, 4.5], 10), np.tile(TIMES, 2)
    table = pandas.DataFrame({"time": times, "tau": lags, "C": 3 * np.maximum(times - lags, 0)})
    model = model.with_delay("make", "tau", consuming=False)
    assert sd.fit(model, table, BOUNDS, **QUICKLY).values["k"] == pytest.approx(3, rel=1e-4)
    with pytest.raises(
        sd.ModelError, match=r"row 11 of the table, in column 'tau', is a condition that cannot"
    ):
        sd.fit(model, table.assign(tau=1 - lags), BOUNDS)


def test_the_order_of_rows_and_columns_does_not_matter():
    table = groups(10, 1, 0).assign(S=np.tile([1, 2], 15))
    expected = [(f"S = {s}, dose = {dose}", {"S": s, "dose": dose}, 5) for s in (1, 2) for dose in (0, 1, 10)]
    assert conditions(table) == conditions(table.sample(frac=1, random_state=1).iloc[:, ::-1]) == expected


def test_beside_a_condition_every_constant_is_one():
    """Alone, values so close to the model's would pass for measurements of it."""
    table = groups(1, 5, 10).query("time == 1").assign(S=[0.97, 1.01, 1.02])
    assert [one[1] for one in conditions(table)] == table[["S", "dose"]].to_dict("records")
    with pytest.warns(sd.AccuracyWarning, match=r"left out. If it is the condition .* head it 'init\(S\)'"):
        assert conditions(table.drop(columns="dose")) == [("", {}, 3)]


def test_a_column_that_repeats_the_model_makes_no_other_a_condition():
    table = groups(1, 1).assign(S=1, dose=np.random.default_rng(1).normal(1, 0.05, 20))
    with pytest.warns(sd.AccuracyWarning, match="'dose' depends on no reaction"):
        assert conditions(table) == [("S = 1", {"S": 1}, 20)]


def test_a_merged_cell_is_the_condition_of_all_its_rows(tmp_path):
    sheet = (book := openpyxl.Workbook()).active
    for row in [["dose", "time", "C"], [2, 1, 5], [None, 2, 6], [None, 3, 7], [8, 1, 9], [None, 2, 10]]:
        sheet.append(row)
    sheet.merge_cells("A2:A4")
    book.save(path := tmp_path / "doses.xlsx")
    with pytest.raises(
        sd.ModelError, match=r"line 6 .* in column 'dose', is blank, but 'dose' is a condition"
    ):
        conditions(path)
    sheet.merge_cells("A5:A6")
    book.save(path)
    assert conditions(path) == [("dose = 2", {"dose": 2}, 3), ("dose = 8", {"dose": 8}, 2)]


WITH_DOSE = {"estimated": ("k", "dose")}
BOTH = "cannot be both measured and a condition"


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (TWO, WITH_DOSE, f"is estimated.* {BOTH}. Remove its bounds"),
        (STAGGERED, WITH_DOSE, f"is estimated.* {BOTH}"),
        (LONG, WITH_DOSE, "'dose' is estimated too"),
        (TWO.rename(columns={"dose": "init(C)"}), {"estimated": ("[C]",)}, r"'\[C\]' is estimated too"),
        (TWO.assign(**{"dose-sd": 1}), {}, f"has SDs.* {BOTH}"),
        (TWO.assign(**{"dose.1": TWO["dose"]}), {}, f"several columns.* {BOTH}"),
        (TWO.assign(dose=TWO["dose"].replace(1, "<1")), {}, f"has a limit.* {BOTH}"),
        (TWO.melt("time", var_name="observable"), {}, f"listed as an observable. A column {BOTH}"),
        (pandas.concat([LONG, LONG.assign(observable="dose")]), {}, f"a column of its own too.* {BOTH}"),
        (TWO, {"observables": {"dose": "dose"}}, f"measured too.* {BOTH}"),
        (TWO, {"observables": {"dose": "normal(dose, 1)"}}, f"measured too.* {BOTH}"),
        (TWO, {"observables": {"dose": "poisson(C)"}}, f"measured too.* {BOTH}"),
        (TWO.assign(dose=np.where(TWO["time"] == 1, TWO["dose"], np.nan)), {}, "row 2 .* is blank"),
        (TWO.assign(dose=TWO["dose"].replace(10, "10 mg")), {}, "row 11 .* is '10 mg'"),
        (TWO.assign(**{"init(dose)": 3}), {}, "but so does the column"),
        (TWO.assign(**{"init(make)": 3}), {}, r"column 'init\(make\)', .* follows a formula"),
        (TWO.rename(columns={"dose": "make"}), {}, "A reaction's column has its rate"),
        (LONG.rename(columns={"dose": "C"}), {}, r"no constant. .* head the column 'init\(C\)'"),
        (TWO, {"model": MODEL.with_event("time > 20", {"dose": 0})}, r"head the column 'init\(dose\)'"),
        (TWO, {"model": MODEL.with_input("dose", pandas.Series([1, 2], [0, 20]))}, "follows a formula"),
    ],
    ids=range(20),
)
def test_an_unclear_column_names_its_cell(table, options, message):
    with pytest.raises(sd.ModelError, match=message) as refusal:
        conditions(table, **options)
    assert re.match(r"The cell at row \d+ of the table, in column '", str(refusal.value))


def test_an_estimated_constant_with_a_column_of_doses_is_not_fitted_in_silence():
    with pytest.warns(sd.AccuracyWarning, match="'dose' is taken for measurements of that constant"):
        conditions(groups(0.5, 1, 2, 4).query("time == 10"), **WITH_DOSE)


def test_a_response_without_reactions_is_fitted_to_its_doses():
    model = build(parameters={"dose": 1, "K": 1, "E": None}, rules={"E": "dose / (K + dose)"})
    doses = np.repeat([0.1, 1, 10], 3)
    table = pandas.DataFrame({"time": np.inf, "dose": doses, "E": doses / (2 + doses)})
    assert sd.fit(model, table, {"K": (0.1, 10)}, **QUICKLY).values["K"] == pytest.approx(2, rel=1e-4)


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
