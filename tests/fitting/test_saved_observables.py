"""A fitted model keeps its observables as ordinary SBML, and is otherwise as it was."""

from pathlib import Path

import libsbml
import numpy as np
import pandas
import pytest
from builder import build

import sbml_sdde as sd
from sbml_sdde.fitting.data.saved_observables import with_observables

MODEL = build(
    "decay: A => B; k * A * cell", concentrations={"A": 50, "B": 0}, size=2, local={"decay": {"k": 0.3}}
)
TIMES = np.arange(1.0, 9)
A = 100 * np.exp(-0.3 * TIMES)
QUICKLY = {"seed": 1, "starts": 2, "profiles": []}


def forecast(model, name):
    return sd.simulate(sd.load(model.sbml), times=TIMES, method="dde", select=[name]).mean[name].to_numpy()


def assert_valid(model):
    document = libsbml.readSBMLFromString(model.sbml)
    document.setConsistencyChecks(libsbml.LIBSBML_CAT_UNITS_CONSISTENCY, False)
    document.checkConsistency()
    assert document.getNumErrors(libsbml.LIBSBML_SEV_ERROR) == 0, document.getErrorLog().toString()


def in_level(level, version):
    document = libsbml.readSBMLFromString(MODEL.sbml)
    assert document.setLevelAndVersion(level, version, False)
    return sd.load(document)


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("s * A + 1e-1", 0.5 * A + 0.1),
        ("normal(s * [A], 2)", A / 4),
        ("(laplace (max(A, 20), s))", np.maximum(A, 20)),
        ("lognormal(ln(s * A), 0.1)", A / 2),
        ("lognormal(ln(A) + ln(s), 0.1)", A / 2),
        ("binomial(A + B, s)", 50),
        ("negative_binomial(time * decay.k, s)", 0.3 * TIMES),
        ("s * decay", 0.15 * A),
        ("rateOf(B) + rateOf([B])", 0.45 * A),
        ("delay(A, 1)", A * np.exp(0.3)),
    ],
)
@pytest.mark.slow_but_every(2)
def test_the_rule_is_the_typical_value(formula, expected):
    saved = with_observables(MODEL, {"y": formula}, {"s": 0.5})
    assert_valid(saved)
    np.testing.assert_allclose(forecast(saved, "y"), expected, rtol=1e-6)


@pytest.mark.parametrize("level", [(1, 2), (2, 4), (3, 1)])
def test_every_level_keeps_its_observables(level):
    saved = with_observables(in_level(*level), {"y": "s * min([A], 30) * decay.k"}, {"s": 0.5})
    np.testing.assert_allclose(forecast(saved, "y"), 0.15 * np.minimum(A / 2, 30), rtol=1e-6)


def test_names_that_are_taken_or_no_ids():
    observables = {"A": "2 * A", "B": "poisson(B)", "2nd band (a.u.)": "3 * A", "2nd band [a.u.]": "k * A"}
    saved = with_observables(MODEL, observables, {"k": 4})
    assert_valid(saved)
    names = ["A", "A_observed", "_2nd_band_a_u", "_2nd_band_a_u_observed", "decay.k"]
    assert [*map(saved.value, names)] == [100, 200, 300, 400, 0.3]
    assert "B_observed" not in saved.sbml
    assert with_observables(MODEL, {"B": "poisson(B)"}, {}).sbml == MODEL.sbml


def test_a_later_fit_replaces_an_observable_but_no_rule_of_the_model():
    first = with_observables(build(parameters={"a": 1, "y": None}, rules={"y": "2 * a"}), {"z": "3 * a"}, {})
    second = with_observables(first, {"y": "5 * a", "z": "7 * a"}, {})
    assert [*map(second.value, ["y", "y_observed", "z"])] == [2, 5, 7]
    third = with_observables(second, {"z": "2 * z"}, {})
    assert [*map(third.value, ["z", "z_observed"])] == [7, 14]


def test_an_observable_follows_its_local_parameter():
    saved = with_observables(MODEL, {"y": "10 * decay.k"}, {})
    changed = saved.with_values({"decay.k": 0.7})
    assert changed.value("y") == sd.load(changed.sbml).value("y") == 7
    assert libsbml.readSBMLFromString(changed.sbml).getModel().getParameter("decay_k").getValue() == 0.7
    switched = saved.with_event("time > 4.5", {"decay.k": 0.1})
    assert forecast(switched, "y") == pytest.approx([3] * 4 + [1] * 4)


def test_a_count_of_firings_changes_no_run_that_does_not_report_it():
    saved = sd.load(with_observables(MODEL, {"y": "fired(decay) - delay(fired(decay), 1)"}, {}).sbml)
    assert_valid(saved)
    before, after = (sd.simulate(one, 0, 5, 6, paths=20, method="exact", seed=1) for one in (MODEL, saved))
    pandas.testing.assert_frame_equal(before.mean, after.mean)
    assert "fired_decay" in str(saved)


def test_other_tools_count_the_firings_by_a_rate_rule():
    roadrunner = pytest.importorskip("roadrunner")
    saved = with_observables(MODEL, {"y": "poisson(s * fired(decay) + decay.k)"}, {"s": 0.5})
    found = roadrunner.RoadRunner(saved.sbml).simulate(0, 8, 9, ["y"])[1:, 0]
    np.testing.assert_allclose(found, (100 - A) / 2 + 0.3, rtol=1e-4)


def test_a_model_that_comes_to_read_a_count_integrates_it():
    stopped = with_observables(MODEL, {"y": "fired(decay)"}, {}).with_event("y > 40", {"A": 0})
    assert forecast(stopped, "B")[-1] == pytest.approx(40, rel=1e-6)


def test_a_fitted_model_gives_the_fit_again():
    observables = {"cases": "negative_binomial(rho * fired(decay), size)", "A": "s * [A]"}
    random = np.random.default_rng(1)
    cases = random.negative_binomial(5, 5 / (5 + 2 * (100 - A)))
    table = pandas.DataFrame({"time": TIMES, "cases": cases, "A": random.normal(A / 4, 0.3)})
    bounds = {"decay.k": (0.01, 3), "rho": (0.1, 10), "size": (0.5, 500), "s": (0.1, 10)}
    fit = sd.fit(MODEL, table, bounds, observables=observables, **QUICKLY)
    saved = sd.load(fit.model.sbml)
    assert {name: saved.value(name) for name in bounds} == fit.values
    assert sd.log_likelihood(saved, table, observables=observables) == pytest.approx(
        fit.log_likelihood, abs=1e-5
    )
    again = sd.fit(saved, table, bounds, observables=observables, **QUICKLY)
    assert again.log_likelihood == pytest.approx(fit.log_likelihood, abs=1e-3)
    assert again.model.sbml.count("<parameter ") == saved.sbml.count("<parameter ")
    by_rule = sd.log_likelihood(saved, table[["time", "cases"]], observables={"cases": "poisson(cases)"})
    by_formula = sd.log_likelihood(
        saved, table[["time", "cases"]], observables={"cases": "poisson(rho * fired(decay))"}
    )
    assert by_rule == by_formula


def test_the_sample_of_a_fitted_model_opens():
    saved = sd.load(Path(__file__).parent.parent / "samples" / "observables_v1.xml")
    assert saved.with_values({"decay.k": 1}).value("rate") == 100
    table = pandas.DataFrame({"time": TIMES, "cases": (100 - A) / 2, "cases-sd": 1})
    assert sd.log_likelihood(saved, table) == pytest.approx(-4 * np.log(2 * np.pi))
