"""Tellurium's everyday calls on a delayed model: going on, saving the past, rates of change, control, sensitivities."""

import copy
import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tellurium as te
from checks import assert_moments
from matplotlib import pyplot
from roadrunner import SelectionRecord
from scipy import integrate, stats
from tellurium.roadrunner import ExtendedRoadRunner

import sbml_sdde as sd
from sbml_sdde.adapters import tellurium as plugin
from sbml_sdde.adapters.tellurium.past import Snapshot, past_of

DECAY = "J: A => B; k*A; A = 2000; B = 0; k = 1; tau = 1.5"
CHAIN = """compartment c = 2; species A in c = 3, B in c = 1, $S in c = 2
J0: S => A; k0*S/(1 + B); J: A => B; c*k1*A; J2: B -> ; c*(k2*B - 0.1); k0 = 4; k1 = 1; k2 = 0.5"""
CYCLE = (
    "compartment c = 2; species A in c = 450, B in c = 0; J: A => B; c*k*A; back: B => A; c*B; k = 1; tau = 1"
)


@pytest.fixture(autouse=True)
def _installed():
    plugin.install()
    yield
    plugin.uninstall()


def delayed(text, delay="tau"):
    runner = te.loada(text)
    runner.setDelay("J", delay, consuming=True)
    return runner


def arrived(times):
    return 2000 * (1 - np.exp(-np.maximum(np.asarray(times) - 1.5, 0)))


def test_single_steps_carry_on_and_keep_one_record():
    r, time = delayed(DECAY), 0
    for _ in range(30):
        time = r.oneStep(time, 0.1)
    assert (time, r.B) == pytest.approx((3, arrived(3)), rel=1e-7)
    assert len(past_of(r).trajectory.calls) == 1


def test_a_changed_delay_leaves_firings_under_way_their_times():
    r = delayed(DECAY)
    r.simulate(0, 1, 2)
    r.tau = 0.2
    expected = arrived(2) + 2000 * (np.exp(-1) - np.exp(-1.8))
    assert r.simulate(1, 2, 2)["[B]"][-1] == pytest.approx(expected, rel=1e-7)


def test_a_dose_enters_the_past_that_delay_reads():
    r = te.loada("species X = 1; J: X => ; 0.3 * delay(X, tau); tau = 1")
    r.simulate(0, 0.5, 2)
    r.X += 1
    twin = sd.load("species X = 1; J: X => ; 0.3 * delay(X, tau); tau = 1").with_event(
        "time >= 0.5", {"X": "X + 1"}
    )
    r.simulate(0.5, 1.6, 2)
    r.tau = 1.5
    expected = sd.simulate(twin.with_event("time >= 1.6", {"tau": 1.5}), 0, 2.2, 2, method="dde").mean["X"][
        2.2
    ]
    assert r.simulate(1.6, 2.2, 2)["[X]"][-1] == pytest.approx(expected, rel=1e-6)


def test_gillespie_carries_on_with_a_dose():
    r, ends = delayed(DECAY), []
    r.seed = 1
    for _ in range(40):
        r.reset()
        r.gillespie(0, 1, 2)
        r.A = 500
        ends.append(r.gillespie(1, 3.5, 2)[-1, 2])
    share = 1 - np.exp(-1)
    assert_moments(np.array(ends), 2500 * share, np.sqrt(2500 * share * (1 - share)))


def _through_a_file(r, folder):
    r.saveState(str(folder / "state.dat"))
    (other := ExtendedRoadRunner()).loadState(str(folder / "state.dat"))
    return other


def _through_bytes(r, folder):
    (other := te.loada("X = 1")).loadStateS(r.saveStateS())
    return other


@pytest.mark.slow_but_every(3)
@pytest.mark.parametrize("call", ["simulate", "gillespie"])
@pytest.mark.parametrize(
    "carry",
    [
        lambda r, _: copy.deepcopy(r),
        lambda r, _: ExtendedRoadRunner(r),
        lambda r, _: pickle.loads(pickle.dumps(r)),
        _through_a_file,
        _through_bytes,
    ],
)
def test_copies_and_saved_states_keep_what_is_under_way(carry, call, tmp_path):
    r = delayed(DECAY)
    getattr(r, call)(0, 0.5, 7)
    r.A = 1000
    left = getattr(r, call)(0.5, 1, 4)[-1, 1]
    total = 2000 + past_of(r).trajectory.added["A"]
    r.k = 0
    other = carry(r, tmp_path)
    for runner in (other, r):
        assert getattr(runner, call)(1, 3, 2)[-1].tolist() == pytest.approx([3, left, total - left], rel=1e-7)


