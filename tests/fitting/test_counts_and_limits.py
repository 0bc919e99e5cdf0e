"""Fits and likelihoods of counts, limits and groups, against a closed form with SciPy's distributions."""

from pathlib import Path

import numpy as np
import pandas
import pytest
from builder import build
from scipy import optimize, stats

import sbml_sdde as sd
from sbml_sdde.support.errors import withheld_warnings

MODEL = build(
    "make: => X; dose", "decay: X => ; k * X", species={"X": 2}, parameters={"dose": 1, "k": 0.4, "a": 0.3}
)
DOSES, TIMES = (one.ravel() for one in np.meshgrid([1.0, 4, 12], [*np.arange(0.5, 7, 0.5), np.inf]))
QUICKLY = {"seed": 1, "starts": 2, "threads": 1}
DISTRIBUTIONS = {
    "normal(X, a * X)": lambda x, a: stats.norm(x, a * x),
    "laplace(X, a)": stats.laplace,
    "lognormal(ln(X), a)": lambda x, a: stats.lognorm(a, scale=x),
    "poisson(X + a)": lambda x, a: stats.poisson(x + a),
    "binomial(20, X / (X + 30 * a))": lambda x, a: stats.binom(20, x / (x + 30 * a)),
    "negative_binomial(X, 1 / a)": lambda x, a: stats.nbinom(1 / a, 1 / (1 + a * x)),
    "X": lambda x, a: stats.norm(x, a),
}
PETAB = Path(__file__).parents[2] / "docs" / "petab" / "problem.yaml"
LOW, HIGH = 3, 18


def course(k, doses=DOSES, times=TIMES):
    return doses / k + (2 - doses / k) * np.exp(-k * times)


def measured(formula, seed, low=LOW, high=HIGH):
    """Drawn values, and the table in which those beyond the limits are censored."""
    values = DISTRIBUTIONS[formula](course(0.4), 0.3).rvs(random_state=seed)
    cells = [f"<{low}" if one < low else f">{high}" if one > high else one for one in values]
    return values, pandas.DataFrame({"time": TIMES, "dose": DOSES, "y": cells})


def by_scipy(formula, values, k, a):
    law = DISTRIBUTIONS[formula](course(k), a)
    inside = law.logpmf(values) if hasattr(law, "logpmf") else law.logpdf(values)
    return np.select([values < LOW, values > HIGH], [law.logcdf(LOW - 1e-12), law.logsf(HIGH)], inside).sum()


@pytest.mark.parametrize("formula", [*DISTRIBUTIONS][:-1])
def test_the_log_likelihood_is_the_whole_density(formula):
    values, table = measured(formula, 1)
    assert (values < LOW).any()
    found = sd.log_likelihood(MODEL, table.sample(frac=1, random_state=1), observables={"y": formula})
    assert found == pytest.approx(by_scipy(formula, values, 0.4, 0.3), abs=1e-4)


def test_stated_sds_serve_limits_too():
    values, table = measured("X", 1)
    found = sd.log_likelihood(MODEL, table.assign(**{"y-sd": 0.5}), observables={"y": "X"})
    assert found == pytest.approx(by_scipy("X", values, 0.4, 0.5), abs=1e-4)


@pytest.mark.parametrize("formula", [*DISTRIBUTIONS][::-1])
@pytest.mark.slow_but_every(4)
def test_the_estimates_are_those_of_an_independent_maximisation(formula):
    values, table = measured(formula, 2)
    best = optimize.minimize(
        lambda logs: -by_scipy(formula, values, *np.exp(logs)),
        np.log([0.4, 0.3]),
        method="Nelder-Mead",
        options={"xatol": 1e-5, "fatol": 1e-7},
    )
    bounds = {"k": (0.05, 3)} | ({} if formula == "X" else {"a": (1e-3, 10)})
    with withheld_warnings():
        fit = sd.fit(MODEL, table, bounds, observables={"y": formula}, profiles=[], **QUICKLY)
    # The descent rounds the corners of the Laplace density, over a hundredth of its scale.
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=0.02 if "laplace" in formula else 1e-3)
    assert [*fit.values.values(), *fit.sd.values()] == pytest.approx(np.exp(best.x), rel=0.01)
    assert fit.aic == pytest.approx(4 - 2 * fit.log_likelihood)
    again = sd.log_likelihood(fit.model, table, observables={"y": formula})
    assert again == pytest.approx(fit.log_likelihood, abs=1e-5)


