"""Cells at rest, their measurement models and their likelihood, against closed forms and the master equation."""

import re

import numpy as np
import pandas
import pytest
from checks import bound
from scipy import optimize, special, stats
from telegraph import cells, exact_fit, gene, log_likelihood

import sbml_sdde as sd

TURNOVER = "species X = 0; make: => X; k * dose; lose: X => ; X; k = 10; dose = 1"
"""At rest, X is Poisson with the mean k * dose."""
MODEL = sd.load(TURNOVER)
COUNTS = np.random.default_rng(1).poisson(10, 200)
POISSON = stats.poisson.logpmf(COUNTS, 10).sum()
LATENT = np.arange(80)[:, None]
PATHS = 40_000
GENE = {"on": 0.05, "off": 0.1, "k": 2, "tau": 12, "g": 0.05}


def score(model, columns, **options):
    options = {"method": "exact", "seed": 1, "paths": PATHS, "threads": 1} | options
    return sd.log_likelihood(model, pandas.DataFrame(columns), **options)


def near(exact, bins=25, count=200, paths=PATHS):
    """The sampling error of a log-likelihood from a plain histogram of so many paths, which smoothing only lowers."""
    return pytest.approx(exact, abs=bound(30) * np.sqrt(count * bins / paths))


def mixed(log_densities):
    """The log-likelihood of measurements of a Poisson count, from their densities by count and cell."""
    return special.logsumexp(log_densities + stats.poisson.logpmf(LATENT, 10), axis=0).sum()


@pytest.mark.parametrize("method", ["exact", "sdde", pytest.param("hybrid", marks=pytest.mark.slow), "auto"])
def test_every_method_gives_counts_at_rest_their_chance(method):
    counts = np.random.default_rng(1).poisson(200, 200)
    found = score(MODEL.with_values({"k": 200}), {"X": counts}, method=method, paths=10_000)
    assert found == near(stats.poisson.logpmf(counts, 200).sum(), bins=3, paths=10_000)


SLOW_TO_REST = {
    "far from rest": MODEL.with_values({"X": 5000}),
    "in another unit of time": "species X = 0; make: => X; 1e-5; lose: X => ; 1e-6 * X",
    "beside a product that piles up": "species X = 0, W = 0; make: => X; 10; lose: X => W; X",
    "after a long delay": MODEL.with_delay("make", 30, consuming=False),
    "with a dwell time": MODEL.with_values({"k": 2}).with_dwell("lose", 5),
    "after a late event": TURNOVER + "; dose = 0.1; at time > 300: dose = 1",
    "after a slow step": "species X = 0, G = 1, H = 0; => X; G + 10 * H; X => ; X; G => H; 0.005 * G",
}


@pytest.mark.parametrize("case", SLOW_TO_REST)
def test_the_wait_for_rest_is_found(case):
    assert score(SLOW_TO_REST[case], {"X": COUNTS}, paths=10_000) == near(POISSON, bins=2, paths=10_000)


def test_cells_that_draw_their_own_rate_rest_as_a_population():
    counts = np.random.default_rng(1).negative_binomial(4, 4 / 14, 200)
    found = score(MODEL.with_variation({"k": sd.Gamma(4, 2.5)}), {"X": counts}, paths=10_000)
    assert found == near(stats.nbinom.logpmf(counts, 4, 4 / 14).sum(), bins=5, paths=10_000)


@pytest.mark.slow
def test_cells_that_divide_at_random_times_rest_although_the_next_division_moves_on():
    """Division empties a cell, whose age at rest is exponential. So its count is geometric."""
    model = "species X = 0; make: => X; 4; due = 1; at time > due: X = 0, due = time + exponential(1)"
    counts = np.random.default_rng(1).geometric(0.2, 200) - 1
    assert score(model, {"X": counts}) == near(stats.geom.logpmf(counts + 1, 0.2).sum())


