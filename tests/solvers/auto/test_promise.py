"""The promised accuracy holds for every output, whatever rates, rules and triggers do; or else a method says so."""

import numpy as np
import pytest
from awkward import FIRST_STIFF, awkward_case, judge, largest_excess
from checks import assert_hybrid_accuracy, assert_moments
from dwelling import dwelling
from references import stored
from scipy import stats
from sharp_cases import GENE, SHARP, dose, steady

import sbml_sdde as sd


@pytest.mark.parametrize("name", SHARP)
@pytest.mark.slow_but_every(9)
def test_the_hybrid_and_auto_follow_sharp_formulas(name):
    case = SHARP[name]
    assert_hybrid_accuracy(case.sample("hybrid", case.paths), stored(name, case))
    assert case.simulate("auto", 1).method in ("hybrid", "exact")


@pytest.mark.parametrize("count", [100, 1e6])
@pytest.mark.slow
def test_the_lead_over_a_fast_rule_has_its_noise_at_any_count(count):
    model = sd.load(f"{steady(count)}; {GENE}; x = {count}; x' = 20 * (A - x); z := A - x")
    result = sd.simulate(model, 0, 4, 2, method="auto", select="z", paths=6000, seed=1)
    assert result.method == "hybrid"
    assert result.sd["z"].iloc[-1] == pytest.approx(np.sqrt(count / (2 * 20.5)), rel=0.05)


@pytest.mark.slow
def test_a_fast_rule_trails_a_ramp_by_the_right_amount():
    model = sd.load(f"species A = 0; => A; 4000; {GENE}; x = 0; x' = 25 * (A - x); z := A - x")
    result = sd.simulate(model, 0, 10, 2, method="hybrid", select="z", paths=8000, seed=1)
    assert result.mean["z"].iloc[-1] == pytest.approx(4000 / 25, abs=0.05 * np.sqrt(4000 / 50))


@pytest.mark.slow
def test_a_window_is_found_among_a_billion_molecules():
    model = sd.load("species X = 0, Y = 0; => X; 1e8; => Y; 1e8 * exp(-((X - 5e8) / 50)^2)")
    result = sd.simulate(model, 0, 10, 2, method="auto", paths=12_000, seed=1)
    # Y is Poisson around a sum of exponential waits, each weighted by the window.
    weights = np.exp(-((np.arange(-500, 501) / 50) ** 2))
    spread = np.sqrt(weights.sum() + (weights**2).sum())
    assert result.mean["Y"].iloc[-1] == pytest.approx(weights.sum(), abs=0.05 * spread)
    assert result.sd["Y"].iloc[-1] == pytest.approx(spread, rel=0.05)


@pytest.mark.parametrize("method", ["sdde", "auto"])
@pytest.mark.parametrize("lag", [0.1, 0.0137 * np.sqrt(2)])
@pytest.mark.slow_but_every(4)
def test_a_recent_change_has_its_noise(method, lag):
    model = sd.load(f"{steady(100)}; z := A - delay(A, {lag})")
    result = sd.simulate(model, 0, 5, 6, method=method, select="z", paths=20_000, seed=1)
    change = stats.skellam(*[100 * -np.expm1(-lag / 2)] * 2)
    assert result.sd["z"].iloc[-1] == pytest.approx(change.std(), rel=0.03)
    if method == "auto":
        assert_hybrid_accuracy(result["z"][:, -1], change)


@pytest.mark.parametrize(
    ("text", "spread"),
    [
        ("z = 0; at time >= 4: z = A - delay(A, 0.1)", np.sqrt(200 * -np.expm1(-0.05))),
        ("tau = 1; z := A - delay(A, tau); at time >= 2: tau = 0.05", np.sqrt(200 * -np.expm1(-0.025))),
        ("z := A / delay(A, 0.01)", 0.01 * np.sqrt(1.01)),
        ("z = 0; at time >= 4: z = piecewise(1, A == 100, 0)", np.sqrt(0.0402 * 0.9598)),
    ],
    ids=["assigned", "at a lag that changes", "as a ratio", "a threshold that an event reads"],
)
@pytest.mark.slow
def test_auto_counts_molecules_for_all_that_is_read_at_an_instant(text, spread):
    result = sd.simulate(
        sd.load(f"{steady(100)}; {text}"), 0, 5, 6, method="auto", select="z", paths=20_000, seed=1
    )
    assert result.sd["z"].iloc[-1] == pytest.approx(spread, rel=0.05)


