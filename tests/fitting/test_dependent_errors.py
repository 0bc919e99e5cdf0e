"""A fit warns when its data are not independent, as those of one noisy cell are not, and seldom otherwise."""

import numpy as np
import pandas
import pytest
from builder import build
from reading import read_measurements
from scipy import stats

import sbml_sdde as sd
from sbml_sdde.fitting.data.cell_table import by_cell
from sbml_sdde.support.errors import withheld_warnings

HES1, TIMES = sd.example("hes1"), np.linspace(0, 900, 31)
HES1_IN_CONCENTRATIONS = build(
    "transcription: => M; 1 / (1 + (P / 100)^4.1)",
    "translation: => P; M",
    "mRNA_decay: M => ; 0.029 * M",
    "protein_decay: P => ; 0.031 * P",
    species={"M": 3, "P": 100},
    parameters={"tau": 19.7},
).with_delay("transcription", "tau", consuming=False)


def exact_paths(count):
    run = sd.simulate(
        HES1, times=TIMES, method="exact", system_size=5, paths=count, keep=count, seed=1, threads=1
    )
    return run.paths["P"].transpose("path", "time").to_numpy()


def is_doubted(model, table, bounds, **options):
    with withheld_warnings():
        fit = sd.fit(model, table, bounds, seed=1, starts=1, profiles=[], threads=1, **options)
    return any("assumes independent errors" in doubt for doubt in fit.doubts)


def doubted_courses(model, courses, **options):
    tables = (pandas.DataFrame({"time": TIMES, "P": course}) for course in courses)
    return sum(is_doubted(model, table, {"tau": (10, 40)}, **options) for table in tables)


def at_most(count, share):
    return stats.binom.ppf(0.999, count, share)


@pytest.mark.parametrize("count", [10, pytest.param(60, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("model", "options", "missed"), [(HES1, {"system_size": 5}, 0.03), (HES1_IN_CONCENTRATIONS, {}, 0.15)]
)
@pytest.mark.slow
def test_the_path_of_one_cell_is_doubted(model, options, missed, count):
    assert count - doubted_courses(model, exact_paths(count), **options) <= at_most(count, missed)


@pytest.mark.parametrize("count", [10, pytest.param(60, marks=pytest.mark.slow)])
@pytest.mark.parametrize(("absolute", "relative"), [(8, 0), (0, 0.1)])
def test_independent_errors_are_seldom_doubted_however_noisy_the_model(absolute, relative, count):
    mean = sd.simulate(HES1, times=TIMES, method="dde").mean["P"].to_numpy()
    courses = np.random.default_rng(1).normal(mean, absolute + relative * mean, (count, len(TIMES)))
    assert doubted_courses(HES1, courses) <= at_most(count, 0.02)


def test_whole_numbers_are_molecules():
    """A dozen times are too few to show a correlation, but not to show that a Poisson process explains them."""
    model, times = build("make: => X; k", species={"X": 0}, parameters={"k": 20}), np.arange(1.0, 13)
    counts = np.random.default_rng(1).poisson(20, (20, len(times))).cumsum(axis=1)
    tables = (pandas.DataFrame({"time": times, "X": one}) for one in counts)
    assert 20 - sum(is_doubted(model, table, {"k": (1, 100)}) for table in tables) <= at_most(20, 0.3)


def test_correlated_residuals_are_doubted_in_a_model_without_reactions():
    random, times, errors = np.random.default_rng(1), np.arange(150.0), [0.0, 0.0]
    for _ in times:
        errors.append(random.normal(-0.4 * errors[-2]))
    table = pandas.DataFrame({"time": times, "y": 5 + np.array(errors[2:])})
    assert is_doubted(build(parameters={"a": 1}), table, {"a": (1, 10)}, observables={"y": "a"})


def cells_over_time(memory, seed, cells=20, times=10):
    """Each value is correlated by `memory` with that of the same cell one time before."""
    lags = abs(np.subtract.outer(range(times), range(times)))
    values = np.random.default_rng(seed).multivariate_normal(np.full(times, 50), memory**lags, cells)
    index = pandas.MultiIndex.from_product([range(cells), range(times)], names=["cell", "time"])
    return pandas.DataFrame({"X": values.ravel()}, index).reset_index()


def doubts_of_cells(table):
    with withheld_warnings() as doubts:
        by_cell(read_measurements(table, ["X", "Y"]), ["X"])
    return doubts


LAYOUTS = [
    lambda table: table,
    lambda table: table.rename(columns={"cell": "path"}).sample(frac=1, random_state=1),
    lambda table: table.assign(replicate=table["cell"] // 10, cell=table["cell"] % 10),
    lambda table: table.pivot(index="time", columns="cell", values="X").rename(columns=lambda _: "X"),
]


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("memory", [0.5, -0.5])
def test_cells_that_are_followed_over_time_are_doubted(layout, memory):
    table = layout(cells_over_time(memory, seed=1))
    assert "same cells" in doubts_of_cells(table)[0]
    model = build("make: => X; 0", species={"X": 50})
    assert is_doubted(model, table, {"X": (1, 100)})


def test_labels_that_start_afresh_at_each_time_are_seldom_doubted():
    assert sum(bool(doubts_of_cells(cells_over_time(0, seed))) for seed in range(60)) <= at_most(60, 0.005)


@pytest.mark.parametrize("name", ["hes1_traces.csv", "nascent_traces.csv"])
def test_traces_are_no_snapshots(data, name):
    table = pandas.read_csv(data / "data" / name).rename(columns={"signal": "X"})
    assert "same cells" in doubts_of_cells(table)[0]


def test_labels_pair_rows_within_each_replicate_or_say_that_they_cannot():
    wide = pandas.DataFrame(
        {"time": 1, "replicate": [1, 1, 2, 2], "cell": [1, 2, 1, 2], "X": range(4), "Y": range(4)}
    )
    long = wide.melt(["time", "replicate", "cell"], var_name="observable")

    def columns(table):
        return by_cell(read_measurements(table, ["X", "Y"]), ["X", "Y"])[1].tolist()

    assert columns(long) == [[0, 1, 2, 3]] * 2
    with pytest.warns(sd.AccuracyWarning, match="no rows are paired"):
        columns(long.drop(columns="replicate"))
    with pytest.warns(sd.AccuracyWarning, match="4 of 8 rows have no `cell` label"):
        columns(long.assign(cell=long["cell"].where(long["observable"] == "X")))
