"""Posteriors against integration on a grid, and predictions against the laws that they should have."""

import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas
import pytest
import xarray
from builder import build
from checks import assert_moments, bound
from counter import COUNTER, counted
from petab_tables import problem
from scipy import stats
from tracked_cases import ARRIVALS, IN_BED, INFLUENZA, INFLUENZA_BOUNDS, SEEN_IN_BED, as_table, ward, ward_law

import sbml_sdde as sd

DECAY = build("R: X => ; k * X", species={"X": 20}, parameters={"k": 1})
TIMES, SEEN = np.array([0, 2, 5, 10, 14]), np.array([18, 15, 14, 6, 5])
CASES = pandas.DataFrame({"time": TIMES, "y": SEEN})
SHARES = np.array([0.025, 0.25, 0.5, 0.75, 0.975])


def assert_like_grid(posterior, axes, log_density, allowance=0.0):
    """`axes` has an even grid for each unknown, on the scale on which `log_density` is one. Each marginal's
    distribution function must be right at five of its quantiles, within the error of the effective draws.
    """
    density = np.exp((logs := log_density(*np.meshgrid(*axes.values(), indexing="ij"))) - logs.max())
    for axis, (name, grid) in enumerate(axes.items()):
        marginal = np.moveaxis(density, axis, 0).reshape(len(grid), -1).sum(axis=1)
        quantiles = np.interp(SHARES, (marginal.cumsum() - marginal / 2) / marginal.sum(), grid)
        found = (posterior.draws[name].values.ravel() < quantiles[:, None]).mean(axis=1)
        # The tails of a chain that has just converged are worth half of its 1,000 draws.
        errors = np.sqrt(SHARES * (1 - SHARES) / np.where(abs(SHARES - 0.5) > 0.4, 500, 1000))
        assert (abs(found - SHARES) < (bound(5 * len(axes)) + allowance) * errors).all(), (name, found)


def decay_likelihood(k):
    return stats.poisson.logpmf(SEEN, 20 * np.exp(-np.multiply.outer(k, TIMES))).sum(axis=-1)


@pytest.fixture(scope="module")
def decay_fit():
    return sd.fit(DECAY, CASES, {"k": (0.01, 1)}, observables={"y": "poisson(X)"}, seed=1, starts=3)


@pytest.fixture(scope="module")
def decay_posterior(decay_fit):
    return decay_fit.posterior()


def test_without_a_prior_an_unknown_is_uniform_on_the_scale_of_the_fit(decay_posterior):
    assert_like_grid(decay_posterior, {"k": np.geomspace(0.01, 1, 2000)}, decay_likelihood)
    low, high = decay_posterior.intervals["k"]
    assert (low, decay_posterior.values["k"], high) == tuple(
        np.quantile(decay_posterior.draws["k"], [0.025, 0.5, 0.975])
    )


@pytest.mark.parametrize(
    ("prior", "law"),
    [
        (sd.LogNormal(-3, 0.3), stats.lognorm(0.3, scale=np.exp(-3))),
        (sd.Uniform(0.12, 0.5), stats.uniform(0.12, 0.38)),
        (sd.Normal(0.6, 0.01), stats.norm(0.6, 0.01)),
        (sd.Normal(-1, 0.05), stats.norm(-1, 0.05)),
        ("gamma(2, 0.02, shift=0.1)", stats.gamma(2, 0.1, 0.02)),
        (sd.Exponential(0.02), stats.expon(scale=0.02)),
        (sd.Weibull(3, 0.2), stats.weibull_min(3, scale=0.2)),
    ],
)
@pytest.mark.slow
def test_a_prior_is_a_density_of_the_value_that_is_cut_to_the_bounds(decay_fit, prior, law):
    grid = np.linspace(0.01, 1, 20_000)
    assert_like_grid(
        decay_fit.posterior({"k": prior}), {"k": grid}, lambda k: decay_likelihood(k) + law.logpdf(k)
    )


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"K": sd.Normal(1, 1)}, "Did you mean 'k'"),
        ({"k": 0.3}, "cannot be the prior of 'k'. Give one of sd.Gamma"),
        ({"k": sd.Normal("X", 1)}, "The mean of the prior of 'k' must be a finite number"),
        ({"k": sd.Uniform(2, 3)}, "gives its bounds no chance"),
        ({"k": sd.Normal(0.1, -1)}, "Check its parameters"),
        ([sd.Normal(1, 1)], "priors must map unknowns"),
    ],
)
def test_a_wrong_prior_is_refused(decay_fit, priors, message):
    with pytest.raises(sd.ModelError, match=message):
        decay_fit.posterior(priors)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Separate ranges")
