"""Default settings against exact simulation and closed forms."""

import numpy as np
import pytest
from builder import build
from checks import assert_moments, assert_share, at_zero
from known import FEEDBACK_LOOP, assert_rows
from scipy import integrate

import sbml_sdde as sd

PATHS = 10_000


# From an independent delayed SSA with 4,000 paths: time, then the means and the SDs of X and Y.
@pytest.mark.parametrize("form", ["reduced", "full", "sqrt"])
@pytest.mark.parametrize("history", ["constant", "empty"])
@pytest.mark.slow_but_every(5)
def test_feedback_loop(history, form):
    result = sd.simulate(
        sd.example("feedback_loop"), 0, 120, 121, paths=PATHS, seed=1, history=history, form=form
    )
    assert_rows(result, FEEDBACK_LOOP[history])


@pytest.mark.parametrize("wrong", [{"theta": 0, "dt": 0.05}, {"history": "empty"}, {"system_size": 1.2}])
def test_the_feedback_check_rejects_wrong_solvers(wrong):
    result = sd.simulate(sd.example("feedback_loop"), 0, 120, 121, paths=PATHS, seed=1, **wrong)
    with pytest.raises(AssertionError, match="is not"):
        assert_rows(result, FEEDBACK_LOOP["constant"])


@pytest.mark.parametrize(("dt", "paths"), [(None, 4000), (0.0002, 1000)])
@at_zero
@pytest.mark.slow
def test_the_printed_feedback_loop_meets_zero_and_stays_right_at_short_steps(dt, paths):
    result = sd.simulate(sd.example("feedback_loop_as_printed"), 0, 120, 13, paths=paths, seed=1, dt=dt)
    assert_rows(result, [(10, 470.7, 412.5, 77.3, 59.9)])
    assert result["X"].min() == 0
    # The SDDE is only an approximation at zero; 10% is the allowance that comes with the reference.
    np.testing.assert_allclose([*result.mean.loc[120], *result.sd.loc[120]], [737, 405, 322, 196], rtol=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scale", "end", "history", "noise", "share"),
    [
        (1, 3, "constant", "correlated", 0.49),
        (1, 3, "empty", "correlated", 1.0),
        (0.1, 1.5, "constant", "correlated", 0.021),
        (0.1, 1.5, "empty", "correlated", 0.165),
        (1, 3, "constant", "independent", 0.50),
        (0.1, 1.5, "constant", "independent", 0.13),
        (0.1, 1.5, "empty", "independent", 0.32),
    ],
)
@at_zero
def test_bistable_extinction(scale, end, history, noise, share):
    model = sd.example("bistable").with_values({"tau3": 0.01 * scale, "tau4": 0.03 * scale})
    result = sd.simulate(model, 0, end, 4, paths=PATHS, seed=1, history=history, noise=noise)
    assert_share(result["X"][:, -1] < 1127, share, reference_paths=2000)


def test_closed_loop_and_that_independent_noise_fails_it():
    def check(noise):
        result = sd.simulate(sd.example("closed_loop"), 0, 200, 3, paths=PATHS, seed=1, noise=noise)
        assert_moments(np.c_[result["A"][:, -1], result["B"][:, -1]], 250, np.sqrt(1000 * 0.25 * 0.75))

    check("correlated")
    with pytest.raises(AssertionError, match="is not"):
        check("independent")


@pytest.mark.parametrize("delay", [0, 1e-4, 1, 2**0.5])
def test_a_consuming_conversion_is_binomial_and_ends_at_its_total(delay):
    model = build("R: A => B; 0.7*A", species={"A": 2000, "B": 0}, consuming={"R": delay})
    result = sd.simulate(model, 0, 40, 21, paths=PATHS, seed=2)
    times = np.array([2, 4, 6])
    p = 1 - np.exp(-0.7 * (times - delay))
    assert_moments(result["B"].sel(time=times), 2000 * p, np.sqrt(2000 * p * (1 - p)))
    np.testing.assert_allclose(result["B"][:, -1], 2000, rtol=1e-12)
    assert result["B"].max() <= 2000 * (1 + 1e-12)


def test_the_very_molecules_that_went_in_come_out():
    model = build("R: A => B; 0.7*A", species={"A": 50, "B": 0}, consuming={"R": 2})
    result = sd.simulate(model, 0, 20, 11, paths=1000, seed=2)
    np.testing.assert_allclose(result["A"].values[:, :-1] + result["B"].values[:, 1:], 50, rtol=1e-12)


@pytest.mark.parametrize(("delay", "dt"), [(1, None), (2**0.5, None), (0.003, None), (1.05, 0.1)])
def test_delayed_birth_is_poisson(delay, dt):
    model = build("make: => X; 300", "lose: X => ; X", species={"X": 0}, delayed={"make": delay})
    result = sd.simulate(model, 0, 8, 5, paths=100_000 if dt else PATHS, seed=3, dt=dt)
    times = np.array([6, 8] if dt else [2, 4, 6, 8])
    mean = 300 * (1 - np.exp(-(times - delay)))
    assert_moments(result["X"].sel(time=times), mean, np.sqrt(mean))