def test_cells_with_two_fates_rest_in_both_and_say_so():
    model = "species X = 0, U = 1, G = 0; U => G; U; U => ; U; => X; 10 * G; X => ; X"
    counts = np.append(COUNTS[:100], np.zeros(100))
    with pytest.warns(sd.AccuracyWarning, match="stay apart .* initial state"):
        found = score(model, {"X": counts})
    assert found == near(np.log((stats.poisson.pmf(counts, 10) + (counts == 0)) / 2).sum())


@pytest.mark.slow
def test_a_reaction_that_is_too_slow_to_wait_for_is_named():
    with pytest.warns(sd.AccuracyWarning, match="'silencing' is too slow"):
        score("species X = 0, G = 1; => X; 10 * G; X => ; X; silencing: G => ; 1e-9 * G", {"X": COUNTS})


@pytest.mark.parametrize(
    ("model", "method", "message"),
    [
        ("species X = 0; => X; 10 + sin(time); X => ; X", "exact", "never come to rest.* 'X' .* with time"),
        ("species X = 0; => X; 10", "sdde", "not at rest .* 'X' keeps changing"),
        pytest.param(
            "species X = 5; => X; 1 + 1.1 * X; X => ; X", "exact", "'X' keeps", marks=pytest.mark.slow
        ),
        pytest.param(TURNOVER + "; k' = 1e-9", "exact", "'k' keeps changing", marks=pytest.mark.slow),
        pytest.param(
            "species X = 0; X => ; X; due = 1; at time > due: X = X + 20, due = due + 1",
            "exact",
            "not at rest",
            marks=pytest.mark.slow,
        ),
    ],
)
def test_a_model_that_never_rests_is_refused(model, method, message):
    with pytest.raises((sd.ModelError, sd.SimulationError), match=f"{message}.* give their times"):
        score(model, {"X": COUNTS}, method=method)


MEASURED = {
    "binomial(X, 0.6)": lambda x: stats.binom(x, 0.6),
    "poisson(2 * X + 1)": lambda x: stats.poisson(2 * x + 1),
    "negative_binomial(X + 1, 3)": lambda x: stats.nbinom(3, 3 / (4 + x)),
    "normal(X, 0.2)": lambda x: stats.norm(x, 0.2),
    "normal(X, 1 + X / 5)": lambda x: stats.norm(x, 1 + x / 5),
    "laplace(3 * X, 2)": lambda x: stats.laplace(3 * x, 2),
    "lognormal(ln(X + 1), 0.4)": lambda x: stats.lognorm(0.4, scale=x + 1),
}


@pytest.mark.parametrize("formula", MEASURED)
@pytest.mark.parametrize("is_censored", [False, True])
def test_a_measurement_model_is_summed_over_the_cells(formula, is_censored):
    values, given = MEASURED[formula](COUNTS).rvs(random_state=1), MEASURED[formula](LATENT)
    terms, column = (given.logpmf if hasattr(given.dist, "pmf") else given.logpdf)(values), values
    if is_censored:
        low, high = np.quantile(values, [0.2, 0.9], method="lower")
        column = [f"<={low}" if one <= low else f">{high}" if one > high else one for one in values]
        terms = np.where(values <= low, given.logcdf(low), np.where(values > high, given.logsf(high), terms))
    assert score(MODEL, {"y": column}, observables={"y": formula}) == near(mixed(terms))


def test_each_cell_has_its_own_stated_sd():
    random = np.random.default_rng(2)
    values = random.normal(COUNTS, sds := random.choice([0.1, 5], 200))
    assert score(MODEL, {"X": values, "X-sd": sds}) == near(mixed(stats.norm.logpdf(values, LATENT, sds)))


def test_counts_in_a_volume_have_a_density_per_unit():
    found = score(MODEL, {"y": (COUNTS / 3).round(3)}, observables={"y": "X / 3"})
    assert found == near(POISSON + 200 * np.log(3), bins=2)


