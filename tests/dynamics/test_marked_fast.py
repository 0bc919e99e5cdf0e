"""Reactions with SBML's fast="true" are at equilibrium at every output."""

import libsbml
import numpy as np
import pytest
from checks import assert_hybrid_accuracy, assert_moments
from scipy import stats

import sbml_sdde as sd

ISOMERS = "species A = 90, B = 0; k = 1; g = 1; R: A -> B; k * (2 * A - B); B => ; 0.3 * g * B"


def marked(text, *reactions, level=(3, 1)):
    document = libsbml.readSBMLFromString(sd.load(text).sbml)
    assert document.setLevelAndVersion(*level, False)
    for name in reactions or ["R"]:
        document.getModel().getReaction(name).setFast(True)
    return sd.load(document)


@pytest.mark.parametrize(("k", "unit"), [(1, 1), (1e-4, 1), (1e6, 1), (1, 1e-6), (1, 1e6)])
def test_the_equations_follow_the_slow_total_in_any_unit_of_time(k, unit):
    model = marked(f"{ISOMERS}; at time >= {5 * unit:g}: A = A + 30").with_values(
        {"k": k / unit, "g": 1 / unit}
    )
    times = np.linspace(0, 10, 5)
    result = sd.simulate(model, times=[float(f"{one * unit:g}") for one in times], method="dde")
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


def test_an_edit_of_a_level_2_model_keeps_the_mark():
    model = marked(ISOMERS, level=(2, 4)).with_event("time > 99", {"g": 0})
    assert sd.simulate(model, 0, 1, 2, method="dde").mean["B"].iloc[0] == pytest.approx(60)
    with pytest.raises(sd.ModelError, match=r"max\(\) needs SBML Level 3 Version 2"):
        model.with_event("time > 9", {"g": "max(g, 2)"})


def test_its_steady_state_has_the_noise_of_the_slow_total():
    theory = sd.linearize(marked(f"{ISOMERS}; => A; 10"))
    assert theory.stable
    assert [*theory.sd] == pytest.approx(np.sqrt([50 / 3, 100 / 3]), rel=1e-3)


def test_laws_of_any_size_settle():
    fed = marked("species A = 0, B = 0, C = 0; => A; 1e-12; => B; 2e-12; R: A + B => C; A * B")
    assert sd.simulate(fed, 0, 10, 2, method="dde").mean.values[-1] * 1e12 == pytest.approx(
        [0, 10, 10], abs=1e-4
    )
    apart = marked(
        "species A = 100, B = 0, C = 10, D = 0; R: A -> B; 1e-6 * (A - B); S: C -> D; 1e6 * (C - D)", "R", "S"
    )
    assert sd.simulate(apart, 0, 1, 2, method="dde").mean.values[0] == pytest.approx([50, 50, 5, 5])


def test_one_that_cannot_keep_up_warns():
    model = marked(f"{ISOMERS}; at time >= 1: k = 1e-12, A = 500")
    with pytest.warns(sd.AccuracyWarning, match="'R' is marked fast, but is not at equilibrium at time 1"):
        sd.simulate(model, 0, 2, 3, method="dde")


def test_it_cannot_have_a_delay():
    with pytest.raises(sd.ModelError, match="'R' is marked fast, so it cannot have a delay"):
        marked("species A = 9; R: A => ; A").with_delay("R", 1, consuming=True)
