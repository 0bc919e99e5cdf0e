"""Fits of tracked series, against the maxima and the profiles of exact likelihoods."""

import numpy as np
import pytest
from scipy import optimize, stats
from tracked_cases import ARRIVALS, NASCENT, as_table, nascent_likelihood, nascent_signals, ward, ward_law

import sbml_sdde as sd
from sbml_sdde.fitting.optimise.bounds import Bounds
from sbml_sdde.fitting.optimise.designs import first_design
from sbml_sdde.fitting.optimise.kriging import Samples
from sbml_sdde.fitting.optimise.survey import survey

NEW_CASES = {"y": "poisson(fired(arrive) - delay(fired(arrive), 1))"}


def assert_like_exact(fit, log_likelihood, found=None):
    """Estimates within half a standard error of the exact maximum, and intervals 0.8 to 1.25 times as wide."""
    found = found or fit.values

    def surprise(logarithms):
        return -log_likelihood(**dict(zip(found, np.exp(logarithms), strict=True)))

    best = optimize.minimize(
        surprise, np.log([*found.values()]), method="Nelder-Mead", options={"fatol": 1e-6}
    )
    hessian = optimize.approx_fprime(best.x, lambda one: optimize.approx_fprime(one, surprise, 1e-4), 1e-4)
    errors = np.sqrt(np.diag(np.linalg.inv(np.atleast_2d(hessian))))
    assert (abs(np.log([*found.values()]) - best.x) < errors / 2).all()
    for interval, error in zip(fit.intervals.values(), errors, strict=False):
        assert 0.8 < np.ptp(np.log(interval)) / (2 * 1.96 * error) < 1.25
    return -best.fun


@pytest.fixture(scope="module")
def ward_fit():
    return fit_ward()


def fit_ward(**options):
    times = np.arange(1.0, 13)
    values = ward_law(times, 300, 3, 15).rvs(8, random_state=1)
    bounds, seen = {"k": (30, 3000), "tau": (0.5, 20)}, {"signal": "normal(X, 15)"}
    fit = sd.fit(
        ward(100, 1),
        as_table(times, values),
        bounds,
        observables=seen,
        tracked=True,
        method="sdde",
        seed=1,
        **options,
    )
    return fit, lambda k, tau: ward_law(times, k, tau, 15).logpdf(values).sum()


@pytest.mark.slow
def test_abundant_species_are_fitted_by_a_gaussian(ward_fit):
    fit, exact = ward_fit
    height = assert_like_exact(fit, exact)
    assert fit.log_likelihood == pytest.approx(height, abs=1.5)
    assert "The estimates rest on a Gaussian" in str(fit)
    assert "96 measurements of 'signal' in 8 tracked series" in str(fit)


@pytest.mark.slow
def test_other_processes_give_the_same_gaussian_fit(ward_fit, pool):
    assert fit_ward(executor=pool)[0].table.equals(ward_fit[0].table)


@pytest.mark.slow
def test_the_plot_has_the_data_within_its_bands_and_residuals_of_unit_size(ward_fit, tmp_path):
    panels = ward_fit[0]._findings.panels
    assert [one.title for one in panels] == [*(f"cell {n}" for n in range(1, 6)), "all 8 series"]
    traces = [one.traces[0] for one in panels[:5]]
    inside = np.concatenate(
        [(one.bands[0][0] < one.measured) & (one.measured < one.bands[0][1]) for one in traces]
    )
    assert stats.binomtest(inside.sum(), len(inside), 0.9).pvalue > 1e-3
    assert stats.kstest(panels[-1].traces[0].residuals, "norm").pvalue > 1e-3
    ward_fit[0].save(tmp_path / "fit.html")
    assert "The light band" in (tmp_path / "fit.html").read_text()