def test_a_stored_past_still_opens_and_a_newer_one_is_refused():
    stored = (Path(__file__).parents[1] / "samples" / "past_v1.json").read_bytes()
    trajectory = Snapshot.read(b"\nsbml-sdde past\n" + stored).past.trajectory
    assert trajectory.advanced({}, np.array([2.0]))[1]["B"][-1] == pytest.approx(arrived(2), rel=1e-7)
    r = delayed(DECAY)
    with pytest.raises(sd.ModelError, match="newer release"):
        r.loadStateS(r.saveStateS() + b"\nsbml-sdde past\n" + json.dumps({"format": 2}).encode())


def test_rates_of_change_include_completions():
    r = delayed(DECAY)
    assert r.getRatesOfChange() == pytest.approx([-2000, 0])
    table = r.simulate(0, 3, 4, ["time", "A'", "[B]'"])
    np.testing.assert_allclose(table["A'"], -2000 * np.exp(-table["time"]), rtol=1e-7)
    np.testing.assert_allclose(table["[B]'"], [0, 0, 2000 * np.exp(-0.5), 2000 * np.exp(-1.5)], rtol=1e-7)
    r.k = 3
    assert r.dv() == pytest.approx([-6000 * np.exp(-3), 2000 * np.exp(-1.5)], rel=1e-7)


def test_rates_of_change_with_a_random_delay_and_a_dwell_time():
    r = delayed(DECAY, sd.Gamma(3, 0.5))
    r.simulate(0, 2, 2)
    expected, _ = integrate.quad(
        lambda age: 2000 * np.exp(age - 2) * stats.gamma(3, scale=0.5).pdf(age), 0, 2
    )
    assert r["B'"] == pytest.approx(expected, rel=1e-5)
    r = te.loada("species I = 0, R = 0; a: => I; 10; b: I => R; I")
    r.setDwell("b", sd.Gamma(3, 0.5))
    r.simulate(0, 2, 2)
    assert r["R'"] == pytest.approx(10 * stats.gamma(3, scale=0.5).cdf(2), rel=1e-5)


def test_a_random_path_has_no_rates_of_change():
    r = delayed(DECAY)
    r.gillespie(0, 1, 2)
    with pytest.raises(sd.ModelError, match="random path"):
        r["A'"]


AT_REST = [
    "getCC('A', 'k0')",
    "getuCC('B', 'S')",
    "getCC('J2', 'k2')",
    "getValue('ucc(J, k0)')",
    "getEE('J0', 'B')",
    "getuEE('J0', 'S')",
    "getValue('uec(J0, k0)')",
    "getUnscaledSpeciesElasticity(0, 1)",
    "getUnscaledElasticityMatrix()",
    "getScaledElasticityMatrix()",
    "getUnscaledConcentrationControlCoefficientMatrix()",
    "getScaledConcentrationControlCoefficientMatrix()",
    "getUnscaledFluxControlCoefficientMatrix()",
    "getScaledFluxControlCoefficientMatrix()",
    "steadyStateNamedArray()",
]
ON_THE_WAY = [
    "oneStep(1, 0.5)",
    "getRatesOfChange()",
    "getRatesOfChangeNamedArray()",
    'getValue("[B]\'")',
]


def assert_same_answers(ours, theirs, calls):
    for call in calls:
        found, expected = eval(f"ours.{call}"), eval(f"theirs.{call}")
        np.testing.assert_allclose(found, expected, rtol=2e-4, atol=1e-6, err_msg=call)
        for names in ("rownames", "colnames"):
            assert getattr(found, names, None) == getattr(expected, names, None), call


@pytest.mark.parametrize("lag", [0, 0.3])
def test_control_at_rest_is_that_of_libroadrunner_where_no_total_is_conserved(lag):
    ours, theirs = delayed(CHAIN.replace("(1 + B)", f"(1 + delay(B, {lag}))"), lag), te.loada(CHAIN)
    for runner in (ours, theirs):
        runner.steadyState()
    assert_same_answers(ours, theirs, AT_REST)


