"""The plugin, in the real Tellurium."""

import pickle
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import tellurium as te
from checks import assert_moments
from foreign import FIXED, annotated
from matplotlib import pyplot
from tellurium.roadrunner import ExtendedRoadRunner

import sbml_sdde as sd
from sbml_sdde.adapters import tellurium as plugin
from sbml_sdde.codegen import machine

DECAY = "J: A => B; k*A; A = 2000; B = 0; k = 1"
LAGGING = "X' = -k*delay(X, 1); X = 1; k = 1; Y := 2*delay(X, 1)"


@pytest.fixture(autouse=True)
def _installed(monkeypatch):
    monkeypatch.setattr(pyplot, "show", lambda: None)
    plugin.install()
    yield
    plugin.uninstall()
    te.setDefaultPlottingEngine("matplotlib")
    pyplot.close("all")


@pytest.fixture
def r():
    runner = te.loada(DECAY)
    runner.setDelay("J", 1.5, consuming=True)
    return runner


def arrived(times, k=1.0):
    return 1 - np.exp(-k * np.maximum(np.asarray(times) - 1.5, 0))


@pytest.mark.parametrize("method", ["sdde", "dssa"])
def test_ensembles_use_the_live_values_and_leave_them(r, method):
    r.k, r.A = 0.7, 1000
    result = getattr(r, method)(0, 4, 3, paths=2000, seed=1)
    share = arrived([2, 4], 0.7)
    assert_moments(result["B"][:, 1:], 1000 * share, np.sqrt(1000 * share * (1 - share)))
    assert result["[B]"].equals(result["B"])
    assert (r.A, r.B, r.model.getTime()) == (1000, 0, 0)
    assert r.getSimulationData().colnames == ["time", "[A]", "[B]"]


@pytest.mark.parametrize("method", ["sdde", "dssa"])
def test_output_times(r, method):
    result, share = getattr(r, method)(times=[1.7, 2, 6.01], paths=2000, seed=1), arrived([1.7, 2, 6.01])
    assert_moments(result["B"], r.A * share, np.sqrt(r.A * share * (1 - share)))
    assert r.getSimulationData()["time"].tolist() == [1.7, 2, 6.01]


def test_compare_and_derive(r):
    assert r.compare(0, 4, 5, methods=["sdde", "exact"], paths=300, seed=1).agrees
    r.plot()
    assert len(pyplot.gcf().axes) == 6
    assert "t - 1.5" in str(r.derive())


def test_changing_values_compiles_nothing(r, monkeypatch):
    def run_all():
        for runner in (r, lagging):
            runner.reset()
        return r.sdde(0, 4, 5, seed=1).mean["B"][4], r.dssa(paths=2), r.simulate(0, 4, 5), lagging.simulate()

    lagging = te.loada(LAGGING)
    before = run_all()[0]
    monkeypatch.setattr(machine.binding, "parse_assembly", None)
    r.k, lagging.k, r["init(A)"] = 2, 0.5, 3000
    r.setDelay("J", 1.1, consuming=True)
    assert run_all()[0] > 1.4 * before


def test_simulate_solves_the_delay_equations_and_moves_the_state(r):
    table = r.simulate(0, 4, 9)
    np.testing.assert_allclose(table["[B]"], 2000 * arrived(table["time"]), atol=1e-4)
    assert (table["[B]"][-1], 4) == (r.B, r.model.getTime())
    r.reset()
    table = r.simulate(times=[0, 0.1, 2, 2.7], selections=["time", "B", "J"])
    np.testing.assert_allclose(table["B"], 2000 * arrived([0, 0.1, 2, 2.7]), atol=1e-4)
    assert r.selections == ["time", "B", "J"]


def test_a_second_call_carries_on_with_what_is_under_way(r):
    r.simulate(0, 1, 3)
    r.k, r.A = 0, 50
    second, third = r.simulate(1, 2, 3), r.simulate(2, 5, 4)
    np.testing.assert_allclose(second["[B]"], 2000 * arrived([1, 1.5, 2]), atol=1e-4)
    np.testing.assert_allclose(third[-1], [5, 50, 2000 * (1 - 1 / np.e)], rtol=1e-7)
    assert second["[A]"][0] == 50


