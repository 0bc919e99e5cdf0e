"""No command writes over a file that it reads."""

import os
import shutil
from pathlib import Path

import pytest

import sbml_sdde as sd
from sbml_sdde.cli import main

PETAB = Path(__file__).parents[2] / "docs" / "petab"
COMP = """<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2"
  xmlns:comp="http://www.sbml.org/sbml/level3/version1/comp/version1" comp:required="true">
  <model id="whole">
    <comp:listOfSubmodels><comp:submodel comp:id="s" comp:modelRef="part"/></comp:listOfSubmodels>
  </model>
  <comp:listOfExternalModelDefinitions>
    <comp:externalModelDefinition comp:id="part" comp:source="m.xml"/>
  </comp:listOfExternalModelDefinitions>
</sbml>"""


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    sd.load("model m() species X = 5; R: X => ; k * X; k = 1; end").save("m.xml")
    Path("d.csv").write_text("time,k\n0,1\n5,2\n")
    Path("comp.xml").write_text(COMP)
    Path("top.ant").write_text('import "m.xml"\nmodel top() s: m(); end\n')
    for link, target in {"soft.csv": "d.csv", "d.png": "d.csv", "d.xml": "d.csv", "m.csv": "m.xml"}.items():
        os.symlink(target, link)
    os.link("d.csv", "hard.csv")
    shutil.copytree(PETAB, "p")
    os.rename("p/measurements.tsv", "p/measurements.csv")
    Path("p/problem.yaml").write_text(
        (PETAB / "problem.yaml").read_text().replace("measurements.tsv", "measurements.csv")
    )


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    "command",
    [
        "run m.xml --input k=d.csv --out d.csv",
        "run m.xml --input k=~/d.csv --out p/../d.csv",
        "run m.xml --input k=d.csv --out soft.csv",
        "run m.xml --input k=hard.csv --out d.csv",
        "run m.xml --input k=d.csv --plot d.png",
        "run m.xml --out m.csv",
        "compare m.xml --input k=d.csv --out d.csv",
        "scan m.xml --vary X=1,2 --input k=d.csv --out d.csv",
        "fit m.xml d.csv --bounds k=1:2 --out hard.csv",
        "fit m.xml d.csv --bounds k=1:2 --out m.xml",
        "fit p/problem.yaml --out p/model.xml",
        "fit p/problem.yaml --out p/measurements.csv",
        "annotate m.xml --input k=d.csv --out d.xml",
        "annotate comp.xml --system-size 2 --out m.xml",
        "annotate top.ant --system-size 2 --out m.xml",
    ],
)
def test_an_output_that_is_also_read_is_refused(command, capsys):
    before = contents()
    assert main(command.split()) == 2
    assert "which this command reads" in capsys.readouterr().err
    assert contents() == before


@pytest.mark.parametrize("outputs", ["--out a.csv --out ./a.csv", "--out d.csv --plot d.png"])
def test_two_outputs_cannot_be_one_file(outputs, capsys):
    before = contents()
    assert main(f"run m.xml {outputs}".split()) == 2
    assert "are one file" in capsys.readouterr().err
    assert contents() == before


def test_annotate_may_replace_its_own_model_and_any_command_an_old_output():
    assert main(["annotate", "m.xml", "--set", "k=3", "--out", "./m.xml"]) == 0
    assert sd.load("m.xml").value("k") == 3
    assert main(["run", "m.xml", "--method", "dde", "--out", "d.csv"]) == 0
    assert sd.load_result("d.csv").method == "dde"
