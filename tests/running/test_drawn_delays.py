"""Delays that differ from path to path, as part of each path's state."""

import numpy as np
import pytest
from builder import build
from checks import assert_moments
from scipy import stats

import sbml_sdde as sd
from sbml_sdde.running import variation

TIMES = np.array([1, 2.5, 4, 7])
PARTS = {"species": {"X": 1000, "W": 0}, "parameters": {"k": 300, "tau": 3}}
SOURCE, TURNS = build("R: => X; k", **PARTS), build("enter: => W; k", "R: W => X; W", **PARTS)
DELAYS = {
    "fixed": ("tau", lambda tau: stats.uniform(tau, 1e-12), ["sdde", "hybrid", "exact", "auto"]),
    "gamma's scale": (sd.Gamma(3, "tau / 3"), lambda tau: stats.gamma(3, scale=tau / 3), ["hybrid", "exact"]),
    "lognormal's mu": (
        sd.LogNormal("ln(tau)", 0.4),
        lambda tau: stats.lognorm(0.4, scale=tau),
        ["hybrid", "exact"],
    ),
    "weibull's shape": (sd.Weibull("tau / 3", 2), lambda tau: stats.weibull_min(tau / 3, scale=2), ["exact"]),
}
"""Each with its law for a value of tau, and the methods whose kernels take it."""


@pytest.fixture(autouse=True)
def all_paths_in_one_problem(monkeypatch):
    monkeypatch.setattr(variation, "_PathByPath", lambda *_: pytest.fail("Each path was prepared alone."))


def run(model, method, **options):
    """By path and time, the completions so far; and each path's tau."""
    varied = model.with_variation({"tau": sd.Uniform(0.8, 9)})
    result = sd.simulate(
        varied, times=TIMES, method=method, select=["X", "tau"], paths=3000, seed=1, **options
    )
    return result["X"].values - 1000, result["tau"].values[:, :1]


def assert_poisson(counts, means):
    """Each path has a mean of its own."""
    assert counts[means < 1e-9].max(initial=0) < 25  # Leaps and steps blur the first completions.
    for column, mean in zip(counts.T, means.T, strict=True):
        if (many := mean > 100).sum() > 100:
            assert_moments((column - mean)[many] / np.sqrt(mean[many]), 0, 1)


@pytest.mark.parametrize(("kind", "method"), [(kind, one) for kind in DELAYS for one in DELAYS[kind][2]])
@pytest.mark.parametrize("dwells", [False, True], ids=["delay", "dwell time"])
@pytest.mark.slow_but_every(3)
def test_each_path_waits_for_its_own_time(kind, method, dwells):
    delay, law, _ = DELAYS[kind]
    if dwells and method in ("sdde", "auto"):
        method = "hybrid"
    counts, taus = run(
        TURNS.with_dwell("R", delay) if dwells else SOURCE.with_delay("R", delay, consuming=True), method
    )
    ages = np.linspace(0, TIMES, 201)[:, None]
    means = (TIMES - taus).clip(0) if kind == "fixed" else np.trapezoid(law(taus).cdf(ages), ages, axis=0)
    assert_poisson(counts, 300 * means)


@pytest.mark.parametrize("method", ["sdde", "hybrid", "exact"])
def test_a_constant_history_fills_each_paths_own_delay(method):
    counts, taus = run(SOURCE.with_delay("R", "tau", consuming=True), method, history="constant")
    assert_poisson(counts, 300 * TIMES + 0 * taus)


@pytest.mark.parametrize("method", ["sdde", "hybrid", "exact"])
@pytest.mark.filterwarnings("ignore:.*ran out")
def test_the_initial_amount_of_a_via_species_has_left_after_each_paths_own_delay(method):
    model = SOURCE.with_values({"k": 0, "W": 2000}).with_delay("R", "tau", consuming=True, via="W")
    counts, taus = run(model, method)
    shares = (TIMES / taus).clip(max=1)
    np.testing.assert_allclose(counts[1.05 * taus < TIMES], 2000)
    midway = shares < 0.9
    assert_moments(
        (counts - 2000 * shares)[midway][::4] / np.sqrt(2000 * shares * (1 - shares))[midway][::4], 0, 1
    )


@pytest.mark.parametrize("method", ["sdde", "hybrid", "exact"])
def test_a_path_is_the_same_whichever_others_run_beside_it(method):
    model = SOURCE.with_delay("R", "tau", consuming=True).with_variation({"tau": sd.LogNormal(0, 1)})
    options = {"times": [0.33, 1.7, 6], "method": method, "history": "constant", "seed": 1}
    np.testing.assert_array_equal(
        sd.simulate(model, paths=3, **options)["X"], sd.simulate(model, paths=90, **options)["X"][:3]
    )


@pytest.mark.parametrize("method", ["sdde", "hybrid", "exact"])
def test_a_negative_delay_is_refused(method):
    model = SOURCE.with_delay("R", "tau - 1", consuming=True).with_variation({"tau": sd.Uniform(0, 6)})
    with pytest.raises(
        sd.ModelError, match=r"A path drew values that cannot be run. The delay of reaction 'R' is -"
    ):
        sd.simulate(model, 0, 5, 2, method=method, seed=1)


@pytest.mark.parametrize(("k", "chosen"), [(2, "exact"), (3000, "hybrid")])
@pytest.mark.slow
def test_auto_runs_all_paths_together_if_the_method_of_its_choice_can(k, chosen, monkeypatch, pool):
    monkeypatch.undo()  # The choice is made on a few paths that are prepared alone.
    model = build("R: => X; k", "rare: => W; 1", species={"X": 0, "W": 0}, parameters={"k": k, "tau": 3})
    model = model.with_delay("R", sd.Gamma(3, "tau / 3"), consuming=True)
    model = model.with_variation({"tau": sd.Uniform(2, 4)})
    first = sd.simulate(model, 0, 10, 3, method="auto", paths=40, seed=1)
    assert first.method == chosen
    direct = sd.simulate(model, 0, 10, 3, method=chosen, paths=40, seed=1)
    np.testing.assert_array_equal(first["X"], direct["X"])
    later = sd.simulate(model, 10, 12, 2, resume=first)
    np.testing.assert_array_equal(later["X"][:, 0], first["X"][:, -1])
    spread = sd.simulate(model, 0, 10, 3, method="auto", paths=40, seed=1, executor=pool)
    np.testing.assert_array_equal(spread["X"], first["X"])
