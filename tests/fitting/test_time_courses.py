"""Fits of time courses, against regression, closed forms and the truth behind made-up data."""

import pickle

import numpy as np
import pandas
import pytest
from builder import build
from pulse import PULSE, PULSE_BOUNDS, fitted_intervals, noisy_courses, profile_score, rise
from scipy import optimize, stats
from stat5 import BOUNDS, DATA, OBSERVABLES, stat5

import sbml_sdde as sd

TIMES = np.arange(1.0, 13)
NOISE = np.random.default_rng(3).normal(0, 1, len(TIMES))
LINE = build("make: => X; k", species={"X": 1}, parameters={"k": 1, "unused": 1})
LINE_DATA = pandas.DataFrame({"time": TIMES, "X": 20 + 3 * TIMES + NOISE})
LINE_BOUNDS = {"X": (0, 100), "k": (0.1, 100)}


def test_a_straight_line_has_the_estimates_and_intervals_of_regression():
    fit, line = (
        sd.fit(LINE, LINE_DATA, LINE_BOUNDS, seed=1, starts=2),
        stats.linregress(TIMES, LINE_DATA["X"]),
    )
    for name, value, error in (("k", line.slope, line.stderr), ("X", line.intercept, line.intercept_stderr)):
        assert fit.values[name] == pytest.approx(value, abs=0.01 * error)
        assert fit.intervals[name] == pytest.approx(
            stats.t.interval(0.95, 10, value, error), abs=0.02 * error
        )
    residuals = LINE_DATA["X"] - line.intercept - line.slope * TIMES
    assert fit.sd["X"] == pytest.approx(np.std(residuals), rel=1e-4)
    assert fit.log_likelihood == pytest.approx(stats.norm.logpdf(residuals, 0, np.std(residuals)).sum())
    assert fit.doubts == ()


def test_stated_sds_weigh_the_points_and_give_normal_intervals():
    sds = np.linspace(1, 3, len(TIMES))
    fit = sd.fit(LINE, LINE_DATA.assign(**{"X-sd": sds}), LINE_BOUNDS, seed=1, starts=2)
    (slope, _), covariance = np.polyfit(TIMES, LINE_DATA["X"], 1, w=1 / sds, cov="unscaled")
    error = np.sqrt(covariance[0, 0])
    assert fit.intervals["k"] == pytest.approx(stats.norm.interval(0.95, slope, error), abs=0.02 * error)
    profile = fit.profile("k")
    np.testing.assert_allclose(
        fit.log_likelihood - profile, ((profile.index - slope) / error) ** 2 / 2, atol=0.01
    )
    assert fit.sd == {}


def test_a_delay_is_that_of_the_closed_form():
    data = pandas.DataFrame({"time": TIMES, "X": rise(TIMES) + NOISE})
    fit = sd.fit(PULSE, data, PULSE_BOUNDS, seed=1, profiles=["tau"])
    assert list(fit.values.values()) == pytest.approx(
        optimize.curve_fit(rise, TIMES, data["X"], [2.5, 20, 0.4])[0], rel=2e-3
    )
    assert list(fit.intervals) == ["tau"]
    again = sd.simulate(fit.model, times=TIMES, method="dde").mean["X"]
    np.testing.assert_allclose(again, rise(TIMES, **fit.values), atol=1e-6)
    with pytest.raises(sd.ModelError, match="'k' has no profile"):
        fit.profile("k")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "truth"),
    [
        (
            lambda model, a, b: model.with_delay("R", sd.Gamma(a, b), consuming=True),
            {"R.shape": 3, "R.scale": 0.8},
        ),
        (lambda model, a, b: model.with_dwell("R", a).with_values({"[A]": b}), {"R": 7.5, "[A]": 4}),
        (lambda model, a, b: model.with_values({"R.k": a, "cell": b}), {"R.k": 0.3, "cell": 4}),
        (
            lambda model, a, b: model.with_delay("R", sd.Exponential(a, shift=b), consuming=True),
            {"R.mean": 4, "R.shift": 1.5},
        ),
    ],
)
def test_whatever_can_be_named_comes_back_from_exact_data(change, truth):
    model = build("R: A => B; k*A*cell", concentrations={"A": 10, "B": 0}, size=2, local={"R": {"k": 1}})
    data = sd.simulate(change(model, *truth.values()), times=TIMES, method="dde", select=["[A]", "B"]).mean
    fit = sd.fit(change(model, 1, 1), data, dict.fromkeys(truth, (0.2, 20)), seed=1, starts=4, profiles=[])
    assert fit.values == pytest.approx(truth, rel=1e-3)
    assert fit.model == change(model, *fit.values.values())