def test_the_interval_of_a_poisson_rate_is_that_of_its_likelihood_ratio():
    counts = np.array([0, 2, 1, 0, 0, 3])
    table, model = pandas.DataFrame({"time": range(6), "n": counts}), build(parameters={"rate": 1})
    fit = sd.fit(model, table, {"rate": (0.01, 30)}, observables={"n": "poisson(rate)"}, **QUICKLY)

    def fall(rate):
        return (stats.poisson.logpmf(counts, 1) - stats.poisson.logpmf(counts, rate)).sum() - stats.chi2.ppf(
            0.95, 1
        ) / 2

    assert fit.intervals["rate"] == pytest.approx(
        [optimize.brentq(fall, 1, end) for end in (0.01, 30)], rel=0.01
    )


@pytest.mark.parametrize(
    ("formula", "cell", "message"),
    [
        ("poisson(X)", -1, "row 2 of the table, in column 'y', is -1, .* cannot be negative"),
        ("binomial(X, 0.5)", "<0", "row 2 of the table, in column 'y', is <0, .* cannot be negative"),
        ("negative_binomial(X, 3)", 2.5, "row 2 of the table, in column 'y', is 2.5, .* whole number"),
        ("lognormal(ln(X), 1)", 0, "row 2 of the table, in column 'y', is 0, .* such as <0.1"),
        ("poisson(X, 2)", 1, r"write poisson\(mean\)"),
        ("Poisson(X)", 1, "Did you mean 'poisson'"),
        ("negbinomial(X, 3)", 1, "Did you mean '(negative_)?binomial'"),
        ("gamma(X, 3)", 1, "no distribution that a measurement can have"),
        ("2 * poisson(X)", 1, "outermost"),
        ("2 * negative_binomial(X, 3)", 1, "outermost"),
        ("poisson(rho * X)", 1, "unknown id 'rho'"),
        ("X", "<1", r"too few measurements \(2\)"),
    ],
)
def test_a_value_that_the_distribution_cannot_give_is_named(formula, cell, message):
    table = pandas.DataFrame({"time": [1, 2, 3], "y": [1, cell, 2]})
    with pytest.raises(sd.ModelError, match=message):
        sd.log_likelihood(MODEL, table, observables={"y": formula})


def test_sds_beside_a_distribution_are_refused_only_where_they_meet():
    table = pandas.DataFrame({"time": 0, "observable": ["X", "y"], "value": 2, "sd": [1, None]})
    expected = stats.norm.logpdf(0) + stats.poisson.logpmf(2, 2)
    assert sd.log_likelihood(MODEL, table, observables={"y": "poisson(X)"}) == pytest.approx(expected)
    with pytest.raises(
        sd.ModelError, match=r"row 2 of the table, in column 'sd', gives an SD, but 'y' has a poisson"
    ):
        sd.log_likelihood(MODEL, table.assign(sd=1), observables={"y": "poisson(X)"})


def test_an_impossible_count_is_named():
    table = pandas.DataFrame({"time": [0, 1, 1], "dose": [1, 1, 2], "y": [3, 1, 1]})
    with pytest.raises(sd.SimulationError, match=r"At time 0 in experiment 'dose = 1' .* cannot give"):
        sd.log_likelihood(MODEL, table, observables={"y": "poisson(fired(make))"})


def test_the_log_likelihood_takes_the_options_of_a_fit(pool):
    model = build("make: => X; 3", species={"X": 0}).with_delay("make", 2, consuming=False)
    table, observables = pandas.DataFrame({"time": [4], "n": [10]}), {"n": "poisson(X)"}
    for options, mean in [({}, 6), ({"start": -1}, 9), ({"history": "constant", "executor": pool}, 12)]:
        found = sd.log_likelihood(model, table, observables=observables, **options)
        assert found == pytest.approx(stats.poisson.logpmf(10, mean))
    with pytest.raises(sd.ModelError, match="The method of a fit cannot be 'ode'"):
        sd.log_likelihood(model, table, observables=observables, method="ode")


def test_the_log_likelihood_of_a_petab_problem():
    problem = sd.load_petab(PETAB)
    assert sd.log_likelihood(PETAB) == problem.log_likelihood()
    assert sd.log_likelihood(problem, rtol=1e-10) == pytest.approx(problem.log_likelihood())
    with pytest.raises(sd.ModelError, match="states its own data"):
        sd.log_likelihood(problem, pandas.DataFrame())