@pytest.mark.slow
def test_a_bursting_gene_is_fitted_by_particles():
    signals = nascent_signals(8, 25, 2, on=0.3, off=0.5, rho=9, tau=0.8)
    bounds, model = (
        {"on": (0.01, 10), "off": (0.01, 10), "rho": (0.5, 50)},
        NASCENT.with_values({"tau": 0.8, "on": 3}),
    )
    fit = sd.fit(
        model,
        as_table(range(1, 26), signals),
        bounds,
        observables={"signal": "normal(N, 1)"},
        tracked=True,
        seed=1,
    )
    height = assert_like_exact(fit, lambda **values: nascent_likelihood(signals, tau=0.8, **values))
    assert fit.aic == pytest.approx(2 * (3 - height), abs=2)
    assert "The estimates rest on a particle filter" in str(fit)
    residuals = fit._findings.panels[-1].traces[0].residuals
    assert stats.kstest(residuals, "norm").pvalue > 1e-3


@pytest.mark.slow
def test_an_sd_that_nothing_states_is_estimated():
    times = np.arange(1.0, 25) / 2
    values = ward_law(times, 300, 3, 20).rvs(6, random_state=3)
    table, options = as_table(times, values, "X"), {"tracked": True, "method": "sdde", "seed": 1}
    fit = sd.fit(ward(300, 1), table, {"tau": (0.5, 20)}, **options)
    height = assert_like_exact(
        fit,
        lambda tau, sd: ward_law(times, 300, tau, sd).logpdf(values).sum(),
        fit.values | {"sd": fit.sd["X"]},
    )
    assert (fit.aic, list(fit.starts)) == (2 * (2 - fit.log_likelihood), ["log_likelihood", "tau"])
    assert sd.log_likelihood(fit.model, table, **options) == pytest.approx(height, abs=1.5)


def fit_arrivals(counts, **options):
    table, seen = as_table(range(1, len(counts) + 1), [counts], "y"), {"y": "binomial(X, 1)"}
    return sd.fit(
        ARRIVALS, table, {"k": (0.1, 30)}, observables=seen, tracked=True, seed=1, starts=6, **options
    )


def test_a_poisson_process_has_the_rate_of_its_last_count(threads, capsys):
    fit = fit_arrivals([2, 3, 7, 9, 12], threads=1)
    assert_like_exact(fit, lambda k: stats.poisson.logpmf([2, 1, 4, 2, 3], k).sum())
    again = fit_arrivals([2, 3, 7, 9, 12], executor=threads, progress=True)
    assert (again.intervals, again.log_likelihood) == (fit.intervals, fit.log_likelihood)
    assert "Searching" in capsys.readouterr().err
    assert len(fit.plot().axes) == 4


@pytest.mark.slow
def test_a_fit_names_a_measurement_that_is_impossible_and_still_ends():
    with pytest.warns(sd.AccuracyWarning) as caught:
        fit = fit_arrivals([2, 3, 1, 9, 12], paths=200)
    assert "can give 'y' of cell 1 at time 3, which is 1" in str(caught[0].message)
    assert np.isfinite([fit.log_likelihood, *fit.values.values()]).all()


@pytest.mark.slow
def test_a_model_with_too_little_noise_is_said_to_miss_the_data():
    counts = np.random.default_rng(1).negative_binomial(1, 1 / 9, (4, 15))
    with pytest.warns(sd.AccuracyWarning) as caught:
        sd.fit(
            ARRIVALS,
            as_table(range(1, 16), counts, "y"),
            {"k": (1, 30)},
            observables=NEW_CASES,
            tracked=True,
            seed=1,
            paths=200,
        )
    assert any(
        "residuals of 'y' are" in str(one.message) and "times as large" in str(one.message) for one in caught
    )


def test_a_model_that_fails_everywhere_says_why():
    table, seen = as_table([1, 2], [[1, 2]], "y"), {"y": "normal(X, 1)"}
    with pytest.raises(sd.ModelError, match=r"fails at every value.*At k=1.*0\.3 molecules"):
        sd.fit(
            ARRIVALS.with_values({"X": 0.3}),
            table,
            {"k": (0.1, 30)},
            observables=seen,
            tracked=True,
            method="exact",
        )


