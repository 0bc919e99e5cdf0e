"""SED-ML from other tools, through the command and through Tellurium, against closed forms."""

import json

import numpy as np
import pytest
import tellurium as te
from checks import assert_moments
from sedml_cases import MATH, STEADY, course, pack, repeated, rerun, sedml, target

import sbml_sdde as sd
from sbml_sdde.adapters import tellurium as plugin
from sbml_sdde.cli import main

DECAY = sd.load("species A = 1000, B = 0; J: A => B; k * A; k = 1; tau = 2").with_delay(
    "J", "tau", consuming=True
)
CYCLE = sd.load(
    "compartment c = 2; species A in c = 450, B in c = 0; J: A => B; c * A; back: B => A; c * B; tau = 1"
).with_delay("J", "tau", consuming=True)
TAU = target("tau", "Parameters")


def arrived(times, tau=2):
    return 1000 * (1 - np.exp(-np.maximum(np.asarray(times) - tau, 0)))


@pytest.fixture
def run(tmp_path):
    return lambda model, *parts, **more: rerun(pack(tmp_path / "a.omex", model, sedml(*parts, **more)))


@pytest.fixture(params=["command", "tellurium"])
def run_in_both(request, run, tmp_path):
    def in_tellurium(model, *parts):
        archive = pack(tmp_path / "a.omex", model, sedml(*parts))
        (outcome,) = te.executeCombineArchive(str(archive), createOutputs=False).values()
        return {name.removeprefix("of_"): one.T for name, one in outcome["dataGenerators"].items()}

    plugin.install()
    yield run if request.param == "command" else in_tellurium
    plugin.uninstall()


def test_a_steady_state_counts_what_is_under_way(run_in_both):
    assert run_in_both(CYCLE, STEADY, "A")["A"].ravel() == pytest.approx([150])


@pytest.mark.parametrize("repeats", ["", repeated([1, 2], TAU)], ids=["alone", "repeated"])
def test_tellurium_says_why_there_is_no_steady_state(repeats, tmp_path):
    model = sd.load("J: => A; k; A => ; A; A = 0; k = 1; tau = 1; at time > 5: k = 2")
    archive = pack(
        tmp_path / "a.omex", model.with_delay("J", "tau", consuming=True), sedml(STEADY, "A", repeats)
    )
    plugin.install()
    try:
        with pytest.raises(sd.ModelError, match="event"):
            te.executeCombineArchive(str(archive), createOutputs=False)
    finally:
        plugin.uninstall()


def test_random_paths_go_on_from_a_steady_state(tmp_path):
    simulations = course(0, 1, 1, term=29, seed=1) + STEADY.replace('"sim"', '"rest"')
    repeats = repeated(range(40)).replace("<subTask", '<subTask order="0" task="settle"/><subTask')
    settle = '<task id="settle" modelReference="m" simulationReference="rest"/>'
    report = rerun(pack(tmp_path / "a.omex", CYCLE, sedml(simulations, "B", settle + repeats)))
    # Without the firings under way, B would fall to 55.
    assert abs(report["B"][:, 1, 1].mean() - 150) < 4 * np.sqrt(300 / 40) / 2


def test_a_tolerance_that_is_too_tight_is_the_tightest(run):
    tight = course(0, 3, 1, seed=1e-15).replace("KISAO:0000488", "KISAO:0000209")
    assert run(DECAY, tight, "B")["B"][1] == pytest.approx(arrived(3), rel=1e-10)


def test_a_stochastic_output_that_starts_late_has_what_was_under_way(run_in_both):
    report = run_in_both(DECAY, course(1, 3, 2, term=29, seed=1), "B")
    assert report["B"].ravel()[:2].tolist() == [0, 0]
    assert abs(report["B"].ravel()[2] - arrived(3)) < 4 * np.sqrt(arrived(3) * np.exp(-1))


def test_repeats_that_reset_scan_a_delay(run):
    report = run(DECAY, course(0, 4, 4), "B", repeated([1, 3], TAU))
    np.testing.assert_allclose(report["B"], [[arrived(range(5), tau)] for tau in (1, 3)], atol=1e-5)
    assert run(CYCLE, STEADY, "A", repeated([1, 3], TAU))["A"].ravel() == pytest.approx([150, 90])


def test_repeats_without_a_reset_keep_what_is_under_way(run):
    report = run(DECAY, course(0, 1.5, 1), "B", repeated([1000, 0, 0], target("A"), reset="false"))
    np.testing.assert_allclose(report["B"][:, 0, 1], arrived([1.5, 3, 3.5]), atol=1e-5)
    np.testing.assert_array_equal(report["t"][:, 0], [[0, 1.5]] * 3)


def test_stochastic_repeats_are_replicates(run):
    ends = run(DECAY, course(0, 3, 1, term=241, seed=5), "B", repeated(range(60)))["B"][:, 0, 1]
    assert_moments(ends, arrived(3), np.sqrt(arrived(3) * np.exp(-1)))


ANNOTATION = f"{target('J', 'Reactions')}/sbml:annotation/sdde:delay/@value"
NEW_TAU = '<newXML><parameter id="tau" value="1" constant="true"/></newXML>'


