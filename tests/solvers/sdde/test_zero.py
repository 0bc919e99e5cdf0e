"""Amounts stay non-negative and conservation laws hold, also at zero."""

import numpy as np
import pytest
from builder import build
from checks import assert_share, bound

import sbml_sdde as sd

pytestmark = pytest.mark.filterwarnings("ignore::sbml_sdde.AccuracyWarning")


@pytest.mark.parametrize("form", ["reduced", "full", "sqrt"])
@pytest.mark.parametrize("dt", [None, 0.5])
@pytest.mark.parametrize(
    ("reactions", "species", "weights", "delayed"),
    [
        (["R: 2 X => Y; 3*X^2"], {"X": 9, "Y": 0}, [1, 2], {}),
        (["R: X => Y; 5"], {"X": 3, "Y": 0}, [1, 1], {}),
        (["R: X => Y; 5"], {"X": 3, "Y": 0}, [1, 1], {"R": 0.7}),
        (["f: A => B; 9", "g: B => C; 7", "h: C => A; 8"], {"A": 1, "B": 0, "C": 0}, [1, 1, 1], {"g": 0.01}),
        (
            ["on: E + S -> C; E*S - C", "cat: C => E + P; 4*C"],
            {"E": 2, "S": 12, "C": 0, "P": 0},
            [[1, 0], [0, 1], [1, 1], [0, 1]],
            {"cat": 0.3},
        ),
    ],
)
@pytest.mark.slow_but_every(7)
def test_conservation(reactions, species, weights, delayed, dt, form):
    model = build(*reactions, species=species, delayed=delayed)
    result = sd.simulate(model, 0, 20, 41, paths=200, seed=1, dt=dt, form=form)
    amounts = result.paths.to_dataarray().values.T
    assert amounts.min() == 0
    assert np.any(amounts[-1] != amounts[0])
    np.testing.assert_allclose(
        amounts @ weights, np.broadcast_to(amounts[0] @ weights, (amounts @ weights).shape), rtol=1e-11
    )


@pytest.mark.parametrize("delay", [0.013, 0.5, 2**0.5])
def test_what_a_consuming_reaction_takes_all_arrives(delay):
    model = build(
        "R: A => B; 2*A", "S: B => C; 5*B", species={"A": 9, "B": 0, "C": 0}, consuming={"R": delay}
    )
    result = sd.simulate(model, 0, 60, 61, paths=1000, seed=1, dt=0.05)
    assert result.paths.to_dataarray().min() == 0
    np.testing.assert_allclose(result["C"][:, -1], 9, rtol=1e-11)


def test_extinction_is_final():
    model = build("birth: X => 2 X; X", "death: X => ; 2*X", species={"X": 20})
    extinct = sd.simulate(model, 0, 20, 201, paths=1000, seed=1)["X"].values == 0
    assert extinct[:, -1].all()
    assert (extinct[:, 1:] >= extinct[:, :-1]).all()


@pytest.mark.parametrize("delayed", [{}, {"make": 0.3}, {"make": 0.0001}])
@pytest.mark.slow_but_every(3)
def test_noise_at_zero_creates_no_molecules(delayed):
    """Half a molecule on average, so paths are at zero much of the time."""
    model = build("make: => X; 0.5", "lose: X => Y; X", species={"X": 0, "Y": 0}, delayed=delayed)
    result = sd.simulate(model, 0, 400, 2, paths=2000, seed=1, dt=0.01)
    made = (result["X"] + result["Y"])[:, -1]
    # Noise can have run ahead by a molecule or so, which is still owed.
    assert abs(made.mean() - 200) < 1 + bound(1) * made.std() / np.sqrt(made.size)


def test_the_share_of_paths_that_met_zero_is_reported_and_warned_of():
    model = build("birth: X => 2 X; X", "death: X => ; X", "make: => Y; 500", species={"X": 20, "Y": 0})
    with pytest.warns(sd.AccuracyWarning, match=r"% of the paths ran out of 'X'\..*exact.*system_size"):
        result = sd.simulate(model, 0, 20, 2, paths=4000, seed=1)
    # Feller's diffusion is extinct with probability exp(-X0 / t).
    assert_share(
        np.arange(4000) < 4000 * result.met_zero["X"], np.exp(-1), reference_paths=1e9, rounding=0.01
    )
    assert (result.met_zero["Y"], len(result.doubts)) == (0, 1)


def test_a_species_that_only_drains_is_no_reason_for_doubt():
    result = sd.simulate(build("R: A => B; A", species={"A": 1000, "B": 0}), 0, 30, 2, paths=50, seed=1)
    assert (result.met_zero["A"], result.doubts) == (1, ())
