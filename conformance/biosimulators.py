"""Runs BioSimulators' test suite against `sbml-sdde sedml`, without Docker and without the network.

The suite derives its cases from a published project, of which its package holds none. So it gets one here: a delayed
conversion, whose answer is known in closed form. `make biosimulators` sets up the environment that this needs.
"""

import json
import math
import os
import shlex
import subprocess
import sys
import tempfile
import warnings
import zipfile
from collections import Counter
from pathlib import Path

os.environ["RUNBIOSIMULATIONS_API_ENDPOINT"] = ""  # Otherwise each log is sent to a server to be checked.

import libsedml
from biosimulators_test_suite.exec_core import SimulatorValidator
from biosimulators_test_suite.test_case import published_project

COMBINE = "http://identifiers.org/combine.specifications"
DECLARATION = '<?xml version="1.0" encoding="UTF-8"?>'
MATH = '<math xmlns="http://www.w3.org/1998/Math/MathML">{}</math>'
SPECIES = 'compartment="cell" hasOnlySubstanceUnits="false" boundaryCondition="false" constant="false"'
MODEL = f"""<sbml xmlns="http://www.sbml.org/sbml/level3/version1/core" level="3" version="1"><model id="conversion">
<listOfCompartments><compartment id="cell" size="1" spatialDimensions="3" constant="true"/></listOfCompartments>
<listOfSpecies><species id="A" initialConcentration="1000" {SPECIES}/>
<species id="B" initialConcentration="10" {SPECIES}/></listOfSpecies>
<listOfParameters><parameter id="k" value="0.5" constant="true"/></listOfParameters>
<listOfReactions><reaction id="J" reversible="false" fast="false">
<listOfReactants><speciesReference species="A" stoichiometry="1" constant="true"/></listOfReactants>
<listOfProducts><speciesReference species="B" stoichiometry="1" constant="true"/></listOfProducts>
<kineticLaw>{MATH.format("<apply><times/><ci>k</ci><ci>A</ci></apply>")}</kineticLaw></reaction></listOfReactions>
</model></sbml>"""
VARIABLES = {
    "t": 'symbol="urn:sedml:symbol:time"',
    **{
        one: f"""target="/sbml:sbml/sbml:model/sbml:listOfSpecies/sbml:species[@id='{one}']\""""
        for one in "AB"
    },
}
GENERATORS = "".join(
    f"""<dataGenerator id="of_{name}"><listOfVariables><variable id="v_{name}" {meaning} taskReference="task"/>
</listOfVariables>{MATH.format(f"<ci>v_{name}</ci>")}</dataGenerator>"""
    for name, meaning in VARIABLES.items()
)
DATA_SETS = "".join(
    f'<dataSet id="set_{name}" label="{name}" dataReference="of_{name}"/>' for name in VARIABLES
)
SEDML = f"""<sedML xmlns="http://sed-ml.org/sed-ml/level1/version3" level="1" version="3"
xmlns:sbml="http://www.sbml.org/sbml/level3/version1/core">
<listOfSimulations><uniformTimeCourse id="sim" initialTime="0" outputStartTime="0" outputEndTime="10"
numberOfPoints="10"><algorithm kisaoID="KISAO:0000694"/></uniformTimeCourse></listOfSimulations>
<listOfModels><model id="model" language="urn:sedml:language:sbml" source="model.xml"/></listOfModels>
<listOfTasks><task id="task" modelReference="model" simulationReference="sim"/></listOfTasks>
<listOfDataGenerators>{GENERATORS}</listOfDataGenerators>
<listOfOutputs><report id="report"><listOfDataSets>{DATA_SETS}</listOfDataSets></report></listOfOutputs></sedML>"""
MANIFEST = f"""<omexManifest xmlns="{COMBINE}/omex-manifest"><content location="model.xml" format="{COMBINE}/sbml"/>
<content location="run.sedml" format="{COMBINE}/sed-ml" master="true"/></omexManifest>"""
EXPECTED = {
    "name": "A delayed conversion",
    "filename": "conversion.omex",
    "taskRequirements": [{"modelFormat": "format_2585", "simulationAlgorithm": "KISAO_0000694"}],
    "skippedSimulators": [],
    "expectedReports": [
        {
            "id": "run.sedml/report",
            "dataSets": [{"id": f"set_{name}", "label": name} for name in VARIABLES],
            "points": [11],
            "values": [
                {"id": "set_B", "value": [1010 - 1000 * math.exp(-max(t - 2, 0) / 2) for t in range(11)]}
            ],
        }
    ],
}
TOLERANCE = {"kisaoId": {"namespace": "KISAO", "id": "KISAO_0000209"}, "type": "float", "value": "1e-9"}
SPECIFICATION = {
    "id": "sbml-sdde",
    "image": {"url": ""},
    "algorithms": [
        {
            "kisaoId": {"namespace": "KISAO", "id": "KISAO_0000694"},
            "modelFormats": [{"namespace": "EDAM", "id": "format_2585", "supportedFeatures": []}],
            "parameters": [TOLERANCE],
            "dependentDimensions": [{"namespace": "SIO", "id": "SIO_000418"}],
        }
    ],
}
KNOWN_TO_BE_SKIPPED = {
    "sedml.SimulatorProducesLinear3DPlots",
    "sedml.SimulatorProducesLogarithmic3DPlots",
    "sedml.SimulatorSupportsRepeatedTasksWithChanges",
    "sedml.SimulatorSupportsRepeatedTasksWithFunctionalRangeVariables",
}
"""docs/conformance.md says why."""


