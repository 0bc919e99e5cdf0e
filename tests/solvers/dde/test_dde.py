"""The deterministic solver against closed forms and independent solvers."""

import gc
import math
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from builder import build
from scipy import integrate, linalg, optimize

import sbml_sdde as sd
from sbml_sdde.solvers.dde.callbacks import of_formulas


def solve(model, *times, **options):
    return sd.simulate(model, *times, method="dde", **options).mean


def test_the_textbook_delay_equation():
    model = build(parameters={"X": 1}, rates={"X": "-delay(X, 1)"})
    np.testing.assert_allclose(solve(model, 0, 4, 5)["X"], [1, 0, -1 / 2, -1 / 6, 5 / 24], atol=1e-8)


def test_the_printed_feedback_loop_agrees_with_jitcdde():
    result = sd.simulate(sd.example("feedback_loop_as_printed"), 0, 20, 21, method="dde")
    by_jitcdde = [(741.970, 208.083), (483.633, 334.638), (572.925, 394.007)]
    np.testing.assert_allclose(result.mean.loc[[1, 5, 20]], by_jitcdde, atol=1e-3)
    assert (result.sd == 0).all(axis=None)
    assert result["X"].shape == (1, 21)


@pytest.mark.parametrize(("y", "final"), [(395, (8872.98, 15745.96)), (392, (0, 0))])
def test_the_bistable_switch(y, final):
    result = solve(sd.example("bistable").with_values({"Y": y}), 0, 20, 2)
    np.testing.assert_allclose(result.loc[20], final, atol=0.01)


@pytest.mark.parametrize("delay", [0, 1e-9, 1e-3, 1, 2**0.5, 1e9])
@pytest.mark.parametrize("history", ["empty", "constant"])
def test_a_consuming_conversion(delay, history):
    model = build("R: A => B; A", species={"A": 100, "B": 0}, consuming={"R": delay})
    result = solve(model, 0, 10, 11, history=history)
    t = result.index.values
    earlier = 100 * np.minimum(t, delay) * (history == "constant")
    np.testing.assert_allclose(
        result["B"], earlier + 100 * (1 - np.exp(-np.maximum(t - delay, 0))), atol=1e-5
    )


@pytest.mark.parametrize("lag", [1e-7, 1e-3, 0.03])
def test_lags_shorter_than_the_steps(lag):
    root = optimize.brentq(lambda s: s + math.exp(-s * lag), -2, 0, xtol=1e-15)
    model = build(parameters={"X": 1}, rates={"X": f"-delay(X, {lag})"}, initial={"X": f"exp({root!r}*time)"})
    assert solve(model, 0, 10, 2, dt=1)["X"][10] == pytest.approx(math.exp(10 * root), rel=1e-6)


@pytest.mark.parametrize("method", ["dde", "sdde"])
@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("delay(X, time/2)", lambda t: (t / 2) ** 2),
        ("delay(delay(X, time/2), 1)", lambda t: np.maximum((t - 1) / 2, 0) ** 2),
        ("delay(X*time, X/10)", lambda t: (t - t**2 / 10) ** 3),
        ("delay(X, delay(X, 1)/20)", lambda t: (t - np.maximum(t - 1, 0) ** 2 / 20) ** 2),
        ("delay(rateOf(X), 1.5)", lambda t: 2 * np.maximum(t - 1.5, 0)),
    ],
)
@pytest.mark.slow_but_every(3)
def test_nested_and_varying_lags(method, formula, expected):
    model = build(parameters={"X": 0, "p": None}, rates={"X": "2*time"}, rules={"p": formula})
    result = sd.simulate(model, 0, 5, 6, method=method, select="p", dt=0.001).mean["p"]
    np.testing.assert_allclose(result, expected(result.index.values), atol=1e-5)