def test_two_modes_far_apart_get_their_weights():
    """The rates of two steps in a row can be swapped. The prior makes one way three times as likely."""
    model = build(
        "R: A => B; a * A",
        "S: B => C; b * B",
        species={"A": 100, "B": 0, "C": 0},
        parameters={"a": 1, "b": 1},
    )
    times = np.linspace(0.2, 12, 20)

    def made(a, b):
        return 100 * (1 - (b * np.exp(-a * times) - a * np.exp(-b * times)) / (b - a))

    table = pandas.DataFrame({"time": times, "C": made(0.3, 3), "C-sd": 0.1})
    fit = sd.fit(model, table, {"a": (0.03, 30), "b": (0.03, 30)}, seed=1)
    is_fast = fit.posterior({"a": sd.LogNormal(0, 1.0)}).draws["a"].values > 1
    odds = np.exp((np.log(0.3) ** 2 - np.log(3) ** 2) / 2)
    assert is_fast.mean() == pytest.approx(odds / (1 + odds), abs=bound(1) * 0.5 / np.sqrt(1000))


@pytest.mark.slow
def test_an_estimated_sd_is_integrated_out_and_gives_students_predictions():
    times, model = np.arange(1.0, 7), build("R: => X; k", species={"X": 0}, parameters={"k": 1})
    values = 2 * times + np.array([0.5, -0.8, 0.3, 1.1, -0.4, -0.6])
    posterior = sd.fit(
        model, pandas.DataFrame({"time": times, "X": values}), {"k": (0, 10)}, seed=1, starts=1
    ).posterior()
    slope = times @ values / (times @ times)
    scatter = np.sqrt(((values - slope * times) ** 2).sum() / 5)
    law = stats.t(5, slope, scatter / np.sqrt(times @ times))
    assert_like_grid(posterior, {"k": np.linspace(0, 10, 20_000)}, law.logpdf)
    ends = stats.t.interval(0.9, 5, 10 * slope, scatter * np.sqrt(1 + 100 / (times @ times)))
    new = posterior.predict([10])["X"].values
    assert ((ends[0] < new) & (new < ends[1])).mean() == pytest.approx(
        0.9, abs=bound(1) * 0.3 / np.sqrt(1000)
    )


@pytest.mark.slow
def test_a_prediction_has_the_scatter_of_the_values_and_of_the_measurement(decay_posterior, tmp_path):
    grid = np.geomspace(0.01, 1, 2000)
    weights, means = np.exp(decay_likelihood(grid)), 20 * np.exp(-np.outer([1, 20], grid))
    mean, square = (np.average(one, axis=1, weights=weights) for one in (means, means**2))
    predicted = decay_posterior.predict([1, 20])
    assert_moments(predicted["y"].values, mean, np.sqrt(mean + square - mean**2), reference_paths=1000)
    assert not (predicted["y"].values % 1).any()
    assert decay_posterior.predict([5, np.inf]).mean["y"].iloc[-1] == 0
    predicted.save(tmp_path / "forecast.nc")
    assert sd.load_result(tmp_path / "forecast.nc").mean.equals(predicted.mean)
    assert len(predicted.plot(band="quantiles").axes) == 1
    with pytest.raises(sd.ModelError, match="not paths to resume"):
        sd.simulate(DECAY, 20, 30, resume=predicted)
    with pytest.raises(sd.ModelError, match="initial state is at start=0"):
        decay_posterior.predict([-1, 2])


@pytest.mark.slow
def test_each_group_is_predicted_with_the_sds_of_its_table(tmp_path):
    table = pandas.DataFrame(
        {
            "time": [1, 3, 1, 3],
            "init(X)": [10, 10, 50, 50],
            "y": [9, 7.4, 45.2, 37],
            "y-sd": [1, 3, 0.01, 0.01],
        }
    )
    fit = sd.fit(DECAY, table, {"k": (0.01, 1)}, observables={"y": "X"}, seed=1, starts=1)
    predicted = fit.posterior().predict([0, 2, 5])
    assert list(predicted.mean) == ["y (init(X) = 10)", "y (init(X) = 50)"]
    assert_moments(
        predicted["y (init(X) = 10)"].values, 10 * np.exp(-fit.values["k"] * np.array([0, 2, 5])), [1, 2, 3]
    )


