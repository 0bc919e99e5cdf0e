"""PEtab problems with known answers. The test suite and the benchmark problems are in the conformance run."""

import shutil
from pathlib import Path

import numpy as np
import pandas
import pytest
from builder import build
from petab_tables import experiment, problem
from scipy import optimize, stats

import sbml_sdde as sd
from sbml_sdde.cli import main

EXAMPLE = Path(__file__).parents[2] / "docs" / "petab" / "problem.yaml"
TIMES = np.array([0, 1, 3, 6])
SOURCE = build(
    "make: => X; k", "decay: X => ; g*X", species={"X": 0, "N": 0}, parameters={"k": 1, "g": 0.5, "tau": 2}
)
STEP = {-np.inf: {"k": 10}, 0: {"k": 30}}


def simulated(*args, **options):
    return experiment(*args, **options).simulate()["simulation"].to_numpy()


def induced(times, tau=2, k=10):
    return 2 * k + 4 * k * (1 - np.exp(-0.5 * np.maximum(times - tau, 0)))


def test_pre_equilibration_carries_what_is_under_way(tmp_path):
    model = SOURCE.with_delay("make", "tau", consuming=True, via="N")
    np.testing.assert_allclose(
        simulated(tmp_path, model, STEP, [*TIMES, np.inf]), [*induced(TIMES), 60], rtol=1e-6
    )
    np.testing.assert_allclose(
        simulated(tmp_path, model, STEP, TIMES, "N"), 20 + 20 * np.minimum(TIMES, 2), rtol=1e-6
    )


def test_pre_equilibration_carries_the_past(tmp_path):
    model = build(
        "make: => X; delay(U, 2)", "decay: X => ; 0.5*X", "u: => U; 10 - U", species={"X": 0, "U": 0}
    )
    found = simulated(tmp_path, model, {-np.inf: {}, 5: {"U": 0}}, [5, 6.9, 9])
    np.testing.assert_allclose(found, [20, 20, 20 - 20 * (np.exp(-1) - np.exp(-2))], rtol=1e-6)


def test_a_change_at_time_zero_shows_in_the_measurement_there(tmp_path):
    model = SOURCE.with_delay("make", "tau", consuming=False)
    assert simulated(tmp_path, model, {-np.inf: {}, 0: {"X": 9, "tau": 2}}, [0, 1, 3])[0] == 9


def test_the_past_is_at_rest_as_far_back_as_a_later_lag_reaches(tmp_path):
    model = build(
        "R: => X; 2 - X", species={"X": 0}, parameters={"lag": 1, "old": None}, rules={"old": "delay(X, lag)"}
    )
    assert simulated(tmp_path, model, {-np.inf: {}, 0: {"lag": 500}}, [2], "old") == pytest.approx([2])


def test_an_event_at_the_start_does_not_fire_again_after_pre_equilibration(tmp_path):
    model = build(
        parameters={"n": 0}, events=[{"when": "time >= 0", "set": {"n": "n + 1"}, "initially": False}]
    )
    assert simulated(tmp_path, model, {-np.inf: {}}, [0, 1], "n").tolist() == [1, 1]


def test_a_condition_may_set_what_only_an_observable_has(tmp_path):
    model = SOURCE.with_values({"X": 2})
    assert simulated(tmp_path, model, {0: {"s": 3}, 1: {"s": 4}}, [0, 2], "s * X") == pytest.approx([6, 8])


def test_a_concentration_holds_in_a_volume_that_follows_a_rule(tmp_path):
    model = build(concentrations={"X": 3}, parameters={"w": 2}, rules={"cell": "w"})
    assert simulated(tmp_path, model, {0: {}, 1: {"w": 4, "X": 1}}, [2]) == pytest.approx([1])


def test_a_misspelt_parameter_is_not_passed_over_in_silence(tmp_path):
    with pytest.warns(sd.AccuracyWarning, match=r"'Tau', which no model.* Did you mean 'tau'"):
        experiment(tmp_path, SOURCE, {0: {}}, [1], parameter="Tau|0|9|1|true")


def test_pre_equilibration_carries_the_ages_of_dwelling_molecules(tmp_path):
    model = build(
        "make: => X; k", "die: X => ; 0.5*X", "leave: X => ; X", species={"X": 0}, parameters={"k": 1}
    )
    found = simulated(tmp_path, model.with_dwell("leave", 2), {-np.inf: {"k": 10}, 0: {"k": 0}}, [0, 1, 1.5])
    np.testing.assert_allclose(found, 20 * (np.exp(-0.5 * np.array([0, 1, 1.5])) - np.exp(-1)), rtol=1e-5)


