"""The likelihood of tracked series, against forward algorithms and closed forms."""

import pickle

import numpy as np
import pandas
import pytest
from checks import bound
from scipy import special, stats
from tracked_cases import (
    ARRIVALS,
    COUNTS,
    IN_AND_OUT,
    IN_BED,
    INFLUENZA,
    NASCENT,
    SEEN_IN_BED,
    as_table,
    in_and_out_likelihood,
    nascent_likelihood,
    nascent_signals,
    ward,
    ward_law,
)

import sbml_sdde as sd

TIMES = np.array([0, 0.4, 1, 2.5, 2.6, 4, 7])
SEEN = np.array([2, 3, 5, 8, 7, 4, 6])
MODELS = {
    "normal(X, 0.3 + X / 10)": lambda: stats.norm(COUNTS, 0.3 + COUNTS / 10),
    "laplace(X, 0.8)": lambda: stats.laplace(COUNTS, 0.8),
    "lognormal(ln(X), 0.3)": lambda: stats.lognorm(0.3, scale=COUNTS + 1e-300),
    "poisson(0.9 * X)": lambda: stats.poisson(0.9 * COUNTS),
    "binomial(X, 0.8)": lambda: stats.binom(COUNTS, 0.8),
    "binomial(X, 1)": lambda: stats.binom(COUNTS, 1),
    "negative_binomial(X, 4)": lambda: stats.nbinom(4, 4 / (4 + COUNTS)),
}
NEW_CASES = {"y": "binomial(fired(arrive) - delay(fired(arrive), 1), 1)"}


def score(model, data, observables, *, seed=1, method="exact", paths=4000, **options):
    return sd.log_likelihood(
        model, data, observables=observables, tracked=True, seed=seed, method=method, paths=paths, **options
    )


def assert_agrees(found, exact, *, largest_error=0.3, allowance=0.0):
    assert found.sampling_error < largest_error
    assert found == pytest.approx(exact, abs=bound(20) * found.sampling_error + allowance)


def chance(law, value):
    return law.pmf(value) if hasattr(law.dist, "pmf") else law.pdf(value)


@pytest.mark.parametrize("formula", MODELS)
def test_every_measurement_model_with_limits_and_a_gap(formula):
    law, table = MODELS[formula](), pandas.DataFrame({"time": TIMES, "y": [2, 3, "<=4", 8, None, ">5", 6]})
    chances = [chance(law, 2), chance(law, 3), law.cdf(4), chance(law, 8), 1, law.sf(5), chance(law, 6)]
    assert_agrees(score(IN_AND_OUT, table, {"y": formula}), in_and_out_likelihood(TIMES, chances))


@pytest.mark.parametrize("paths", [500, 5000, None])
def test_cells_with_their_own_times_and_several_observables(paths):
    random, tables, exact = np.random.default_rng(1), [], 0
    for cell, rows in enumerate([slice(None), slice(2, None), slice(4), slice(1, 6, 2), slice(3, 4)]):
        times, seen = TIMES[rows] + 0.1 * (cell == 3), SEEN[rows]
        sds, blurred = random.uniform(0.5, 2, len(times)), random.normal(seen)
        tables.append(
            pandas.DataFrame({"cell": f"c{cell}", "time": times, "X": blurred, "X-sd": sds, "y": seen})
        )
        chances = stats.norm.pdf(blurred[:, None], COUNTS, sds[:, None]) * stats.poisson.pmf(
            seen[:, None], COUNTS
        )
        exact += in_and_out_likelihood(times, chances)
    assert_agrees(score(IN_AND_OUT, pandas.concat(tables), {"y": "poisson(X)"}, paths=paths), exact)


def test_each_group_has_its_conditions():
    table = pandas.concat(pandas.DataFrame({"time": TIMES, "k": k, "y": SEEN}) for k in (2, 5))
    exact = sum(in_and_out_likelihood(TIMES, stats.poisson.pmf(SEEN[:, None], COUNTS), k) for k in (2, 5))
    assert_agrees(score(IN_AND_OUT, table, {"y": "poisson(X)"}), exact)