def test_steps_rates_and_sensitivities_are_those_of_libroadrunner_at_a_delay_of_zero():
    ours, theirs = delayed(f"{CHAIN}; p' = A - p; p = 1", 0), te.loada(f"{CHAIN}; p' = A - p; p = 1")
    for runner in (ours, theirs):
        runner.simulate(0, 1, 2)
    assert_same_answers(ours, theirs, ON_THE_WAY)
    ours, theirs = delayed(CHAIN, 0), te.loada(CHAIN)
    assert_same_answers(ours, theirs, ["getIndependentRatesOfChangeNamedArray()"])
    found, expected = (runner.timeSeriesSensitivities(0, 2, 5) for runner in (ours, theirs))
    assert found[2:] == expected[2:]
    np.testing.assert_allclose(found[1], expected[1], rtol=1e-3, atol=1e-6)
    assert pytest.approx(theirs.A, rel=1e-4) == ours.A


def test_the_sensitivity_to_a_delay():
    times, found, *_ = delayed(DECAY).timeSeriesSensitivities(0, 4, 3, ["tau"], ["B"])
    np.testing.assert_allclose(found[1:, 0, 0], -2000 * np.exp(1.5 - times[1:]), rtol=1e-6)


def test_control_counts_what_is_under_way_in_a_conserved_total():
    # At rest [A] = 450 / (1 + k + k tau), and [B] = k [A].
    r = delayed(CYCLE)
    for prepare in (lambda: None, r.steadyState, r.steadyState, lambda: r.simulate(0, 0.7, 2)):
        prepare()
        assert [r.getCC("A", "tau"), r.getCC("B", "k"), r.getuCC("J", "tau")] == pytest.approx(
            [-1 / 3, 1 / 3, -100]
        )
    np.testing.assert_allclose(r.getScaledFluxControlCoefficientMatrix(), [[1 / 3, 1 / 3]] * 2)
    r.reset()
    r.simulate(0, 0.7, 2)
    r["B"] += 900
    assert r.getSteadyStateValues() == pytest.approx([300, 300])


def test_a_model_stays_at_its_steady_state_until_a_value_changes():
    r = delayed(CYCLE)
    r.steadyState()
    assert r.getRatesOfChange() == pytest.approx([0, 0], abs=1e-6)
    assert r.linearize().steady_state.tolist() == pytest.approx([300, 300])
    r.k = 0
    assert r.simulate(5, 6, 3)["[B]"] == pytest.approx([150] * 3)


def test_other_calls_keep_what_is_under_way_at_rest_or_say_that_it_is_lost():
    r = delayed(CYCLE)
    r.steadyState()
    r.setSystemSize(10)
    assert_moments(
        r.dssa(0, 20, 2, ["A"], paths=200, seed=1)["A"][:, 1], 300, np.sqrt((2000 + 3000 / 9) / 100)
    )
    r.k = 2
    assert r.linearize().steady_state.tolist() == pytest.approx([180, 360])
    for call in (
        lambda: r.sdde(0, 1, 2, paths=2),
        lambda: sd.load(r),
        lambda: r.timeSeriesSensitivities(0, 1, 2),
    ):
        with pytest.warns(sd.AccuracyWarning, match="without their past"):
            call()


def test_only_a_selected_value_that_is_undefined_warns():
    r = delayed(f"{DECAY}; ratio := A / B")
    r.simulate(0, 1, 2)
    with pytest.warns(sd.AccuracyWarning, match="'ratio' is infinite"):
        r.simulate(1, 2, 2, ["ratio"])


def test_a_changed_stoichiometry_is_noticed():
    r = delayed(DECAY)
    r.simulate(0, 1, 2)
    r["stoich(B, J)"] = 2
    with pytest.warns(sd.AccuracyWarning, match="without their past"):
        assert r.simulate(1, 40, 2)["[B]"][-1] == pytest.approx(4000 / np.e)


