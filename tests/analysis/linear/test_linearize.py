"""Steady states, roots and linear noise, against closed forms and simulation."""

import numpy as np
import pytest
from builder import build
from checks import assert_moments, bound
from matplotlib import pyplot
from scipy import linalg, special

import sbml_sdde as sd
from sbml_sdde.cli import main

DELAYS = [2, sd.Gamma(2.5, 0.8), sd.Uniform(1, 3), sd.Normal(2, 0.2), sd.Exponential(2)]
DELAYS += [sd.LogNormal(np.log(2) - sigma**2 / 2, sigma) for sigma in (0.1, 1)]


def test_the_feedback_loop_has_the_reference_values():
    linear = sd.linearize(sd.example("feedback_loop"))
    np.testing.assert_allclose(linear.steady_state, [400, 600], rtol=1e-12)
    assert linear.stable
    assert (round(linear.roots[0].real, 3), round(linear.roots[0].imag, 2)) == (-0.098, 2.65)
    assert linear.sd.round(1).tolist() == [56.3, 47.5]
    assert linear.spectrum(np.arange(0, 10, 0.01))["X"].idxmax() == pytest.approx(2.65)
    assert "2.65 (period 2.37)" in str(linear)
    assert "2.65 (period 2.37)" in linear._repr_html_()


def test_an_unstable_state_has_no_covariance(capsys, tmp_path):
    linear = sd.linearize(sd.example("feedback_loop_as_printed"))
    assert (linear.stable, round(linear.roots[0].real, 3), round(linear.roots[0].imag, 2)) == (
        False,
        0.037,
        1.34,
    )
    for ask in (lambda: linear.covariance, lambda: linear.spectrum([1]), lambda: linear.autocorrelation(1)):
        with pytest.raises(sd.ModelError, match=r"unstable.*no covariance"):
            ask()
    assert main(["linearize", "feedback_loop_as_printed", "--plot", str(tmp_path / "roots.png")]) == 0
    assert "is unstable" in capsys.readouterr().out
    assert (tmp_path / "roots.png").stat().st_size


@pytest.mark.parametrize(
    ("a", "b", "lag"), [(0, -1, 1), (0, -1, 1.6), (1, 0.5, 3), (50, -49, 40), (1e3, -1.01e3, 100)]
)
def test_roots_of_a_scalar_equation_are_lamberts(a, b, lag):
    linear = sd.linearize(build(parameters={"x": 0}, rates={"x": f"-{a}*x + {b}*delay(x, {lag})"}))
    branches = 2j * np.pi * np.arange(-30, 30)
    theirs = special.wrightomega(np.log(b * lag + 0j) + a * lag + branches) / lag - a
    assert linear.stable == (theirs.real.max() < 0)
    assert linear.roots[0].real == pytest.approx(theirs.real.max(), abs=1e-9)
    assert np.abs(linear.roots[:4, None] - theirs).min(axis=1).max() < 1e-8


def test_a_fast_resonance_behind_a_long_delay_is_found():
    rates = {"x": "-x + 300*y", "y": "-300*x - y + 2.1*delay(y, 20)"}
    linear = sd.linearize(build(parameters={"x": 0, "y": 0}, rates=rates))
    root = linear.roots[0]
    assert (linear.stable, round(root.imag)) == (False, 300)
    assert abs((root + 1) * (root + 1 - 2.1 * np.exp(-20 * root)) + 300**2) < 1e-6


