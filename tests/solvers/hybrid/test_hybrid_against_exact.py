"""The hybrid against the exact solver, on models that have no closed form, and the rules that it must keep."""

import numpy as np
import pytest
from builder import build
from checks import assert_hybrid_accuracy
from hypothesis import given, settings
from hypothesis import strategies as st

import sbml_sdde as sd

GENE = ("a: Off => On; Off", "b: On => Off; On")
CASES = {
    "a cell that divides at a size": (
        40,
        ["g: => X; 0.15 * X"],
        {
            "species": {"X": 300},
            "events": [{"when": "X >= 1000", "set": {"X": "floor(X / 2)"}}],
        },
    ),
    "a switch": (
        30,
        [
            "a: => A; 60 / (1 + (B / 25)^3)",
            "b: => B; 60 / (1 + (A / 25)^3)",
            "c: A =>; A / 2",
            "d: B =>; B / 2",
        ],
        {
            "species": {"A": 20, "B": 20},
            "delayed": {"a": 1, "b": 1.3},
        },
    ),
    "recurring waves": (
        120,
        ["i: S => I; 1.2e-4 * S * I + 1e-5 * S", "r: I => R; I / 4", "w: R => S; 0.02 * R"],
        {
            "species": {"S": 4990, "I": 10, "R": 0},
            "consuming": {"i": sd.Gamma(4, 0.5), "w": 20},
        },
    ),
    "prey that a brief delay takes": (
        20,
        ["g: => X; X", "p: X + Y => 2 Y; 0.005 * X * Y", "d: Y =>; 0.6 * Y"],
        {
            "species": {"X": 300, "Y": 100},
            "delayed": {"p": 0.1},
        },
    ),
    "a rare species that follows a growing one": (
        12,
        ["g: => P; 0.3 * P", "f: => F; 0.08 * P", "d: F =>; 4 * F"],
        {
            "species": {"P": 40, "F": 0},
        },
    ),
    "a gene that flickers": (
        5,
        ["a: Off => On; 20 * Off", "b: On => Off; 30 * On", "p: => P; 2000 * On", "d: P =>; P"],
        {
            "species": {"Off": 1, "On": 0, "P": 0},
        },
    ),
    "a gene that binds its protein": (
        20,
        [
            "a: Off => On + P; 2 * Off",
            "b: On + P => Off; 0.02 * On * P",
            "p: => P; 400 * On",
            "d: P =>; P / 2",
        ],
        {
            "species": {"Off": 0, "On": 1, "P": 0},
        },
    ),
    "brief transcripts beside a slow species": (
        60,
        [*GENE, "m: => M; 40 * On", "d: M =>; 3 * M", "z: => Z; 100", "e: Z =>; Z / 10"],
        {
            "species": {"Off": 1, "On": 0, "M": 0, "Z": 1000},
            "delayed": {"m": 3},
        },
    ),
    "a rate that reads the past": (
        20,
        ["p: => X; 1000 / (1 + (delay(X, 2) / 500)^4)", "d: X =>; X"],
        {
            "species": {"X": 500},
        },
    ),
    "a rate rule in the loop": (
        10,
        [*GENE, "p: => X; 800 * On / (1 + u^4)", "d: X =>; 0.7 * X"],
        {
            "species": {"Off": 0, "On": 1, "X": 0},
            "parameters": {"u": 0},
            "rates": {"u": "X / 600 - u / 2"},
        },
    ),
    "a rate with a threshold": (
        15,
        ["p: => X; piecewise(400, X < 500, 50)", "d: X =>; 0.4 * X"],
        {
            "species": {"X": 0},
            "delayed": {"p": 0.8},
        },
    ),
    "a rate that ignores its reactant": (
        20,
        ["c: X => Y; 400", "p: => X; 100", "d: Y =>; Y / 10"],
        {
            "species": {"X": 3000, "Y": 0},
        },
    ),
    "doses, and an event that a gene triggers": (
        12,
        [*GENE, "d: X => Y; X / 2"],
        {
            "species": {"Off": 1, "On": 0, "X": 0, "Y": 0},
            "events": [
                {"when": "sin(2 * time) > 0.5", "set": {"X": "X + 3000"}},
                {"when": "On > 0 && Y > 2000", "set": {"Y": "floor(Y / 2)"}, "delay": 0.3},
            ],
        },
    ),
}


def paths_of(model, end, method, paths, **options):
    result = sd.simulate(model, 0, end, 11, method=method, paths=paths, **{"seed": 1, **options})
    return result.paths.to_dataarray().values.transpose(1, 0, 2)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow_but_every(13)
def test_it_agrees_with_exact(name):
    end, reactions, parts = CASES[name]
    model = build(*reactions, **parts)
    values = paths_of(model, end, "hybrid", 10_000)
    assert_hybrid_accuracy(values, paths_of(model, end, "exact", 6000, seed=2))
    assert (values >= 0).all()
    assert (values == values.round()).all()


def test_where_everything_is_rare_it_is_the_exact_solver():
    model = sd.example("telegraph").with_delay("transcription", sd.Gamma(4, 5), consuming=True, via="N")
    model = model.with_values({"k_on": 0.3, "rho": 0.2})
    np.testing.assert_array_equal(paths_of(model, 200, "hybrid", 200), paths_of(model, 200, "exact", 200))


