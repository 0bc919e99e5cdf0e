"""Hierarchical models."""

import numpy as np
import pytest
from builder import build, text

import sbml_sdde as sd
from sbml_sdde.model import network_of
from sbml_sdde.network.laws import law_of
from sbml_sdde.network.system import System

COMP = 'xmlns:comp="http://www.sbml.org/sbml/level3/version1/comp/version1" comp:required="true"'
PART = build("R: A => B; A", species={"A": 100, "B": 0}, parameters={"tau": 2}, consuming={"R": "tau/2"}).sbml


def whole(source="part.xml", submodel="", tau=""):
    return f"""<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2" {COMP}>
    <model id="test">
      <listOfParameters><parameter id="tau" value="60" constant="true">{tau}</parameter></listOfParameters>
      <comp:listOfSubmodels><comp:submodel comp:id="sub" comp:modelRef="part" {submodel}/></comp:listOfSubmodels>
    </model>
    <comp:listOfExternalModelDefinitions>
      <comp:externalModelDefinition comp:id="part" comp:source="{source}" comp:modelRef="test"/>
    </comp:listOfExternalModelDefinitions></sbml>"""


REPLACING = """<comp:listOfReplacedElements>
    <comp:replacedElement comp:submodelRef="sub" comp:idRef="tau"/></comp:listOfReplacedElements>"""


@pytest.mark.parametrize(
    ("options", "delay", "rate"),
    [
        ({}, 1, 100),
        ({"tau": REPLACING}, 30, 100),
        ({"submodel": 'comp:timeConversionFactor="tau"'}, 60, 100 / 60),
    ],
)
def test_delays_follow_renaming_replacement_and_time_conversion(options, delay, rate, tmp_path):
    (tmp_path / "pärt.xml").write_text(PART, encoding="utf-16")
    (tmp_path / "whole.xml").write_text(whole("pärt.xml", **options), encoding="utf-8")
    model = sd.load(tmp_path / "whole.xml")
    system = System(network_of(model))
    assert system.starting_values(0)(system.channels[0].delay) == pytest.approx(delay)
    assert model.value("sub__R") == pytest.approx(rate)
    assert sd.load(model.sbml) == model
    assert model.with_values({"sub__A": 200}).value("sub__R") == pytest.approx(2 * rate)


@pytest.mark.parametrize(
    ("source", "part", "message"),
    [
        ("https://example.invalid/part.xml", PART, "'part' is at https.*never fetched"),
        ("absent.xml", PART, "'part' is missing"),
        ("part.xml", "<!DOCTYPE sbml>" + PART.partition("?>")[2], "'part'.*DOCTYPE"),
        ("part.xml", PART.replace("consuming", "consume"), "'R'.*Did you mean 'consuming'"),
        ("part.xml", PART.replace('id="test"', 'id="other"'), "unknown model 'test'"),
        ("whole.xml", PART, "contains itself"),
    ],
)
def test_flawed_hierarchies(source, part, message, tmp_path):
    (tmp_path / "part.xml").write_text(part)
    (tmp_path / "whole.xml").write_text(whole(source))
    with pytest.raises(sd.ModelError, match=message):
        sd.load(tmp_path / "whole.xml")


def test_flux_balance_models_are_refused():
    fbc = 'xmlns:fbc="http://www.sbml.org/sbml/level3/version1/fbc/version2" fbc:required="false"'
    objective = '<fbc:listOfObjectives><fbc:objective fbc:id="o"/></fbc:listOfObjectives></model>'
    with pytest.raises(sd.ModelError, match="package 'fbc'"):
        sd.load(text(species={"X": 1}).replace("level=", f"{fbc} level=").replace("</model>", objective))


def test_any_prefix_for_the_package(tmp_path):
    (tmp_path / "part.xml").write_text(PART)
    (tmp_path / "whole.xml").write_text(whole().replace("comp:", "cc:").replace("xmlns:comp", "xmlns:cc"))
    assert sd.load(tmp_path / "whole.xml").value("sub__R") == 100


@pytest.mark.parametrize("delay", [sd.Gamma("tau", 2), sd.LogNormal(0.5, "tau"), sd.Uniform("tau", 3)])
def test_time_conversion_stretches_a_random_delay_and_keeps_its_shape(delay, tmp_path):
    part = sd.load(PART).with_delay("R", delay, consuming=True)
    part.save(tmp_path / "part.xml")
    (tmp_path / "whole.xml").write_text(whole("part.xml", submodel='comp:timeConversionFactor="tau"'))
    alone, within = (
        law_of(system.channels[0], system.starting_values(0)).quantile(np.array([0.1, 0.9]))
        for system in map(System, map(network_of, (part, tmp_path / "whole.xml")))
    )
    assert within == pytest.approx(60 * alone)
