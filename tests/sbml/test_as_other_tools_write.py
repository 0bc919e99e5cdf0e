"""Files with the habits of sbmlutils, SimBiology, BioNetGen and Antimony."""

import math

import pytest
from builder import text

import sbml_sdde as sd

CORE, MATHML = "http://www.sbml.org/sbml/level3/version1/core", "http://www.w3.org/1998/Math/MathML"
CLOCK = '<csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time"> time </csymbol>'
NOTES = '<notes><body xmlns="http://www.w3.org/1999/xhtml"><p>Decay</p></body></notes>'
DELAY = '<annotation><sdde:delay xmlns:sdde="urn:sbml-sdde:1" value="0.5" consuming="true"/></annotation>'
WITH_UNITS = '<cn sbml:units="dimensionless">2</cn>'


def decay(name, factor, description=""):
    return f"""<reaction id="{name}" reversible="false" fast="false">{description}
    <listOfReactants><speciesReference species="X" stoichiometry="1" constant="true"/></listOfReactants>
    <kineticLaw><math xmlns="{MATHML}" xmlns:sbml="{CORE}"><apply><times/>{factor}<ci>X</ci></apply></math>
    </kineticLaw></reaction>"""


def hierarchy(reactions, *, in_submodel=True, declarations="", conversion=""):
    body = f"""<listOfCompartments><compartment id="c" size="1" constant="true"/></listOfCompartments>
    <listOfSpecies><species id="X" compartment="c" initialAmount="5" hasOnlySubstanceUnits="true"
    boundaryCondition="false" constant="false"/></listOfSpecies><listOfReactions>{reactions}</listOfReactions>"""
    return f"""<sbml xmlns="{CORE}" {declarations} level="3" version="1" comp:required="true"
    xmlns:comp="http://www.sbml.org/sbml/level3/version1/comp/version1"><model id="top">{body * (not in_submodel)}
    <listOfParameters><parameter id="slow" value="2" constant="true"/></listOfParameters>
    <comp:listOfSubmodels><comp:submodel comp:id="s" comp:modelRef="m" {conversion}/></comp:listOfSubmodels></model>
    <comp:listOfModelDefinitions><comp:modelDefinition id="m">{body * in_submodel}</comp:modelDefinition>
    </comp:listOfModelDefinitions></sbml>"""


def at_1(model):
    return sd.simulate(model, times=[1], method="dde").mean.iloc[0].item()


@pytest.mark.parametrize("description", [NOTES, DELAY, NOTES + DELAY], ids=["notes", "annotation", "both"])
@pytest.mark.parametrize(
    "layout",
    [{}, {"in_submodel": False}, {"declarations": f'xmlns:sbml="{CORE}"'}],
    ids=["submodel", "main model", "prefix at the root"],
)
def test_a_number_with_units_before_a_described_reaction(description, layout):
    reactions = (
        decay("a", WITH_UNITS) + decay("b", WITH_UNITS, description) + decay("d", "<cn>1</cn>", description)
    )
    model = sd.load(hierarchy(reactions, **layout))
    assert at_1(model) == pytest.approx(5 * math.exp(-5))
    assert ("Decay" in model.sbml, "2 delayed" in repr(model)) == (NOTES in description, DELAY in description)


@pytest.mark.parametrize("written", ["<ci> time </ci>", "<apply><ci>time</ci></apply>"])
def test_an_undeclared_time_is_the_time_and_is_warned_of_once(written):
    clean = text("R: => X; 2 * time", species={"X": 0})
    with pytest.warns(sd.AccuracyWarning, match=r"Line \d+ uses the id 'time'"):
        model = sd.load(clean.replace(CLOCK, written))
    assert at_1(model.with_options(history="constant")) == pytest.approx(1)


def test_an_undeclared_time_in_a_submodel_is_converted_like_the_time():
    def converted(time):
        return sd.load(hierarchy(decay("a", time), conversion='comp:timeConversionFactor="slow"'))

    with pytest.warns(sd.AccuracyWarning, match="uses the id 'time'"):
        assert at_1(converted("<ci>time</ci>")) == pytest.approx(5 * math.exp(-1 / 8))


@pytest.mark.parametrize(
    "declaration", [{"parameters": {"time": 3}}, {"local": {"R": {"time": 3}}}], ids=["global", "local"]
)
def test_a_declared_time_keeps_its_value(declaration):
    written = text("R: => X; 2 * time", species={"X": 0}, **declaration).replace(CLOCK, "<ci>time</ci>")
    assert at_1(sd.load(written)) == pytest.approx(6)


@pytest.mark.parametrize(("more", "size"), [("", 1), ("; c = 2 * k", 6), ("; c := k", 3), ("; c' = 0", 1)])
def test_an_antimony_compartment_without_a_size_has_size_one(more, size):
    model = sd.load("compartment c; species X in c = 5; J: X => ; k * X * c; k = 3" + more)
    assert at_1(model) == pytest.approx(5 * size * math.exp(-3))
