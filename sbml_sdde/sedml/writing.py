"""The SED-ML of a run, or of a scan."""

import json
from collections.abc import Mapping, Sequence
from html import escape
from typing import Any, NamedTuple

import numpy as np

from ..sbml import editing, xml
from ..support.errors import ModelError
from .vocabulary import ALGORITHMS, FORMAT, NAMESPACE, PARAMETERS, TIME, Readout, kisao, library

MODEL_FILE = "model.xml"
_MOST_CURVES = 12


class Study(NamedTuple):
    """All that decides the numbers of a run or a scan."""

    sbml: str
    options: Mapping[str, Any]
    """Those of `simulate`."""
    version: str
    readouts: Sequence[Readout]
    axes: Mapping[str, Sequence[Any]] = {}
    """Of a scan, the values by id."""

    @property
    def needs(self) -> str:
        return (
            f"This study needs sbml-sdde. Release {self.version} made its results. Other simulators would ignore "
            "the model's delays or the method, so its variables have symbols that they must refuse."
        )


def require_repeatable(options: Mapping[str, Any]) -> None:
    """Raises `ModelError` for a run that the options alone cannot repeat."""
    pasts = options["history"].values() if isinstance(options.get("history"), Mapping) else ()
    if options.get("resume") is not None:
        reason = "resumes another. Cover the whole time in one run, with an event for the change"
    elif any(isinstance(past, str) and past.startswith("<function") for past in pasts):
        reason = "has a Python function as its history. Write that as a formula in `time`"
    elif options.get("method") == "posterior":
        reason = "is a prediction from a posterior. Simulate the fitted model"
    else:
        return
    raise ModelError(f"An archive must be able to repeat its run, but this one {reason}; or save it as .nc.")


def as_sedml(study: Study) -> str:
    libsedml = library("libsedml")
    document, root = libsedml.SedDocument(1, 3), xml.parse(study.sbml)
    document.getNamespaces().add(xml.namespace(root), "sbml")
    document.setNotes(f'<p xmlns="http://www.w3.org/1999/xhtml">{escape(study.needs)}</p>')
    _set(document.createModel(), Id="model", Language="urn:sedml:language:sbml", Source=MODEL_FILE)
    _add_simulation(document, study)
    task = _set(document.createTask(), Id="run", ModelReference="model", SimulationReference="course").getId()
    for place, (name, values) in reversed([*enumerate(study.axes.items(), 1)]):
        task = _add_repeats(document, f"scan_{place}", task, _path_to(root, name), name, values)
    _add_outputs(document, task, study.readouts)
    return str(libsedml.writeSedMLToString(document))


def _add_simulation(document: Any, study: Study) -> None:
    options = study.options
    times = options.get("times") or np.linspace(options["start"], options["end"], options["points"])
    course = _set(
        document.createUniformTimeCourse(),
        Id="course",
        InitialTime=float(options["start"]),
        OutputStartTime=float(times[0]),
        OutputEndTime=float(times[-1]),
        NumberOfSteps=len(times) - 1,
    )
    algorithm = _set(course.createAlgorithm(), KisaoID=kisao(ALGORITHMS.get(options["method"], 0)))
    for name, term in PARAMETERS.items():
        if options.get(name) is not None:
            _set(algorithm.createAlgorithmParameter(), KisaoID=kisao(term), Value=repr(options[name]))
    # libSEDML rounds the times to 15 digits, so the annotation has them too.
    others = {name: value for name, value in options.items() if name not in PARAMETERS}
    _annotate(course, {"version": study.version, "options": others})


def _add_repeats(document: Any, task: str, inner: str, target: str, name: str, values: Sequence[Any]) -> str:
    """The annotation has the values, because they may be formulas or distributions. Those are counted in the range."""
    repeats = _set(document.createRepeatedTask(), Id=task, RangeId=f"{task}_values", ResetModel=True)
    is_text = any(isinstance(one, str) for one in values)
    numbers = _set(repeats.createVectorRange(), Id=f"{task}_values")
    for place, value in enumerate(values):
        numbers.addValue(float(place if is_text else value))
    change = _set(repeats.createTaskChange(), ModelReference="model", Target=target, Range=numbers.getId())
    change.setMath(library("libsedml").parseL3Formula(numbers.getId()))
    _set(repeats.createSubTask(), Task=inner, Order=1)
    _annotate(repeats, {"varies": name, "values": [*values]})
    return task


def _add_outputs(document: Any, task: str, readouts: Sequence[Readout]) -> None:
    def generator(name: str, label: str, symbol: str) -> str:
        made = _set(document.createDataGenerator(), Id=name, Name=label)
        _set(made.createVariable(), Id=f"{name}_value", TaskReference=task, Symbol=symbol)
        made.setMath(library("libsedml").parseL3Formula(f"{name}_value"))
        return name

    report, plot = _set(document.createReport(), Id="report"), _set(document.createPlot2D(), Id="plot")
    _set(
        report.createDataSet(), Id="report_time", Label="time", DataReference=generator("times", "time", TIME)
    )
    for place, readout in enumerate(readouts, 1):
        label = f"{readout.name}-{readout.statistic}"
        name = generator(f"{readout.statistic}_{place}", label, readout.symbol)
        # A period has no times, so it cannot share their table.
        is_course = readout.statistic in ("mean", "sd")
        table = (
            report
            if is_course
            else document.getOutput("rhythm") or _set(document.createReport(), Id="rhythm")
        )
        _set(table.createDataSet(), Id=f"report_{name}", Label=label, DataReference=name)
        if readout.statistic == "mean" and plot.getNumCurves() < _MOST_CURVES:
            curve = _set(plot.createCurve(), Id=f"plot_{name}", Name=readout.name, LogX=False, LogY=False)
            _set(curve, XDataReference="times", YDataReference=name)


def _path_to(root: xml.Element, name: str) -> str:
    """The XPath of the element that a symbol stands for, or of a reaction."""
    holders = {one: element for one, element, _ in editing.value_holders(root)}
    reactions = {xml.identifier(one): one for one in root.iter("{*}reaction")}
    element = {**holders, **reactions}[name]
    steps = (
        f"/sbml:{xml.local_name(one)}"
        + f"[@id='{one.get('id')}']" * (bool(one.get("id")) and xml.local_name(one) != "model")
        for one in reversed([element, *element.iterancestors()])
    )
    return "".join(steps)


def _annotate(element: Any, content: Mapping[str, Any]) -> None:
    text = escape(json.dumps({"format": FORMAT, **content}), quote=False)
    element.setAnnotation(f'<annotation><study xmlns="{NAMESPACE}">{text}</study></annotation>')


def _set(element: Any, **attributes: Any) -> Any:
    for name, value in attributes.items():
        getattr(element, f"set{name}")(value)
    return element