@pytest.mark.parametrize(
    "again",
    [
        lambda r: r.simulate(0, 1, 2),
        lambda r: r.sdde(1, 2, 2),
        lambda r: sd.simulate(r, 1, 2, 2),
        lambda r: (setattr(r, "A", 700), r.gillespie(1, 2, 2)),
        lambda r: (r.setDelay("J", 2, consuming=True), r.simulate(1, 2, 2)),
    ],
)
def test_a_run_that_cannot_carry_on_says_so(again):
    r = te.loada(f"{DECAY}; tau = 1")
    r.setDelay("J", "tau", consuming=True)
    r.simulate(0, 1, 2)
    with pytest.warns(sd.AccuracyWarning, match=r"under way.*reset\(\)"):
        again(r)


def test_gillespie_is_delayed_and_follows_telluriums_seeds(r):
    def path(*arguments, **options):
        r.reset()
        return np.array(r.gillespie(*arguments, **options))

    r.seed = 3
    first, second = path(0, 4, 9), path(0, 4, 9)
    assert (first[:4, 2] == 0).all()
    assert 0 < first[4, 2] == round(first[4, 2])
    assert (first != second).any()
    np.testing.assert_array_equal(path(0, 4, 9, seed=3), first)
    assert r.integrator.getName() == "cvode"
    assert path(0, 40, ["time", "B"])[-1].tolist() == [40, 2000]


@pytest.mark.parametrize(
    "ask",
    [
        lambda r: r.internalOneStep(0, 1),
        lambda r: r.getFullEigenValues(),
        lambda r: r.getFullJacobian(),
        lambda r: r.getValue("eigen(A)"),
        lambda r: r.timeSeriesSensitivities(0, 1, 2, k=1),
    ],
)
def test_what_would_ignore_the_delay_is_refused(r, ask):
    with pytest.raises(sd.ModelError, match="ignore the model's delays"):
        ask(r)
    r.setDelay("J", None)
    assert r.getDelays() == {}
    assert r["B'"] == 2000


def test_setting_a_delay_disturbs_nothing_else():
    r = te.loada("compartment c = 2; A in c; B in c; J: A -> B; k*A*c; A = 3*q; B = 0; k = 1/3; q = 10")
    r.conservedMoietyAnalysis = True
    r.k, r.q, r.selections, r.integrator.relative_tolerance = 0.1 + 0.2, 11, ["time", "B"], 1e-10
    with pytest.raises(sd.ModelError, match="consuming=True or"):
        r.setDelay("J", 1)
    r.setDelay("J", "q / 10", consuming=True)
    assert (r.k, r.A, r.selections, r.integrator.relative_tolerance) == (0.1 + 0.2, 30, ["time", "B"], 1e-10)
    assert r.getDelays() == {"J": {"delay": "q / 10", "consuming": True}}
    r["stoich(B, J)"] = 2
    np.testing.assert_allclose(r.simulate(0, 2.1, 2)["B"][1], 120 * (1 - np.exp(-0.3)), rtol=1e-7)
    r.resetAll()
    assert (r.k, list(r.getDelays())) == (1 / 3, ["J"])


def _exported(r, export, path, load):
    getattr(r, export)(str(path))
    return load(str(path))