def test_a_cell_that_no_path_matches_has_a_finite_chance_and_a_warning():
    with pytest.warns(sd.AccuracyWarning) as caught:
        found = score(MODEL, {"X": np.append(COUNTS, 45)})
    assert "hardly ever gives the 'X' of 1 of the cells at rest" in str(caught[0].message)
    assert found == near(POISSON + stats.poisson.logpmf(45, 10), bins=2)


def test_groups_and_times_add_up():
    random = np.random.default_rng(3)
    doses, times = np.repeat([1, 1, 3], 60), np.repeat([0.5, np.inf, np.inf], 60)
    counts = random.poisson(means := 10 * doses * (1 - np.exp(-times)))
    found = score(MODEL, {"time": times, "dose": doses, "X": counts})
    assert found == near(stats.poisson.logpmf(counts, means).sum(), bins=2)


def test_two_observables_of_a_cell_count_together_even_with_blanks():
    table = cells([np.inf], GENE, seed=1, count=300)
    exact = log_likelihood(table[:250], GENE) + log_likelihood(table[250:].drop(columns="N"), GENE)
    found = score(gene(**GENE), table.assign(N=table["N"][:250]), paths=100_000)
    assert found == near(exact, bins=100, count=300, paths=100_000)


@pytest.mark.parametrize(
    ("columns", "formula", "message"),
    [
        (
            {"y": COUNTS},
            "binomial(X, X / 5)",
            r"at rest, the observable 'y' is binomial\(.* chance from 0 to 1",
        ),
        ({"y": COUNTS}, "X * time", "'y' reads the time"),
        ({"y": COUNTS[:5]}, "X", "'y' has only 5 at rest"),
        ({"y": ["<12", ">8", *COUNTS]}, "X", "censored 'y' at rest overlap"),
    ],
)
def test_what_cannot_be_measured_is_named(columns, formula, message):
    with pytest.raises((sd.ModelError, sd.SimulationError), match=message):
        score(MODEL, columns, observables={"y": formula})


@pytest.fixture(scope="module")
def censored_fit():
    table = pandas.DataFrame({"X": ["<8" if one < 8 else one for one in COUNTS]})
    return sd.fit(MODEL, table, {"k": (1, 100)}, method="exact", seed=1, starts=6, paths=4000, threads=1)


def censored_log_likelihood(mean):
    return np.where(COUNTS < 8, stats.poisson.logcdf(7, mean), stats.poisson.logpmf(COUNTS, mean)).sum()


def test_the_estimate_the_profile_and_the_aic_are_those_of_the_exact_likelihood(censored_fit):
    best = optimize.minimize_scalar(lambda mean: -censored_log_likelihood(mean), bounds=(5, 15))
    assert censored_fit.values["k"] == pytest.approx(best.x, abs=0.3 * np.sqrt(10 / 200))
    assert censored_fit.aic == pytest.approx(2 + 2 * best.fun, abs=0.6)
    profile = censored_fit.profile("k")
    np.testing.assert_allclose(profile, [*map(censored_log_likelihood, profile.index)], atol=0.6)
    assert censored_fit.starts.iloc[0].tolist() == [censored_fit.log_likelihood, censored_fit.values["k"]]


def test_the_report_lays_the_model_over_a_histogram_and_gives_the_sampling_error(censored_fit):
    axes = censored_fit.plot().axes[0]
    bars = {round(one.get_center()[0]): one.get_height() for one in axes.patches}
    assert (bars[7], bars[10], sum(bars.values())) == ((COUNTS < 8).sum(), (COUNTS == 10).sum(), 200)
    counts, expected = axes.lines[0].get_data()
    exact = 200 * stats.poisson.pmf(counts, censored_fit.values["k"])
    assert (abs(expected - exact) < bound(20) * np.sqrt((exact + 0.1) * 200 / 4000)).all()
    report = " ".join(str(censored_fit).split())
    assert "200 cells at rest" in report
    assert re.search(rf"AIC {censored_fit.aic:.2f}\. Their sampling errors are 0\.\d\d and 0\.\d\d", report)


