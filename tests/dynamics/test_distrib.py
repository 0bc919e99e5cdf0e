"""Random draws in initial assignments and events, against SciPy's distributions."""

import numpy as np
import pytest
from checks import FALSE_ALARM, assert_hybrid_accuracy, assert_moments, at_zero
from dwelling import dwelling
from scipy import stats

import sbml_sdde as sd

INF = np.inf
LAWS = [
    ("normal(3, 2)", stats.norm(3, 2), None),
    ("normal(0, 1, 9, inf)", stats.norm(), (9, INF)),
    ("normal(0, 1, -inf, -9)", stats.norm(), (-INF, -9)),
    ("uniform(-1, 3)", stats.uniform(-1, 4), None),
    ("bernoulli(0.3)", stats.bernoulli(0.3), None),
    ("binomial(7, 0.9)", stats.binom(7, 0.9), None),
    ("binomial(390, 0.5)", stats.binom(390, 0.5), None),
    ("binomial(1e9, 0.25)", stats.binom(10**9, 0.25), None),
    ("binomial(30, 0.2, 4, 7)", stats.binom(30, 0.2), (4, 7)),
    ("cauchy(1, 2, 0, 9)", stats.cauchy(1, 2), (0, 9)),
    ("chisquare(3)", stats.chi2(3), None),
    ("chisquare(3, 4, 9)", stats.chi2(3), (4, 9)),
    ("exponential(4)", stats.expon(0, 0.25), None),
    ("exponential(1, 50, 52)", stats.expon(), (50, 52)),
    ("gamma(0.4, 3)", stats.gamma(0.4, 0, 3), None),
    ("gamma(2, 3, -1, 4)", stats.gamma(2, 0, 3), (-1, 4)),
    ("laplace(2)", stats.laplace(0, 2), None),
    ("laplace(1, 2, 0, inf)", stats.laplace(1, 2), (0, INF)),
    ("lognormal(1, 0.5)", stats.lognorm(0.5, 0, np.e), None),
    ("lognormal(1, 0.5, 3, 5)", stats.lognorm(0.5, 0, np.e), (3, 5)),
    ("poisson(0.05)", stats.poisson(0.05), None),
    ("poisson(99)", stats.poisson(99), None),
    ("poisson(101)", stats.poisson(101), None),
    ("poisson(3, 1.5, inf)", stats.poisson(3), (2, INF)),
    ("rayleigh(2)", stats.rayleigh(0, 2), None),
    ("rayleigh(2, 1, 3)", stats.rayleigh(0, 2), (1, 3)),
    ("3 * exponential(1) ^ 0.5", stats.weibull_min(2, 0, 3), None),
]


def distance(values, law, bounds):
    """The largest between the distribution functions."""
    low, high = bounds or (-INF, INF)
    low -= hasattr(law, "pmf")
    tail = law.sf if law.cdf(low) > 0.5 else law.cdf
    points, counts = np.unique(values, return_counts=True)
    return abs((tail(points) - tail(low)) / (tail(high) - tail(low)) - counts.cumsum() / len(values)).max()


def drawing(formula):
    return sd.load(f"a = {formula}; b = 0; at time >= 1: b = {formula}")


@pytest.mark.slow_but_every(5)
@pytest.mark.parametrize("method", ["exact", "sdde"])
@pytest.mark.parametrize(("formula", "law", "bounds"), LAWS)
def test_a_draw_follows_its_law(formula, law, bounds, method):
    result = sd.simulate(drawing(formula), times=[2], method=method, paths=20_000, seed=1, select=["a", "b"])
    a, b = (result[name].values[:, 0] for name in "ab")
    limit = stats.kstwo(20_000).isf(FALSE_ALARM / 4 / len(LAWS))
    assert distance(a, law, bounds) < limit
    assert distance(b, law, bounds) < limit
    assert abs(stats.spearmanr(a, b).statistic) < 4.5 / np.sqrt(20_000)


