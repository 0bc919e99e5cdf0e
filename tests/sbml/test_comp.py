"""Hierarchical models."""

import gzip
import os
import sys
import tempfile
import zipfile

import numpy as np
import pytest
from builder import build, text

import sbml_sdde as sd
from sbml_sdde.model.model import network_of
from sbml_sdde.network.delays import delay_of
from sbml_sdde.network.system import System
from sbml_sdde.sbml.source import MAX_BYTES

COMP = 'xmlns:comp="http://www.sbml.org/sbml/level3/version1/comp/version1" comp:required="true"'
ARRAYS = 'xmlns:a="http://www.sbml.org/sbml/level3/version1/arrays/version1" a:required="true"'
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
        (
            "part.xml",
            PART.replace("version2", "version1").replace('version="2"', 'version="1"'),
            "'part'.*Version 1, in a model of SBML Level 3 Version 2",
        ),
        (
            "part.xml",
            PART.replace(
                "<annotation>", "<annotation><DelayType>type=fixed products=B delay=tau</DelayType>"
            ),
            "'R'.*bioscrape annotation",
        ),
        (
            "part.xml",
            PART.replace(" level=", f" {ARRAYS} level=").replace("</model>", "<a:dimension/></model>"),
            "'part'.*package 'arrays'",
        ),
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
        delay_of(system.channels[0], system.starting_values(0)).quantile(np.array([0.1, 0.9]))
        for system in map(System, map(network_of, (part, tmp_path / "whole.xml")))
    )
    assert within == pytest.approx(60 * alone)


def test_unused_packages_in_a_hierarchy(tmp_path):
    (tmp_path / "part.xml").write_text(PART.replace(" level=", f" {ARRAYS} level="))
    (tmp_path / "whole.xml").write_text(whole().replace(" level=", f" {ARRAYS} level="))
    assert sd.load(tmp_path / "whole.xml").value("sub__R") == 100


DECOY = PART.replace('initialAmount="100"', 'initialAmount="7"')


def packed(path, members):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return path


def manifest(master):
    return f'<omexManifest><content location="{master}" master="true"/></omexManifest>'


ARCHIVES = {
    "master.omex": {
        "whole.xml": whole(),
        "part.xml": PART,
        "z.xml": DECOY,
        "manifest.xml": manifest("whole.xml"),
    },
    "master_is_sedml.omex": {"part.xml": PART, "whole.xml": whole(), "manifest.xml": manifest("./run.sedml")},
    "no_manifest.zip": {"part.xml": PART, "whole.xml": whole("./part.xml")},
    "folder.zip": {
        "study/whole.xml": whole(),
        "study/part.xml": PART,
        "part.xml": DECOY,
        "study/manifest.xml": manifest("./whole.xml"),
    },
    "up_and_down.zip": {"top/whole.xml": whole("../parts/part.xml"), "parts/part.xml": PART},
    "uri.zip": {"whole.xml": whole("file:my%20parts/p%C3%A4rt.xml"), "my parts/pa\u0308rt.xml": PART},
    "backslashes.zip": {"whole.xml": whole("parts\\part.xml"), "parts\\part.xml": PART.encode("utf-16")},
    "from_the_top.zip": {"top/whole.xml": whole("/part.xml"), "part.xml": PART},
    "gzipped.zip": {"whole.xml": whole("part.xml.gz"), "part.xml.gz": gzip.compress(PART.encode())},
}


@pytest.mark.parametrize("name", ARCHIVES)
def test_external_models_come_from_inside_the_archive(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "part.xml").write_text(DECOY)
    assert sd.load(packed(tmp_path / name, ARCHIVES[name])).value("sub__R") == 100


def test_nested_submodels_are_found_beside_the_file_that_names_them(tmp_path):
    members = {
        "whole.xml": whole("a/middle.xml"),
        "a/middle.xml": whole(),
        "a/part.xml": PART,
        "part.xml": DECOY,
    }
    archive = packed(tmp_path / "nested.omex", members | {"manifest.xml": manifest("whole.xml")})
    result = sd.simulate(archive, 0, 3, 2, method="dde")
    assert result.mean["sub__sub__B"][3] == pytest.approx(100 * (1 - np.exp(-2)))


@pytest.mark.parametrize("source", ["part.xml", "../part.xml", "a/../../part.xml", "{path}", "{uri}"])
def test_nothing_outside_an_archive_is_read(source, tmp_path, monkeypatch):
    (tmp_path / "inner").mkdir()
    monkeypatch.chdir(tmp_path)
    for folder in (tmp_path, tmp_path / "inner"):
        (folder / "part.xml").write_text(DECOY)
    source = source.format(path=tmp_path / "part.xml", uri=(tmp_path / "part.xml").as_uri())
    with pytest.raises(sd.ModelError, match=r"'part' is missing.*not in the archive"):
        sd.load(packed(tmp_path / "inner" / "a.omex", {"whole.xml": whole(source)}))


def test_the_size_limit_holds_for_all_members_together(tmp_path):
    padding = " " * (MAX_BYTES // 2)
    members = {
        "whole.xml": whole() + padding,
        "part.xml": PART + padding,
        "manifest.xml": manifest("whole.xml"),
    }
    with pytest.raises(sd.ModelError, match=r"'part'.*larger than the limit"):
        sd.load(packed(tmp_path / "a.omex", members))


# Elsewhere, a name that is not UTF-8 trips C libraries just as any name beyond ASCII does on Windows.
FOLDERS = ["José 张伟", *([os.fsdecode(b"Jos\xe9")] if sys.platform == "linux" else [])]


@pytest.mark.parametrize("name", FOLDERS, ids=ascii)
def test_the_models_folder_and_the_temporary_one_may_have_any_name(name, tmp_path, monkeypatch):
    (folder := tmp_path / name).mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    (folder / "part.xml").write_text(PART)
    (folder / "whole.xml").write_text(whole())
    assert sd.load(folder / "whole.xml").value("sub__R") == 100


def test_a_burst_follows_the_renaming_and_replacing_of_what_it_reads(tmp_path):
    (tmp_path / "part.xml").write_text(sd.load(PART).with_burst("R", "B", "1 + geometric(tau)").sbml)
    (tmp_path / "whole.xml").write_text(whole(tau=REPLACING))
    model = sd.load(tmp_path / "whole.xml")
    assert "[1 + geometric(tau)] sub__B" in str(model)
    assert sd.simulate(model, 0, 100, 2, method="dde").mean["sub__B"].iloc[-1] == pytest.approx(6100)
