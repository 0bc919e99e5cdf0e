"""What all methods share: seeds, threads, executors, Ctrl-C and histories."""

import threading
from importlib.metadata import entry_points

import numpy as np
import psutil
import pytest
from builder import build
from checks import assert_hybrid_accuracy, assert_moments, assert_same_distribution, at_zero
from methods import EVERY_METHOD, STOCHASTIC, STOCHPY, assert_identical, for_each
from scipy import stats

import sbml_sdde as sd
from sbml_sdde.running.methods import _BUILT_IN, ENTRY_POINTS

LOOP = sd.example("feedback_loop").with_delay("R5", sd.Gamma(2.5, 1.4), consuming=True)
OUTBREAK = sd.example("outbreak"), {"end": 120, "points": 13, "paths": 3000}
CONVERSION = build("R: A => B; A", species={"A": 300, "B": 0}, consuming={"R": 1})
RUNS = {
    "dde": (LOOP, {"end": 5}),
    # Paths of this model meet zero at different times, so lanes take different branches.
    "sdde": (sd.example("feedback_loop_as_printed"), {"end": 60, "points": 601, "paths": 700}),
    "exact": (LOOP, {"end": 5, "points": 11, "paths": 150, "history": {"X": "900 + time"}}),
    "hybrid": OUTBREAK,
    "auto": OUTBREAK,
    **dict.fromkeys(STOCHPY, (CONVERSION, {"end": 4, "points": 9, "paths": 8})),
}
"""For each method, a run in its own field that has several batches."""


def run(method, **changes):
    model, options = RUNS[method]
    return sd.simulate(model, method=method, **{"seed": 3} | options | changes)


def test_no_method_is_left_out():
    assert {*EVERY_METHOD} == {*_BUILT_IN, *entry_points(group=ENTRY_POINTS).names}


@at_zero
@pytest.mark.parametrize(
    ("method", "options"),
    [
        pytest.param(method, options, marks=[pytest.mark.slow] * (method in STOCHPY or bool(options)))
        for method, options in [*((one, {}) for one in STOCHASTIC), ("sdde", {"form": "sqrt"})]
    ],
)
def test_a_path_depends_on_the_seed_and_its_number_alone(method, options):
    many = run(method, threads=1, **options)
    name = many.mean.columns[-1]
    assert_identical(run(method, threads=3, **options), many)
    np.testing.assert_array_equal(run(method, paths=1, **options)[name], many[name][:1])
    few = run(method, paths=7, select=name, threads=1, **options)[name]
    np.testing.assert_array_equal(few, many[name][:7])
    assert not np.array_equal(run(method, paths=7, seed=4, threads=1, **options)[name], few)
    # An outbreak that dies out at once is the same in many paths.
    lively = many[name].values[many[name].values.max(axis=1) > 100]
    assert len(np.unique(lively, axis=0)) == len(lively) > len(many[name]) / 4


@at_zero
@for_each(STOCHASTIC)
def test_recorded_options_repeat_a_run_with_a_drawn_seed_whatever_is_kept(method):
    first = run(method, seed=None, paths=5, threads=1)
    again = sd.simulate(first.model, **first.options, keep=2, threads=1)
    assert again.sd.equals(first.sd)
    assert again.paths.identical(first.paths.isel(path=slice(2)))
    assert run(method, seed=None, paths=1).seed != first.seed


@at_zero
@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "method"),
    [
        (kind, method)
        for kind in ("threads", "pool", "client")
        for method in EVERY_METHOD
        if method not in STOCHPY or kind == "client"
    ],
)
def test_an_executor_changes_no_digit(method, kind, request):
    assert_identical(run(method, executor=request.getfixturevalue(kind)), run(method, threads=1))


OSCILLATOR = build(parameters={"x": 1, "v": 0}, rates={"x": "v", "v": "-x"})
TURNOVER = build("R: => X; 1e9", "D: X =>; 1e5 * X", species={"X": 1e4})
ENDLESS = {
    "dde": (OSCILLATOR, {"end": 1e7}),
    "sdde": (sd.example("feedback_loop"), {"end": 5e7, "paths": 10**6, "dt": 0.01}),
    "exact": (TURNOVER, {"end": 25}),
    "hybrid": (TURNOVER, {"end": 1e4}),
    "auto": (sd.example("outbreak"), {"end": 180, "paths": 10**8}),
    **dict.fromkeys(STOCHPY, (TURNOVER, {"end": 0.01})),
}


@for_each(EVERY_METHOD)
@pytest.mark.filterwarnings("ignore:Each path will take roughly")
def test_ctrl_c_ends_a_run_that_would_take_hours(method, request):
    model, options = ENDLESS[method]
    # Compiling comes first, so that Ctrl-C meets the run itself.
    sd.simulate(model, 0, 1e-7, 2, method=method, paths=1, seed=1)
    threads, processes = set(threading.enumerate()), set(psutil.Process().children())
    request.getfixturevalue("ctrl_c_after_a_second")
    with pytest.raises(KeyboardInterrupt):
        sd.simulate(model, points=2, method=method, **options)
    assert not [one for one in set(threading.enumerate()) - threads if one.name.startswith("ThreadPool")]
    assert set(psutil.Process().children()) <= processes


TIMES = np.array([0.5, 1, 2])
PASTS = {
    "A": (3, 3 * TIMES),
    "[B]": (1.5, 3 * TIMES),
    "C": ("10 * exp(time * k)", 10 * (np.exp(TIMES - 2) - np.exp(-2))),
    "D": (lambda time: 1 if time < -1 else 5 * time**2, [0.5, 1, 1 + 5 / 3]),
    "E": (10, 10 * TIMES),
}
"""Each species' past, and the mean number of firings that it has brought by the times."""
SOURCES = build(
    *(f"R{name}: => X{name}; k * {name}" for name in "ABCDE"),
    species=dict.fromkeys("ABCDE", 10) | {f"X{name}": 0 for name in "ABCDE"},
    parameters={"k": 1},
    size=2,
    delayed={f"R{name}": 2 for name in "ABCD"} | {"RE": sd.Gamma(3, 0.5)},
)


@for_each(EVERY_METHOD)
@pytest.mark.parametrize(
    ("history", "means"),
    [
        ("constant", [10 * TIMES] * 5),
        ({name: past for name, (past, _) in PASTS.items()}, [mean for _, mean in PASTS.values()]),
    ],
    ids=["constant", "given"],
)
def test_histories_bring_their_firings_and_their_noise(method, history, means):
    size, paths = (1, 400) if method in STOCHPY else (3 if method == "exact" else 1000, 10_000)
    options = {"history": history, "select": [f"X{name}" for name in "ABCDE"], "system_size": size}
    result = sd.simulate(SOURCES, times=TIMES, method=method, paths=paths, seed=1, **options)
    counts = size * result.paths.to_dataarray().values.transpose(1, 0, 2)
    means = size * np.array(means)
    if method == "dde":
        np.testing.assert_allclose(counts[0], means, rtol=1e-5)
    elif method == "sdde":
        assert_moments(counts, means, np.sqrt(means))
    else:
        check = assert_hybrid_accuracy if method in ("hybrid", "auto") else assert_same_distribution
        check(counts.round(6), stats.poisson(means.ravel()))