@pytest.mark.parametrize(
    ("version", "columns", "law"),
    [
        (2, "priorDistribution|priorParameters / a|0.1|100|3|true|normal|4;2", stats.norm(4, 2)),
        (
            1,
            "parameterScale|objectivePriorType|objectivePriorParameters"
            " / a|0.1|100|3|1|log10|parameterScaleNormal|0.5;0.2",
            stats.lognorm(0.2 * np.log(10), scale=10**0.5),
        ),
    ],
)
@pytest.mark.slow
def test_the_priors_of_a_petab_problem_count(tmp_path, version, columns, law):
    condition = {"condition": "conditionId / c"} if version == 1 else {}
    experiment = "simulationConditionId" if version == 1 else "experimentId"
    found = problem(
        tmp_path,
        build("R: => X; a", species={"X": 0}, parameters={"a": 1}),
        version,
        parameter=f"parameterId|lowerBound|upperBound|nominalValue|estimate|{columns}",
        observable="observableId|observableFormula|noiseFormula / y|X|1",
        measurement=f"observableId|time|measurement|{experiment} / y|1|1|{'c' * (version == 1)}",
        **condition,
    )
    with warnings.catch_warnings(action="ignore"):
        posterior = sd.fit(found, seed=1, starts=2, profiles=[]).posterior()
    assert_like_grid(
        posterior, {"a": np.linspace(0.1, 20, 5000)}, lambda a: stats.norm.logpdf(1, a) + law.logpdf(a)
    )
    assert list(posterior.predict([2]).mean) == ["y"]


@pytest.mark.slow
def test_snapshots_of_cells_follow_a_prior_that_pulls_far_from_their_fit():
    data = counted(1)
    fit = sd.fit(COUNTER, data, {"k": (0.1, 100)}, method="exact", seed=1, starts=6, paths=20_000)
    law, grid = stats.norm(fit.values["k"] + 0.5, 0.1), np.linspace(3, 6, 2000)
    posterior = fit.posterior({"k": sd.Normal(*law.args)})
    exact = stats.poisson.logpmf(data["X"].values[:, None], 2 * grid).sum(axis=0) + law.logpdf(grid)
    # The surface is known only to about a tenth of the posterior's SD.
    assert_like_grid(posterior, {"k": grid}, lambda k: exact, allowance=3)
    rate = posterior.values["k"]
    assert_moments(
        posterior.predict([1, 3])["X"].values,
        [rate, 3 * rate],
        np.sqrt([rate, 3 * rate]),
        reference_paths=1000,
    )


@pytest.mark.slow
def test_cells_at_rest_are_predicted_at_rest():
    model = build("R: => X; k", "S: X => ; X", species={"X": 0}, parameters={"k": 1})
    counts = np.random.default_rng(1).poisson(3, 300)
    fit = sd.fit(
        model,
        pandas.DataFrame({"y": counts}),
        {"k": (1, 30)},
        observables={"y": "binomial(X, 0.5)"},
        method="exact",
        seed=1,
        starts=6,
    )
    means = counts.mean() * np.array([1 - np.exp(-1), 1])
    assert_moments(
        fit.posterior().predict([1, np.inf])["y"].values, means, np.sqrt(means), reference_paths=1000
    )


@pytest.mark.slow
def test_one_tracked_series_is_sampled_exactly_and_forecast_from_its_last_measurement():
    """Under a gamma prior, the rate of a Poisson process is gamma, and new arrivals are negative binomial."""
    table, seen = as_table([1, 2, 3, 4], [[2, 3, 7, 9]], "y"), {"y": "binomial(X, 1)"}
    fit = sd.fit(ARRIVALS, table, {"k": (0.01, 30)}, observables=seen, tracked=True, seed=1, starts=6)
    posterior = fit.posterior({"k": sd.Gamma(2, 1)})
    assert "ran on a particle filter" in str(posterior)
    assert_like_grid(posterior, {"k": np.linspace(0.01, 30, 5000)}, stats.gamma(11, scale=1 / 5).logpdf)
    paths = posterior.predict([2, 3.5, 4, 6])["y"].values
    assert (paths[:, [0, 2]] == [3, 9]).all()
    new = stats.nbinom(11, 5 / 7)
    assert_moments(paths[:, [1, 3]], [8, 9 + new.mean()], [np.sqrt(0.5), new.std()], reference_paths=500)


@pytest.mark.slow
def test_many_tracked_series_are_sampled_on_a_surface_and_predict_a_new_one():
    times = np.arange(1.0, 13)
    values = ward_law(times, 300, 3, 15).rvs(8, random_state=1)
    bounds, seen = {"k": (30, 3000), "tau": (0.5, 20)}, {"signal": "normal(X, 15)"}
    fit = sd.fit(
        ward(100, 1), as_table(times, values), bounds, observables=seen, tracked=True, method="sdde", seed=1
    )
    posterior = fit.posterior()
    assert "ran on a surface" in str(posterior)
    exact = np.vectorize(lambda k, tau: ward_law(times, k, tau, 15).logpdf(values).sum())
    # The SDDE and the ensemble's sampling error each move the posterior by up to a tenth of its SD.
    assert_like_grid(
        posterior, {"k": np.geomspace(270, 330, 50), "tau": np.geomspace(2.7, 3.3, 50)}, exact, allowance=4
    )
    law = ward_law(np.array([2.0, 20]), *posterior.values.values(), 15)
    assert_moments(
        posterior.predict([2, 20])["signal"].values, law.mean, np.sqrt(np.diag(law.cov)), reference_paths=500
    )