@pytest.mark.parametrize(
    "change",
    [
        f'<changeAttribute target="{TAU}/@value" newValue="1"/>',
        f'<changeAttribute xmlns:sdde="urn:sbml-sdde:1" target="{ANNOTATION}" newValue="tau / 2"/>',
        f'<changeXML target="{TAU}">{NEW_TAU}</changeXML>',
        f'<removeXML target="{TAU}"/><addXML target="/sbml:sbml/sbml:model/sbml:listOfParameters">{NEW_TAU}</addXML>',
        f"""<computeChange target="{TAU}"><listOfVariables><variable id="old" modelReference="m" target="{TAU}"/>
</listOfVariables>{MATH.format("<apply><divide/><ci>old</ci><cn>2</cn></apply>")}</computeChange>""",
    ],
    ids=range(5),
)
def test_each_kind_of_change_reaches_the_delay(run, change):
    np.testing.assert_allclose(
        run(DECAY, course(0, 3, 3), "B", changes=change)["B"], arrived(range(4), 1), atol=1e-5
    )


@pytest.mark.parametrize(
    "attribute", [f"{TAU}/@value", target("A", attribute="initialConcentration")], ids=["value", "species"]
)
def test_only_the_last_change_of_an_attribute_must_be_a_number(attribute, run, tmp_path):
    wrong, right = (f'<changeAttribute target="{attribute}" newValue="{one}"/>' for one in ("3,5", "2"))
    expected = arrived(3) * (1 if "tau" in attribute else 2 / 1000)
    assert run(DECAY, course(0, 3, 1), "B", changes=wrong + right)["B"][1] == pytest.approx(expected)
    archive = pack(tmp_path / "a.omex", DECAY, sedml(course(0, 3, 1), "B", changes=right + wrong))
    with pytest.raises(sd.ModelError, match=r"after the SED-ML's changes.*(value|initialConcentration)"):
        main(["sedml", "--debug", "-i", str(archive), "-o", str(tmp_path / "out")])


def test_repeats_set_the_annotation_of_a_delay(run):
    repeats = repeated([1, 3], ANNOTATION).replace("<setValue", '<setValue xmlns:sdde="urn:sbml-sdde:1"')
    report = run(DECAY.with_delay("J", 2, consuming=True), course(0, 4, 1), "B", repeats)
    np.testing.assert_allclose(report["B"][:, 0, 1], [arrived(4, 1), arrived(4, 3)], rtol=1e-7)


def test_a_change_that_an_initial_assignment_overrides_warns(run, capsys):
    model = sd.load("species A = 2 * a0; A => ; A; a0 = 1")
    change = '<changeAttribute target="{}" newValue="4"/>'
    assert (
        run(
            model, course(0, 1, 1), "A", changes=change.format(target("A", attribute="initialConcentration"))
        )["A"][0]
        == 2
    )
    assert "has no effect" in capsys.readouterr().err
    assert run(model, course(0, 1, 1), "A", changes=change.format(target("A")))["A"][0] == 4


def test_variables_of_two_data_generators_may_share_an_id(tmp_path):
    text = sedml(course(0, 3, 1), "AB").replace("v_A", "v").replace("v_B", "v")
    report = rerun(pack(tmp_path / "a.omex", DECAY, text))
    assert [report["A"][1], report["B"][1]] == pytest.approx([1000 * np.exp(-3), arrived(3)])


def test_a_data_generator_takes_an_aggregate(run):
    largest = '<apply><csymbol definitionURL="http://sed-ml.org/#max">max</csymbol><ci>v_{}</ci></apply>'
    report = run(DECAY, course(0, 4, 2), "B", math=f"<apply><divide/><ci>v_{{}}</ci>{largest}</apply>")
    assert report["t"].tolist() == [0, 0.5, 1]


COURSE = course(0, 1, 1)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (sedml(COURSE, "B", source="../outside.xml"), "nothing outside it is read"),
        (sedml(COURSE, "B", source="urn:miriam:biomodels.db:BIOMD0000000012"), "model 'm'"),
        (sedml(COURSE, "B", source="#m"), "by means of itself"),
        (sedml(COURSE, "Z"), "'v_Z'.*matches no element"),
        (sedml(course(0, 1, 1, term=437), "B"), "KISAO:0000437"),
        (sedml(course(2, 1, 1), "B"), "times in that order"),
        (sedml(COURSE, "B", repeated([1], subtask="repeats")), "subtask of itself"),
        (sedml(COURSE, "B").replace('id="report"', 'id="../report"'), "not valid"),
        (sedml(COURSE, "B")[:-20], "not well-formed"),
        ("<!DOCTYPE sedML>" + sedml(COURSE, "B"), "DOCTYPE"),
    ],
    ids=range(10),
)
def test_faults_are_named_and_logged(text, message, tmp_path):
    DECAY.save(tmp_path / "outside.xml")
    (tmp_path / "in").mkdir()
    archive = pack(tmp_path / "in" / "a.omex", DECAY, text)
    with pytest.raises(sd.ModelError, match=message):
        main(["sedml", "--debug", "-i", str(archive), "-o", str(tmp_path / "out")])
    assert [one.name for one in (tmp_path / "out").iterdir()] == ["log.yml"]
    assert json.loads((tmp_path / "out" / "log.yml").read_text())["status"] == "FAILED"


def test_a_location_cannot_lead_out_of_the_output_folder(tmp_path, capsys):
    archive = pack(tmp_path / "a.omex", DECAY, sedml(COURSE, "B"), "../run.sedml")
    assert main(["sedml", "-i", str(archive), "-o", str(tmp_path / "out")]) == 2
    assert "not within the archive" in capsys.readouterr().err
    assert [one.name for one in tmp_path.iterdir()] == ["a.omex"]