@pytest.mark.parametrize(
    "carry",
    [
        lambda r, _: pickle.loads(pickle.dumps(r)),
        lambda r, _: ExtendedRoadRunner(r),
        lambda r, _: te.loada(r.getAntimony()),
        lambda r, _: te.loads(te.antimonyToSBML(te.sbmlToAntimony(r.getSBML()))),
        lambda r, _: te.loadSBMLModel(r.getCurrentSBML()),
        lambda r, folder: _exported(r, "exportToSBML", folder / "m.xml", te.loadSBMLModel),
        lambda r, folder: _exported(r, "exportToAntimony", folder / "m.ant", te.loada),
    ],
)
def test_delays_of_both_kinds_travel_with_the_model(carry, tmp_path):
    r = te.loada(f"{DECAY}; {LAGGING.replace('k = 1; ', '')}")
    r.setDelay("J", "k*3*0.5", consuming=True)
    other = carry(r, tmp_path)
    table = other.simulate(0, 2, 2, ["B", "X"])
    np.testing.assert_allclose(table[-1], [2000 * arrived(2), -0.5], rtol=1e-7)
    assert "sdde_delay" not in other.getSBML() + other.getAntimony() + other.getCurrentSBML()


def test_a_model_with_delay_in_its_math_has_the_everyday_surface(tmp_path):
    d = te.loada(LAGGING)
    assert (d.selections, d.X, d.Y, d["Y"]) == (["time", "X"], 1, 2, 2)
    table = d.simulate(0, 2, 3, output_file=str(tmp_path / "out.csv"))
    np.testing.assert_allclose(table["X"], [1, 0, -1 / 2], atol=1e-8)
    np.testing.assert_array_equal(np.loadtxt(tmp_path / "out.csv", delimiter=",", skiprows=1), table)
    np.testing.assert_allclose([d.simulate(2, 3, 2)["X"][1], d.X, d.Y], [-1 / 6, -1 / 6, -1], atol=1e-8)
    d.plot(title="lagging")
    assert pyplot.gca().get_title() == "lagging"
    d.reset()
    d["k"], d.X = 2, 3
    assert dict(d.items())["Y"] == 6
    np.testing.assert_allclose(d.simulate(0, 1, 2)["X"][1], -3)
    assert "delay(X, 1)" in d.getAntimony()


def test_an_initial_assignment_still_gives_a_past():
    d = te.loada("X' = delay(X, 1); X = a*exp(time); a = 2; Z = delay(X, 2)")
    np.testing.assert_allclose([d.Z, d.simulate(0, 1, 2)["X"][1]], [2 / np.e**2, 4 - 2 / np.e], rtol=1e-7)
    d.reset()
    d.X = 5
    np.testing.assert_allclose(d.simulate(0, 1, 2)["X"][1], 10, rtol=1e-7)


def test_bioscrape_counts_stay_counts():
    theirs = sd.simulate(annotated(FIXED), 0, 5, 6, method="dde").mean
    r = te.loadSBMLModel(annotated(FIXED))
    selections = [f"[{name}]" for name in theirs]
    np.testing.assert_allclose(r.simulate(0, 2, 3, selections), theirs.loc[:2], rtol=1e-6)
    np.testing.assert_allclose(r.simulate(2, 5, 4), theirs.loc[2:], rtol=1e-6)


def test_plots_go_through_the_engine(r, monkeypatch):
    result = r.sdde(0, 4, 5, ["time", "B"], paths=100, seed=1)
    r.plot(xlabel="minutes")
    (line,), (band,) = pyplot.gca().lines, pyplot.gca().collections
    np.testing.assert_array_equal(line.get_ydata(), result.mean["B"])
    assert band.get_paths()[0].vertices[:, 1].max() == (result.mean + result.sd)["B"].max()
    assert pyplot.gca().get_xlabel() == "minutes"
    drawn = []
    monkeypatch.setattr("plotly.offline.iplot", drawn.append)
    te.setDefaultPlottingEngine("plotly")
    r.plot()
    np.testing.assert_array_equal(drawn[0]["data"][0]["error_y"]["array"], result.sd["B"])