def test_a_copy_does_not_repeat_an_event_of_the_start():
    r = delayed(f"{DECAY}; at time >= 0, t0=false: A = A + 500")
    r.simulate(0, 1, 2)
    for other in (copy.copy(r), pickle.loads(pickle.dumps(r))):
        assert other.simulate(1, 40, 2)["[B]"][-1] == pytest.approx(2500)


def test_a_new_seed_leaves_values_to_be_drawn():
    r = delayed(DECAY)
    r.setVariation({"k": sd.Uniform(1, 2)})
    r.setSeed(1)
    assert r.dssa(0, 1e-3, 2, ["k"], paths=500).sd["k"][0] == pytest.approx(12**-0.5, rel=0.1)


@pytest.mark.parametrize("scale", [1e-12, 1e6])
def test_rates_of_change_at_any_time_scale(scale):
    r = delayed(DECAY)
    r.k, r.tau = 1 / scale, 1.5 * scale
    assert r["A'"] * scale == pytest.approx(-2000, rel=1e-7)
    r.simulate(0, 2 * scale, 2)
    assert r["B'"] * scale == pytest.approx(2000 * np.exp(-0.5), rel=1e-7)


def test_reaction_rates_know_the_past():
    r = te.loada("species I = 0; a: => I; v; b: I => ; 42; c: => X; g * delay(I, 1); X = 0; v = 3; g = 1")
    r.setDwell("b", 2)
    r.simulate(0, 2.5, 2)
    r.g = 2
    assert r.getReactionRates() == pytest.approx([3, 3, 9])
    assert dict(r.items())["b"] == pytest.approx(3)


def test_elasticities_of_the_past_need_a_steady_state():
    r = te.loada("species I = 0; a: => I; 10; b: I => ; I; T = 2")
    r.setDwell("b", "T")
    with pytest.raises(sd.ModelError, match=r"steadyState\(\) first"):
        r.getEE("b", "I")
    assert [r.getEE("b", "T", True), r.getuEE("b", "I"), r.getCC("I", "T")] == pytest.approx([-1, 0.5, 1])
    with pytest.raises(sd.ModelError, match="'b' has a dwell time"):
        r.getScaledFluxControlCoefficientMatrix()


@pytest.mark.parametrize("delay", [None, 1])
def test_a_system_size_lets_gillespie_run_concentrations(delay):
    r = te.loada("species X = 0; J: => X; 0.05")
    r.setDelay("J", delay, consuming=True)
    r.setSystemSize("nM in 2 pL")
    r, size = te.loada(r.getAntimony()), 1e-9 * 2e-12 * 6.02214076e23
    r.seed = 1
    r.gillespie(0, 1, 2)
    counts = np.diff(r.gillespie(1, 401, 401)[:, 1]) * size
    np.testing.assert_allclose(counts, counts.round(), atol=1e-6)
    assert_moments(counts, 0.05 * size, np.sqrt(0.05 * size))
    r.reset()
    assert r.sdde(0, 2, 2, paths=2, method="exact").options["system_size"] == pytest.approx(size)
    r.setSystemSize(None)
    assert "systemSize" not in r.getSBML()
    with pytest.raises(sd.ModelError, match="'litres'"):
        r.setSystemSize("litres")


HALF_LIFE = "J: => A; k; A => ; g*A; A = a0; a0 = 2*k; k = 100; half = 2; g = ln(2)/half; tau = half/4"


def test_a_scan_of_the_object_reaches_the_values_that_formulas_give():
    r, halves = delayed(HALF_LIFE), np.array([1, 2, 4])
    r.k = 50
    r.reset()
    means = sd.scan(r, {"half": halves}, 0, 200, 2, method="dde")["mean"].squeeze("variable")
    np.testing.assert_allclose(means, np.c_[[r.A] * 3, 50 * halves / np.log(2)], rtol=1e-6)
    assert r.sdde(0, 1, 2, method="dde").model.with_values({"half": 8}).value("tau") == 2


def test_a_value_that_the_object_holds_wins_over_its_formula():
    r = delayed(HALF_LIFE)
    r.a0, r.half = 7, 5
    model = sd.load(r)
    assert [model.value(name) for name in ("a0", "A", "g", "tau")] == [7, r.A, r.g, r.tau]
    with pytest.warns(sd.AccuracyWarning, match="Nothing in the model reads 'half'"):
        sd.scan(r, {"half": [1, 2]}, 0, 1, 2, method="dde")


