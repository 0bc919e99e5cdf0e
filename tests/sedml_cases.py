"""SED-ML as other tools write it, and archives of it."""

import zipfile

import h5py

from sbml_sdde.cli import main

KINDS = "http://identifiers.org/combine.specifications"
MATH = '<math xmlns="http://www.w3.org/1998/Math/MathML">{}</math>'
TIME = 'symbol="urn:sedml:symbol:time"'


def target(name, kind="Species", attribute=""):
    element = {"Species": "species", "Parameters": "parameter", "Reactions": "reaction"}[kind]
    return f"/sbml:sbml/sbml:model/sbml:listOf{kind}/sbml:{element}[@id='{name}']" + f"/@{attribute}" * bool(
        attribute
    )


def course(first, last, steps, term=19, seed=None, start=0):
    seeded = f'<listOfAlgorithmParameters><algorithmParameter kisaoID="KISAO:0000488" value="{seed}"/>'
    return f"""<uniformTimeCourse id="sim" initialTime="{start}" outputStartTime="{first}" outputEndTime="{last}"
numberOfPoints="{steps}"><algorithm kisaoID="KISAO:{term:07}">
{f"{seeded}</listOfAlgorithmParameters>" * (seed is not None)}</algorithm></uniformTimeCourse>"""


STEADY = '<steadyState id="sim"><algorithm kisaoID="KISAO:0000282"/></steadyState>'


def repeated(values, changed=None, reset="true", subtask="task"):
    change = f"""<listOfChanges><setValue modelReference="m" range="r" target="{changed}">
{MATH.format("<ci>r</ci>")}</setValue></listOfChanges>"""
    return f"""<repeatedTask id="repeats" range="r" resetModel="{reset}"><listOfRanges><vectorRange id="r">
{"".join(f"<value>{one}</value>" for one in values)}</vectorRange></listOfRanges>{change * bool(changed)}
<listOfSubTasks><subTask order="1" task="{subtask}"/></listOfSubTasks></repeatedTask>"""


def sedml(simulation, species, repeats="", changes="", source="model.xml", math="<ci>v_{}</ci>"):
    """A report of these species, and of the time unless the simulation is of a steady state."""
    variables = {name: f'target="{target(name)}"' for name in species}
    variables |= {} if simulation == STEADY else {"t": TIME}
    generators = "".join(
        f"""<dataGenerator id="of_{name}"><listOfVariables><variable id="v_{name}" {meaning}
taskReference="{"repeats" if repeats else "task"}"/></listOfVariables>{MATH.format(math.replace("{}", name))}
</dataGenerator>"""
        for name, meaning in variables.items()
    )
    columns = "".join(
        f'<dataSet id="set_{name}" label="{name}" dataReference="of_{name}"/>' for name in variables
    )
    changes = f"<listOfChanges>{changes}</listOfChanges>" * bool(changes)
    return f"""<sedML xmlns="http://sed-ml.org/sed-ml/level1/version3" level="1" version="3">
<listOfSimulations>{simulation}</listOfSimulations>
<listOfModels><model id="m" language="urn:sedml:language:sbml" source="{source}">{changes}</model></listOfModels>
<listOfTasks><task id="task" modelReference="m" simulationReference="sim"/>{repeats}</listOfTasks>
<listOfDataGenerators>{generators}</listOfDataGenerators>
<listOfOutputs><report id="report"><listOfDataSets>{columns}</listOfDataSets></report></listOfOutputs></sedML>"""


def pack(path, model, text, location="run.sedml"):
    manifest = f"""<omexManifest xmlns="{KINDS}/omex-manifest"><content location="model.xml" format="{KINDS}/sbml"/>
<content location="{location}" format="{KINDS}/sed-ml" master="true"/></omexManifest>"""
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in {"model.xml": model.sbml, location: text, "manifest.xml": manifest}.items():
            archive.writestr(name, content)
    return path


def rerun(archive, report="report"):
    """By label, the data sets that the command writes."""
    out = archive.parent / "out"
    assert main(["sedml", "-q", "-i", str(archive), "-o", str(out)]) == 0
    with h5py.File(out / "reports.h5") as reports:
        (document,) = reports.values()
        return dict(zip(document[report].attrs["sedmlDataSetLabels"], document[report][()], strict=True))