TANGLE = build(
    "a: 2 A => B; ka * A * (A - 1) / 1000", "b: B => 2 A; kb", "c: A + B => C; kc * A * B / 1000",
    "d: C => 3 A; kd * C", "e: B + A => 3 A; 50",
    species={"A": 1, "B": 1, "C": 1, "W": 0}, parameters=dict.fromkeys(["ka", "kb", "kc", "kd"], 1),
    delayed={"e": 0.4},
).with_delay("c", sd.Gamma(2, 0.2), consuming=True, via="W")  # fmt: skip


@pytest.mark.slow
@settings(max_examples=12)
@given(
    st.lists(st.sampled_from([0, 5, 40, 3000]), min_size=3, max_size=3),
    st.lists(st.sampled_from([0.1, 3, 100]), min_size=4, max_size=4),
)
def test_counts_stay_whole_and_conserved_even_when_rates_overdraw(counts, rates):
    model = TANGLE.with_values(
        dict(zip(["A", "B", "C", "ka", "kb", "kc", "kd"], counts + rates, strict=True))
    )
    values = paths_of(model, 2, "hybrid", 30, select=["A", "B", "C", "W"])
    assert (values >= 0).all()
    assert (values == values.round()).all()
    assert (np.einsum("pst,s->pt", values, [1, 2, 3, 3]) == np.dot(counts, [1, 2, 3])).all()


@pytest.mark.slow
def test_a_path_depends_on_the_seed_and_its_number_alone(pool):
    model = sd.example("outbreak")
    first = sd.simulate(model, 0, 120, 13, method="hybrid", paths=5000, seed=3, threads=2)
    for options in ({"paths": 7, "threads": 1}, {"executor": pool}, {"select": ["R"]}):
        again = sd.simulate(model, **first.options | options)["R"]
        np.testing.assert_array_equal(again, first["R"][: len(again)])
    assert not np.array_equal(sd.simulate(model, **first.options | {"seed": 4})["R"], first["R"])


def test_a_given_step_bounds_the_leaps_and_is_recorded():
    model = sd.example("outbreak")
    free, bounded = (
        sd.simulate(model, 0, 120, 3, method="hybrid", paths=20, seed=3, dt=dt) for dt in (None, 0.05)
    )
    assert (free.options.get("dt"), bounded.options["dt"]) == (None, 0.05)
    assert not free.mean.equals(bounded.mean)
    assert sd.simulate(model, **bounded.options).mean.equals(bounded.mean)


@pytest.mark.slow
def test_a_rate_that_turns_negative_in_a_leap_runs_backwards_with_a_warning():
    model = build("R: => X; 2000 * cos(time)", species={"X": 1000})
    with pytest.warns(sd.AccuracyWarning, match="ran backwards"):
        final = sd.simulate(model, 0, 3, 2, method="hybrid", paths=500, seed=1)["X"][:, -1]
    assert abs(final.mean() - 1000 - 2000 * np.sin(3)) < 4 * final.std() / np.sqrt(500)


@pytest.mark.parametrize(
    ("reaction", "parts", "error", "message"),
    [
        ("R: => X; X", {}, sd.SimulationError, "species 'X'.*too many molecules to count.*system_size"),
        (
            "R: => X; 100 * sqrt(2000 - X - time)",
            {},
            sd.SimulationError,
            "rate of reaction 'R' is infinite or NaN",
        ),
        ("R: => X; 1000 * (1 - time)", {"delayed": {"R": 1}}, sd.SimulationError, "'R' is negative"),
        ("R: => 0.5 X; 1", {}, sd.ModelError, "fixed whole number"),
    ],
)
@pytest.mark.slow_but_every(3)
def test_refusals(reaction, parts, error, message):
    with pytest.raises(error, match=message):
        sd.simulate(
            build(reaction, species={"X": 1000}, **parts), 0, 100, 3, method="hybrid", paths=5, seed=1
        )


@pytest.mark.slow
def test_ctrl_c_stops_a_long_path(ctrl_c_after_a_second):
    model = build("R: => X; 1e9", "D: X =>; 1e5 * X", species={"X": 1e4})
    with pytest.raises(KeyboardInterrupt):
        sd.simulate(model, 0, 1e4, 2, method="hybrid", paths=2)


def test_a_burst_of_single_firings_takes_no_more_than_is_there():
    model = build(
        "z: X => Z; 1e-6 * X * (1 + Z)", "x: => X; 100", "a: Off => On; Off / 2", "y: X => Y; 1e4 * On * X",
        "d: Y =>; 1e-6 * Y", species={"X": 30, "Z": 0, "Y": 0, "Off": 1, "On": 0},
    )  # fmt: skip
    assert paths_of(model, 10, "hybrid", 300).min() == 0


@pytest.mark.slow
def test_a_gene_that_is_on_for_a_moment_has_its_whole_effect():
    model = build(
        "x: => X; 1000", "a: Off => On; 0.02 * Off", "b: On => Dead; 100 * On", "y: X => Y; 50 * On * X",
        species={"X": 1000, "Y": 0, "Off": 1, "On": 0, "Dead": 0},
    )  # fmt: skip
    both = [
        paths_of(model, 10, method, 10_000, select=["Y", "Dead"])[:, :, -1] for method in ("hybrid", "exact")
    ]
    assert_hybrid_accuracy(*(one[one[:, 1] > 0, 0] for one in both))


@pytest.mark.slow
def test_a_model_without_state_variables_runs():
    model = build("R: => X; 1e4", species={"X": 5}, boundary=["X"])
    assert (paths_of(model, 10, "hybrid", 3) == 5).all()