def test_plain_models_are_untouched_and_uninstall_undoes_all(r):
    def first_example():
        runner = te.loada("S1 -> S2; k1*S1; k1 = 0.1; S1 = 10; compare = 4")
        table = runner.simulate(0, 50, 100)
        runner.plot()
        assert (type(runner), runner.compare) == (ExtendedRoadRunner, 4)
        return np.array(table)

    plugin.uninstall()
    attributes, plain = dict(vars(ExtendedRoadRunner)), first_example()
    earlier = te.loada(f'{DECAY}\nJ notes "sdde: delay=1.5 consuming=true"')
    plugin.install()
    plugin.install()
    np.testing.assert_array_equal(first_example(), plain)
    plugin.uninstall()
    assert dict(vars(ExtendedRoadRunner)) == attributes
    with pytest.raises(RuntimeError, match="delay differential"):
        te.loada(LAGGING)
    assert "delay=1.5" in r.getAntimony()
    assert r.simulate(0, 1, 2)["[B]"][1] == earlier.simulate(0, 1, 2)["[B]"][1] == 0


def test_load_takes_a_runner_without_the_plugin():
    plugin.uninstall()
    r = te.loada(DECAY)
    r.k = 0.1 + 0.2
    assert sd.load(r).value("k") == 0.1 + 0.2


