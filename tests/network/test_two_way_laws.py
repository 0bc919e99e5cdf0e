"""A law that goes both ways, on a reaction that is marked irreversible."""

import numpy as np
import pytest
from checks import assert_moments

import sbml_sdde as sd
from sbml_sdde.model.model import system_of
from sbml_sdde.network.two_way import warn_of_two_way_laws
from sbml_sdde.support.errors import quietly, withheld_warnings

BINDING = "species A = 100, B = 0; J: A => B; A - B"
TWO_READINGS = "'J' is a forward rate less a backward one.*two readings.*reversible=\"true\""
VALUES = "; A = 100; B = 0; C = 0; k = 2; kr = 3; K = 500"


def doubts_about(reaction):
    with withheld_warnings() as doubts:
        model = sd.load("compartment cell = 2; species A in cell, B in cell, C in cell; " + reaction)
        warn_of_two_way_laws(system_of(model))
    return [doubt for doubt in doubts if "two readings" in doubt]


@pytest.mark.parametrize("method", ["sdde", "exact", "hybrid", "auto"])
def test_every_stochastic_method_names_both_readings_once(method):
    with pytest.warns(sd.AccuracyWarning, match=TWO_READINGS):
        result = sd.simulate(BINDING, times=[5], method=method, paths=20, seed=1, threads=1)
    assert sum("two readings" in doubt for doubt in result.doubts) == 1


@pytest.mark.slow
def test_the_noise_equations_have_the_warning_and_the_mean_field_needs_none():
    for analyse in (sd.linearize, sd.derive):
        with pytest.warns(sd.AccuracyWarning, match=TWO_READINGS):
            analyse(BINDING)
    assert sd.simulate(BINDING, times=[20], method="dde").mean["B"].item() == pytest.approx(50)


def test_the_remedy_gives_the_binomial_spread():
    model = sd.load(sd.load(BINDING).sbml.replace('reversible="false"', 'reversible="true"'))
    assert_moments(sd.simulate(model, times=[5], method="exact", seed=1, threads=1)["B"], 50, 5)


def test_the_warning_does_not_turn_auto_from_the_sdde():
    with quietly():
        result = sd.simulate("species A = 2e6, B = 1e6; J: A => B; A - B", 0, 1, 3, method="auto", paths=4)
    assert (result.method, len(result.doubts)) == ("sdde", 1)


@pytest.mark.parametrize(
    "reaction",
    [
        "J: A + C => B; cell * (k * A * C - kr * B)",
        "J: A => B; k * (A - B)",
        "J: A => B; -kr * B + k * A",
        "J: 2 A => B; k * A * (A - 1) / 2 - kr * B",
        "J: A => B; net; net := k * A - kr * B",
        "J: A => B; k * A / (K + A) * (1 - B / (A * kr))",
        "J: A => B; (k * A - kr * B) / (1 + A / K + B / K)",
        "J: A + C => B + C; C * (k * A - kr * B); => C; 1",
        "J: A => B; k * A * (K - B) - kr * B",
        "J: $A => B; k * (A - B)",
        "J: A + B => 2 B; k * A * B - kr * B^2",
        "J: => B; cell * (k - kr * B)",
        "J: A => B; k * A - off * B; off = 0; at time > 1: off = 1",
        "function f(a, b, x, y) a * x - b * y end; J: A => B; f(k, kr, A, B)",
    ],
)
def test_a_way_back_is_found_however_it_is_written(reaction):
    assert len(doubts_about(reaction + VALUES)) == 1


@pytest.mark.parametrize(
    "reaction",
    [
        "J: => A; k * A * (1 - A / K)",
        "J: => A; k * A - kr * A^2",
        "J: A => 2 A; k * A * (1 - A / K)",
        "J: => A; kr + k * A * (1 - A / K)",
        "J: => B; k * (K - B)",
        "J: => B; K - B",
        "J: => B; K - kr * delay(B, 1)",
        "J: => B; cell * k * (K - B) / (kr + K - B)",
        "J: $C => B; k * (K - B)",
        "J: A => B; k * A * (1 - B / K)",
        "J: A => B; k * A * (1 - C / K)",
        "J: A => B; k * (A - 10) / (1 + B)",
        "J: A => ; k * (A - 10)",
        "J: 2 A => B; k * A * (A - 1)",
        "J: A => B; k * A - off * B; off = 0",
        "J: A => B; max(0, k * A - kr * B)",
        "J: A -> B; k * A - kr * B",
    ],
)
def test_a_limit_a_pool_or_a_threshold_is_no_way_back(reaction):
    assert doubts_about(reaction + VALUES) == []


def test_the_warning_follows_the_values_and_the_time_of_the_run():
    model = sd.load("species A = 100, B = 0; J: A => B; A - piecewise(kr, time > 2, 0) * B; kr = 1")
    with quietly():
        runs = [
            sd.simulate(model.with_values({"kr": kr}), times=[end], method="exact", paths=2, threads=1)
            for kr, end in [(1, 1), (1, 5), (0, 5)]
        ]
    assert np.array_equal(["two readings" in "".join(run.doubts) for run in runs], [False, True, False])
