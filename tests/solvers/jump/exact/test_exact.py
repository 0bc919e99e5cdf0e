"""The exact solver against closed forms and an independent delayed SSA."""

import numpy as np
import pytest
from builder import build
from checks import FALSE_ALARM, assert_moments, assert_share
from known import FEEDBACK_LOOP, assert_rows
from scipy import integrate, stats

import sbml_sdde as sd
from sbml_sdde.dynamics.counts import count_molecules
from sbml_sdde.running.options import pose_problem
from sbml_sdde.running.threads import OneTask
from sbml_sdde.solvers.jump.exact.method import steps_per_path

PATHS = 20_000


def exact(model, *times, **options):
    return sd.simulate(model, *times, **{"method": "exact", "paths": PATHS, "seed": 1, **options})


def assert_law(counts, law):
    """A chi-squared test on about ten classes."""
    counts = np.asarray(counts)
    assert np.array_equal(counts, np.round(counts))
    edges = np.setdiff1d(law.ppf(np.linspace(0.05, 0.9, 10)), law.support()[1])
    observed = np.bincount(np.searchsorted(edges, counts), minlength=len(edges) + 1)
    expected = np.diff([0, *law.cdf(edges), 1]) * counts.size
    assert stats.chisquare(observed, expected).pvalue > FALSE_ALARM, (counts.mean(), law.mean())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "history", "rows", "paths"),
    [
        ("feedback_loop", "constant", FEEDBACK_LOOP["constant"][:3], 2000),
        ("feedback_loop", "empty", FEEDBACK_LOOP["empty"][:2], 2000),
        ("feedback_loop_as_printed", "constant", [(10, 470.7, 412.5, 77.3, 59.9)], 2000),
        ("feedback_loop_as_printed", "constant", [(120, 737, 405, 322, 196)], 1000),
    ],
)
def test_feedback_loop(name, history, rows, paths):
    """The loop has settled by time 30. As printed it keeps swinging, and meets zero."""
    end = rows[-1][0]
    assert_rows(exact(sd.example(name), 0, end, end + 1, paths=paths, history=history), rows)


@pytest.mark.parametrize(
    ("scale", "end", "history", "share"),
    [
        pytest.param(1, 3, "constant", 0.49, marks=pytest.mark.slow),
        (1, 3, "empty", 1.0),
        pytest.param(0.1, 1.5, "constant", 0.021, marks=pytest.mark.slow),
        pytest.param(0.1, 1.5, "empty", 0.165, marks=pytest.mark.slow),
    ],
)
def test_bistable_extinction(scale, end, history, share):
    model = sd.example("bistable").with_values({"tau3": 0.01 * scale, "tau4": 0.03 * scale})
    result = exact(model, 0, end, 2, paths=600, history=history)
    assert_share(result["X"][:, -1] < 1127, share, reference_paths=2000)


def test_closed_loop():
    result = exact(sd.example("closed_loop"), 0, 60, 2, paths=2000)
    assert_law(result["A"][:, -1], stats.binom(1000, 0.25))


@pytest.mark.parametrize("delay", [0, 1e-12, 1, 2**0.5])
def test_a_consuming_conversion_is_binomial_and_ends_at_its_total(delay):
    result = exact(build("R: A => B; 0.7*A", species={"A": 20, "B": 0}, consuming={"R": delay}), 0, 60, 31)
    assert_law(result["B"].sel(time=2), stats.binom(20, 1 - np.exp(-0.7 * (2 - delay))))
    assert (result["B"][:, -1] == 20).all()


def test_delayed_birth_is_poisson_and_the_check_can_fail():
    model = build("make: => X; 5", "lose: X => ; X", species={"X": 0}, delayed={"make": 1.5})
    counts = exact(model, 0, 3, 2)["X"][:, -1]
    assert_law(counts, stats.poisson(5 * (1 - np.exp(-1.5))))
    with pytest.raises(AssertionError):
        assert_law(counts, stats.poisson(5 * (1 - np.exp(-1.6))))


def test_a_completion_that_lacks_its_reactants_is_dropped():
    model = build("R: 2 A => B; 50*A", species={"A": 7, "B": 0}, delayed={"R": 1})
    result = exact(model, 0, 3, 2, paths=50)
    assert result.mean.loc[3].tolist() == [1, 3]


def test_a_catalyst_need_not_outlive_the_firings_that_it_started():
    model = build(
        "R: G => G + M; 4*G", "off: G => ; 1e6*(time > 1)*G", species={"G": 1, "M": 0}, delayed={"R": 2}
    )
    assert_law(exact(model, 0, 4, 2)["M"][:, -1], stats.poisson(4))