def test_pre_equilibration_does_not_repeat_initial_assignments(tmp_path):
    model = build("decay: X => ; X - c/2", species={"X": 8}, parameters={"c": 0}, initial={"c": "X"})
    assert simulated(tmp_path, model, {-np.inf: {}, 0: {"X": 1}}, [0, 50]) == pytest.approx([1, 4])


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (build("R: => X; 1", species={"X": 0}), "'X' keeps changing"),
        (build("R: => X; 2*X*(1 - delay(X, 1))", species={"X": 0.5}), "keeps oscillating"),
    ],
)
def test_a_model_that_never_rests_is_an_error(model, message, tmp_path):
    with pytest.raises(sd.SimulationError, match=message):
        simulated(tmp_path, model, {-np.inf: {}}, [1])


def test_a_delay_may_differ_between_experiments_but_not_within_one(tmp_path):
    model = SOURCE.with_delay("make", "tau", consuming=False)
    same = {time: changes | {"tau": "2 * g"} for time, changes in STEP.items()}
    np.testing.assert_allclose(simulated(tmp_path, model, same, TIMES), induced(TIMES, tau=1), rtol=1e-6)
    with pytest.raises(sd.ModelError, match="changes the delay of reaction 'make'"):
        simulated(tmp_path, model, {0: {}, 2: {"tau": 1}}, TIMES)


def test_a_condition_keeps_concentrations_and_comes_before_the_models_events(tmp_path):
    event = {"when": "time >= 1", "set": {"X": "2 * X"}}
    model = build(concentrations={"X": 3, "Y": 5}, size=2, events=[event])
    periods = {0: {}, 1: {"cell": 4, "X": "X + cell"}}
    assert simulated(tmp_path, model, periods, [0.5, 1], "100 * X + Y") == pytest.approx([305, 1005])


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("log(8, 2 * free) + log10(100 * free) + ln(free)", 5),
        ("piecewise(1, free > 1, 2, free != 2 && !(time >= 2), 3)", 3),
        ("sign(-free) * abs(-free) + min(free, 2) * max(free, time)", 1),
        (
            "sec(free) + arccot(free) + coth(free) + sqrt(4 * free) - -free^2",
            1 / np.cos(1) + np.pi / 4 + 1 / np.tanh(1) + 3,
        ),
    ],
)
def test_formulas_mean_what_petab_says(formula, expected, tmp_path):
    assert simulated(tmp_path, SOURCE, {0: {}}, [2], formula, "free|0|9|1|true") == pytest.approx([expected])


@pytest.mark.parametrize("noise", ["normal", "laplace"])
@pytest.mark.parametrize("scale", ["lin", "log", "log10"])
def test_each_kind_of_noise_has_its_density(noise, scale, tmp_path):
    found = problem(
        tmp_path,
        SOURCE.with_values({"X": 2}),
        version=1,
        parameter="parameterId|parameterScale|lowerBound|upperBound|nominalValue|estimate / s|log10|0.01|9|0.3|1",
        condition="conditionId / c",
        observable="observableId|observableFormula|noiseFormula|observableTransformation|noiseDistribution / "
        f"y|X|s|{scale}|{noise}",
        measurement="observableId|simulationConditionId|time|measurement / y|c|1|3 / y|c|0|1.5",
    )
    values, kind = np.array([3, 1.5]), stats.norm if noise == "normal" else stats.laplace

    def density(s):
        width = s * (np.log(10) if scale == "log10" else 1)
        return (
            kind.logpdf(values, 2, s)
            if scale == "lin"
            else kind.logpdf(np.log(values), np.log(2), width) - np.log(values)
        ).sum()

    assert found.log_likelihood() == pytest.approx(density(0.3))
    best = optimize.minimize_scalar(lambda s: -density(s), bounds=(0.01, 9)).x
    assert sd.fit(found, seed=1, starts=2, profiles=[]).values["s"] == pytest.approx(best, rel=3e-3)


def test_a_measurement_at_rest_is_drawn_after_the_others(tmp_path):
    found = experiment(tmp_path, SOURCE, {0: {}}, [0, 10, np.inf], "0.5 * X")
    data = sd.fit(found, seed=1, starts=1, profiles=[]).plot().axes[0]
    assert data.lines[0].get_xdata().tolist() == [0, 10, 11.5]


def test_a_prior_draws_the_estimate_towards_itself(tmp_path):
    parameters = "parameterId|lowerBound|upperBound|nominalValue|estimate|priorDistribution|priorParameters"
    found = problem(
        tmp_path,
        SOURCE,
        parameter=f"{parameters} / a|-inf|inf|0|true|normal|4;2",
        observable="observableId|observableFormula|noiseFormula / y|a|1",
        measurement="observableId|experimentId|time|measurement / y||0|1",
    )
    assert found.log_prior({"a": 100}) == pytest.approx(stats.norm.logpdf(100, 4, 2))
    fit = sd.fit(found, seed=1, starts=2)
    assert fit.intervals["a"] == pytest.approx(stats.norm.interval(0.95, 1.6, np.sqrt(0.8)), abs=0.02)