def write_project(folder: Path, command: str) -> None:
    model = folder / "model.xml"
    model.write_text(MODEL)
    subprocess.run([command, "annotate", model, "--consuming", "J=2", "--out", model], check=True)
    with zipfile.ZipFile(folder / "conversion.omex", "w") as archive:
        for name, text in {
            "model.xml": model.read_text(),
            "run.sedml": SEDML,
            "manifest.xml": MANIFEST,
        }.items():
            archive.writestr(name, text if text.startswith("<?xml") else f"{DECLARATION}\n{text}")
    (folder / "conversion").mkdir()
    (folder / "conversion" / "expected-results.json").write_text(json.dumps(EXPECTED))


def main(command: str) -> int:
    warnings.simplefilter("ignore")
    # The suite calls these by the names that earlier releases of libSEDML had.
    for method in ("convertStringToXMLNode", "convertXMLNodeToString"):
        setattr(libsedml, f"XMLNode_{method}", getattr(libsedml.XMLNode, method))
    with tempfile.TemporaryDirectory() as name:
        write_project(folder := Path(name), command)
        published_project.EXAMPLES_DIR = name
        (simulator := folder / "simulator").write_text(
            f'#!/bin/sh\nexec {shlex.quote(command)} sedml -q "$@"\n'
        )
        simulator.chmod(0o755)
        validator = SimulatorValidator(SPECIFICATION, cli=str(simulator), log_std_out_err=False)
        needing_docker = [case for suite in ("docker_image", "cli") for case in validator.cases.pop(suite)]
        results = validator.run()
    for result in results:
        reasons = [result.exception, result.skip_reason, *(one.message for one in result.warnings)]
        print(
            result.type.value,
            result.case.id,
            *(" ".join(str(one).split())[:300] for one in reasons if one),
            sep="\t",
        )
    counts = Counter(result.type.value for result in results)
    print(f"{dict(counts)}; {len(needing_docker)} more need a Docker image")
    # The suite counts a case that the command refuses as skipped, which would hide a regression.
    not_passed = {one.case.id for one in results if one.type.value != "passed"}
    for name in sorted(unexpected := not_passed - KNOWN_TO_BE_SKIPPED):
        print(f"{name} no longer passes")
    return int(bool(unexpected))


if __name__ == "__main__":
    sys.exit(main(os.path.abspath(sys.argv[1])))