@pytest.mark.slow
def test_the_stated_error_is_the_scatter_over_seeds_and_the_likelihood_has_no_bias():
    values = {"on": 0.3, "off": 0.5, "rho": 6, "tau": 0.8}
    signals = nascent_signals(3, 20, 1, **values)
    table, model = as_table(np.arange(1, 21), signals), NASCENT.with_values(values)
    found = [score(model, table, {"signal": "normal(N, 1)"}, seed=seed, paths=1300) for seed in range(40)]
    stated = np.sqrt(np.mean([one.sampling_error**2 for one in found]))
    assert stated == pytest.approx(np.std(found, ddof=1), rel=bound(1) / np.sqrt(2 * len(found)))
    ratios = np.exp(np.array(found) - nascent_likelihood(signals, **values))
    assert ratios.mean() == pytest.approx(1, abs=bound(1) * stats.sem(ratios))


@pytest.mark.parametrize("method", ["exact", "hybrid", "auto"])
def test_new_cases_under_an_input_and_an_event(method):
    model = sd.load("species X = 0; arrive: => X; k * dose; k = 2; dose = 1; at time > 2.5: k = 6")
    model = model.with_input("dose", pandas.Series({0: 1, 4: 3}))
    table = pandas.DataFrame({"time": [1, 2, 3, 5], "y": [2, 4, 11, 15]})
    means = [2 * 1.25, 2 * 1.75, 2.125 + 3 * 2.375, 6 * 3]
    assert_agrees(
        score(model, table, NEW_CASES, method=method), stats.poisson.logpmf(table["y"], means).sum()
    )


def test_cells_that_differ_keep_their_values():
    """With a gamma rate, the counts of one cell are negative multinomial."""
    counts = np.array([[1, 0, 2, 1], [7, 9, 6, 8]])
    totals = counts.sum(axis=1)
    exact = special.gammaln(3 + totals) - special.gammaln(3) + 3 * np.log(1) - (3 + totals) * np.log(1 + 4)
    found = score(
        ARRIVALS.with_variation({"k": sd.Gamma(3, 1)}),
        as_table([1, 2, 3, 4], counts, "y"),
        NEW_CASES,
        paths=20_000,
    )
    assert_agrees(found, exact.sum() - special.gammaln(counts + 1).sum())


@pytest.mark.parametrize("method", ["sdde", "hybrid", "exact", "auto"])
@pytest.mark.slow_but_every(2)
def test_a_full_ward_has_the_likelihood_of_its_gaussian(method):
    times = np.array([1, 1.7, 3, 4.2, 5, 7])
    law = ward_law(times, 300, 3, 15)
    values = law.rvs(2, random_state=1)
    found = score(
        ward(300, 3), as_table(times, values), {"signal": "normal(X, 15)"}, method=method, paths=1000
    )
    # A skew of 0.05 and the methods' promised accuracy each move a term by a few hundredths.
    assert_agrees(found, law.logpdf(values).sum(), allowance=0.03 * values.size)


@pytest.mark.parametrize("is_logarithmic", [False, True])
def test_a_gaussian_takes_over_where_measurements_are_too_precise_for_particles(is_logarithmic):
    times = np.arange(1.0, 9)
    law = ward_law(times, 3000, 3, 0.001)
    values = law.rvs(3, random_state=2)
    formula = "lognormal(ln(X), 1e-7)" if is_logarithmic else "normal(X, 0.001)"
    found = score(ward(3000, 3), as_table(times, values), {"signal": formula}, method="sdde", paths=8000)
    assert_agrees(found, law.logpdf(values).sum(), allowance=0.03 * values.size)
    assert found.estimated_by.startswith("a Gaussian")


def test_an_exact_count_at_the_start_adds_nothing_to_a_gaussian():
    times = np.arange(1.0, 5)
    values = ward_law(times, 1e6, 3, 0).rvs(3, random_state=2).round()
    tables = as_table(times, values), as_table([0, *times], np.c_[np.zeros(3), values])
    without, found = (
        score(ward(1e6, 3), one, {"signal": "binomial(X, 1)"}, method="sdde", paths=8000) for one in tables
    )
    assert_agrees(found, without, allowance=without.sampling_error)


