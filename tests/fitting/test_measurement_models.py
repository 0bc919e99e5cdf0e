"""Each measurement model against SciPy's distribution, and its scores against differences."""

import numpy as np
import pytest
from scipy import stats

from sbml_sdde.fitting.measurement_models import MEASUREMENT_MODELS
from sbml_sdde.tables.measurements import Censoring

CASES = [
    ("normal", (3.0, 0.7), stats.norm(3, 0.7), [-9, 2.5, 3.1, 20]),
    ("laplace", (3.0, 0.7), stats.laplace(3, 0.7), [-9, 2.5, 3.1, 20]),
    ("lognormal", (1.0, 0.4), stats.lognorm(0.4, scale=np.e), [0.01, 2.5, 3.1, 90]),
    ("poisson", (4.2, 1.0), stats.poisson(4.2), [1, 2, 4, 9, 40]),
    ("poisson", (1e6, 1.0), stats.poisson(1e6), [997_000, 1_000_001, 1_004_000]),
    ("binomial", (12.0, 0.3), stats.binom(12, 0.3), [1, 4, 11]),
    ("negative_binomial", (4.2, 0.6), stats.nbinom(0.6, 0.6 / 4.8), [1, 4, 9, 300]),
    ("negative_binomial", (4.2, 1e3), stats.nbinom(1e3, 1e3 / 1004.2), [1, 4, 9, 30]),
]
each_case = pytest.mark.parametrize(
    ("name", "arguments", "reference", "values"), CASES, ids=[one[0] for one in CASES]
)
each_side = pytest.mark.parametrize("side", Censoring)


def expected_terms(reference, values, side):
    is_count = hasattr(reference, "logpmf")
    if side == Censoring.NONE:
        return reference.logpmf(values) if is_count else reference.logpdf(values)
    last = values - 1e-3 * is_count * (side in (Censoring.BELOW, Censoring.AT_LEAST))
    return reference.logcdf(last) if side < 0 else reference.logsf(last)


@each_case
@each_side
def test_densities_and_tails(name, arguments, reference, values, side):
    model, values = MEASUREMENT_MODELS[name], np.array(values, float)
    if model.is_count:  # A limit may lie between counts, and a count may be zero.
        values = np.append(values, values[0] + 0.5 if side else 0)
    with np.errstate(all="ignore"):
        found = model.log_likelihoods(values, np.full(len(values), side), *arguments)
    np.testing.assert_allclose(found, expected_terms(reference, values, side), rtol=1e-8, atol=1e-13)


@each_case
@each_side
def test_scores_are_derivatives(name, arguments, reference, values, side):
    model, given = MEASUREMENT_MODELS[name], (np.array(values, float), np.full(len(values), side))
    with np.errstate(all="ignore"):
        scores = model.likelihood_scores(*given, *arguments)
        for score, step in zip(scores, np.diag(arguments) * 1e-5, strict=True):
            above, below = (model.log_likelihoods(*given, *(arguments + sign * step)) for sign in (1, -1))
            np.testing.assert_allclose(
                score + 0 * above, (above - below) / (2 * step.sum()), rtol=1e-4, atol=1e-8
            )


@each_case
def test_draws_centre_and_spread(name, arguments, reference, values):
    model, count = MEASUREMENT_MODELS[name], 4000
    drawn = model.draw(np.random.default_rng(1), *(np.full(count, one) for one in arguments))
    quantiles = reference.ppf([0.1, 0.5, 0.9])
    assert abs((drawn[:, None] <= quantiles).mean(axis=0) - reference.cdf(quantiles)).max() < 2 / np.sqrt(
        count
    )
    if name != "lognormal":
        assert model.centre(*arguments) == pytest.approx(reference.mean())
        assert model.spread(*arguments) * (2**0.5 if name == "laplace" else 1) == pytest.approx(
            reference.std()
        )


@each_case
@each_side
def test_the_chances_around_a_measurement_span_its_own(name, arguments, reference, values, side):
    model, values = MEASUREMENT_MODELS[name], np.array(values, float)
    with np.errstate(all="ignore"):
        low, high = model.chances_around(values, np.full(len(values), side), *arguments)
    own = np.exp(expected_terms(reference, values, side)) if side or model.is_count else 0
    np.testing.assert_allclose(high - low, own, atol=1e-9)
    np.testing.assert_allclose(high, 1 if side > 0 else own if side else reference.cdf(values), atol=1e-9)


def test_a_negative_binomial_of_a_huge_size_is_a_poisson():
    counts = np.array([0.0, 3, 50])
    found = MEASUREMENT_MODELS["negative_binomial"].log_density(counts, 4.2, 1e13)
    np.testing.assert_allclose(found, stats.poisson.logpmf(counts, 4.2), rtol=1e-8)


def test_a_binomial_with_a_chance_of_one_is_an_exact_count():
    model, counts, exact = MEASUREMENT_MODELS["binomial"], np.array([4.0, 5, 6]), np.zeros(3, int)
    assert model.is_impossible(counts, exact, 5.0, 1.0).tolist() == [True, False, True]
    assert model.log_density(counts, 5.0, 1.0)[1] == pytest.approx(0, abs=1e-12)