def test_an_integer_gamma_is_a_linear_chain():
    model = sd.example("feedback_loop").with_delay("R4", 0, consuming=False)
    linear = sd.linearize(model.with_delay("R5", sd.Gamma(2, 1.75), consuming=True))
    # X, Y and two stages, at rest at 400, 600, 1050 and 1050.
    changes = np.array(
        [
            [1, 0, 0, 0],
            [-1, 0, 0, 0],
            [0, -1, 0, 0],
            [-1, 1, 0, 0],
            [0, -1, 1, 0],
            [0, 0, -1, 1],
            [1, 0, 0, -1],
        ]
    ).T
    gradients = [
        [0, 0, 0, 0],
        [1, 0, 0, 0],
        [0, 1, 0, 0],
        [3, 2, 0, 0],
        [0, 1, 0, 0],
        [0, 0, 1 / 1.75, 0],
        [0, 0, 0, 1 / 1.75],
    ]
    jacobian, noise = changes @ gradients, changes * [1000, 400, 600, 1200, 600, 600, 600] @ changes.T
    covariance = linalg.solve_continuous_lyapunov(jacobian, -noise)
    np.testing.assert_allclose(linear.covariance, covariance[:2, :2], rtol=1e-5)
    np.testing.assert_allclose(
        np.sort_complex(linear.roots), np.sort_complex(linalg.eigvals(jacobian)), rtol=1e-8
    )
    theirs = [(linalg.expm(jacobian * lag) @ covariance)[0, 0] / covariance[0, 0] for lag in (0.3, 2)]
    np.testing.assert_allclose(linear.autocorrelation([0.3, 2])["X"], theirs, atol=2e-3)
    passing = np.linalg.inv(0.7j * np.eye(4) - jacobian)
    np.testing.assert_allclose(linear.cross_spectrum(0.7)[0], (passing @ noise @ passing.conj().T)[:2, :2])


@pytest.mark.parametrize("delay", DELAYS, ids=repr)
@pytest.mark.parametrize(("history", "total"), [("empty", 1000), ("constant", 3000)])
@pytest.mark.slow_but_every(7)
def test_conservation_counts_what_is_under_way(delay, history, total):
    model = sd.example("closed_loop").with_delay("forward", delay, consuming=True)
    linear = sd.linearize(model, history=history, system_size=4)
    assert linear.stable
    np.testing.assert_allclose(linear.steady_state, total / 4, rtol=1e-6)
    np.testing.assert_allclose(linear.covariance, total / 64 * np.array([[3, -1], [-1, 3]]), rtol=1e-4)
    np.testing.assert_allclose(linear.spectrum(0), linear.spectrum(1e-3), rtol=1e-3)


@pytest.mark.parametrize("delay", DELAYS, ids=repr)
@pytest.mark.slow_but_every(4)
def test_a_via_species_and_what_it_feeds_are_poisson(delay):
    model = build("R: => X; 30", "D: X => ; X/5", species={"I": 7, "X": 0})
    linear = sd.linearize(model.with_delay("R", delay, consuming=True, via="I"))
    np.testing.assert_allclose(linear.steady_state, [60, 150])
    np.testing.assert_allclose(linear.covariance, np.diag([60, 150]), atol=0.01)


def test_a_rate_that_reads_the_past_has_the_known_variance():
    model = build("R: => X; 300 - delay(X, 1)/2", "D: X => ; X", species={"X": 0})
    # Kuechler and Mensch's formula for dX = (aX + bX(t - 1)) dt + sqrt(400) dW.
    a, b = -1, -0.5
    rate = np.sqrt(a * a - b * b)
    variance = 400 * (b * np.sinh(rate) - rate) / (2 * rate * (a + b * np.cosh(rate)))
    assert sd.linearize(model).covariance["X"]["X"] == pytest.approx(variance, rel=1e-5)


def test_the_start_or_a_guess_picks_among_steady_states():
    model = sd.example("bistable")
    states = [sd.linearize(model.with_values({"Y": y})).steady_state for y in (395, 392)]
    np.testing.assert_allclose(states, [[8872.98, 15745.96], [0, 0]], rtol=1e-6)
    saddle = sd.linearize(model, {"X": 1200, "[Y]": 300})
    assert (saddle.stable, round(saddle.steady_state["X"])) == (False, 1127)
    assert not sd.linearize(sd.example("hes1").with_values({"P": 100})).steady_state.isna().any()


def test_a_finished_epidemic_is_marginal():
    linear = sd.linearize(sd.example("sir"))
    final = sd.simulate(sd.example("sir"), 0, 200, 2, method="dde").mean.loc[200]
    np.testing.assert_allclose(linear.steady_state[final.index], final, atol=0.1)
    assert (linear.stable, linear.roots[0]) == (False, 0)
    assert "marginal" in str(linear)


