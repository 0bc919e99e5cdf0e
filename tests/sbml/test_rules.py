"""Rate rules, algebraic rules and varying sizes, by every method."""

import numpy as np
import pytest
from builder import build, document
from checks import assert_moments

import sbml_sdde as sd

T = np.linspace(0, 2, 5)
every_method = pytest.mark.parametrize("method", ["dde", "sdde"])


def assert_curves(model, method, expected):
    result = sd.simulate(model, 0, 2, 5, method=method, paths=1, system_size=1e30, select=list(expected))
    for name, values in expected.items():
        np.testing.assert_allclose(result.mean[name], values, rtol=2e-4, atol=1e-9, err_msg=name)


@every_method
@pytest.mark.parametrize("growth", [{"rates": {"cell": "1"}}, {"rules": {"cell": "1 + time"}}])
def test_a_growing_compartment_dilutes_amounts_but_not_ruled_concentrations(method, growth):
    parts = {**growth, "rates": {**growth.get("rates", {}), "Y": "3"}}
    model = build("R: X => ; X", concentrations={"X": 4, "Y": 1}, **parts)
    assert_curves(
        model,
        method,
        {"X": 4 / (1 + T), "[X]": 4 / (1 + T) ** 2, "[Y]": 1 + 3 * T, "Y": (1 + 3 * T) * (1 + T)},
    )


@every_method
def test_varying_stoichiometry_and_conversion_factors(method):
    sbml = document(
        "R: A => B; 1",
        species={"A": 10, "B": 0},
        parameters={"f": 3, "g": 0.5, "n": None},
        rules={"n": "2*time"},
    )
    model = sbml.getModel()
    model.removeParameter("n")
    model.getReaction(0).getProduct(0).setId("n")
    model.getReaction(0).getProduct(0).setConstant(False)
    model.setConversionFactor("f")
    model.getSpecies("A").setConversionFactor("g")
    assert_curves(sbml, method, {"A": 10 - T / 2, "B": 3 * T**2})


def test_a_conversion_factor_scales_the_noise_too():
    sbml = document("R: => X; 100", species={"X": 0}, parameters={"f": 3})
    sbml.getModel().setConversionFactor("f")
    assert_moments(sd.simulate(sbml, 0, 4, 2, paths=10_000, seed=1)["X"][:, -1], 1200, 60)


def test_each_path_has_its_own_rate_rule():
    model = build("R: => X; 400", species={"X": 0}, parameters={"area": 0}, rates={"area": "X"})
    result = sd.simulate(model, 0, 3, 2, paths=10_000, seed=1, select="area")
    assert_moments(result["area"][:, -1], 400 * 9 / 2, np.sqrt(400 * 27 / 3))


@every_method
@pytest.mark.parametrize(
    ("equations", "guess", "y", "z"),
    [
        (["y + 2*z - X", "y - z"], None, np.exp(-T) / 3, np.exp(-T) / 3),
        (["z - y*X", "y - time"], None, T, T * np.exp(-T)),
        (["y^2 - X", "z - 2*y"], 3, np.exp(-T / 2), 2 * np.exp(-T / 2)),
        (["y^2 - X", "z*y - 1"], -3, -np.exp(-T / 2), -np.exp(T / 2)),
        (["exp(y) - X", "z - R"], 0, -T, np.exp(-T)),
    ],
)
def test_algebraic_rules(method, equations, guess, y, z):
    sbml = document("R: X => ; X", species={"X": 1}, parameters={"y": guess, "z": None}, algebraic=equations)
    sbml.getModel().getParameter("y").setConstant(False)
    assert_curves(sbml, method, {"y": y, "z": z})


def test_an_algebraic_rule_keeps_a_total():
    model = build("R: A => ; cell*B", concentrations={"A": 1, "B": None}, size=2, algebraic=["A + B - 1.1"])
    assert_curves(model, "dde", {"[B]": 0.1 * np.exp(T), "B": 0.2 * np.exp(T)})


def test_algebraic_rules_that_do_not_settle_the_answer():
    with pytest.raises(sd.ModelError, match=r"algebraic rule 1 .* nothing left to determine"):
        build(parameters={"k": 1}, algebraic=["k - 1"])
    with pytest.raises(sd.ModelError, match="cannot be solved for 'y', 'z'"):
        build(parameters={"y": None, "z": None}, algebraic=["y^2 + z^2 - 1", "y^3 - z^3"])
    with pytest.warns(sd.AccuracyWarning, match="could as well determine 'z'"):
        build(parameters={"y": None, "z": None}, algebraic=["y + z"])
    with pytest.warns(sd.AccuracyWarning, match="'y' is infinite or NaN, first at time 2"):
        sd.simulate(build(parameters={"y": None}, algebraic=["y^2 + time - 1.5"]), 0, 2, 3, method="dde")


def test_rate_of():
    model = build(
        "R: X => ; 3*X*cell",
        concentrations={"X": 2},
        parameters={"p": None, "q": None},
        rates={"cell": "cell"},
        rules={"p": "rateOf(X)", "q": "rateOf(cell)"},
    )
    assert_curves(model, "dde", {"p": -8 * np.exp(-4 * T), "q": np.exp(T)})
    assert sd.simulate(model, 0, 2, 5, select="q", system_size=1e9).mean["q"][2] == pytest.approx(
        np.e**2, 1e-4
    )
    with pytest.raises(sd.ModelError, match=r"rateOf\(X\) has no stochastic meaning"):
        sd.simulate(model, select="p")


def test_rate_rules_appear_in_the_derivation():
    eq = sd.derive(build("R: X => ; k*X", species={"X": 9}, parameters={"k": 1}, rates={"k": "-k"}))
    assert (eq.variables, str(list(eq.drift)), eq.diffusion[1]) == (("X", "k"), "[-X(t)*k(t), -k(t)]", 0)


@every_method
@pytest.mark.parametrize(
    ("equation", "guess", "root"),
    [
        ("ln(y) + 3*time", 1, np.exp(-3 * T)),
        ("exp(y) - 1 - 100*time", 0, np.log(1 + 100 * T)),
        ("y/(1 + y) - 10/11*exp(-time)", 10, 1 / (1.1 * np.exp(T) - 1)),
        ("y^3 + y - (1 - time)^3 - (1 - time)", 1, 1 - T),
    ],
)
def test_nonlinear_roots_far_from_the_initial_value(method, equation, guess, root):
    sbml = document(parameters={"y": guess}, algebraic=[equation])
    sbml.getModel().getParameter("y").setConstant(False)
    assert_curves(sbml, method, {"y": root})


@every_method
@pytest.mark.slow_but_every(2)
def test_a_nonlinear_unknown_that_drives_a_rate(method):
    model = build("R: A => ; 2*y", species={"A": 9}, parameters={"y": None}, algebraic=["y^2 - A"])
    assert_curves(model, method, {"A": (3 - T) ** 2})
    with pytest.raises(sd.ModelError, match="'y' follows a nonlinear algebraic rule"):
        sd.derive(model)


def test_the_rate_of_a_nonlinear_unknown():
    model = build(
        parameters={"x": 1, "y": None, "p": None},
        rates={"x": "1"},
        rules={"p": "rateOf(y)"},
        algebraic=["y^2 - x"],
    )
    assert_curves(model, "dde", {"p": 0.5 / np.sqrt(1 + T)})
