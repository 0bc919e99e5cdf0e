"""Reactions with SBML's fast="true" are at equilibrium at every output."""

import libsbml
import numpy as np
import pytest
from checks import assert_hybrid_accuracy, assert_moments
from scipy import stats

import sbml_sdde as sd

ISOMERS = "species A = 90, B = 0; k = 1; g = 1; R: A -> B; k * (2 * A - B); B => ; 0.3 * g * B"


def marked(text, *reactions):
    document = libsbml.readSBMLFromString(sd.load(text).sbml)
    assert document.setLevelAndVersion(3, 1, False)
    for name in reactions or ["R"]:
        document.getModel().getReaction(name).setFast(True)
    return sd.load(document)


@pytest.mark.parametrize(("k", "unit"), [(1, 1), (1e-4, 1), (1e6, 1), (1, 1e-6), (1, 1e6)])
def test_the_equations_follow_the_slow_total_in_any_unit_of_time(k, unit):
    model = marked(f"{ISOMERS}; at time >= {5 * unit}: A = A + 30").with_values(
        {"k": k / unit, "g": 1 / unit}
    )
    result = sd.simulate(model, 0, 10 * unit, 5, method="dde")
    times = np.linspace(0, 10, 5)
    total = 90 * np.exp(-0.2 * times) + 30 * np.exp(-0.2 * (times - 5)) * (times >= 5)
    assert result.mean.index.tolist() == pytest.approx(times * unit, rel=1e-15)
    assert result.mean.values == pytest.approx(np.outer(total, [1 / 3, 2 / 3]), rel=1e-6)


@pytest.mark.parametrize("method", ["exact", "hybrid", "auto"])
def test_whole_molecules_are_at_equilibrium_from_the_start(method):
    result = sd.simulate(marked(ISOMERS), 0, 5, 2, method=method, paths=6000, seed=1)
    assert_hybrid_accuracy(result["B"], stats.binom(90, 2 / 3 * np.exp([0, -1])))


@pytest.mark.slow
def test_the_sdde_is_at_equilibrium_from_the_start():
    result = sd.simulate(marked(ISOMERS).with_values({"A": 9000}), 0, 5, 2, paths=2000, seed=1)
    law = stats.binom(9000, 2 / 3 * np.exp([0, -1]))
    assert_moments(result["B"], law.mean(), law.std())


@pytest.mark.parametrize("method", ["dde", "exact", "hybrid"])
def test_an_irreversible_one_passes_on_at_once_what_a_delay_brings(method):
    model = marked("species G = 7, A = 3, B = 0; make: G => A; 20 * G; R: A => B; A").with_delay(
        "make", 2, consuming=True
    )
    result = sd.simulate(model, times=[0, 1, 4], method=method, paths=20, seed=1)
    assert result.mean[["A", "B"]].values == pytest.approx(np.array([[0, 3], [0, 3], [0, 10]]), abs=1e-6)


@pytest.mark.parametrize("method", ["exact", "hybrid"])
def test_one_that_whole_molecules_cannot_average_is_refused(method):
    model = marked("species A = 9, B = 9, C = 0, D = 0; R: A + B -> C + D; A * B - C * D")
    with pytest.raises(sd.ModelError, match="'R' is marked fast, but cannot be averaged"):
        sd.simulate(model, method=method)


def test_it_cannot_have_a_delay():
    with pytest.raises(sd.ModelError, match="'R' is marked fast, so it cannot have a delay"):
        marked("species A = 9; R: A => ; A").with_delay("R", 1, consuming=True)
