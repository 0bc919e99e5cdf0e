"""Fits of single cells, against the master equation of a two-state gene."""

import numpy as np
import pandas
import pytest
from builder import build
from checks import bound
from counter import COUNTER, counted, interval_of_rate
from reading import read_measurements
from telegraph import cells, exact_fit, gene, standard_errors

import sbml_sdde as sd
from sbml_sdde.fitting.data.cell_table import by_cell

TRUTH = {"on": 0.05, "off": 0.1, "k": 2, "tau": 12, "g": 0.05}
TIMES = [10, 20, 30, 50, 80]
BOUNDS = {"tau": (1, 60), "on": (0.001, 1), "off": (0.001, 10), "k": (0.1, 100)}
UNKNOWN = gene(1, 1, 1, 1, TRUTH["g"])


def test_a_poisson_count_has_the_estimate_and_interval_of_its_mean():
    data = counted(1)
    fit = sd.fit(COUNTER, data, {"k": (0.1, 100)}, method="exact", seed=1, starts=6, paths=20_000)
    value, error = data["X"].mean() / 2, np.sqrt(data["X"].mean() / len(data)) / 2
    assert fit.values["k"] == pytest.approx(value, abs=0.5 * error)
    assert np.ptp(fit.intervals["k"]) == pytest.approx(2 * 1.96 * error, rel=0.15)
    assert len(fit.plot().axes) == 4


def test_labels_join_the_rows_of_a_cell_and_betray_tracked_ones():
    wide = cells([30, 50], TRUTH, seed=1, count=60).assign(cell=np.tile(np.arange(60), 2))
    long = wide.melt(["time", "cell"], var_name="observable")

    def columns(table):
        return by_cell(read_measurements(table, ["M", "N"]), ["M", "N"])

    np.testing.assert_equal(columns(long), columns(wide.drop(columns="cell")))
    with pytest.warns(sd.AccuracyWarning, match="same cells"):
        columns(wide.assign(M=np.tile(wide["N"][:60], 2)))


@pytest.mark.slow
def test_a_two_state_gene_comes_back():
    fit = sd.fit(UNKNOWN, cells(TIMES, TRUTH, seed=1), BOUNDS, method="auto", seed=1)
    for name, error in standard_errors(TIMES, TRUTH, list(BOUNDS), with_nascent=True).items():
        assert fit.values[name] == pytest.approx(TRUTH[name], rel=0.1 if name == "tau" else 0.25)
        assert abs(np.log(fit.values[name] / TRUTH[name])) < bound(4) * error


@pytest.mark.slow
def test_mature_rna_alone_gives_the_estimates_and_widths_of_the_exact_likelihood():
    data = cells(TIMES, TRUTH, seed=1).drop(columns="N")
    best, _, height = exact_fit(data, TRUTH, BOUNDS)
    fit = sd.fit(UNKNOWN, data, BOUNDS, method="exact", seed=1)
    assert fit.log_likelihood == pytest.approx(height, abs=1)
    errors = standard_errors(TIMES, TRUTH, list(BOUNDS), with_nascent=False)
    for (name, error), exact in zip(errors.items(), best, strict=True):
        assert np.log(fit.values[name]) == pytest.approx(exact, abs=error)
        assert np.ptp(np.log(fit.intervals[name])) == pytest.approx(2 * 1.96 * error, rel=0.35)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sbml_sdde.AccuracyWarning")
def test_intervals_from_few_paths_are_those_of_the_closed_form():
    """The benchmark counts how often such intervals hold the truth. 2,000 paths for 100 cells blur their place."""
    shifts, widths = [], []
    for seed in range(6):
        data = counted(seed, 100)
        value, error = data["X"].mean() / 2, np.sqrt(data["X"].mean() / 100) / 2
        ends = interval_of_rate(data, seed)
        shifts.append((np.mean(ends) - value) / error)
        widths.append(np.ptp(ends) / (2 * 1.96 * error))
    assert np.abs(shifts).max() < bound(6) * np.sqrt(100 / 2000)
    assert np.mean(widths) == pytest.approx(1, abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["sdde", "hybrid"])
def test_the_spread_of_cells_tells_a_factor_from_a_count(method):
    """The mean only knows their product. The error of measuring is a third of the variance."""
    random = np.random.default_rng(2)
    data = pandas.DataFrame(
        {"time": 2, "y": 3 * random.poisson(400, 2000) + random.normal(0, 40, 2000), "y-sd": 40}
    )
    fit = sd.fit(
        COUNTER, data, {"k": (50, 1000), "s": (0.1, 10)}, observables={"y": "s * X"}, method=method, seed=1
    )
    error = np.sqrt(2 / 2000) * (3600 + 1600) / 3600
    assert fit.values == pytest.approx({"k": 200, "s": 3}, rel=bound(2) * error)


@pytest.mark.slow
def test_two_delays_of_which_only_the_sum_shows_are_not_identifiable():
    chain = build("R: => A; 1", "S: A => B; 50*A", species={"A": 0, "B": 0})
    chain = chain.with_delay("R", 1, consuming=False).with_delay("S", 1, consuming=True)
    times = np.repeat([17, 20, 25], 300)
    data = pandas.DataFrame({"time": times, "B": np.random.default_rng(1).poisson(times - 14.8)})
    with pytest.warns(sd.AccuracyWarning) as caught:
        fit = sd.fit(chain, data, {"R": (3, 40), "S": (0.5, 10)}, method="exact", seed=1)
    assert "'S' is not identifiable" in str(caught[-1].message)
    assert fit.intervals["R"] == pytest.approx((4.8, 14.3), abs=0.5)


@pytest.mark.slow
def test_cells_that_vary_more_than_the_model_are_doubted():
    with pytest.warns(sd.AccuracyWarning) as caught:
        sd.fit(COUNTER, counted(1, 500).eval("X = 3 * X"), {"k": (0.1, 100)}, method="exact", seed=1)
    assert "distributions differ beyond chance" in str(caught[0].message)


@pytest.mark.slow
def test_neither_the_order_of_cells_nor_an_executor_changes_a_digit(pool):
    options = {"bounds": {"k": (0.1, 100)}, "method": "exact", "seed": 1, "starts": 6}
    first = sd.fit(COUNTER, counted(1), threads=1, **options)
    assert sd.fit(COUNTER, counted(1)[::-1], executor=pool, **options).table.equals(first.table)
