"""Variation, events and measured inputs: their answers, and the SBML that they save."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import libsbml
import numpy as np
import pandas as pd
import pytest
from builder import build, text
from checks import assert_moments, at_zero
from scipy import integrate, stats

import sbml_sdde as sd

STOCHASTIC = ["exact", "hybrid", "sdde"]
GAMMA = stats.gamma(16, 0, 12.5)


def source(**parts):
    return build(
        "make: => X; k",
        "decay: X => ; X",
        **{"species": {"X": 200}, "parameters": {"k": 200, "tau": 2}} | parts,
    )


def assert_valid(model):
    document = libsbml.readSBMLFromString(model.sbml)
    document.setConsistencyChecks(libsbml.LIBSBML_CAT_UNITS_CONSISTENCY, False)
    document.checkConsistency()
    errors = [document.getError(index) for index in range(document.getNumErrors())]
    assert not [one.getMessage() for one in errors if one.getSeverity() >= libsbml.LIBSBML_SEV_ERROR]
    assert sd.load(model.sbml) == model == pickle.loads(pickle.dumps(model))


@pytest.mark.parametrize("method", [*STOCHASTIC, "auto"])
def test_a_rate_that_varies_adds_its_variance(method):
    model = source().with_variation({"k": sd.Gamma(16, 12.5)})
    result = sd.simulate(model, times=[10], method=method, paths=2000, seed=1, select=["X", "k"])
    assert_moments(result["X"], 200, np.sqrt(200 + GAMMA.var()))
    assert_moments(result["X"] - result["k"], 0, np.sqrt(200))


@at_zero
@pytest.mark.slow_but_every(2)
@pytest.mark.parametrize("method", STOCHASTIC)
@pytest.mark.parametrize("delay", [2, sd.Uniform(1, 3)])
def test_each_cell_has_its_own_history_and_its_own_dwelling_molecules(delay, method):
    model = build(
        "make: => X; k",
        "leave: I => R; I",
        species={"X": 0, "I": 1, "R": 0},
        parameters={"k": 1},
        delayed={"make": delay},
    )
    model = model.with_dwell("leave", delay).with_variation(
        {"k": sd.Gamma(16, 12.5), "I": sd.Uniform(100, 900)}
    )
    result = sd.simulate(
        model,
        times=[0, 1],
        history="constant",
        method=method,
        paths=2000,
        seed=1,
        select=["X", "k", "I", "R"],
    )
    assert_moments((result["X"] - result["k"])[:, 1], 0, np.sqrt(200))
    assert_moments(result["I"][:, 0], 500, 800 / np.sqrt(12))
    assert_moments(result["R"][:, 1] - result["I"][:, 0] / 2, 0, np.sqrt(500 / 4))


@at_zero
@pytest.mark.slow_but_every(3)
@pytest.mark.parametrize("method", STOCHASTIC)
def test_a_delay_that_varies_belongs_to_the_cell_and_not_to_the_firing(method):
    model = build("make: => X; 500", species={"X": 0}, parameters={"tau": 2}, delayed={"make": "tau"})
    model = model.with_variation({"tau": sd.Uniform(1, 3)})
    result = sd.simulate(model, times=[5], method=method, paths=400, seed=1, select=["X", "tau"])
    assert_moments(result["tau"], 2, np.sqrt(1 / 3))
    assert_moments(result["X"] - 500 * (5 - result["tau"]), 0, np.sqrt(1500))


@pytest.mark.parametrize("varied", ["k", "tau"])
def test_cells_do_not_depend_on_who_runs_them(varied):
    model = source(delayed={"make": "tau"}).with_variation({varied: sd.Gamma(50, f"{varied} / 50")})
    options = {"end": 3, "points": 4, "seed": 1, "history": "constant"}
    whole = sd.simulate(model, paths=40, **options)
    with ThreadPoolExecutor(2) as pool:
        np.testing.assert_array_equal(
            sd.simulate(model, paths=21, executor=pool, **options)["X"], whole["X"][:21]
        )


@pytest.mark.parametrize(
    ("distribution", "law"),
    [
        (sd.Weibull(2.5, 1.5, shift=0.5), stats.weibull_min(2.5, 0.5, 1.5)),
        (sd.Exponential(4), stats.expon(0, 4)),
        (sd.Normal(1, 2), stats.truncnorm(-0.5, np.inf, 1, 2)),
        (sd.Normal(-3, 2), stats.norm(-3, 2)),
        (sd.LogNormal("ln(k)", 0.2), stats.lognorm(0.2, 0, 200)),
        ("poisson(k)", stats.poisson(200)),
    ],
)
def test_a_distribution_means_the_same_in_a_variation(distribution, law):
    model = build(parameters={"k": 200}).with_variation({"k": distribution})
    assert_valid(model)
    assert model.value("k") == pytest.approx(law.mean())
    assert_moments(
        sd.simulate(model, times=[1], method="exact", paths=4000, seed=1)["k"], law.mean(), law.std()
    )


def test_a_value_ends_the_variation_and_other_values_keep_it():
    model = source().with_variation({"k": sd.Gamma(16, "tau")})
    assert model.with_values({"tau": 3}).value("k") == 48
    fixed = sd.simulate(model.with_values({"k": 150}), times=[1], method="exact", paths=5, seed=1, select="k")
    assert (fixed["k"] == 150).all()


def test_names_mean_amounts_and_brackets_concentrations_whatever_the_file_says():
    model = build(concentrations={"A": 5, "B": 5}, species={"C": 10, "D": 10}, size=2)
    model = model.with_event("A >= 10 && [C] <= 5", {"A": "A + 1", "[B]": "[B] + 1", "C": "[A]", "[D]": "B"})
    assert_valid(model)
    assert sd.simulate(model, method="dde").mean.iloc[-1].to_dict() == {"A": 11, "B": 12, "C": 5, "D": 20}


def test_a_local_parameter_can_change_and_keeps_its_delay():
    model = build(
        "J: => X; k",
        "K: => Y; k",
        species={"X": 0, "Y": 0},
        local={"J": {"k": 2}, "K": {"k": 3, "d": 1}},
        delayed={"K": "d"},
    )
    model = model.with_event("time >= 2", {"J.k": "J.k * 5"}).with_variation({"K.d": sd.Uniform(1, 3)})
    assert_valid(model)
    with pytest.warns(sd.AccuracyWarning, match="mean of each"):
        assert sd.simulate(model, times=[3], method="dde").mean.iloc[0].tolist() == pytest.approx([14, 3])


@pytest.mark.parametrize("level", [(1, 2), (2, 4), (3, 1), (3, 2)])
def test_all_of_it_is_valid_sbml_that_libroadrunner_runs(level):
    import roadrunner

    document = libsbml.readSBMLFromString(
        text(
            "make: => X; k * u",
            "decay: X => ; g * X",
            concentrations={"X": 5},
            parameters={"k": 2, "u": 1, "g": 1, "w": 1},
        )
    )
    assert document.setLevelAndVersion(*level, False)
    model = sd.load(document).with_input("u", pd.Series([1, 4, 0.5], [1, 2, 6]))
    model = model.with_event("time >= 3", {"k": "max(k, 7)", "X": "X / 2"})
    expected = sd.simulate(model, 0, 8, 9, method="dde").mean["X"]
    model = model.with_variation({"w": sd.Weibull(2, 1, shift=5), "g": sd.Normal(1, 1e-12)})
    assert_valid(model)
    runner = roadrunner.RoadRunner(model.sbml)
    assert runner["w"] > 5
    np.testing.assert_allclose(runner.simulate(0, 8, 9, ["X"])[:, 0], expected, rtol=1e-4)


def spiked(rows):
    """A slow wave, and a spike in one row that is far too brief for any grid."""
    times = np.linspace(0, 100, rows)
    series = pd.Series(20 + 10 * np.sin(times / 7), times)
    spike = pd.Series([20, 4e8, 20], 61.2345 + np.array([0, 1e-6, 2e-6]))
    return pd.concat([series, spike]).sort_index()


@at_zero
@pytest.mark.slow_but_every(3)
@pytest.mark.parametrize("method", [*STOCHASTIC, "dde"])
@pytest.mark.parametrize(
    ("rows", "interpolation"), [(11, "linear"), (11, "previous"), (20_000, "linear"), (2_000, "previous")]
)
def test_no_method_steps_over_a_table(rows, interpolation, method):
    series = spiked(rows)
    model = build("make: => X; u", species={"X": 0}, parameters={"u": 0}).with_input(
        "u", series, interpolation
    )
    result = sd.simulate(model, times=[110], method=method, paths=600, seed=1)
    inside = (
        integrate.trapezoid(series, series.index)
        if interpolation == "linear"
        else series.values[:-1] @ np.diff(series.index)
    )
    total = inside + 10 * series.iloc[-1]
    if method == "dde":
        assert result.mean["X"][110] == pytest.approx(total, rel=1e-6)
    else:
        assert_moments(result["X"], total, np.sqrt(total))


@pytest.mark.parametrize("method", [*STOCHASTIC, "dde"])
def test_a_table_reaches_rules_triggers_and_delays(method):
    model = build(parameters={"u": 0, "y": 0, "z": 0, "seen": 0}, rates={"y": "u", "z": "delay(u, 5)"})
    model = model.with_input("u", pd.Series([0, 1e4, 0], [3.3333, 3.3334, 3.3335]))
    result = sd.simulate(
        model.with_event("u > 5000", {"seen": "time"}),
        times=[10],
        method=method,
        paths=1,
        seed=1,
        select=["y", "z", "seen"],
    )
    assert result.mean.iloc[0].tolist() == pytest.approx([1, 1, 3.33335], rel=1e-5)


def test_a_table_survives_other_tools_and_is_never_taken_on_trust():
    model = build("make: => X; k^2", species={"X": 0}, parameters={"k": 0}).with_input(
        "k", pd.Series([1 / 3, 2e-7, 5e9], [0.1, 0.7, 1e5])
    )
    times = [0, 0.3, 50, 2e5]

    def followed(sbml):
        return sd.simulate(sbml, times=times, method="dde", select="k").mean["k"]

    expected = np.interp(times, [0.1, 0.7, 1e5], [1 / 3, 2e-7, 5e9])
    rewritten = libsbml.writeSBMLToString(libsbml.readSBMLFromString(model.sbml))
    assert "k(t)" in str(sd.derive(rewritten))
    np.testing.assert_allclose(followed(rewritten), expected)
    edited = followed(model.sbml.replace("<plus/>", "<minus/>"))
    assert edited[0.3] == pytest.approx(2 / 3 - expected[1])


def test_a_second_table_replaces_the_first_and_a_species_is_clamped():
    model = source().with_input("X", pd.Series([1.0], [0])).with_input("[X]", pd.Series([3, 5], [0, 2]))
    assert_valid(model)
    assert sd.simulate(model, times=[1, 9], method="dde").mean["X"].tolist() == [4, 5]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda m: m.with_input("k", pd.Series([1, 2, 3], [0, 2, 1])), "must rise, but 1 follows 2 at row 3"),
        (lambda m: m.with_input("k", pd.Series([1, None, 3], [0, 1, 2])), "'k' has a gap: row 2"),
        (lambda m: m.with_input("k", [1, 2]), "pandas Series"),
        (lambda m: m.with_input("K", pd.Series([1])), "Did you mean 'k'"),
        (lambda m: m.with_input("k", pd.Series([1]), "cubic"), "interpolation cannot be"),
        (lambda m: m.with_input("tau", pd.Series([1, 2])), "delay of reaction 'make' changes"),
        (lambda m: m.with_event("60", {"k": 0}), "not a condition"),
        (lambda m: m.with_event("t > 60", {"k": 0}), "Did you mean 'time'"),
        (lambda m: m.with_event("time > 60", {}), "assigns nothing"),
        (lambda m: m.with_event("time > 60", {"k": "[k]"}), r"unknown id '\[k\]'"),
        (lambda m: m.with_event("time > 60", {"make": 0}), "follows a formula"),
        (lambda m: m.with_variation({"k": sd.Gamma(-1, 2)}), "'k' no finite mean"),
        (lambda m: m.with_variation(sd.Gamma(1, 2)), "not a mapping"),
        (
            lambda m: sd.simulate(m.with_variation({"X": "1 + normal(200, 200, -INF, INF)"})),
            "'X' starts at -",
        ),
        (
            lambda m: sd.simulate(m.with_variation({"tau": sd.Uniform(-1, 9)})),
            "cannot be run.*reaction 'make'",
        ),
        (
            lambda m: sd.simulate(m.with_variation({"k": sd.Gamma(9, 9)}), method="stochpy-nrm"),
            "variation of the parameter 'k'",
        ),
    ],
)
def test_a_wrong_experiment_is_named(change, message):
    with pytest.raises(sd.ModelError, match=message):
        change(source(delayed={"make": "tau"}))


def test_the_stored_sample_keeps_its_meaning():
    model = sd.load(Path(__file__).parent.parent / "samples" / "experiment_v1.xml")
    assert "u(t)" in str(sd.derive(model))
    with pytest.warns(sd.AccuracyWarning, match="mean of each"):
        result = sd.simulate(model, times=[5], method="dde")
    assert result.mean["X"][5] == pytest.approx(np.sqrt(np.pi) / 2 * (9 / 2 + 2))


@pytest.mark.parametrize(
    ("formula", "mean"),
    [
        ("exponential(2) * sqrt(9)", 1.5),
        ("exponential(mean=2)", 2),
        ("uniform(0, 1) + uniform(0, 1)", 1),
        ("normal(10, 5, 0, inf)", stats.truncnorm(-2, np.inf, 10, 5).mean()),
    ],
)
def test_a_variation_may_be_any_formula(formula, mean):
    assert source().with_variation({"k": formula}).value("k") == pytest.approx(mean)


def test_an_exponential_that_could_take_a_mean_or_a_rate_is_refused():
    with pytest.raises(sd.ModelError, match="mean="):
        source().with_variation({"k": "exponential(2)"})


@pytest.mark.parametrize("kind", ["", "substanceOnly "])
def test_a_concentration_holds_in_the_size_that_its_event_gives(kind):
    cell = sd.load(f"compartment cell = 2; {kind}species X in cell; X = 100; J: X => ; 0 * X")
    model = cell.with_event("time >= 1", {"[X]": 50, "cell": "cell / 4"})
    result = sd.simulate(model, times=[2], method="dde", select=["[X]", "X"])
    assert result.mean.iloc[0].tolist() == pytest.approx([50, 25])
    assert cell.with_variation({"[X]": "poisson(X) / cell"}).value("X") == pytest.approx(cell.value("X"))
    with pytest.raises(sd.ModelError, match="Set the amount"):
        cell.with_event("time >= 1", {"[X]": 50, "cell": "uniform(1, 2)"})


def test_a_bioscrape_law_follows_its_parameter_out_of_the_reaction():
    document = libsbml.readSBMLFromString(sd.load("species A = 6, B = 0; n = 1; r: => B; 1").sbml)
    reaction = document.getModel().getReaction("r")
    local = reaction.getKineticLaw().createLocalParameter()
    local.setId("n"), local.setValue(2)
    reaction.setAnnotation(
        "<BioscrapeAnnotation><PropensityType>type=hillpositive k=4 K=2 n=n s1=A</PropensityType></BioscrapeAnnotation>"
    )
    assert sd.load(document).with_event("time > 9", {"r.n": 3}).value("r") == pytest.approx(3.6)


def test_a_scan_says_that_it_replaces_a_draw():
    with pytest.warns(sd.AccuracyWarning, match="same 'k'"):
        sd.scan(source().with_variation({"k": sd.Gamma(16, 12.5)}), {"k": [100, 200]}, 0, 1, 2, paths=10)