@pytest.mark.slow
def test_the_stated_sampling_error_is_that_between_seeds(monkeypatch):
    monkeypatch.setattr("sbml_sdde.fitting.cells.likelihood._LARGE_ERROR", 0)  # So that each run states it.
    table, model = cells([np.inf], GENE, seed=1, count=1000).drop(columns="N"), gene(**GENE)
    with pytest.warns(sd.AccuracyWarning) as caught:
        found = [score(model, table, seed=seed, paths=2000) for seed in range(12)]
    stated = [
        float(text[1]) for one in caught if (text := re.search(r"error of ([\d.]+),", str(one.message)))
    ]
    ratio = np.std(found, ddof=1) / np.mean(stated)
    assert abs(np.log(ratio)) < bound(1) / np.sqrt(2 * 11)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "detection"), [({"on": 0.005, "off": 0.01}, 1), ({"on": 0.02, "off": 0.2, "k": 4}, 0.6)]
)
def test_a_two_state_gene_has_the_estimates_of_the_exact_likelihood(changes, detection):
    truth, bounds = GENE | changes, {"on": (5e-4, 5), "off": (5e-4, 5), "k": (0.05, 50)}
    table = cells([np.inf], truth, seed=1, count=2000).drop(columns="N")
    table["M"] = np.random.default_rng(1).binomial(table["M"], detection)
    best, errors, height = exact_fit(table, truth, bounds, detection)
    observables = {"M": f"binomial(M, {detection})"}
    fit = sd.fit(gene(1, 1, 1, 12, 0.05), table, bounds, observables=observables, method="exact", seed=1)
    assert (abs(np.log([*fit.values.values()]) - best) < errors).all()
    assert fit.aic == pytest.approx(6 - 2 * height, abs=2)


@pytest.mark.slow
def test_a_model_that_misses_the_data_still_gets_its_greatest_likelihood():
    counts = np.random.default_rng(1).negative_binomial(2, 2 / 7, 1000)
    with pytest.warns(sd.AccuracyWarning) as caught:
        fit = sd.fit(MODEL, pandas.DataFrame({"X": counts}), {"k": (0.1, 100)}, method="exact", seed=1)
    assert "misses the data" in str(caught[0].message)
    assert fit.log_likelihood == pytest.approx(stats.poisson.logpmf(counts, counts.mean()).sum(), abs=0.5)
    assert np.ptp(fit.intervals["k"]) == pytest.approx(2 * 1.96 * np.sqrt(counts.mean() / 1000), rel=0.2)


@pytest.mark.slow
def test_an_unknown_of_the_measurement_is_fitted_across_groups_whatever_the_executor(pool):
    random, doses = np.random.default_rng(1), np.repeat([1, 2], 300)
    values = random.normal(random.poisson(10 * doses), 4)

    def surprise(logarithms):
        k, noise = np.exp(logarithms)
        terms = stats.norm.logpdf(values, LATENT, noise) + stats.poisson.logpmf(LATENT, k * doses)
        return -special.logsumexp(terms, axis=0).sum()

    best = optimize.minimize(surprise, np.log([10, 4]))
    given = MODEL, pandas.DataFrame({"dose": doses, "y": values}), {"k": (1, 100), "noise": (0.1, 30)}
    options = {
        "observables": {"y": "normal(X, noise)"},
        "method": "exact",
        "seed": 1,
        "starts": 8,
        "paths": 6000,
    }
    fit, remote = sd.fit(*given, threads=1, **options), sd.fit(*given, executor=pool, **options)
    assert (abs(np.log([*fit.values.values()]) - best.x) < np.sqrt(np.diag(best.hess_inv))).all()
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=1)
    assert (remote.values, remote.aic) == (fit.values, fit.aic)
