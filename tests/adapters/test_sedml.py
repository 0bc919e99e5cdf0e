"""SED-ML and COMBINE archives with delayed models, and the Tellurium calls that edit or settle one."""

import zipfile

import numpy as np
import pytest
import tellurium as te
from matplotlib import pyplot
from tellurium.sedml.tesedml import SEDMLCodeFactory, executeCombineArchive

import sbml_sdde as sd
from sbml_sdde.adapters import tellurium as plugin

SEDML = """<sedML xmlns="http://sed-ml.org/sed-ml/level1/version3" level="1" version="3">
<listOfSimulations><uniformTimeCourse id="course" initialTime="0" outputStartTime="0" outputEndTime="20"
numberOfPoints="40"><algorithm kisaoID="KISAO:0000019"/></uniformTimeCourse></listOfSimulations>
<listOfModels><model id="m" language="urn:sedml:language:sbml" source="model.xml"/></listOfModels>
<listOfTasks><task id="task" modelReference="m" simulationReference="course"/></listOfTasks>
<listOfDataGenerators><dataGenerator id="level"><listOfVariables><variable id="v" taskReference="task"
target="/sbml:sbml/sbml:model/sbml:listOfSpecies/sbml:species[@id='{}']"/></listOfVariables>
<math xmlns="http://www.w3.org/1998/Math/MathML"><ci>v</ci></math></dataGenerator></listOfDataGenerators>
</sedML>"""
KINDS = "http://identifiers.org/combine.specifications"
MANIFEST = f"""<omexManifest xmlns="{KINDS}/omex-manifest">
<content location="model.xml" format="{KINDS}/sbml"/>
<content location="run.sedml" format="{KINDS}/sed-ml" master="true"/></omexManifest>"""


@pytest.fixture(autouse=True)
def installed():
    plugin.install()
    yield
    plugin.uninstall()
    pyplot.close("all")


@pytest.mark.parametrize(
    "source", ["hes1", *(pytest.param(one, marks=pytest.mark.slow) for one in (24, 25, 154, 196))]
)
def test_an_experiment_and_its_archive_run_with_the_delay(source, request, tmp_path):
    if source == "hes1":
        model = sd.example(source)
    else:
        model = sd.load(request.getfixturevalue("data") / "biomodels" / "delay" / f"BIOMD{source:010}.xml")
    name = model.species[1]
    expected = sd.simulate(model, 0, 20, 41, method="dde", select=f"[{name}]").mean.iloc[:, 0]
    model.save(tmp_path / "model.xml")
    with zipfile.ZipFile(path := tmp_path / "all.omex", "w") as archive:
        for member, text in {
            "model.xml": model.sbml,
            "run.sedml": SEDML.format(name),
            "manifest.xml": MANIFEST,
        }.items():
            archive.writestr(member, text)
    alone = SEDMLCodeFactory(SEDML.format(name), workingDir=str(tmp_path)).executePython()
    (packed,) = executeCombineArchive(str(path), createOutputs=False).values()
    for outcome in (alone, packed):
        np.testing.assert_allclose(outcome["dataGenerators"]["level"].ravel(), expected, rtol=1e-4)


def test_a_kinetic_law_takes_a_delay():
    r = te.loada("species X = 5; J: X => ; k * X; k = 1; tau = 1")
    r.k = 0.2
    r.setKineticLaw("J", "k * delay(X, tau)", True)
    assert r.simulate(0, 2, 3)[:, 1] == pytest.approx([5, 4, 3.1])
    with pytest.raises(sd.ModelError, match="'lag'"):
        r.setKineticLaw("J", "delay(X, lag)")
    r.setKineticLaw("J", "k * X", True)
    r.reset()
    assert r.simulate(0, 2, 3)[-1, 1] == pytest.approx(5 * np.exp(-0.4), rel=1e-4)


def test_the_steady_state_counts_what_is_under_way():
    r = te.loada(
        "compartment c = 2; species A in c = 450, B in c = 0; go: A => B; c * A; back: B => A; c * B"
    )
    r.setDelay("go", 1, consuming=True)
    assert r.getSteadyStateValues() == pytest.approx([150, 150])
    r.reset()
    assert r.steadyState() < 1e-12
    assert (r["A"], r.B) == pytest.approx((300, 150))


def test_an_ensemble_is_drawn_with_each_species_once():
    r = te.loada("J: A => B; A; A = 2000; B = 0")
    assert len(r.sdde(0, 1, 3, paths=16, seed=1).plot().axes) == 2