def test_a_brief_pulse_is_not_lost_in_a_long_delay():
    model = build(
        parameters={"clock": 0, "X": 0, "Y": 0},
        rates={"clock": "1", "X": "-1000*X", "Y": "delay(X, 500)"},
        events=[{"when": "clock > 1", "set": {"X": "1000"}}],
    )
    assert solve(model, 0, 1e4, 2)["Y"][1e4] == pytest.approx(1, rel=1e-6)


def test_robertsons_stiff_problem():
    model = build(
        "a: A => B; 0.04*A", "b: B => C; 3e7*B^2", "c: B => A; 1e4*B*C", species={"A": 1, "B": 0, "C": 0}
    )

    def drift(_, y):
        a, b, c = 0.04 * y[0], 3e7 * y[1] ** 2, 1e4 * y[1] * y[2]
        return c - a, a - b - c, b

    expected = integrate.solve_ivp(drift, (0, 1e7), [1, 0, 0], "Radau", rtol=1e-10, atol=1e-18).y[:, -1]
    np.testing.assert_allclose(solve(model, 0, 1e7, 2).loc[1e7], expected, rtol=1e-6)


@pytest.mark.parametrize("scale", [1e-30, 1, 1e20])
@pytest.mark.parametrize("bystander", [0, 1e-26, 1e6])
def test_accuracy_does_not_depend_on_the_units(scale, bystander):
    reactions = f"make: => X; {scale}*(1 + cos(9*time))", "lose: X => ; X", "other: Z => ; 1e-9*Z"
    result = solve(build(*reactions, species={"X": 0, "Z": bystander}), 0, 100, 2)
    assert result["X"][100] / scale == pytest.approx(1 + (math.cos(900) + 9 * math.sin(900)) / 82, rel=1e-5)


def test_tolerances_control_the_error():
    model = build(parameters={"x": 1, "v": 0}, rates={"x": "v", "v": "-x"})
    errors = {
        tol: abs(solve(model, 0, 2000, 2, rtol=tol, atol=tol)["x"][2000] - math.cos(2000))
        for tol in (1e-5, 1e-8, 1e-11)
    }
    # Each of some ten thousand steps adds up to the tolerance.
    assert all(error < 1e5 * tol for tol, error in errors.items())
    assert errors[1e-5] > 1e-5


def test_negative_amounts_are_kept_and_warned_about():
    with pytest.warns(sd.AccuracyWarning, match="'X' is negative, first at time 1"):
        assert solve(build("R: X => ; 5", species={"X": 3}), 0, 2, 3)["X"][2] == pytest.approx(-7)
    with pytest.warns(sd.AccuracyWarning, match="taking 'X' when there is none left"):
        sd.simulate(build("R: X => ; 5", species={"X": 3}), 0, 2, 3, paths=1, system_size=1e12)


@pytest.mark.parametrize(
    ("law", "message"),
    [
        ("X^2", r"At time (1|0\.9999\d*) .*'bad'"),
        ("sqrt(2 - time)", "At time 2 the rate of reaction 'bad'"),
        ("1/(2 - time)^2", "At time 2 .*'bad'"),
        ("1/(2 - time)", "At time 2 .*'bad'"),
        ("exp(X)", r"At time 0\.3678.*'bad'"),
        ("X^1.1*20", r"At time 0\.(5|4999).*'bad'"),
        ("delay(X, 1 - time)", "At time 1 the rate of reaction 'bad'"),
    ],
)
def test_a_run_that_cannot_go_on_names_its_time_and_reaction(law, message):
    with pytest.raises(sd.SimulationError, match=message):
        solve(build(f"bad: => X; {law}", "fine: Y => ; Y", species={"X": 1, "Y": 1}), 0, 5, 6)


def test_bad_tolerances():
    with pytest.raises(sd.ModelError, match="rtol must be"):
        solve(sd.example("hes1"), rtol=0)
    with pytest.raises(sd.ModelError, match='belong to method="dde"'):
        sd.simulate(sd.example("hes1"), rtol=1e-6)