def test_observables_may_have_factors_lags_and_counts_of_their_own():
    data = {"time": TIMES, "y": 3 * rise(TIMES - 0.7) - 5, "X": rise(TIMES), "fired(make)": 20 * TIMES}
    bounds = {"s": (0.1, 10), "b": (-20, 20), "lag": (0.1, 3), "k": (1, 100)}
    model, observables = PULSE.with_values({"tau": 2.5, "g": 0.4}), {"y": "s * delay(X, lag) + b"}
    fit = sd.fit(
        model, pandas.DataFrame(data), bounds, observables=observables, seed=1, starts=4, profiles=[]
    )
    assert fit.values == pytest.approx({"s": 3, "b": -5, "lag": 0.7, "k": 20}, rel=1e-3)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
def test_the_search_finds_an_oscillator_among_its_false_minima(seed):
    model = build("R: => N; r*N*(1 - delay(N, tau)/100)", species={"N": 10}, parameters={"r": 0.5, "tau": 4})
    data = sd.simulate(model, 0, 200, 68, method="dde").mean
    data += np.random.default_rng(seed).normal(0, 10, data.shape)
    wrong = model.with_values({"r": 3, "tau": 30})  # The solver gives up on much of this range.
    fit = sd.fit(wrong, data, {"tau": (1, 40), "r": (0.05, 5)}, seed=seed, profiles=[])
    assert fit.values == pytest.approx({"tau": 4, "r": 0.5}, rel=0.02)


def test_values_at_which_the_solver_fails_are_passed_over():
    model = build("R: => X; k*X^2", species={"X": 1}, parameters={"k": 5})
    data = pandas.DataFrame({"time": TIMES, "X": 1 / (1 - 0.05 * TIMES), "X-sd": 0.1})
    assert sd.fit(model, data, {"k": (0.01, 10)}, seed=1, starts=2).values["k"] == pytest.approx(
        0.05, rel=1e-3
    )
    with pytest.raises(sd.SimulationError, match=r"fails at every value .* At k=5: At time 0\.2"):
        sd.fit(model, data, {"k": (1, 10)}, seed=1, starts=2)


def test_an_interval_does_not_end_where_the_model_fails():
    data = pandas.DataFrame({"time": TIMES, "X": rise(TIMES, tau=0.01), "X-sd": 3})
    with pytest.warns(sd.AccuracyWarning, match="The model fails at tau=-"):
        fit = sd.fit(PULSE.with_values({"k": 20, "g": 0.4}), data, {"tau": (-5, 5)}, seed=1, starts=2)
    assert fit.intervals["tau"][0] == -5


def test_what_the_data_do_not_fix_is_named():
    bounds = {"k": (0.5, 20), "s": (0.01, 100), "unused": (1, 2)}
    with pytest.warns(sd.AccuracyWarning):
        fit = sd.fit(
            LINE.with_values({"X": 0}),
            LINE_DATA.assign(X=3 * TIMES + NOISE),
            bounds,
            observables={"X": "s * X"},
            seed=1,
            starts=2,
        )
    assert fit.values["k"] * fit.values["s"] == pytest.approx(3, rel=0.05)
    assert (fit.intervals["k"], fit.intervals["unused"]) == (bounds["k"], bounds["unused"])
    assert all(f"'{name}' is not identifiable" in " ".join(fit.doubts) for name in ("k", "unused"))


