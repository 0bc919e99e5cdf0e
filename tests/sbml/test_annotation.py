import pickle
from pathlib import Path

import libsbml
import pytest
from builder import build, text

import sbml_sdde as sd
from sbml_sdde.model.catalogue import EXAMPLES
from sbml_sdde.model.model import network_of
from sbml_sdde.network.system import System

SAMPLE = Path(__file__).parents[1] / "samples" / "annotation_v1.xml"
PLAIN = text("R5: A => B; k*A", species={"A": 1000, "B": 0}, parameters={"k": 1, "tau": 2})
GOOD = '<sdde:delay xmlns:sdde="urn:sbml-sdde:1" value="tau" consuming="true"/>'


def annotated(element):
    return PLAIN.replace("<listOfReactants>", f"<annotation>{element}</annotation><listOfReactants>")


def delays(model):
    system = System(network_of(model))
    return {c.reaction: (system.starting_values(0)(c.delay), c.consuming) for c in system.channels if c.delay}


def test_the_sample_of_format_1_opens_whole():
    model = sd.load(SAMPLE)
    assert delays(model) == {"make": (0.5, False), "convert": (3, True)}
    assert (network_of(model).history, network_of(model).system_size) == ("constant", 200)


@pytest.mark.parametrize("name", EXAMPLES)
def test_examples_are_valid_sbml_with_delays(name):
    document = libsbml.readSBMLFromString(sd.example(name).sbml)
    document.checkConsistency()
    assert document.getNumErrors(libsbml.LIBSBML_SEV_ERROR) == 0
    assert any(channel.delay for channel in network_of(sd.example(name)).channels)


@pytest.mark.parametrize(
    "element",
    [
        GOOD.replace('"true"', '"True"'),
        GOOD.replace('"true"', '" 1 "'),
        GOOD.replace('"tau"', '" 2.0 "'),
        GOOD.replace('"tau"', '"k + tau/2"'),
        GOOD.replace("sdde:d", "x:d").replace(":sdde=", ":x="),
        GOOD.replace("sdde:d", "d").replace(":sdde=", "="),
        GOOD.replace("value", "sdde:value"),
        f'<other xmlns="urn:other"><delay value="9"/></other>{GOOD}',
    ],
)
def test_accepted_spellings(element):
    assert delays(sd.load(annotated(element))) == {"R5": (2, True)}


@pytest.mark.parametrize(
    ("element", "message"),
    [
        (GOOD.replace("consuming", "consumming"), "Did you mean 'consuming'"),
        (GOOD.replace("value", "vaule"), "Did you mean 'value'"),
        (GOOD.replace("sdde:delay", "sdde:dealy"), "Did you mean 'delay'"),
        (GOOD.replace("sbml-sdde:1", "sbml-sde:1"), "Did you mean 'urn:sbml-sdde:1'"),
        (GOOD.replace("sdde:1", "sdde:4"), "newer release"),
        ('<delay value="2" consuming="true"/>', "namespace"),
        ('<sddedelay xmlnsde="urn:sbml-sdde:1" value="tau" cluming="true"/>', "namespace"),
        (
            'de:delay xmlns:sdde="urn:sbml-sdde:1" value="tau" uming="true"/>',
            "give a delay or a burst as text",
        ),
        (GOOD.replace('"tau"', '"3,5"'), "Did you mean '3.5'"),
        (GOOD.replace('"tau"', '"tua"'), "Did you mean 'tau'"),
        (GOOD.replace('"tau"', '"-tau"'), "is -2"),
        (GOOD.replace('"tau"', '"1/0"'), "is inf"),
        (GOOD.replace('"tau"', '"2 min"'), "without units"),
        (GOOD.replace('"tau"', '"A"'), "changes during a run"),
        (GOOD.replace('"tau"', "\"__import__('os')\""), "not a number or formula"),
        (GOOD.replace('"tau"', '""'), "no 'value'"),
        (GOOD.replace('"true"', '"ture"'), "Did you mean 'true'"),
        (GOOD.replace(' consuming="true"', ""), "no 'consuming'"),
        (GOOD + GOOD, "two sdde:delay"),
        (f'<wrapper xmlns="urn:other">{GOOD}</wrapper>', "misplaced"),
        (GOOD.replace("/>", ' via="B"/>'), "also its reactant or product"),
        (
            GOOD.replace('value="tau"', 'distribution="gamma" shape="2" scale="-1"'),
            "a scale of zero or more",
        ),
    ],
)
def test_mistakes_name_the_reaction_and_the_remedy(element, message):
    with pytest.raises(sd.ModelError, match=f"'R5'.*{message}"):
        sd.simulate(annotated(element))


def test_edits_keep_the_rest_of_the_file(tmp_path):
    edited = sd.load(SAMPLE).with_delay("decay", 1 / 3, consuming=False).with_values({"tau": 0.1 + 0.2})
    edited.save(tmp_path / "out.xml")
    before, after = (set(path.read_text("utf-8").splitlines()) for path in (SAMPLE, tmp_path / "out.xml"))
    assert [line.strip() for line in before - after] == ['<parameter id="tau" value="1.5" constant="true"/>']
    assert len(after - before) == 2
    reloaded = sd.load(tmp_path / "out.xml")
    assert delays(reloaded) == {
        "make": (0.5, False),
        "convert": (2 * (0.1 + 0.2), True),
        "decay": (1 / 3, False),
    }
    assert libsbml.readSBML(str(tmp_path / "out.xml")).getNumErrors() == 0


def test_models_are_immutable_and_edits_replace_earlier_ones():
    model = sd.load(annotated(GOOD))
    changed = (
        model.with_delay("R5", 7, consuming=False)
        .with_options(history="constant")
        .with_options(system_size=9)
    )
    assert (delays(model), delays(changed)) == ({"R5": (2, True)}, {"R5": (7, False)})
    assert (network_of(changed).history, network_of(changed).system_size) == ("constant", 9)
    assert pickle.loads(pickle.dumps(changed)) == changed != model


def test_values_replace_initial_assignments_and_flow_into_others():
    model = build(
        concentrations={"X": 1, "Y": 1}, size=2, parameters={"k": 3}, initial={"X": "k", "Y": "2*X"}
    )
    assert model.with_values({"k": 5}).value("[Y]") == 10
    assert model.with_values({"X": 8}).value("[Y]") == 8
    assert model.with_values({"[X]": 8, "Y": 1}).value("X") == 16


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda m: m.with_delay("R55", 1, consuming=True), "Did you mean 'R5'"),
        (lambda m: m.with_delay("R5", -1, consuming=True), "'R5' is -1"),
        (lambda m: m.with_delay("R5", None, consuming=True), "'R5' must be a finite number"),
        (lambda m: m.with_delay("R5", 1, consuming="false"), "consuming=True or"),
        (lambda m: m.with_values({"K": 1}), "Did you mean 'k'"),
        (lambda m: m.with_values({"k": "1"}), "'k' must be a finite number"),
        (lambda m: m.with_values({"cell": -1}), "'cell' must be above zero"),
        (lambda m: m.with_values({"R5": 1}), "follows a formula"),
        (lambda m: m.with_values({"tau": -1}), "'R5' is -1"),
        (lambda m: m.with_values({"A": 1, "[A]": 1}), "Both"),
        (lambda m: m.with_options(history="const"), "Did you mean 'constant'"),
    ],
)
def test_bad_edits(edit, message):
    with pytest.raises(sd.ModelError, match=message):
        edit(sd.load(annotated(GOOD)))