def test_changing_values_or_delays_compiles_nothing():
    solve(sd.example("feedback_loop"), 0, 1, 2)
    compiled = of_formulas.cache_info().misses
    changed = (
        sd.example("feedback_loop").with_values({"a": 0.004, "X": 5}).with_delay("R5", 0.1, consuming=True)
    )
    solve(changed, 0, 2, 3, select="[Y]", history="empty")
    assert of_formulas.cache_info().misses == compiled


@pytest.mark.parametrize("method", ["dde", "sdde"])
def test_a_constant_has_the_past_of_its_initial_assignment(method):
    model = build(
        parameters={"k": None, "y": None}, initial={"k": "time"}, rules={"y": "delay(delay(k, 1), 1)"}
    )
    assert sd.simulate(model, 0, 4, 5, method=method, select="y").mean["y"].tolist() == [-2, -1, 0, 0, 0]


@pytest.mark.parametrize(("lag", "area"), [("tau", 1), ("1 + time/10", 1 / 0.9)])
def test_a_brief_pulse_is_not_lost_in_a_lag_that_varies(lag, area):
    settings = {5: {"x": "1"}, 5.1: {"x": "0"}, 1e5: {"tau": "3"}}
    events = [{"when": f"time >= {time}", "set": values} for time, values in settings.items()]
    model = build(parameters={"a": 0, "x": 0, "tau": 10}, rates={"a": f"10*delay(x, {lag})"}, events=events)
    assert solve(model, 0, 2000, 2)["a"][2000] == pytest.approx(area, rel=1e-6)


@pytest.mark.parametrize("rtol", [None, 1e-6])
@pytest.mark.parametrize(
    ("rule", "past", "end"),
    [
        # El'sgol'ts and Norkin's example: y is 11 (t - 1) / 2 from 1 until its lag turns back, at 125/121.
        ("5 - delay(y, 2 + y^2)", "piecewise(4.5, time < -1, -0.5)", r"1\.033"),
        ("piecewise(-1, y > 0, 3)", "1.5", r"1\.5"),
    ],
)
def test_a_solution_that_ends_at_a_switch_says_so(rule, past, end, rtol):
    model = build(parameters={"y": None}, rates={"y": rule}, initial={"y": past})
    with pytest.raises(
        sd.SimulationError, match=f"At time {end}.*'y'.*the solution (ends here|cannot be continued)"
    ):
        solve(model, 0, 2, 3, rtol=rtol)


def test_runs_on_threads_do_not_disturb_each_other():
    model, values = build("R: X => ; k*X", species={"X": 1}, parameters={"k": 1}), np.linspace(1, 2, 8)
    with ThreadPoolExecutor(4) as pool:
        finals = list(pool.map(lambda k: solve(model.with_values({"k": k}), 0, 1, 2)["X"][1], values))
    np.testing.assert_allclose(finals, np.exp(-values), rtol=1e-7)


def test_restarts_leave_no_workspace_behind():
    names = [f"x{index}" for index in range(60)]
    model = build(
        parameters={"next": 0, **dict.fromkeys(names, 1)},
        rates={name: f"-{name}" for name in names},
        events=[{"when": "time > next", "set": {"next": "next + 0.02", "x0": "1"}}],
    )
    solve(model, 0, 0.1, 2)
    tracemalloc.start()
    solve(model, 0, 1, 2)
    gc.collect()
    kept = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    # Each of the 50 restarts has a workspace of over 60 x 60 doubles.
    assert kept < 10 * 8 * 60**2


def test_a_long_run_forgets_what_no_lag_reaches():
    model = build(parameters={"X": 1}, rates={"X": "-delay(X, pi/2)"}, initial={"X": "cos(time)"})
    solve(model, 0, 1, 2)
    tracemalloc.start()
    final = solve(model, 0, 3e4, 2)["X"][3e4]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert final == pytest.approx(math.cos(3e4), abs=1e-4)
    assert peak < 1e7  # The polynomials of all its steps would take over 25 MB.