@pytest.mark.slow
def test_the_influenza_has_the_quantiles_of_a_sampler_written_for_it():
    posterior = sd.fit(
        INFLUENZA, IN_BED, INFLUENZA_BOUNDS, observables=SEEN_IN_BED, tracked=True, seed=1
    ).posterior()
    for name, quantiles in {
        "beta": [1.57, 1.97, 2.8],
        "tI": [0.62, 1.36, 2.8],
        "tB": [2.13, 2.64, 3.4],
    }.items():
        found, shares = (posterior.draws[name].values.ravel() < np.c_[quantiles]).mean(axis=1), SHARES[::2]
        assert (abs(found - shares) < bound(9) * np.sqrt(shares * (1 - shares) * 2 / 1000)).all()


@pytest.mark.slow
def test_the_seed_alone_decides_and_a_pickled_fit_serves(decay_fit, decay_posterior, pool):
    again = pickle.loads(pickle.dumps(decay_fit)).posterior(executor=pool)
    assert again.draws.equals(decay_posterior.draws)
    assert again.predict([3], executor=pool).paths.equals(decay_posterior.predict([3], threads=1).paths)
    assert not decay_fit.posterior(seed=2).draws.equals(again.draws)


@pytest.mark.slow
def test_a_fit_with_a_function_in_its_history_can_still_be_pickled():
    model, history = DECAY.with_delay("R", 1, consuming=False), {"X": lambda time: 20}
    fit = sd.fit(
        model,
        CASES,
        {"k": (0.01, 0.1)},
        observables={"y": "X"},
        history=history,
        seed=1,
        starts=1,
        profiles=[],
    )
    with pytest.raises(sd.ModelError, match="cannot be pickled"):
        (copied := pickle.loads(pickle.dumps(fit))).posterior()
    assert copied.values == fit.values


def test_chains_that_are_cut_short_say_so(decay_fit):
    with pytest.warns(sd.AccuracyWarning, match="After 50 steps") as caught:
        posterior = decay_fit.posterior(steps=50)
    assert posterior.doubts == (str(caught[0].message),)


def test_ctrl_c_stops_the_chains(decay_fit, ctrl_c_after_a_second, monkeypatch):
    monkeypatch.setattr("sbml_sdde.fitting.posterior.chains.EFFECTIVE_DRAWS", np.inf)
    with pytest.raises(KeyboardInterrupt):
        decay_fit.posterior(steps=10**8)


@pytest.mark.slow
def test_arviz_reads_the_draws_and_finds_them_converged(decay_posterior):
    with warnings.catch_warnings(action="ignore"):
        import arviz

    assert arviz.ess(decay_posterior.draws)["k"] >= 1000
    assert arviz.rhat(decay_posterior.draws)["k"] == pytest.approx(decay_posterior.table["r_hat"]["k"])


@pytest.mark.slow
def test_the_draws_and_the_report_are_saved(tmp_path):
    model = build("R: X => ; draw * X", concentrations={"X": 20}, parameters={"draw": 1}, size=2)
    table = CASES.rename(columns={"y": "<b>$y$</b>"})
    fit = sd.fit(
        model,
        table,
        {"draw": (0.01, 1), "[X]": (1, 100)},
        observables={"<b>$y$</b>": "poisson([X])"},
        seed=1,
        starts=2,
    )
    posterior = fit.posterior({"[X]": sd.Gamma(2, 10)})
    for name in ("posterior.nc", "posterior.html"):
        posterior.save(tmp_path / name)
    with xarray.open_dataset(tmp_path / "posterior.nc") as saved:
        assert saved.equals(posterior.draws)
        assert (list(saved), saved["[X]"].prior, saved.sbml_sdde_posterior_format) == (
            ["(draw)", "[X]"],
            "gamma(2, 10)",
            1,
        )
    assert "<b>$" not in (tmp_path / "posterior.html").read_text() + posterior._repr_html_()
    assert len(posterior.plot().axes) == 3
    with pytest.raises(sd.ModelError, match=r"end the name in \.html"):
        posterior.save(tmp_path / "posterior.txt")


def test_the_stored_sample_of_format_1_opens():
    with xarray.open_dataset(Path(__file__).parents[1] / "samples" / "posterior_v1.nc") as saved:
        assert (saved.sbml_sdde_posterior_format, saved["k"].dims, saved["k"].prior) == (
            1,
            ("chain", "draw"),
            "log-uniform",
        )
        assert sd.load(saved.sbml).value("k") == pytest.approx(float(saved["k"].median()), rel=0.1)