@pytest.mark.parametrize(
    "text", ["z := delay(A, time / 2)", "tau = 0; z = 0; at time >= 4: z = delay(A, tau)"]
)
@pytest.mark.slow
def test_a_lag_that_starts_at_zero_does_not_stop_the_leaps(text):
    result = sd.simulate(
        sd.load(f"{steady(1e6)}; {GENE}; {text}"), 0, 5, 6, method="auto", select="z", paths=1
    )
    assert result.method == "hybrid"


def test_the_sdde_says_where_a_threshold_defeats_it():
    with pytest.warns(
        sd.AccuracyWarning, match=r"the mean of '[Ak]' is .* trigger of event .* method=\"auto\""
    ):
        SHARP["a thermostat"].simulate("sdde", 16)


@pytest.mark.slow
def test_the_sdde_keeps_quiet_where_a_threshold_does_no_harm():
    model = sd.load("species X = 0, Y = 1000; => X; 1000; => Y; 100 + min(X, 2000)")
    assert not sd.simulate(model, 0, 5, 6, paths=16, seed=1).doubts


@pytest.mark.parametrize("time", [sd.Uniform(2, 4), sd.Gamma(0.4, 4)], ids=str)
@pytest.mark.slow
def test_a_dose_into_a_random_dwell_time_is_counted_or_doubted(time):
    with pytest.warns(sd.AccuracyWarning, match="burst can enter the random delay of 'go'"):
        sd.simulate(dose(time), 0, 10, 6, paths=16, seed=1)
    result = sd.simulate(dose(time), 0, 10, 6, method="auto", paths=400, seed=1)
    assert result.method in ("hybrid", "exact")
    if time == sd.Uniform(2, 4):  # None of the dose has left at 4, and all of it at 6. The rest are Poisson.
        assert_moments(result["A"][:, 3], 300, np.sqrt(300))
        assert abs(result.sd["A"].iloc[2] - np.sqrt(300)) < 2.5


@pytest.mark.slow
def test_the_first_of_a_dose_leave_on_time():
    model = dwelling(
        "species A = 0, B = 0; go: A => B; A; at time >= 2: A = A + 20000", go=sd.LogNormal(0.5, 1)
    )
    left = sd.simulate(model, 0, 10, 101, method="hybrid", paths=8000, seed=1)["B"][:, 21:24]
    shares = stats.lognorm(1, scale=np.exp(0.5)).cdf([0.1, 0.2, 0.3])
    assert_hybrid_accuracy(left, stats.binom(20_000, shares))


@pytest.mark.parametrize("seed", [3, 20, 23, 34, 43])
@pytest.mark.slow
def test_generated_models_have_no_miss(seed):
    verdicts = judge(awkward_case(seed))
    assert verdicts["hybrid"].paths
    assert not [verdict for verdict in verdicts.values() if verdict.miss or verdict.has_warned]


@pytest.mark.parametrize("seed", [FIRST_STIFF, FIRST_STIFF + 3, FIRST_STIFF + 4])
@pytest.mark.slow
def test_generated_stiff_circuits_have_no_miss(seed):
    verdicts = judge(awkward_case(seed))
    assert verdicts["hybrid"].has_averaged
    assert not [verdict for verdict in verdicts.values() if verdict.miss or verdict.has_warned]


@pytest.mark.parametrize(("shift", "scale", "is_miss"), [(0, 1, False), (0.15, 1, True), (0, 1.15, True)])
def test_the_judge_of_generated_models_can_fail(shift, scale, is_miss):
    values, exact = np.random.default_rng(1).normal(size=(2, 12_000, 2, 3))
    assert (largest_excess(shift + scale * values, exact)[0] > 1) == is_miss