def test_a_parameter_that_only_the_bounds_of_another_confine_is_named():
    options = {"observables": {"X": "20 + s * (X - 1)"}, "seed": 1, "starts": 2, "profiles": ["k"]}
    with pytest.warns(sd.AccuracyWarning) as caught:
        sd.fit(LINE, LINE_DATA, {"k": (0.01, 1000), "s": (0.1, 1)}, **options)
    assert "'k' is not identifiable: values from" in str(caught[0].message)


def test_the_time_of_a_dose_is_known_to_within_two_measurements():
    model = build(species={"X": 10}, parameters={"at": 2}).with_event("time >= at", {"X": 30})
    data = pandas.DataFrame({"time": TIMES, "X": 10 + 20 * (TIMES > 5.5) + NOISE})
    with pytest.warns(sd.AccuracyWarning, match="fit equally well"):
        fit = sd.fit(model, data, {"at": (1, 12)}, seed=1, starts=2)
    assert fit.intervals["at"] == pytest.approx((5, 6), abs=0.02)


def test_a_bound_that_holds_the_estimate_back_is_named():
    with pytest.warns(sd.AccuracyWarning) as caught:
        fit = sd.fit(LINE, LINE_DATA.assign(**{"X-sd": 1}), LINE_BOUNDS | {"k": (0.1, 2)}, seed=1, starts=2)
    assert fit.values["k"] == fit.intervals["k"][1] == 2
    assert "times as large as the SDs" in str(caught[0].message)
    assert "'k' ends at its upper bound, 2" in str(caught[1].message)


@pytest.mark.parametrize(
    ("shape", "message"),
    [(rise, "stay above or below"), (lambda times: 9 + times + np.sin(2 * times), "rhythm")],
)
def test_a_model_that_misses_the_shape_of_the_data_is_doubted(shape, message):
    times = np.linspace(3, 20, 24)
    with pytest.warns(sd.AccuracyWarning, match=message):
        sd.fit(LINE, pandas.DataFrame({"time": times, "X": shape(times)}), LINE_BOUNDS, seed=1, starts=2)