def test_a_rate_that_ignores_its_reactant_stops_at_zero():
    model = build("R: A => B; 10", species={"A": 3, "B": 0}, consuming={"R": 1})
    assert exact(model, 0, 20, 2, paths=50).mean.loc[20].tolist() == [0, 3]


@pytest.mark.parametrize(
    ("law", "total"),
    [
        ("1 + sin(3*time)", 10 + (1 - np.cos(30)) / 3),
        ("piecewise(5e9, time > 3.14159 && time < 3.14159 + 1e-9, 0)", 5),
        ("2e5*exp(-((time - 6.03)/2e-5)^2)", 4 * np.sqrt(np.pi)),
        ("0.1*floor(time/0.7)", 0.1 * (0.7 * 91 + 0.2 * 14)),
        ("exp(5*time - 47)", np.exp(3) / 5),
        ("time^4/(2^4 + time^4)", integrate.quad(lambda t: t**4 / (16 + t**4), 0, 10)[0]),
        ("1/(time^2 - 10*time + 25.25)", 4 * np.arctan(10)),
        ("piecewise(1/sqrt(time), time > 0, 0)", 2 * np.sqrt(10)),
    ],
)
def test_rates_that_depend_on_time(law, total):
    assert_law(exact(build(f"R: => X; {law}", species={"X": 0}), 0, 10, 2)["X"][:, -1], stats.poisson(total))


def test_a_rate_that_depends_on_time_and_state():
    model = build("R: A => B; 0.3*time*A", species={"A": 30, "B": 0}, consuming={"R": 1})
    assert_law(exact(model, 0, 3, 2)["B"][:, -1], stats.binom(30, 1 - np.exp(-0.6)))


@pytest.mark.parametrize(
    ("lag", "exposure"),
    [
        ("1", 1 + 1 - np.exp(-2)),
        ("0", 1 - np.exp(-3)),
        ("time/2", 2 * (1 - np.exp(-1.5))),
        ("delay(1 + 0*S, 1)", 2 - np.exp(-2)),
    ],
)
def test_rates_that_read_the_past(lag, exposure):
    model = build("lose: S => ; S", f"make: => X; delay(S, {lag})", species={"S": 5, "X": 0})
    counts = exact(model, 0, 3, 2, paths=100_000)["X"][:, -1].values
    assert abs(counts.mean() - 5 * exposure) < 3.3 * counts.std() / np.sqrt(counts.size)


def test_reading_the_past_repeats_the_path():
    model = build(
        *["make: => S; 20", "lose: S => ; S"],
        species={"S": 5},
        parameters={"echo": None, "half": None},
        rules={"echo": "delay(S, 2)", "half": "delay(S, time/2)"},
    )
    result = exact(model, 0, 100, 101, paths=20, select=["S", "echo", "half"])
    np.testing.assert_array_equal(result["echo"], np.c_[np.full((20, 2), 5), result["S"][:, :-2]])
    np.testing.assert_array_equal(result["half"][:, ::2], result["S"][:, :51])


def test_delay_in_math_follows_initial_assignments_before_the_start():
    model = build(
        "R: => Y; delay(X, 2)", "S: X => ; X", species={"X": None, "Y": 0}, initial={"X": "4*exp(time)"}
    )
    assert_law(exact(model, 0, 2, 2)["Y"][:, -1], stats.poisson(4 * (1 - np.exp(-2))))


def test_a_rate_rule_drives_a_rate():
    model = build("R: => X; k", species={"X": 0}, parameters={"k": 9}, rates={"k": "-k"})
    result = exact(model, 0, 2, 2, paths=5000, select=["X", "k"])
    assert_law(result["X"][:, -1], stats.poisson(9 * (1 - np.exp(-2))))
    np.testing.assert_allclose(result["k"][:, -1], 9 * np.exp(-2), rtol=1e-6)


def test_a_rate_rule_integrates_the_jumps():
    model = build("R: A => ; A", species={"A": 6}, parameters={"area": 0}, rates={"area": "A"})
    area = exact(model, 0, 40, 2, paths=5000, select="area")["area"][:, -1]
    assert stats.kstest(area, stats.gamma(6).cdf).pvalue > FALSE_ALARM


