"""`times=`: any rising output times, for every method."""

import numpy as np
import pandas as pd
import pytest
from builder import build
from checks import assert_moments, bound
from matplotlib import pyplot
from scipy import stats

import sbml_sdde as sd

UNEVEN = np.array([0.013, 0.4, 0.41, 0.47, 1.234, 2.6, np.pi])
BIRTH_AND_DEATH = build("make: => X; 2000", "lose: X => ; X", species={"X": 0})


@pytest.mark.parametrize("method", ["sdde", "exact", "stochpy-direct", "stochpy-nrm"])
@pytest.mark.slow_but_every(4)
def test_the_law_at_uneven_times(method):
    rate, paths = (100, 150) if "stochpy" in method else (2000, 4000)
    model = build(f"make: => X; {rate}", "lose: X => ; X", species={"X": 0})
    result = sd.simulate(model, times=UNEVEN, method=method, paths=paths, seed=1)
    mean = -rate * np.expm1(-UNEVEN)
    assert result.mean.index.tolist() == UNEVEN.tolist()
    assert_moments(result["X"], mean, np.sqrt(mean))


def test_the_mean_field_at_uneven_times_after_an_earlier_start():
    result = sd.simulate(BIRTH_AND_DEATH, -1, times=UNEVEN, method="dde")
    np.testing.assert_allclose(result.mean["X"], -2000 * np.expm1(-1 - UNEVEN), rtol=1e-7)


@pytest.mark.parametrize("noise", ["correlated", "independent"])
@pytest.mark.parametrize("delay", [None, 1, 0.5, 1.7, sd.Uniform(0.9, 1.1)], ids=str)
@pytest.mark.parametrize("consuming", [True, False])
@pytest.mark.slow_but_every(3)
def test_between_steps_no_variance_is_lost(noise, delay, consuming):
    """Completions are a Poisson process, so its increments within one long step are known."""
    model = build("R: S => X; 1e4", species={"S": 1e6, "X": 0})
    model = model.with_delay("R", delay, consuming=consuming) if delay else model
    times = np.array([3, 3.1, 3.15, 3.5, 3.99, 4, 4.3, 5])
    result = sd.simulate(model, times=times, dt=1, paths=5000, seed=1, noise=noise, history="constant")
    assert result.options["dt"] == 1
    gains, expected = np.diff(result["X"]), 1e4 * np.diff(times)
    assert_moments(gains, expected, np.sqrt(expected))
    correlations = np.corrcoef(gains.T)[np.triu_indices(len(expected), 1)]
    assert np.abs(correlations).max() < bound(len(correlations)) / np.sqrt(5000)


def test_the_parts_of_a_step_add_up_to_it():
    model = build("R: S => X; 1e4", species={"S": 1e6, "X": 0}, consuming={"R": 2})
    whole, split = (sd.simulate(model, times=times, dt=1, paths=20, seed=1) for times in ([5], [*UNEVEN, 5]))
    np.testing.assert_allclose(split["X"][:, -1], whole["X"][:, -1], rtol=0, atol=1e-3)


@pytest.mark.parametrize("delay", [0.7, 0.01, sd.Gamma(3, 0.2)], ids=str)
@pytest.mark.filterwarnings("ignore:.*of the paths ran out of")
def test_what_is_pending_is_conserved_across_split_steps(delay):
    model = build("go: A => B; 3*A", "back: B => A; B", species={"A": 600, "B": 0, "P": 0})
    model = model.with_delay("go", delay, consuming=True, via="P")
    times = np.sort(np.random.default_rng(1).uniform(0, 5, 400))
    paths = sd.simulate(model, times=times, dt=0.05, paths=50, seed=1).paths.to_dataarray()
    np.testing.assert_allclose(paths.sum("variable"), 600, rtol=1e-12)
    assert paths.min() >= 0


def test_many_uneven_outputs_leave_the_law_of_a_nonlinear_model_alone():
    model, options = sd.example("feedback_loop"), {"dt": 0.05, "paths": 4000, "history": "constant"}
    times = [*np.sort(np.random.default_rng(1).uniform(0, 20, 1000)), 20]
    even, uneven = (
        sd.simulate(model, 0, 20, 2, seed=1, **options),
        sd.simulate(model, times=times, seed=2, **options),
    )
    for name in model.species:
        assert stats.ks_2samp(even[name][:, -1], uneven[name][:, -1]).pvalue > 5e-4


@pytest.mark.parametrize("method", ["sdde", "exact", "dde"])
def test_even_times_are_the_same_as_points(method):
    options = {"method": method, "paths": 5, "seed": 1}
    by_points = sd.simulate(BIRTH_AND_DEATH, 0, 2, 5, **options)
    for times in (
        [0, 0.5, 1, 1.5, 2],
        pd.Series(np.linspace(0, 2, 5), index=list("abcde")),
        by_points.mean.index,
    ):
        pd.testing.assert_frame_equal(
            sd.simulate(BIRTH_AND_DEATH, times=times, **options).mean, by_points.mean
        )