@pytest.mark.parametrize("noise", ["normal", "laplace", "log-normal", "log-laplace"])
@pytest.mark.slow
def test_the_gradient_is_that_of_the_closed_form(noise, tmp_path):
    """The delay acts across a pre-equilibration. A condition, the observable and its noise have unknowns too."""
    times, truth = np.array([1, 3, 6, np.inf]), {"tau": 1.7, "dose": 25.0, "s": 0.04, "sd": 0.3}
    found = experiment(
        tmp_path,
        SOURCE.with_delay("make", "tau", consuming=False),
        {-np.inf: {"k": 10}, 0: {"k": "dose + 5"}},
        times,
        parameter=" / ".join(f"{name}|0|99|1|true" for name in truth),
        observable=f"observableId|observableFormula|noiseFormula|noiseDistribution / y|s * X|sd * (1 + X/50)|{noise}",
    )

    def log_likelihood(tau, dose, s, sd):
        amounts = 20 + 2 * (dose - 5) * -np.expm1(-0.5 * np.maximum(times - tau, 0))
        centres = np.log(s * amounts) if "log" in noise else s * amounts - 1
        return (
            (stats.laplace if "laplace" in noise else stats.norm)
            .logpdf(0, centres, sd * (1 + amounts / 50))
            .sum()
        )

    for name, slope in found.gradient(truth).items():
        above, below = (log_likelihood(**truth | {name: truth[name] * (1 + side * 1e-6)}) for side in (1, -1))
        assert slope == pytest.approx((above - below) / (2e-6 * truth[name]), rel=1e-6)


@pytest.fixture(scope="module")
def best():
    table = pandas.read_csv(EXAMPLE.with_name("measurements.tsv"), sep="\t")
    return optimize.curve_fit(induced, table["time"], table["measurement"], [2, 10])[0]


def test_the_command_fits_a_delayed_problem(best, tmp_path):
    assert (
        main(["fit", str(EXAMPLE), "--seed", "1", "--starts", "2", "--out", str(tmp_path / "fit.csv")]) == 0
    )
    assert pandas.read_csv(tmp_path / "fit.csv", comment="#")["value"].tolist() == pytest.approx(
        best, rel=1e-3
    )


@pytest.mark.slow
def test_a_problem_runs_on_an_executor(best, pool):
    fit = sd.fit(sd.load_petab(EXAMPLE), seed=1, executor=pool)
    assert [fit.model.value("tau"), fit.model.value("k")] == pytest.approx(best, rel=1e-3)


@pytest.mark.slow
def test_pypesto_drives_a_delayed_problem(best):
    import pypesto
    import pypesto.optimize

    ours = sd.load_petab(EXAMPLE)
    low, high = np.log10([*ours.bounds.values()]).T

    def values(x):
        return dict(zip(ours.bounds, 10**x, strict=True))

    objective = pypesto.Objective(
        fun=lambda x: -ours.log_likelihood(values(x)),
        grad=lambda x: -np.log(10) * 10**x * [*ours.gradient(values(x)).values()],
    )
    theirs = pypesto.Problem(objective, low, high, x_guesses=[[0.1, 0.7]])
    result = pypesto.optimize.minimize(theirs, n_starts=1, progress_bar=False)
    assert 10 ** result.optimize_result.x[0] == pytest.approx(best, rel=1e-3)


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("problem.yaml", "model.xml", "file://model.xml", "Addresses are not fetched"),
        ("problem.yaml", "conditions.tsv", "condition.tsv", "'condition.tsv', but there is no such file"),
        ("problem.yaml", "2.0.0", "3.0.0", "Versions 1 and 2"),
        ("problem.yaml", "sbml", "pysb", "written in pysb"),
        ("observables.tsv", "\tX", "\tx", "'signal' uses 'x', .* Did you mean 'X'"),
        ("observables.tsv", "\tX", "\tX +", "not a valid PEtab problem"),
        ("conditions.tsv", "induced\tdose", "induced\tdoze", "'doze'.* Did you mean 'dose'"),
        ("conditions.tsv", "induced\tdose", "induced\tk", "'k', which is in the parameter table"),
        ("experiments.tsv", "\tinduced", "\tinduce", "no condition 'induce'"),
        ("measurements.tsv", "induction\t1\t", "induction\t-1\t", "measured at -1"),
    ],
)
def test_a_wrong_problem_names_the_cause(file, old, new, message, tmp_path):
    shutil.copytree(EXAMPLE.parent, tmp_path, dirs_exist_ok=True)
    (tmp_path / file).write_text((tmp_path / file).read_text().replace(old, new))
    with pytest.raises(sd.ModelError, match=message):
        sd.load_petab(tmp_path / "problem.yaml")


def test_values_are_checked():
    with pytest.raises(sd.ModelError, match=r"no 'Tau'. Did you mean 'tau'"):
        sd.load_petab(EXAMPLE).log_likelihood({"Tau": 1})