def test_a_delay_equation_between_jumps():
    result = exact(build(parameters={"X": 1}, rates={"X": "-delay(X, 1)"}), 0, 3, 4, paths=1)
    np.testing.assert_allclose(result.mean["X"], [1, 0, -1 / 2, -1 / 6], atol=1e-6)


def test_a_rate_rule_that_chatters_ends():
    model = build(parameters={"x": 1}, rates={"x": "piecewise(-1, x > 0, 1)"})
    np.testing.assert_allclose(exact(model, 0, 2, 5, paths=1).mean["x"], [1, 0.5, 0, 0, 0], atol=1e-4)


def test_an_event_meets_the_very_molecule_that_triggers_it():
    events = [{"when": "X == 5", "set": {"when": "time", "k": "0"}}]
    model = build("R: => X; k", species={"X": 0}, parameters={"k": 2, "when": -1}, events=events)
    result = exact(model, 0, 30, 2, select=["X", "when"])
    assert (result["X"][:, -1] == 5).all()
    assert stats.kstest(result["when"][:, -1], stats.gamma(5, scale=0.5).cdf).pvalue > FALSE_ALARM


def test_an_event_leaves_what_is_under_way():
    events = [{"when": "time >= 1", "set": {"A": "0"}}]
    model = build("R: A => B; A", species={"A": 20, "B": 0}, consuming={"R": 2}, events=events)
    assert_law(exact(model, 0, 5, 2)["B"][:, -1], stats.binom(20, 1 - np.exp(-1)))


def test_an_event_rounds_fractions_without_bias_and_says_so():
    model = build("R: X => ; 0", species={"X": 5}, events=[{"when": "time >= 1", "set": {"X": "X/4"}}])
    with pytest.warns(sd.AccuracyWarning, match="set 'X' to a fraction of a molecule"):
        result = exact(model, 0, 1, 2)
    assert_law(result["X"][:, -1] - 1, stats.binom(1, 0.25))


@pytest.mark.slow
def test_a_network_of_many_groups_and_queues():
    size = 37
    reactions = [f"make{i}: => X{i}; {1 + i}" for i in range(size)] + [
        f"lose{i}: X{i} => ; X{i}" for i in range(size)
    ]
    delays = np.linspace(0.1, 1.9, size)
    model = build(
        *reactions,
        species={f"X{i}": 0 for i in range(size)},
        delayed={f"make{i}": delays[i] for i in range(size)},
    )
    mean = np.arange(1, size + 1) * (1 - np.exp(delays - 3))
    assert_moments(exact(model, 0, 3, 2, paths=4000).paths.sel(time=3).to_dataarray().T, mean, np.sqrt(mean))


def test_a_million_completions_can_be_pending():
    model = build("R: A => B; 5*A", species={"A": 1e6, "B": 0}, consuming={"R": 10})
    assert exact(model, 0, 20, 3, paths=2).mean["B"].tolist() == [0, 0, 1e6]


def test_a_reversible_law_fires_in_both_directions():
    assert_law(
        exact(build("R: A -> B; 3*A - B", species={"A": 20, "B": 0}), 0, 5, 2)["A"][:, -1],
        stats.binom(20, 0.25),
    )


def test_noise_follows_amounts_and_the_system_size():
    model = build("make: => X; cell*3", "lose: X => ; cell*0.5*X", concentrations={"X": 0}, size=0.25)
    result = exact(model, 0, 40, 2, system_size=4, select=["X", "[X]"])
    assert_law(result["X"][:, -1] * 4, stats.poisson(6))
    np.testing.assert_array_equal(result["[X]"], result["X"] * 4)


def test_a_path_does_not_depend_on_the_output_times():
    few, many = (exact(sd.example("feedback_loop"), 0, 5, points, paths=7)["X"] for points in (3, 11))
    np.testing.assert_array_equal(few, many[:, ::5])


def test_a_negative_rate_runs_backwards_with_a_warning():
    with pytest.warns(sd.AccuracyWarning, match="rate of 'R' went negative"):
        result = exact(build("R: A => B; -B", species={"A": 0, "B": 9}), 0, 1, 2)
    assert_law(result["B"][:, -1], stats.binom(9, np.exp(-1)))


def test_fractions_of_a_molecule_are_rounded_only_aloud():
    with pytest.warns(sd.AccuracyWarning, match="'A' from 12.3 to 12"):
        result = exact(build("R: A => ; A", species={"A": 0.123}), 0, 1, 2, paths=2, system_size=100)
    assert result.mean["A"][0] == 0.12