def test_a_lag_that_varies_keeps_the_whole_past():
    model = build(
        parameters={"x": 1, "v": 0, "p": None}, rates={"x": "v", "v": "-x"}, rules={"p": "delay(x, 0.9*time)"}
    )
    assert solve(model, 0, 3000, 2, select="p")["p"][3000] == pytest.approx(math.cos(300), abs=1e-5)


@pytest.mark.parametrize("stiffness", [1e3, 1e9])
@pytest.mark.parametrize("lag", [1e-13, 0.7])
def test_a_stiff_delay_equation(stiffness, lag):
    rule = f"-sin(time) - {stiffness}*(2*(X - cos(time)) + delay(X, {lag}) - cos(time - {lag}))"
    result = solve(build(parameters={"X": 1}, rates={"X": rule}, initial={"X": "cos(time)"}), 0, 50, 11)
    np.testing.assert_allclose(result["X"], np.cos(result.index), atol=1e-7)


def test_stiffness_that_comes_and_goes():
    model = build(parameters={"x": 2, "v": 0}, rates={"x": "v", "v": "300*(1 - x^2)*v - x"})
    expected = integrate.solve_ivp(
        lambda _, y: (y[1], 300 * (1 - y[0] ** 2) * y[1] - y[0]),
        (0, 900),
        [2, 0],
        "LSODA",
        rtol=1e-12,
        atol=1e-14,
    )
    np.testing.assert_allclose(solve(model, 0, 900, 2).loc[900, ["x", "v"]], expected.y[:, -1], rtol=1e-5)


@pytest.mark.slow
def test_a_large_stiff_network_is_its_matrix_exponential():
    size, random = 300, np.random.default_rng(1)
    links = [(*random.choice(size, 2, replace=False), 10 ** random.uniform(-1, 5)) for _ in range(2 * size)]
    matrix = np.zeros((size, size))
    for source, target, rate in links:
        matrix[[source, target], source] += -rate, rate
    reactions = [
        f"R{n}: S{source} => S{target}; {rate}*S{source}" for n, (source, target, rate) in enumerate(links)
    ]
    result = solve(build(*reactions, species={f"S{n}": 1 for n in range(size)}), 0, 3, 2)
    np.testing.assert_allclose(result.loc[3], linalg.expm(3 * matrix).sum(axis=1), rtol=1e-6, atol=1e-10)


def test_a_repeated_call_sees_every_change():
    model = build("R: A => B; k*A", species={"A": 100, "B": 0}, parameters={"k": 1}, consuming={"R": 1})

    def arrived(model, start=0, end=3, **options):
        return solve(model, start, end, 2, **options)["B"][end]

    for _ in range(2):
        assert arrived(model) == pytest.approx(100 * (1 - math.exp(-2)))
        assert arrived(model, history="constant") == pytest.approx(100 * (2 - math.exp(-2)))
        assert [arrived(model, end=2), arrived(model, 1)] == pytest.approx([100 * (1 - math.exp(-1))] * 2)
        assert arrived(model.with_values({"k": 2})) == pytest.approx(100 * (1 - math.exp(-4)))
        for past in (5, 7):
            assert arrived(model, history={"A": past}) == pytest.approx(past + 100 * (1 - math.exp(-2)))


def test_a_scan_on_threads_gives_the_same():
    one, two = (
        sd.scan(sd.example("hes1"), {"P": np.linspace(50, 150, 6)}, 0, 3e5, 3, method="dde", threads=n)
        for n in (1, 2)
    )
    np.testing.assert_array_equal(one["mean"], two["mean"])


@pytest.mark.usefixtures("ctrl_c_after_a_second")
def test_ctrl_c_ends_a_scan_on_threads():
    model = build(parameters={"x": 1, "v": 0, "w": 1}, rates={"x": "v", "v": "-w*w*x"})
    with pytest.raises(KeyboardInterrupt):
        sd.scan(model, {"w": [1e-4, 1e-3, 3, 4]}, 0, 1e7, 2, method="dde", threads=2)