@pytest.mark.parametrize("suffix", ["nc", "csv"])
@pytest.mark.parametrize("times", [UNEVEN, [2.5]], ids=["several", "one"])
def test_a_saved_result_repeats_its_run(tmp_path, suffix, times):
    sd.simulate(BIRTH_AND_DEATH, -1, times=times, paths=40).save(tmp_path / f"run.{suffix}")
    saved = sd.load_result(tmp_path / f"run.{suffix}")
    pd.testing.assert_frame_equal(sd.simulate(saved.model, **saved.options).mean, saved.mean)


def test_compare_and_scan_take_them():
    report = sd.compare(BIRTH_AND_DEATH, times=UNEVEN, methods=["sdde", "exact"], paths=2000, seed=1)
    assert report.results["exact"].mean.index.tolist() == UNEVEN.tolist()
    assert report.agrees
    grid = sd.scan(BIRTH_AND_DEATH, {"X": [0, 2000]}, times=UNEVEN, method="dde")
    np.testing.assert_allclose(grid["mean"].sel(variable="X"), [-2000 * np.expm1(-UNEVEN), [2000] * 7], 1e-7)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"times": []}, "one or more numbers"),
        ({"times": 5}, "one or more numbers"),
        ({"times": "0, 1"}, "one or more numbers"),
        ({"times": [[0, 1], [2, 3]]}, "one or more numbers"),
        ({"times": [0, np.nan]}, "finite number"),
        ({"times": [0, "1"]}, "finite number"),
        ({"times": [0, 2, 1]}, "1 follows 2"),
        ({"times": [0, 1, 1]}, "1 follows 1"),
        ({"times": [0]}, "earlier start"),
        ({"times": [1, 2], "start": 1.5}, "earlier start"),
        ({"times": [1, 2], "end": 3}, "either times, or end and points"),
        ({"times": [1, 2], "points": 3}, "either times, or end and points"),
        ({"start": [0, 1, 2]}, "times="),
    ],
)
def test_bad_times(arguments, message):
    with pytest.raises(sd.ModelError, match=message):
        sd.simulate(BIRTH_AND_DEATH, **arguments)


def test_a_spectrum_needs_even_times():
    with pytest.raises(sd.ModelError, match="evenly spaced"):
        sd.simulate(BIRTH_AND_DEATH, times=np.geomspace(1, 9, 40), paths=2).spectrum("X")


@pytest.mark.parametrize("delay", [0.5, sd.Gamma(20, 0.025)], ids=str)
@pytest.mark.filterwarnings("ignore:The result for 'P' still depends on the step")
@pytest.mark.slow_but_every(2)
def test_early_outputs_of_a_long_run_see_the_delay(delay):
    model = build("R: => P; 1000", "D: P => ; 0.001*P", species={"P": 0}, consuming={"R": delay})
    result = sd.simulate(model, times=[0.1, 0.6, 1, 3000], paths=300, seed=1)
    mean = sd.simulate(model, times=[0.6, 1], method="dde").mean["P"].values
    assert result.mean["P"][0.1] < 0.1
    assert_moments(result["P"][:, 1:3], mean, np.sqrt(mean))


@pytest.mark.parametrize("times", [np.geomspace(0.02, 1e4, 12), [0.15, 1, 1e4], [1, 1e4]], ids=len)
@pytest.mark.filterwarnings("ignore:The result for 'P' still depends on the step")
def test_outputs_do_not_hide_that_a_trigger_is_seen_late(times):
    events = [{"when": "P >= 100", "set": {"on": "0"}}]
    model = build(
        "R: A => ; 0.001*A",
        "S: => P; 1000*on",
        species={"P": 0, "A": 1e4},
        parameters={"on": 1},
        events=events,
    )
    result = sd.simulate(model, times=times, paths=16, seed=1)
    assert result.doubts
    assert result.mean["P"].iloc[-1] < 110


def test_recorded_options_keep_the_last_digit_of_the_times():
    times = np.linspace(0, 1, 11)
    result = sd.simulate(BIRTH_AND_DEATH, times=times, method="dde")
    assert sd.simulate(result.model, **result.options).mean.index.tolist() == times.tolist()


def test_a_single_time_shows_in_a_plot():
    result = sd.simulate(BIRTH_AND_DEATH, times=[2], paths=20, seed=1)
    (marks,) = result.plot().axes[0].containers
    assert marks.lines[0].get_xydata().tolist() == [[2, result.mean["X"][2]]]
    pyplot.close("all")