@pytest.mark.parametrize(
    ("reaction", "parts", "options", "error", "message"),
    [
        (
            "R: A => ; A",
            {"species": {"A": 0.5}},
            {},
            sd.ModelError,
            "species 'A' starts with 0.5.*system_size",
        ),
        ("R: A => ; A", {}, {"system_size": 1e20}, sd.ModelError, "too many to count"),
        ("R: 1.5 A => ; A", {}, {}, sd.ModelError, "'R' changes 'A' by -1.5"),
        ("R: A => ; A", {}, {"rtol": 1e-3}, sd.ModelError, "rtol"),
        ("R: A => ; delay(A, -1)", {}, {}, sd.ModelError, "lag of -1"),
        ("R: => A; -A", {"delayed": {"R": 1}}, {"history": "constant"}, sd.ModelError, "negative before"),
        ("R: => A; -A", {"delayed": {"R": 1}}, {}, sd.SimulationError, "reaction 'R' is negative"),
        ("R: A => ; 1/A", {}, {}, sd.SimulationError, "reaction 'R' is infinite"),
        ("R: A => ; sqrt(2 - time)", {}, {}, sd.SimulationError, "At time 2.* reaction 'R' is infinite"),
        ("R: A => ; delay(A, 2 - time)/9", {}, {}, sd.SimulationError, "negative lag"),
        (
            "R: A => ; 0",
            {"parameters": {"x": 1}, "rates": {"x": "x^2"}},
            {},
            sd.SimulationError,
            "'x'.*infinite",
        ),
        ("R: => A; 1e15", {}, {}, sd.SimulationError, "so much happens"),
    ],
)
def test_refusals(reaction, parts, options, error, message):
    with pytest.raises(error, match=message):
        exact(build(reaction, **{"species": {"A": 3}, **parts}), 0, 50, 2, paths=4, **options)


def test_birth_and_death_has_kendalls_law_with_its_heavy_tail():
    """The DSMTS case whose variance the suite's rule cannot judge."""
    model = build("birth: X => 2 X; X", "death: X => ; 1.1*X", species={"X": 100})
    growth = np.exp(-0.1 * 50)
    extinct, ratio = (rate * (growth - 1) / (growth - 1.1) for rate in (1.1, 1))
    z = np.exp(2j * np.pi * np.arange(1024) / 1024)
    masses = np.fft.fft((extinct + (1 - extinct) * (1 - ratio) * z / (1 - ratio * z)) ** 100).real / 1024
    counts, edges = exact(model, 0, 50, 2)["X"][:, -1], [0, 1, 3, 6, 10, 20, 40, 1024]
    expected = np.add.reduceat(masses, edges[:-1]) * PATHS
    assert stats.chisquare(np.histogram(counts, edges)[0], expected).pvalue > FALSE_ALARM


def test_events_at_set_times_fire_to_the_last_digit_and_take_few_steps():
    times = [0.1, 1 / 3, 7, 7.000001, 2e5]
    events = [{"when": f"time >= {time!r}", "set": {f"T{n}": "time"}} for n, time in enumerate(times)]
    noted = {f"T{n}": 0 for n in range(len(times))}
    model = build("R: X => ; X", species={"X": 0}, parameters=noted, events=events)
    result = exact(model, 0, 3e5, 2, paths=1, select=[*noted])
    np.testing.assert_allclose(result.mean.iloc[-1], times, rtol=1e-15, atol=0)
    problem = pose_problem(model, 0, np.array([0, 3e5]), seed=1)
    assert steps_per_path(problem, count_molecules(problem), OneTask()) < 15 * len(times)


def test_a_trigger_on_time_may_read_what_many_events_have_set():
    model = sd.load(
        """species X = 0; => X; 100; n = 0; T = 0
        at X >= 5: X = 0, n = n + 1; at n >= 200 && time >= 15: T = time"""
    )
    assert exact(model, 0, 20, 2, paths=1, select="T").mean["T"].iloc[-1] == 15


@pytest.mark.parametrize(
    ("rate", "cap", "power"),
    [("max(0, K^n - X^n)", 3000, 4), ("sqrt(K^n - X^n)", 30, 2), ("3e5 * (1 + -1 * X^n / K^n)^0.6", 30, 2)],
)
def test_a_difference_of_powers_is_exactly_zero_at_its_cap(rate, cap, power):
    model = sd.load(f"species X = 0; => X; {rate}; K = {cap}; n = {power}")
    assert (exact(model, 0, 100, 2, paths=5)["X"][:, -1] == cap).all()