@pytest.mark.parametrize(
    ("law", "total"), [("piecewise(1, time < 1, 0)", 1), ("piecewise(10, rem(time, 24) < 0.1, 0)", 10)]
)
def test_a_dose_through_a_delay_arrives(law, total):
    model = build(f"R: => X; {law}", species={"X": 0}, delayed={"R": 5})
    assert solve(model, 0, 240, 2)["X"][240] == pytest.approx(total)


@pytest.mark.parametrize(("mu", "rtol"), [(1e6, None), (3e5, 1e-12)])
def test_jumps_that_are_briefer_than_the_rounding_of_time(mu, rtol):
    model = build(parameters={"x": 2, "y": 0, "mu": mu}, rates={"x": "y", "y": "mu*(1 - x*x)*y - x"})
    # On its slow branches, van der Pol's oscillator has log|x| - x^2 / 2 rising at the rate 1 / mu.
    since_jump = 3 - 3 * (1.5 - math.log(2))
    expected = optimize.brentq(lambda x: math.log(x / 2) - x * x / 2 + 2 - since_jump, 1, 2)
    assert solve(model, 0, 3 * mu, 2, rtol=rtol)["x"][3 * mu] == pytest.approx(-expected, rel=1e-5)


@pytest.mark.parametrize("delay", [1e-4, sd.Exponential(1e-6), sd.Exponential(0.01)], ids=str)
def test_a_brief_history_limits_only_the_steps_within_it(delay):
    model = build("R: => Y; 5", "Q: Y => Z; Y", species={"Y": 0, "Z": 0}, delayed={"R": delay, "Q": 0.1})
    assert solve(model, 0, 1e4, 2, history={"Y": 1})["Y"][1e4] == pytest.approx(5)


@pytest.mark.parametrize("delay", [sd.Exponential(1e-6), sd.Uniform(0, 1e-5)], ids=str)
def test_all_that_is_under_way_completes_however_brief_the_delay(delay):
    model = build("R: A => X; A", species={"A": 0, "X": 0, "P": 100}).with_delay(
        "R", delay, consuming=True, via="P"
    )
    assert solve(model, 0, 100, 2)["X"][100] == pytest.approx(100)


@pytest.mark.parametrize("law", ["1/(1 + ((X - 53.3)/0.05)^8)", "1/(1 + ((X + c)/0.05)^8)"])
def test_a_narrow_rational_window_is_not_stepped_over(law):
    model = build("clock: => X; 1", f"R: => Y; {law}", species={"X": 0, "Y": 1}, parameters={"c": -53.3})
    assert solve(model, 0, 100, 2)["Y"][100] == pytest.approx(1 + 0.1 * (math.pi / 8) / math.sin(math.pi / 8))


@pytest.mark.parametrize("threshold", [0.37, 3300, 99_999.5])
@pytest.mark.parametrize("loss", [0, 1e9])
def test_a_variable_at_zero_meets_a_jump_in_its_rate(threshold, loss):
    model = build(
        *[
            "clock: => X; 1000",
            f"on: => Y; piecewise(100, X > {threshold}, 0)",
            f"lose: Y => Z; {loss}*Y",
            "follow: F => ; 1e8*(F - X)",
        ],
        species={"X": 0, "Y": 0, "Z": 0, "F": 0},
    )
    assert solve(model, 0, 100, 2).loc[100, ["Y", "Z"]].sum() == pytest.approx(1e4 - threshold / 10, rel=1e-6)


def test_a_large_variable_crosses_a_threshold_however_little_a_step_moves_it():
    model = build("clock: => X; 1", "on: => Y; piecewise(1e6, X > 300020, 0)", species={"X": 300_000, "Y": 0})
    assert solve(model, 0, 100, 2, atol=1e-20)["Y"][100] == pytest.approx(8e7, rel=1e-7)