@pytest.mark.slow
def test_particles_that_fall_behind_a_series_do_not_understate_their_error():
    """The series rises half as fast again as the model can. A limit rules out the Gaussian."""
    times = np.arange(1, 61)
    table = as_table(times, [30.0 * times] * 4, "y").astype({"y": object})
    table.loc[0, "y"] = "<100"
    with pytest.warns(sd.AccuracyWarning) as caught:
        found = [
            score(ARRIVALS.with_values({"k": 20}), table, {"y": "normal(X, 12)"}, seed=one, paths=1000)
            for one in range(8)
        ]
    assert any("keep falling behind" in str(one.message) for one in caught)
    assert np.std(found, ddof=1) < 3 * np.sqrt(np.mean([one.sampling_error**2 for one in found]))


@pytest.mark.slow
def test_the_influenza_has_the_likelihood_of_a_filter_written_for_it():
    found = sd.log_likelihood(INFLUENZA, IN_BED, observables=SEEN_IN_BED, tracked=True, seed=1)
    assert_agrees(found, -60.20, largest_error=0.15, allowance=0.02)
    assert pickle.loads(pickle.dumps(found)).sampling_error == found.sampling_error


@pytest.mark.slow
def test_nascent_traces_have_their_exact_likelihood(data):
    path = data / "data" / "nascent_traces.csv"
    found = sd.log_likelihood(NASCENT, path, observables={"signal": "normal(N, 1)"}, tracked=True, seed=1)
    assert_agrees(found, -2792.489, largest_error=0.7)


def test_a_measurement_that_no_particle_can_give_is_named():
    table = as_table([1, 2, 3], [[1, 2, 4], [2, 1, 3]], "y")
    with pytest.raises(sd.SimulationError, match="can give 'y' of cell 2 at time 2, which is 1"):
        score(ARRIVALS, table, {"y": "binomial(X, 1)"})


@pytest.mark.parametrize("method", ["exact", "sdde"])
def test_an_outlier_is_named_and_the_likelihood_stays_finite(method):
    values = ward_law(np.arange(1.0, 5), 300, 3, 15).rvs(2, random_state=1)
    values[1, 2] = 5000
    with pytest.warns(sd.AccuracyWarning, match="hardly explain 'signal' of cell 2 at time 3, which is 5000"):
        found = score(
            ward(300, 3),
            as_table(np.arange(1, 5), values),
            {"signal": "normal(X, 15)"},
            method=method,
            paths=300,
        )
    assert -1e6 < found < -1000


def test_an_argument_out_of_range_is_named():
    with pytest.warns(sd.AccuracyWarning, match="observable 'y' is NaN, or has an argument out of range"):
        score(ARRIVALS, as_table([1, 2], [[1, 2]], "y"), {"y": "normal(X, X / 2)"})


@pytest.mark.slow
def test_the_seed_alone_decides(threads, pool):
    table = as_table(TIMES, [SEEN, SEEN + 1, SEEN - 1], "y")
    ways = [{"threads": 1}, {"threads": 3}, {"executor": threads}, {"executor": pool}]
    assert len({score(IN_AND_OUT, table, {"y": "poisson(X)"}, paths=None, **way) for way in ways}) == 1
    assert len({score(IN_AND_OUT, table, {"y": "poisson(X)"}, seed=seed) for seed in (1, 2)}) == 2


def test_ctrl_c_stops_the_filter(ctrl_c_after_a_second):
    with pytest.raises(KeyboardInterrupt):
        score(IN_AND_OUT, as_table(TIMES, [SEEN], "y"), {"y": "poisson(X)"}, paths=10**9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "dde"}, 'method="dde" has no noise'),
        ({"tracked": "cell"}, "tracked must be True or False"),
        ({"observables": {"y": "poisson(delay(X, X))"}}, "delay\\(\\) with a lag that varies"),
        ({"start": 1}, "Give an earlier start"),
    ],
)
def test_wrong_options_are_refused(options, message):
    with pytest.raises(sd.ModelError, match=message):
        sd.log_likelihood(
            IN_AND_OUT,
            as_table(TIMES, [SEEN], "y"),
            **{"observables": {"y": "poisson(X)"}, "tracked": True} | options,
        )