def data_axes(table, formula):
    with withheld_warnings():
        fit = sd.fit(
            MODEL, table, {"k": (0.05, 3)}, observables={"y": formula}, profiles=[], seed=1, starts=1
        )
    return fit.values["k"], [one for one in fit.plot().axes if one.get_ylabel() == "y"]


def test_each_group_has_its_panel():
    k, panels = data_axes(measured("poisson(X + a)", 1, low=0)[1], "poisson(X + a)")
    assert [one.get_title("left") for one in panels] == ["dose = 1", "dose = 4", "dose = 12"]
    for dose, panel in zip([1, 4, 12], panels, strict=True):
        times, curve = panel.lines[-1].get_data()
        assert len(times) > 100
        np.testing.assert_allclose(curve, course(k, dose, np.append(times[:-1], np.inf)) + 0.3, rtol=1e-5)
        assert min(bar[:, 1].min() for bar in panel.collections[0].get_segments()) >= 0


@pytest.mark.parametrize(
    ("doses", "time", "label", "places"),
    [([4, 0, 2], 3, "at time 3", [0, 2, 4]), ([0, 0.1, 100], np.inf, "at rest", [-2, -1, 2])],
)
def test_groups_with_one_time_are_drawn_against_their_dose(doses, time, label, places):
    table = pandas.DataFrame(
        {"time": time, "dose": doses, "y": course(0.4, np.array(doses), time), "y-sd": 0.1}
    )
    k, (panel,) = data_axes(table, "X")
    assert panel.get_title("left") == label
    np.testing.assert_allclose(
        panel.lines[-1].get_data(), [places, course(k, np.sort(doses), time)], atol=1e-4
    )


def doubted(formula, tables):
    with withheld_warnings():
        fits = [
            sd.fit(MODEL, one, {"k": (0.2, 0.8)}, observables={"y": formula}, profiles=[], seed=1, starts=1)
            for one in tables
        ]
    return [doubt for fit in fits for doubt in fit.doubts if "residuals" in doubt or "misses" in doubt]


@pytest.mark.slow
@pytest.mark.parametrize("formula", DISTRIBUTIONS)
def test_independent_counts_and_limits_are_seldom_doubted(formula):
    count = 30
    assert len(doubted(formula, (measured(formula, seed)[1] for seed in range(count)))) <= stats.binom.ppf(
        0.999, count, 0.02
    )


def test_counts_that_scatter_more_than_poissons_are_doubted():
    table = measured("negative_binomial(X, 1 / a)", 1, 0, 1000)[1]
    assert "times as large as the SDs" in doubted("poisson(X)", [table])[0]


def test_values_that_scatter_over_their_limit_are_no_lack_of_fit():
    """Those that are seen are the high ones, so their plain residuals are all above zero."""
    times = np.arange(1.0, 81)
    counts = np.random.default_rng(1).poisson(course(0.4, 1, times), (5, len(times)))
    tables = (
        pandas.DataFrame({"time": times, "y": [one if one > 3 else "<4" for one in own]}) for own in counts
    )
    assert not doubted("poisson(X)", tables)


def test_replicates_are_ranked_within_their_group():
    """A replicate at a high dose stays above one at a low dose, which is no correlation of errors."""
    random = np.random.default_rng(1)
    parts = [
        pandas.DataFrame({"time": TIMES, "dose": DOSES, "replicate": DOSES * 10 + one}) for one in range(4)
    ]
    table = pandas.concat(one.assign(y=random.normal(course(0.4), 0.3)) for one in parts)
    assert not doubted("X", [table])
    (doubt,) = doubted("X", [table.assign(y=table["y"] + 0.3 * (table["replicate"] % 10 - 1.5))])
    assert "correlated over time within each cell or replicate" in doubt


def test_one_noisy_path_in_each_group_is_doubted():
    def path(dose):
        run = sd.simulate(MODEL.with_values({"dose": dose}), 0, 20, 41, method="exact", paths=1, seed=dose)
        return run.mean.rename(columns={"X": "y"}).assign(dose=dose)

    doubts = doubted("X", [pandas.concat(map(path, [10, 20, 30]))])
    assert any("The model's own noise is not small" in one for one in doubts)