def test_a_delay_below_the_step_keeps_the_variance_of_what_is_under_way():
    model = build("R: A => B; 40000", species={"A": 1e6, "B": 0}, consuming={"R": 0.01})
    result = sd.simulate(model, 0, 1, 2, paths=PATHS, seed=4, dt=0.1)
    assert_moments(1e6 - result["A"][:, -1] - result["B"][:, -1], 400, 20)


def test_a_delay_longer_than_the_run_never_completes():
    model = build("R: A => B; A", species={"A": 1000, "B": 0}, consuming={"R": 1e12})
    result = sd.simulate(model, 0, 1, 3, paths=PATHS, seed=1)
    assert result["B"].max() == 0
    assert_moments(result["A"][:, -1], 1000 / np.e, np.sqrt(1000 / np.e * (1 - 1 / np.e)))


@pytest.mark.parametrize("noise", ["correlated", "independent"])
def test_a_zero_delay_is_the_undelayed_reaction(noise):
    model = sd.example("closed_loop").with_values({"tau": 0})
    result = sd.simulate(model, 0, 10, 3, paths=PATHS, seed=1, noise=noise)
    assert_moments(result["A"][:, 1:], 500, np.sqrt(250))
    np.testing.assert_allclose(result["A"] + result["B"], 1000, rtol=1e-12)


@pytest.mark.parametrize("points", [2, 6, 6000])
@pytest.mark.parametrize(
    ("law", "total"),
    [
        ("500*(1 + sin(3*time))", 5000 + 500 * (1 - np.cos(30)) / 3),
        ("piecewise(1e5, time > 3.14159 && time < 3.15159, 0)", 1000),
        ("piecewise(300, time >= 4, 0)", 1800),
        ("2e5*exp(-((time - 6.03)/0.004)^2)", 800 * np.sqrt(np.pi)),
        ("100*floor(time/0.7)", 100 * (0.7 * 91 + 0.2 * 14)),
    ],
)
@pytest.mark.slow_but_every(4)
def test_rates_that_depend_on_time_whatever_the_output_grid(law, total, points):
    model = build("R: => X; k", species={"X": 0}, parameters={"k": None}, rules={"k": law})
    result = sd.simulate(model, 0, 10, points, paths=2000, seed=1, select="X")
    assert_moments(result["X"][:, -1], total, np.sqrt(total))


def test_noise_follows_amounts_and_the_system_size():
    model = build(
        "make: => X; cell*3",
        "lose: X => ; cell*0.5*X",
        concentrations={"X": 6},
        size=0.25,
        initial={"X": "6"},
    )
    result = sd.simulate(model, 0, 20, 2, paths=PATHS, seed=1, system_size=400, select=["X", "[X]"])
    assert_moments(result["X"][:, -1], 1.5, np.sqrt(600) / 400)
    np.testing.assert_allclose(result["[X]"], result["X"] * 4)


def test_a_reversible_law_has_the_noise_of_both_directions():
    model = build("R: A -> B; 3*A - B", species={"A": 250, "B": 750})
    assert_moments(sd.simulate(model, 0, 5, 2, paths=PATHS, seed=1)["A"][:, -1], 250, np.sqrt(1000 * 3 / 16))


def test_the_step_follows_a_model_that_turns_stiff():
    model = build(
        *["grow: => E; 1e4", "make: => X; 50*E", "lose: X => ; 0.05*E*X"], species={"E": 0, "X": 1000}
    )
    # X stays Poisson, while its relaxation rate climbs from 0 to 1,000.
    assert_moments(sd.simulate(model, 0, 2, 3, paths=PATHS, seed=1)["X"][:, 1:], 1000, np.sqrt(1000))


def test_delay_in_math_at_a_large_size():
    model = build("R: X => ; delay(X, 1) - 10", species={"X": 11})
    result = sd.simulate(model, 0, 3, 4, paths=2, seed=1, system_size=1e30)
    np.testing.assert_allclose(result.mean["X"] - 10, [1, 0, -1 / 2, -1 / 6], atol=1e-4)


@pytest.mark.parametrize("history", ["empty", "constant"])
def test_delay_in_math_follows_initial_assignments_before_the_start(history):
    model = build(
        "R: => Y; delay(X, 2)", "S: X => ; X", species={"X": None, "Y": 0}, initial={"X": "exp(time)"}
    )
    result = sd.simulate(model, 0, 4, 2, paths=2, seed=1, system_size=1e30, history=history)
    assert result.mean["Y"][4] == pytest.approx(integrate.quad(lambda t: np.exp(-abs(t)), -2, 2)[0], rel=1e-4)


def test_the_printed_feedback_loop_follows_its_delay_equation_at_a_large_size():
    result = sd.simulate(sd.example("feedback_loop_as_printed"), 0, 20, 21, paths=2, seed=1, system_size=1e20)
    by_jitcdde = [(741.970, 208.083), (483.633, 334.638), (572.925, 394.007)]
    np.testing.assert_allclose(result.mean.loc[[1, 5, 20]], by_jitcdde, rtol=1e-4)