def test_an_interval_spans_separate_solutions():
    data = pandas.DataFrame({"time": TIMES, "y": 4 + NOISE / 10})
    with pytest.warns(sd.AccuracyWarning, match="Separate ranges of 'a'"):
        fit = sd.fit(LINE, data, {"a": (-5, 5)}, observables={"y": "a^2"}, seed=1)
    assert fit.intervals["a"] == pytest.approx((-2, 2), abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_stat5_has_the_answer_of_an_independent_fit(seed):
    with pytest.warns(sd.AccuracyWarning) as caught:
        fit = sd.fit(stat5(), DATA, BOUNDS, observables=OBSERVABLES, seed=seed)
    assert fit.values == pytest.approx(
        {"tau": 5.17, "k1": 1.99, "k2": 100, "k3": 0.105, "s1": 1.34, "s2": 0.986}, rel=5e-3
    )
    at_zero = stats.norm.logpdf(0, 0, DATA.filter(like="-sd").stack().dropna()).sum()
    assert 2 * (at_zero - fit.log_likelihood) == pytest.approx(41.5, abs=0.05)
    assert fit.intervals["tau"] == pytest.approx((2.95, 6.7), abs=0.05)
    # The profile need not have a point at the second minimum, so it is held to a fit at its own nearest point.
    profile, others = fit.profile("tau"), {name: ends for name, ends in BOUNDS.items() if name != "tau"}
    nearest = profile.index[np.argmin(abs(profile.index - 4.27))]
    for tau, deviance in ((4.27, 42.5), (nearest, 2 * (at_zero - profile[nearest]))):
        with pytest.warns(sd.AccuracyWarning):
            held = sd.fit(stat5().with_values({"tau": tau}), DATA, others, observables=OBSERVABLES, seed=seed)
        assert 2 * (at_zero - held.log_likelihood) == pytest.approx(deviance, abs=0.05)
    assert [str(one.message)[:20] for one in caught] == ["'pEpoR' depends on n", "'k2' ends at its upp"]


@pytest.mark.slow
@pytest.mark.parametrize("has_sd", [True, False])
@pytest.mark.filterwarnings("ignore::sbml_sdde.AccuracyWarning")
def test_intervals_end_where_those_of_the_closed_form_do(has_sd):
    """The benchmark counts how often such intervals hold the truth. An end 5% too near costs a point of coverage."""
    for seed, course in enumerate(noisy_courses(4)):
        for name, ends in fitted_intervals(course, has_sd, seed).items():
            scores = [profile_score(course, has_sd, **{name: end}) for end in ends]
            # The root of a score is the distance from the estimate, as a share of the true end's.
            assert np.sqrt(scores) == pytest.approx([1, 1], abs=0.05), (seed, name)


@pytest.mark.parametrize(
    "kind", ["threads", *(pytest.param(one, marks=pytest.mark.slow) for one in ("pool", "client"))]
)
@pytest.mark.slow
def test_the_seed_alone_decides(kind, request):
    data, options = (
        pandas.DataFrame({"time": TIMES, "X": rise(TIMES) + NOISE}),
        {"starts": 3, "profiles": ["make"]},
    )
    bounds = {"make": (0.1, 10), "k": (1, 100), "g": (0.1, 1)}
    alone = sd.fit(PULSE, data, bounds, threads=1, seed=5, **options)
    shared = sd.fit(PULSE, data, bounds, executor=request.getfixturevalue(kind), seed=alone.seed, **options)
    assert pickle.loads(pickle.dumps(shared)).table.equals(alone.table)


@pytest.mark.slow
def test_ctrl_c_stops_a_fit(ctrl_c_after_a_second):
    with pytest.raises(KeyboardInterrupt):
        sd.fit(LINE, LINE_DATA, LINE_BOUNDS, starts=10**4)


def test_progress_is_shown_on_request(capsys):
    sd.fit(LINE, LINE_DATA, LINE_BOUNDS, seed=1, starts=1, progress=True)
    assert "Profiling" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("bounds", "options", "message"),
    [
        ({"k": (10, 1)}, {}, "bounds of 'k' are reversed"),
        ({"k": (1, 1)}, {}, "Both bounds of 'k'"),
        ({"k": 3}, {}, "bounds of 'k' are 3"),
        ({"k": (0, np.inf)}, {}, "bound of 'k' must be a finite number"),
        ({}, {}, "Nothing is to be estimated"),
        ({"K": (1, 2)}, {}, "'K' has bounds, .* Did you mean 'k'"),
        ({"make": (1, 2)}, {}, "'make' has no delay"),
        ({"k": (1, 2)}, {"observables": {"X": "s * X"}}, "unknown id 's'.* give it bounds"),
        ({"k": (1, 2)}, {"observables": {"X": "[Y]"}}, r"'\[Y\]' is unknown"),
        ({"k": (1, 2)}, {"start": 2}, "begin at time 1, .* start=2"),
        ({"k": (1, 2)}, {"method": "exact"}, "each row is one cell"),
        ({"k": (1, 2)}, {"method": "ode"}, "Did you mean 'dde'"),
        ({"k": (1, 2)}, {"profiles": ["X"]}, "profiles cannot be 'X'"),
        ({"k": (1, 2)}, {"history": "full"}, "history"),
    ],
)
def test_a_wrong_request_names_the_cause(bounds, options, message):
    with pytest.raises(sd.ModelError, match=message):
        sd.fit(LINE, LINE_DATA, bounds, **options)


def test_fewer_points_than_parameters_are_refused():
    with pytest.raises(sd.ModelError, match=r"fewer measurements \(2\) than parameters to estimate \(3\)"):
        sd.fit(PULSE, LINE_DATA[:2].assign(**{"X-sd": 1}), PULSE_BOUNDS)
    with pytest.raises(sd.ModelError, match="and 1 for the SD"):
        sd.fit(PULSE, LINE_DATA[:3], PULSE_BOUNDS)
