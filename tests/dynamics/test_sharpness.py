"""Which formulas count as gentle, and what is found in the others."""

import numpy as np
import pytest
from builder import build

import sbml_sdde as sd
from sbml_sdde.dynamics.sharpness import Sharpness
from sbml_sdde.running.options import pose_problem


def found_in_last_rate(model):
    """The numbers of its thresholds, of its steep parts, and of its differences."""
    problem = pose_problem(model, 0, np.array([0.0, 1]), seed=1)
    sharpness, rate = Sharpness(problem), problem.system.channels[-1].rate
    differences = [part.is_difference for part in sharpness.steep_parts(rate)]
    return len(sharpness.thresholds([rate])), differences.count(False), differences.count(True)


@pytest.mark.parametrize(
    ("rate", "found"),
    [
        ("k * X * (X - 1) / 2", (0, 0, 0)),
        ("X * Y / (X + Y)", (0, 0, 0)),
        ("k * delay(X, 1)^n / (50^n + delay(X, 1)^n)", (0, 0, 0)),
        ("X * exp(-time) * piecewise(1, time > 0.5, 0)", (0, 0, 0)),
        ("X * (1 - X / 1000)", (0, 0, 1)),
        ("max(0, X - 500)", (1, 0, 1)),
        ("abs(X - Y)", (1, 0, 1)),
        ("floor(X / 2)", (1, 0, 0)),
        ("piecewise(1, max(X, Y) > 500, 0)", (1, 0, 0)),
        ("Y * exp(-X)", (0, 1, 0)),
        ("1 / (1 + (X / 50)^(3 * n))", (0, 1, 0)),
        ("1 / (1 + (X - 500)^2)", (0, 1, 0)),
        ("1 / (X + offset)", (0, 1, 0)),
    ],
)
def test_what_is_found(rate, found):
    model = sd.load(f"species X = 100, Y = 100; k = 1; n = 4; offset = -99; X => Y; X; => Y; {rate}")
    assert found_in_last_rate(model) == found


def test_the_iteration_that_solves_an_algebraic_rule_has_no_corners():
    model = build("R: A => ; 2 * y", species={"A": 900}, parameters={"y": None}, algebraic=["y^2 - A"])
    assert found_in_last_rate(model) == (0, 0, 0)