@pytest.mark.parametrize("delay", [3.5, sd.Gamma(30.5, 0.12)])
@pytest.mark.slow
def test_simulated_fluctuations_follow_the_theory(delay):
    model = sd.example("feedback_loop").with_delay("R5", delay, consuming=True)
    linear = sd.linearize(model, system_size=100)
    result = sd.simulate(model, 0, 400, 4001, paths=1000, seed=1, system_size=100, dt=0.02)
    assert_moments(result["X"][:, -1], 400, linear.sd["X"])
    measured = result.spectrum("X", start=100).loc[0.2:5]
    theory = linear.spectrum(measured.index)["X"]
    assert measured.idxmax() == pytest.approx(theory.idxmax(), abs=2 * np.diff(measured.index)[0])
    # A periodogram's SD is its mean.
    assert np.abs(measured / theory - 1).max() < bound(len(measured)) / np.sqrt(1000)
    correlation = result.autocorrelation().loc[:10]
    error = np.sqrt(2 * (linear.autocorrelation(np.arange(0, 50, 0.1)) ** 2).sum().max() * 2 / 2000 / 1000)
    np.testing.assert_allclose(
        correlation, linear.autocorrelation(correlation.index), atol=bound(200) * error
    )
    assert [len(panel.lines) for panel in linear.plot(result).axes] == [1, 2, 2, 2, 2]
    pyplot.close("all")


@pytest.mark.parametrize(
    ("parts", "guess", "error", "message"),
    [
        ({"events": [{"when": "time > 1", "set": {"X": 0}}]}, None, sd.ModelError, "event 'E1'"),
        ({"parameters": {"k": 0}, "rules": {"k": "time"}}, None, sd.ModelError, "'D' depends on time"),
        ({"parameters": {"k": 0}}, None, sd.SimulationError, "No steady state"),
        ({}, {"x": 1}, sd.ModelError, "Did you mean 'X'"),
    ],
)
def test_what_has_no_steady_state_is_refused(parts, guess, error, message):
    model = build("R: => X; 1", "D: X => ; k*X", species={"X": 0}, **{"parameters": {"k": 1}} | parts)
    with pytest.raises(error, match=message):
        sd.linearize(model, guess)


def test_a_spectrum_needs_paths_and_times():
    model = sd.example("closed_loop")
    with pytest.raises(sd.ModelError, match="Raise `keep`"):
        sd.simulate(model, paths=5, keep=0).spectrum()
    with pytest.raises(sd.ModelError, match="more `points`"):
        sd.simulate(model, 0, 1, 3, paths=5).autocorrelation("A")


@pytest.mark.parametrize(
    ("text", "guess", "amount"),
    [
        ("X=2e-12; T=300; T'=310-T; =>X; 3e-12*X^2/(1e-24+X^2); X=>; X", None, (3 + 5**0.5) / 2 * 1e-12),
        ("X=1e-22; T=310; T'=310-T; =>X; X; X=>; 1e21*X^2", {"X": 1e-21}, 1e-21),
        ("A=1e8; X=0; =>A; 1e8; A=>; A; =>X; 1e-10; 2X=>; 0.5*X^2", None, 1e-5),
    ],
)
def test_a_tiny_amount_beside_a_large_variable(text, guess, amount):
    linear = sd.linearize(text, guess)
    assert linear.stable
    assert linear.steady_state["X"] == pytest.approx(amount, rel=1e-9, abs=0)


def test_a_fast_reaction_hides_no_slow_instability():
    linear = sd.linearize("S=1000; I=0; R=0; F=1; S+I=>2I; 1.5e-4*S*I; I=>R; 0.1*I; =>F; 1e6; F=>; 1e6*F")
    np.testing.assert_allclose(linear.roots, [0.05, 0, -1e6])


@pytest.mark.parametrize(("contact", "infected"), [(0.002, 750), (0.0002, 0)])
def test_a_model_that_only_its_delay_sets_in_motion(contact, infected):
    model = sd.load(f"S=990; species I=10; J: S=>S; {contact}*S*I")
    linear = sd.linearize(model.with_delay("J", sd.Gamma(2, 1), consuming=True, via="I"))
    np.testing.assert_allclose(linear.steady_state, [1000 - infected, infected])


def test_a_heavy_tail_keeps_its_variance_or_warns():
    def variances(sigma):
        model = build("R: => X; 100", "D: X => ; X", species={"I": 0, "X": 0})
        model = model.with_delay("R", sd.LogNormal(0, sigma), consuming=True, via="I")
        return sd.linearize(model, {"X": 100}).sd ** 2

    np.testing.assert_allclose(variances(3), [100 * np.exp(4.5), 100], rtol=1e-3)
    with pytest.warns(sd.AccuracyWarning, match="too heavy a tail"):
        variances(5)