@pytest.mark.slow_but_every(4)
@pytest.mark.parametrize(("formula", "law", "bounds"), LAWS)
def test_the_mean_field_takes_the_mean_and_says_so(formula, law, bounds):
    if not bounds:
        mean = law.mean()
    elif hasattr(law, "pmf"):
        counts = np.arange(bounds[0], min(bounds[1], 200) + 1)
        mean = np.average(counts, weights=law.pmf(counts))
    else:
        points = np.linspace(max(bounds[0], -20), min(bounds[1], 90), 2_000_001)
        mean = np.trapezoid(points * law.pdf(points), points) / np.trapezoid(law.pdf(points), points)
    with pytest.warns(sd.AccuracyWarning, match="mean of each random draw, in 'a', '_E0'"):
        result = sd.simulate(drawing(formula), times=[2], method="dde", select=["a", "b"])
    np.testing.assert_allclose(result.mean.iloc[0], mean, rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize("method", ["exact", "sdde"])
def test_each_call_and_each_firing_draws_anew_whatever_the_other_paths_do(method):
    model = sd.load(
        """function noisy(x) x + normal(0, 1) end
        a = noisy(0) + noisy(0); b = 0; due = uniform(1, 2)
        at time >= due: b = b + noisy(0), due = due + 2"""
    )
    options = {"times": [8.5], "method": method, "seed": 1, "select": ["a", "b"], "dt": 0.01}
    result = sd.simulate(model, paths=4000, **options)
    assert_moments(result["a"], 0, np.sqrt(2))
    assert_moments(result["b"], 0, 2)
    np.testing.assert_array_equal(sd.simulate(model, paths=3, **options)["b"], result["b"][:3])


def dividing(size=1):
    return dwelling(
        f"""species N = 0, M = 0; initiation: => N; {3 * size}; release: N => M; N / 8; decay: M => ; 0.05 * M
        due = 20; divide: at time >= due: N = binomial(N, 0.5), M = binomial(M, 0.5), due = due + 20""",
        release=8,
    )


@pytest.mark.parametrize("method", ["exact", "hybrid"])
def test_dividing_cells_match_an_independent_simulator(method):
    result = sd.simulate(dividing(), times=[104], method=method, paths=4000, seed=1)
    for name, mean, spread in (("N", 17.98, 4.25), ("M", 21.75, 4.67)):
        assert_moments(result[name], mean, spread, reference_paths=20_000, rounding=0.005)


@at_zero
@pytest.mark.slow_but_every(3)
@pytest.mark.parametrize("method", ["sdde", "hybrid"])
@pytest.mark.parametrize(("scale", "size"), [(50, 1), (1, 50)])
def test_division_keeps_counts_poisson_whatever_a_unit_holds(scale, size, method):
    times = [41, 44, 47.5, 50]
    with pytest.warns(sd.AccuracyWarning, match="mean of each"):
        means = sd.simulate(dividing(50), times=times, method="dde").mean
    assert means["N"][44] == pytest.approx(150 * (4 + 4 / 2))
    result = sd.simulate(dividing(scale), times=times, method=method, paths=7000, seed=1, system_size=size)
    for name, mean in means.items():
        if method == "sdde":
            assert_moments(result[name] * size, mean.values, np.sqrt(mean.values))
        else:
            assert_hybrid_accuracy((result[name] * size).round(), stats.poisson(mean.values))


def test_a_binomial_rounds_its_trials_at_random():
    result = sd.simulate(drawing("binomial(2.25, 1)"), times=[2], paths=4000, seed=1, select="b")
    assert_moments(result["b"], 2.25, np.sqrt(0.25 * 0.75))


def test_a_clock_that_is_summed_in_steps_is_not_late():
    model = sd.load("t = 0; t' = 1; X = 0; at t >= 0.5: X = normal(0, 1), t = -0.5")
    result = sd.simulate(model, 0, 50, 51, paths=16, seed=1, select="t")
    np.testing.assert_allclose(result.mean["t"], 0, atol=1e-8)
    assert result.options["dt"] > 1e-3


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("J: => X; normal(5, 1); X = 0", "kinetic law of reaction 'J' has a random draw"),
        ("function f() normal(0, 1) end; a := f()", "rule for 'a' has a random draw"),
        ("a = 0; E: at time > uniform(0, 1): a = 1", "trigger of event 'E' has a random draw"),
    ],
)
def test_a_draw_that_has_no_moment_is_refused(text, message):
    with pytest.raises(sd.ModelError, match=message):
        sd.load(text)


@pytest.mark.parametrize(
    "formula", ["normal(0, -1)", "binomial(5, 1.5)", "normal(0, 1, 2, 1)", "uniform(2, 1)"]
)
def test_a_draw_out_of_range_stops_the_run(formula):
    with pytest.raises(sd.SimulationError, match=r"event 'E'.*out of range"):
        sd.simulate(sd.load(f"a = 0; E: at time > 1: a = {formula}"), method="exact")
    with pytest.raises(sd.ModelError, match="parameter 'a' starts at nan"):
        sd.simulate(sd.load(f"a = {formula}; b = 0; b' = a"), method="exact")
