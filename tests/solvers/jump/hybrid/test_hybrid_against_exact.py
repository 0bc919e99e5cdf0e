"""The hybrid against the exact solver, on models that have no closed form, and the rules that it must keep."""

import numpy as np
import pytest
from builder import build
from checks import assert_hybrid_accuracy
from hypothesis import given, settings
from hypothesis import strategies as st
from reference_cases import FOR_THE_HYBRID
from references import stored

import sbml_sdde as sd


def paths_of(model, end, method, paths, **options):
    result = sd.simulate(model, 0, end, 11, method=method, paths=paths, **{"seed": 1, **options})
    return result.paths.to_dataarray().values.transpose(1, 0, 2)


@pytest.mark.parametrize("name", FOR_THE_HYBRID)
@pytest.mark.slow_but_every(20)
def test_it_agrees_with_exact(name):
    case = FOR_THE_HYBRID[name]
    values = case.sample("hybrid", case.paths)
    assert_hybrid_accuracy(values, stored(name, case))
    if case.select is None:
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


@pytest.mark.parametrize(("inflow", "others"), [("100", 0), ("100 * Off", 200)], ids=["small", "large"])
def test_a_burst_of_single_firings_takes_no_more_than_is_there(inflow, others):
    model = build(
        "z: X => Z; 1e-6 * X * (1 + Z)", f"x: => X; {inflow}", "a: Off => On; Off / 2", "y: X => Y; 1e4 * On * X",
        "d: Y =>; 1e-6 * Y", *(f"w{n}: => W; 1e4" for n in range(others)),
        species={"X": 30, "Z": 0, "Y": 0, "W": 0, "Off": 1, "On": 0},
    )  # fmt: skip
    assert paths_of(model, 10, "hybrid", 300).min() == 0


@pytest.mark.slow
def test_a_model_without_state_variables_runs():
    model = build("R: => X; 1e4", species={"X": 5}, boundary=["X"])
    assert (paths_of(model, 10, "hybrid", 3) == 5).all()
