"""Counts of firings, quantiles, first passages and periods."""

import numpy as np
import pytest
from builder import build
from checks import assert_moments, assert_share, at_zero
from dwelling import queue
from matplotlib import pyplot
from scipy import stats

import sbml_sdde as sd


@at_zero
@pytest.mark.parametrize("method", ["exact", "hybrid", "sdde", "dde"])
def test_firings_add_up_to_the_amounts(method):
    model = build(
        "make: => A; 300",
        "swap: A -> B; A - 2 * B",
        "go: B => C; B",
        species={"A": 100, "B": 900, "C": 0},
        consuming={"go": 50},
    )
    names = ["A", "B", "fired(make)", "fired( swap )", "fired(go)"]
    result = sd.simulate(model, times=[0.5], method=method, paths=1000, seed=1, select=names, system_size=2)
    a, b, made, swapped, gone = (result[name].values for name in result.mean)
    np.testing.assert_allclose(a, 100 + made - swapped)
    np.testing.assert_allclose(b, 900 + swapped - gone)
    assert (swapped < 0).all()
    if method != "dde":
        assert_moments(made, 150, np.sqrt(75))


def test_counting_changes_no_exact_path_and_a_dwell_time_counts_those_that_leave(tmp_path):
    plain, counted = (
        sd.simulate(queue(3, arrivals=20), 0, 9, 4, method="exact", paths=20, seed=1, select=select)
        for select in ("R", ["fired(leave)", "fired(arrive)"])
    )
    np.testing.assert_array_equal(plain["R"], counted["fired(leave)"])
    for name in ("run.nc", "run.csv"):
        counted.save(tmp_path / name)
        loaded = sd.load_result(tmp_path / name)
        assert sd.simulate(loaded.model, **loaded.options).mean.equals(counted.mean)
    with pytest.raises(sd.ModelError, match="Did you mean 'leave'"):
        sd.simulate(queue(3), select="fired(leve)")
    with pytest.raises(sd.ModelError, match=r"select 'fired\(leave\)'"):
        sd.simulate(queue(3), select="leave")


@pytest.fixture(scope="module")
def arrivals():
    return sd.simulate(build("J: => X; 10", species={"X": 0}), 0, 3, 1501, method="exact", paths=3000, seed=1)


def test_first_passages_of_a_poisson_process(arrivals):
    assert_moments(arrivals.first_passage("X", above=5), 0.5, np.sqrt(5) / 10, rounding=0.002)
    assert_share(
        arrivals.first_passage("X", above=30).isna(), stats.poisson(30).cdf(29), reference_paths=10**12
    )
    assert (arrivals.first_passage("X", below=0) == 0).all()
    with pytest.raises(sd.ModelError, match="one level"):
        arrivals.first_passage("X")


def test_a_first_passage_is_interpolated():
    result = sd.simulate(build("J: X => ; X", species={"X": 100}), 0, 2, 41, method="dde")
    assert result.first_passage("X", below=50).tolist() == [pytest.approx(np.log(2), abs=5e-4)]


def test_quantiles_of_a_poisson_process(arrivals):
    assert abs(arrivals.quantile(0.95)["X"][3] - stats.poisson(30).ppf(0.95)) <= 1
    figure = arrivals.plot(band="quantiles", samples=0)
    np.testing.assert_array_equal(figure.axes[0].lines[0].get_ydata(), arrivals.quantile(0.5)["X"])
    pyplot.close(figure)
    with pytest.raises(sd.ModelError, match=r"give 0\.95"):
        arrivals.quantile(95)


@pytest.mark.parametrize(
    "use",
    [
        lambda result: result.quantile(0.5),
        lambda result: result.first_passage("X", above=1),
        lambda result: result.period("X"),
        lambda result: result.spectrum(),
        lambda result: result.autocorrelation(),
        lambda result: pyplot.close(result.plot(band="quantiles")),
    ],
)
def test_what_uses_the_kept_paths_says_so(use):
    result = sd.simulate(sd.example("feedback_loop"), 0, 60, 301, paths=64, keep=48, seed=1, dt=0.05)
    with pytest.warns(sd.AccuracyWarning, match="only the 48 kept paths of 64"):
        use(result)


def test_a_histogram_says_it_in_its_title():
    figure = sd.simulate(sd.example("feedback_loop"), paths=64, keep=48, seed=1).histogram("X")
    assert figure.axes[0].get_title("left").endswith("48 of 64 paths")
    pyplot.close(figure)


@pytest.mark.parametrize("cycles", [1.3, 2.6, 40.4])
def test_the_period_of_a_wave_is_not_tied_to_whole_cycles(cycles):
    model = build(parameters={"y": 0}, rules={"y": "5 + sin(2 * pi * time / 124 + 1)"})
    result = sd.simulate(model, 0, 248 * cycles, 801, method="dde", select="y")
    assert result.period("y") == pytest.approx(124, rel=1e-6)


@at_zero
@pytest.mark.parametrize("method", ["dde", "sdde"])
@pytest.mark.parametrize("end", [400, 600, 1000, 4000])
def test_the_period_of_hes1_from_a_short_run(end, method):
    result = sd.simulate(sd.example("hes1"), 0, end, 201, method=method, paths=300, seed=1, system_size=100)
    assert [result.period(name) for name in "MP"] == pytest.approx([124, 124], rel=0.03)


@pytest.mark.parametrize(("paths", "rate"), [(1, 1), (500, 1), (1, 50), (500, 50)])
def test_noise_has_no_period(paths, rate):
    model = build(f"J: => X; {100 * rate}", f"K: X => ; {rate} * X", species={"X": 100})
    with pytest.warns(sd.AccuracyWarning, match="No period of 'X'"):
        assert np.isnan(sd.simulate(model, 0, 60, 601, paths=paths, seed=1).period("X"))
