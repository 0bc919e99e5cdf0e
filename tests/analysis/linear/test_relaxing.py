"""The course of a model without its delays, from which the search for a steady state starts."""

import numpy as np
import pytest

import sbml_sdde as sd
from sbml_sdde.analysis.linear.linearize import equations_at_rest


def end_of(model, start=None):
    equations = equations_at_rest(model, None)
    return equations.relaxed(equations.initial if start is None else np.array(start))[1][-1]


def test_constants_keep_the_values_that_the_initial_state_gave_them():
    model = sd.load("species X = 4; k = 2 * X; => X; k; X => ; delay(X, 1)")
    assert end_of(model, [100.0]) == pytest.approx([8])


def test_a_negative_rounding_error_in_the_start_sets_nothing_in_motion():
    assert end_of(sd.example("sir"), [2000, -1e-5, 8000]).tolist() == [2000, 0, 8000]


@pytest.mark.parametrize("time", [2, sd.Gamma(3, 1), sd.LogNormal(0, 1)], ids=repr)
def test_dwelling_molecules_that_may_die_end_near_their_steady_state(time):
    model = sd.load("species I = 0; => I; 400; die: I => ; 0.4 * I; leave: I => ; I").with_dwell(
        "leave", time
    )
    assert end_of(model) == pytest.approx(list(sd.linearize(model).steady_state), rel=0.01)


def test_the_centre_of_a_lasting_oscillation_is_found():
    brusselator = "species X = 1, Y = 1; => X; 1; 2 X + Y => 3 X; X^2 * Y; X => Y; 3 * X; X => ; X"
    assert list(sd.linearize(sd.load(brusselator)).steady_state) == pytest.approx([1, 3])


def test_the_course_is_kept_up_to_where_the_solver_fails():
    equations = equations_at_rest(sd.load("X = 0.02; X' = X^2"), None)
    times, states = equations.relaxed(equations.initial)
    assert 40 < times[-1] < 50
    assert states[:, 0] == pytest.approx(1 / (50 - times), rel=1e-3)