@pytest.mark.parametrize("noise", [0, 1])
@pytest.mark.slow
def test_a_survey_follows_a_narrow_valley_round_a_bend(noise):
    """The profile of the first axis is a plain square, whose interval is known."""
    random = np.random.default_rng(1)

    def measure(vectors):
        x, y = (30 * (vectors - 0.5)).T
        deviances = x**2 + ((y - x - 0.15 * x**2) / 0.05) ** 2 + random.normal(0, noise, len(x))
        return Samples(vectors, deviances, np.full(len(x), noise))

    first = measure(first_design(0.5 + np.linspace(-0.02, 0.02, 6)[:, None] * [1, 1], random))
    found = survey(Bounds({"x": (-1, 1), "y": (-1, 1)}), measure, first, random)
    assert 30 * (found.profiles.intervals[0] - 0.5) == pytest.approx([-1.96, 1.96], abs=0.05 + 0.2 * noise)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2])
def test_two_values_that_fit_alike_are_both_in_the_interval(seed):
    model = sd.load("species X = 200; => X; 200 + 50 * (a - 1)^2; X => ; X; a = 2")
    paths = sd.simulate(model, times=range(1, 9), paths=4, method="exact", seed=1)["X"].values
    table = as_table(range(1, 9), np.random.default_rng(1).normal(paths, 5))
    with pytest.warns(sd.AccuracyWarning, match="Separate ranges of 'a'"):
        fit = sd.fit(
            model, table, {"a": (-1, 3)}, observables={"signal": "normal(X, 5)"}, tracked=True, seed=seed
        )
    assert np.mean(fit.intervals["a"]) == pytest.approx(1, abs=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "hybrid"])
def test_an_initial_amount_is_estimated_and_saved_in_whole_molecules(method):
    times, counts = [0.2, 0.5, 1, 2], np.array([45, 38, 30, 24])
    table, seen = as_table(times, [counts], "y"), {"y": "poisson(X)"}
    fit = sd.fit(
        ARRIVALS.with_values({"k": 0}),
        table,
        {"X": (1, 100)},
        observables=seen,
        tracked=True,
        method=method,
        seed=1,
    )
    assert_like_exact(fit, lambda X: stats.poisson.logpmf(counts, X).sum())
    assert fit.model.value("X") == round(fit.values["X"])


@pytest.mark.slow
def test_exact_counts_without_a_measurement_model_have_about_their_true_likelihood_and_a_warning():
    table = as_table(range(1, 7), [[2, 3, 7, 9, 12, 12]], "X")
    with pytest.warns(sd.AccuracyWarning, match="binomial\\(X, 1\\)"):
        found = sd.log_likelihood(ARRIVALS.with_values({"k": 2}), table, tracked=True, seed=1)
    # The density of the least SD sums to 1.09 over the whole numbers.
    assert found == pytest.approx(
        stats.poisson.logpmf([2, 1, 4, 2, 3, 0], 2).sum(), abs=6 * 0.09 + 4 * found.sampling_error
    )


@pytest.mark.slow
def test_one_hard_cell_among_forty_does_not_rule_out_the_filter(data):
    """The maximum and its standard errors are those of the exact likelihood, by the forward algorithm."""
    if not (path := data / "data" / "nascent_traces.csv").exists():
        pytest.skip("needs data/nascent_traces.csv")
    bounds = {"on": (0.01, 10), "off": (0.01, 10), "rho": (0.5, 50), "tau": (0.2, 10)}
    exact = {"on": (0.283, 0.026), "off": (0.510, 0.057), "rho": (6.08, 0.21), "tau": (1.539, 0.045)}
    wrong, seen = NASCENT.with_values(dict.fromkeys(bounds, 1)), {"signal": "normal(N, 1)"}
    fit = sd.fit(wrong, path, bounds, observables=seen, tracked=True, seed=1)
    for name, (value, error) in exact.items():
        assert abs(fit.values[name] - value) < error
        assert 0.8 < np.ptp(fit.intervals[name]) / (2 * 1.96 * error) < 1.25