def test_paths_resume_without_a_warning_when_a_formula_no_longer_gives_an_amount():
    r = delayed("J: => A; k; A = 2*k; k = 100; tau = 0")
    first = r.sdde(0, 1, 2, method="dde")
    r.k = 10
    assert r.sdde(1, 2, 2, resume=first).mean["A"].tolist() == pytest.approx([300, 310])


@pytest.mark.parametrize("run", [lambda r: r.simulate(0, 2, 2), lambda r: r.sdde(0, 1, 2, paths=2)])
def test_an_edit_after_a_run_keeps_the_values_as_in_libroadrunner(run):
    r = delayed(DECAY)
    r.k = 0.5
    run(r)
    before = r.A, r.k, r.model.getTime()
    r.addParameter("z", 1)
    assert (r.A, r.k, r.model.getTime()) == before


def test_the_seed_of_the_object_moves_on_until_it_is_set_again():
    r, seeds = delayed(DECAY), []
    for _ in range(2):
        r.setSeed(7)
        seeds.append([r.sdde(0, 1, 2, paths=2).seed for _ in range(2)])
    assert seeds[0] == seeds[1]
    assert seeds[0][0] == 7 != seeds[0][1]


def test_resetting_the_parameters_keeps_what_is_under_way():
    r = delayed(DECAY)
    r.simulate(0, 1, 2)
    r.k = 9
    r.resetParameter()
    assert r.simulate(1, 3, 2)["[B]"][-1] == pytest.approx(arrived(3), rel=1e-7)
    r.reset(SelectionRecord.TIME)
    with pytest.warns(sd.AccuracyWarning, match="without their past"):
        r.simulate(0, 1, 2)


def test_the_selected_values_know_the_delay():
    r = delayed(DECAY)
    r.simulate(0, 1, 2, ["time", "A", "B'"])
    assert r.getSelectedValues() == pytest.approx([1, 2000 / np.e, 0])


def test_control_of_what_a_rule_gives():
    r = delayed(CYCLE + "; species Z in c; Z := A * B; share := A / (A + B)")
    # At rest A = 450 / (1 + k + k tau), and B = k A.
    assert r.getCC("Z", "tau") == pytest.approx(-2 / 3, rel=1e-7)
    assert r.getuCC("Z", "tau") == pytest.approx(-2 * 150**2 / 3, rel=1e-7)
    assert r.getuCC("share", "k") == pytest.approx(-1 / 4, rel=1e-7)


def test_a_model_of_rate_rules_has_sensitivities_and_an_empty_control_matrix():
    r = te.loada("X' = v - delay(X, 1); X = 1; v = 2; J: $S => ; v")
    _, derivatives, parameters, species = r.timeSeriesSensitivities(0, 1, 2)
    assert (parameters, species, derivatives[-1].item()) == (["v"], ["X"], pytest.approx(1))
    r.reset()
    assert r.getScaledConcentrationControlCoefficientMatrix().shape == (0, 1)


def test_an_ensemble_takes_formulas_and_is_drawn_with_overlays():
    r, measured = delayed(DECAY), pd.DataFrame({"time": [1, 2], "A+B": [700, 1100]})
    result = r.sdde(0, 3, 4, ["time", "A + B"], method="dde")
    assert result.mean["A + B"][3] == pytest.approx(2000 * np.exp(-3) + arrived(3))
    r.plot(overlay=measured, show=False)
    assert pyplot.gcf().axes[0].lines[-1].get_ydata().tolist() == [700, 1100]
    undelayed = te.loada(DECAY).simulate(0, 3, 4)
    panel = r.sdde(0, 3, 4, ["[B]"], method="dde").plot(
        overlay=[undelayed, measured.set_axis(["t", "[B]"], axis=1)]
    )
    lines = panel.axes[0].lines
    assert [one.get_ydata().tolist() for one in lines[1:]] == [undelayed["[B]"].tolist(), [700, 1100]]
    with pytest.raises(sd.ModelError, match="is a formula"):
        r.simulate(0, 1, 2, ["A + B"])
    r.simulate(0, 1, 2)
    with pytest.raises(sd.ModelError, match="Only a result takes an overlay"):
        r.plot(overlay=measured)
    pyplot.close("all")