@pytest.mark.slow
def test_tellurium_may_be_imported_after_libsbml():
    script = """import sbml_sdde as sd
model = sd.example("hes1")
import tellurium
print(sd.simulate(model, 0, 1, 2, method="dde", history={"P": "2 * time + 50"}).mean.shape)
print(sd.example("hes1") == model)"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).split("\n") == [
        "(2, 2)",
        "True",
        "",
    ]


def test_windows_line_ends_keep_a_note():
    r = te.loada(f"{DECAY}\r\nJ notes ```Slow.\r\n\r\nsdde: delay=1.5 consuming=true```")
    assert r.getDelays() == {"J": {"delay": 1.5, "consuming": True}}


def test_an_event_at_the_start_fires_once():
    r = te.loada(f"{DECAY}; X' = delay(A, 1); X = 0; E: at time >= 0, t0=false: A = A + 50")
    np.testing.assert_allclose(
        r.simulate(0, 0.5, 2, ["A", "X"]), [[2050, 0], [2050 * np.exp(-0.5), 1000]], 1e-7
    )
    r.reset()
    r.A = 70
    assert r.simulate(0, 1, 2)["A"][0] == 70


def test_edits_and_saved_states(r):
    r.setKineticLaw("J", "2*k*A", True)
    r.A = 50
    r.loadStateS(r.saveStateS())
    np.testing.assert_allclose(r.simulate(0, 2, 2)["[B]"][1], 50 * arrived(2, 2), rtol=1e-7)


def test_random_delays_and_the_linear_theory():
    r = te.loada("species I = 0; J: => X; 30; X => ; X; X = 0")
    r.setDelay("J", sd.Gamma(2, "3/2"), consuming=True, via="I")
    again = te.loada(r.getAntimony())
    assert again.getDelays() == {"J": {"delay": sd.Gamma(2, "3/2"), "consuming": True, "via": "I"}}
    np.testing.assert_allclose(again.linearize().steady_state, [90, 30])


def delayed(text):
    runner = te.loada(text)
    runner.setDelay("J", 1.5, consuming=True)
    return runner


def advised(message, call):
    """The call that a message spells out, with 100 for each blank."""
    return re.search(rf"{re.escape(call)}\(.*?\)", str(message))[0].replace("...", "100")


def test_advice_on_a_fraction_of_a_molecule_works_here():
    r = delayed("compartment c = 0.15; species A in c, B in c; J: A => B; A*c; A = 101; B = 0")
    with pytest.raises(sd.ModelError, match=r"15\.15 molecules") as refusal:
        r.gillespie(0, 40, 3)
    assert '"units"' not in str(refusal.value)
    assert eval(advised(refusal.value, "r.dssa")).mean["B"][40] == pytest.approx(15.15)
    exec(re.search(r'r\["A"\] = \d+', str(refusal.value))[0])
    assert r.gillespie(0, 40, 3, ["B"])[-1] == 15


@pytest.mark.parametrize(
    ("text", "call", "end"),
    [
        ("J: A => 0.5 B; A; A = 2000; B = 0", "r.sdde", 1000),
        ("J: A => B; A; A = -8; B = 0", "r.simulate", -8),
    ],
)
@pytest.mark.filterwarnings("ignore::sbml_sdde.AccuracyWarning")
def test_advice_to_use_another_method_works_here(text, call, end):
    r = delayed(text)
    with pytest.raises(sd.ModelError) as refusal:
        r.gillespie(0, 40, 3)
    assert "method=" not in str(refusal.value)
    eval(advised(refusal.value, call))
    assert r.getSimulationData()["[B]"][-1] == pytest.approx(end)


def test_advice_in_a_warning_works_here():
    r = delayed(f"{DECAY}; at time > 39: A = 2.5")
    with pytest.warns(sd.AccuracyWarning, match="fraction of a molecule") as caught:
        r.gillespie(0, 40, 3)
    assert caught[0].filename != sd.support.errors.__file__
    r.reset()
    assert eval(advised(caught[0].message, "r.dssa")).doubts == ()


def test_advice_on_the_history_works_here():
    r = te.loada(
        'J: => B; 1/(time + 1)^0.5; B = 0; J notes "sdde: delay=2 consuming=true"\n'
        'model notes "sdde: history=constant"'
    )
    with pytest.raises(sd.ModelError, match="another history") as refusal:
        r.simulate(0, 5, 2)
    call = advised(refusal.value, "sbml_sdde.simulate").replace("100", '"empty"')
    assert eval(call, {"sbml_sdde": sd, "r": r}).mean["B"][5] == pytest.approx(2)


SELECTABLE = """compartment c = 2; species A in c, B in c, $F in c; J: 2 A + F => n B; k*A*c
n = 3; A = 100; B = 0; F = 3; k = 1; q := 2*A; z = 3*k"""


@pytest.mark.parametrize(
    "selections",
    [
        ["time", "init([A])", "init(A)", "init( [F] )", "init(k)", "init(c)", "init(q)", "init(z)"],
        ["stoich(A, J)", "stoich(B,J)", "n"],
        ("TIME", " time ", " A ", "[ A ]", "A", "[F]", "F", "J", "q", "c"),
        np.array(["Time", "A"]),
        ["time"],
        [],
    ],
    ids=str,
)
def test_selections_are_those_of_libroadrunner(selections, tmp_path):
    # The delay holds back only B, which is not selected.
    plain, r = te.loada(SELECTABLE), delayed(SELECTABLE)
    plain.A = r.A = 50
    theirs, ours = plain.simulate(0, 1, 3, selections), r.simulate(0, 1, 3, selections)
    assert (ours.shape, ours.colnames, r.selections) == (theirs.shape, theirs.colnames, plain.selections)
    np.testing.assert_allclose(ours, theirs, rtol=1e-4)
    r.reset()
    assert r.gillespie(0, 1, 3, output_file=str(tmp_path / "out.csv")).shape == theirs.shape


@pytest.mark.parametrize("method", ["simulate", "gillespie", "sdde", "dssa", "compare"])
def test_other_selections_are_refused_by_name_before_the_run(method):
    r = delayed(f"{SELECTABLE}; K: B => m C; B; m := 1 + A; C = 0; late := delay(A, 1)")
    names = ["ec(J, A)", "uec(J, k)", "eigenReal(A)", "stoich(F, J)", "init(J)", "[k]", "AA", 1]
    names += ["stoich(C, K)", "init(late)"] + ["[A]'"] * (method != "simulate")
    for name in names + ["init([A])", "stoich(A, J)"] * (method not in ("simulate", "gillespie")):
        with pytest.raises(sd.ModelError, match=f"selection {re.escape(repr(name))}"):
            getattr(r, method)(0, 1, 2, ["time", name])
    assert (r.A, r.model.getTime()) == (100, 0)


def test_an_ensemble_reads_selections_as_libroadrunner_does(r):
    assert list(r.dssa(0, 1, np.array([" Time", "[ B ]"]), paths=2).mean) == ["[B]"]


@pytest.mark.parametrize("first", ["sdde", "dssa", "compare"])
@pytest.mark.parametrize("second", ["sdde", "dssa", "compare", "simulate", "gillespie"])
def test_a_run_that_seems_to_carry_on_an_ensemble_says_how_to_run_both_as_one(r, first, second):
    def run(method, start, end):
        few = {} if method in ("simulate", "gillespie") else {"paths": 2, "seed": 1}
        return getattr(r, method)(start, end, 3, **few)

    run(first, 0, 2)
    run(first, 0, 2)
    with pytest.warns(sd.AccuracyWarning, match=rf"afresh.*r\.{second}\(0, 4\)"):
        run(second, 2, 4)


@pytest.mark.parametrize("reset", ["reset", "resetAll", "resetToOrigin"])
def test_a_late_start_after_a_reset_is_meant(r, reset):
    r.dssa(0, 2, paths=2)
    getattr(r, reset)()
    assert r.dssa(2, 3, 2, paths=2).mean["A"][2] == 2000


def test_the_method_can_be_chosen_for_the_user(r):
    result = r.sdde(0, 20, 11, method="auto", paths=1000, seed=1)
    assert result.method == "hybrid"
    assert_moments(result["B"][:, 2], 2000 * arrived(4), np.sqrt(2000 * arrived(4) * (1 - arrived(4))))


def test_the_integrators_tolerances_apply():
    def error(**settings):
        r = te.loada("compartment c = 1e-15; species X in c = 2; X' = -delay(X, pi/2); X = 2*cos(time)")
        for name, value in settings.items():
            setattr(r.integrator, name, value)
        return abs(r.simulate(0, 400, 2, ["[X]"])[-1, 0] - 2 * np.cos(400))

    assert error(relative_tolerance=1e-16) < error() < 1e-6 < error(relative_tolerance=1e-4) < 0.3
    assert error(absolute_tolerance=1e-14) < 1e-6 < error(absolute_tolerance=1e-4) < 0.3
    assert 1e-6 < error(absolute_tolerance=[2e-19]) < 0.3


def test_dwell_times_survive_antimony_and_carry_on():
    r = te.loada("species I = 0, R = 0; a: => I; 10; b: I => R; I; die: I => ; g * I; g = 0")
    r.setDwell("b", 2)
    again = te.loada(r.getAntimony())
    assert again.getDelays() == {"b": {"delay": 2, "dwell": True}}
    assert again.simulate(0, 3, 4, ["time", "I", "fired(b)"])[-1].tolist() == pytest.approx([3, 20, 10])
    again.I = 10
    assert again.simulate(3, 4, 2, ["I", "R"])[-1].tolist() == pytest.approx([15, 15])
    r.setDwell("b", None)
    assert r.getDelays() == {}


def test_bursts_survive_antimony_and_reach_gillespie():
    r = te.loada("species M = 0; make: => M; 2; b = 3")
    r.setBurst("make", "M", "7 * bernoulli(0.5) * b")
    assert 'stoichiometry="10.5"' in r.getCurrentSBML()
    again = te.loada(r.getAntimony())
    again.b = 1
    assert again.simulate(0, 10, 2)[-1, 1] == pytest.approx(70)
    again.reset()
    assert {*np.diff(again.gillespie(0, 100, 2001)[:, 1]) % 7} == {0}
    assert again.M > 0
    r.setBurst("make", "M", None)
    assert "burst" not in r.getSBML()


def test_a_protocol_in_a_session():
    r = te.loada("species X = 0; J: => X; k * u; k = 2; u = 1")
    r.setInput("u", pd.Series([0, 10], [0, 10]))
    r.setEvent("time >= 4", {"k": 0})
    assert r.simulate(0, 5, 6)["[X]"][-1] == pytest.approx(16, rel=1e-4)
    r.resetAll()
    assert r.sdde(0, 5, 6, ["fired(J)"], method="dde").mean["fired(J)"][5] == pytest.approx(16)


def test_paths_draw_their_own_values_unless_one_was_set():
    r = te.loada("species X = 0; J: => X; k + j; k = uniform(10, 20); j = 4")
    r.setDelay("J", 1, consuming=False)
    r.j = 50
    r.setVariation({"j": sd.Uniform("j", "2 * j")})

    def drawn():
        return r.dssa(0, 1, 2, ["k", "j"], paths=500, seed=1).sd.iloc[0].tolist()

    assert drawn() == pytest.approx([10 / 12**0.5, 50 / 12**0.5], rel=0.1)
    r.gillespie(0, 2, 3)
    r.reset()
    r.k = 7
    assert drawn() == pytest.approx([0, 50 / 12**0.5], rel=0.1)
    r.resetAll()
    assert drawn() == pytest.approx([10 / 12**0.5, 50 / 12**0.5], rel=0.1)


GENE = "species X; X = k / g; k = 200; g = 1; make: => X; k; decay: X => ; g * X"


@pytest.mark.parametrize("start", [None, 250])
def test_an_event_that_is_true_at_the_start_acts_once(start):
    r = te.loada(GENE)
    r.X = start or r.X
    r.setEvent("time >= 0", {"X": "X + 100"})
    expected = 200 + ((start or 200) - 100) * np.exp([0, -1])
    assert r.sdde(0, 1, 2, ["X"], method="dde").mean["X"].tolist() == pytest.approx(expected, rel=1e-5)
    assert r.simulate(0, 1, 2, ["X"])[:, 0] == pytest.approx(expected, rel=1e-4)


def test_each_path_draws_in_an_event_at_the_start():
    r = te.loada(GENE)
    r.setEvent("time >= 0", {"X": "binomial(X, 0.5)"})
    for _ in range(2):
        assert r.dssa(0, 1, 2, ["X"], paths=500, seed=1).sd["X"][0] == pytest.approx(50**0.5, rel=0.1)
        r.reset()


def test_an_input_sets_the_initial_values_that_depend_on_it():
    r = te.loada(GENE)
    r.setInput("k", pd.Series([50, 60], [0, 10]))
    assert r.X == 50
    r.setInput("X", pd.Series([1, 5], [0, 2]))
    assert r.sdde(0, 1, 2, ["X"], method="dde").mean["X"].tolist() == pytest.approx([1, 3])


def test_a_variation_is_exported_and_can_be_stated_again():
    r = te.loada(GENE)
    for shape in (4, 100):
        r.setVariation({"g": sd.Gamma(shape, f"g / {shape}")})
        r.resetAll()
    exported = sd.load(r.getCurrentSBML())
    assert exported.value("g") == pytest.approx(1)
    drawn = sd.simulate(exported, 0, 1, 2, select=["g"], paths=500, seed=1)
    assert drawn.sd["g"][0] == pytest.approx(0.1, rel=0.1)
    with pytest.raises(sd.ModelError, match="mapping"):
        r.setVariation(3)


@pytest.mark.parametrize("method", ["sdde", "dssa"])
def test_an_ensemble_goes_on_from_an_earlier_one_under_the_live_parameters(r, method):
    first = getattr(r, method)(0, 1, 3, paths=2000, seed=1)
    r.k = 0
    later = getattr(r, method)(1, 4, 4, resume=first)
    np.testing.assert_array_equal(later["A"][:, 0], first["A"][:, -1])
    share = arrived([2, 2.5, 2.5])
    assert_moments(later["B"][:, 1:], 2000 * share, np.sqrt(2000 * share * (1 - share)))
    assert list(getattr(r, method)(end=5, points=2, selections=["time", "B"], resume=later).mean) == ["B"]
    with pytest.raises(sd.ModelError, match="end at time 1, but start is 2"):
        getattr(r, method)(2, 4, resume=first)
