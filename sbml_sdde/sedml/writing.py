"""The SED-ML of a run, or of a scan."""

import json
from collections.abc import Mapping, Sequence
from html import escape
from typing import Any, NamedTuple

import numpy as np

from ..sbml import editing, xml
from ..support.errors import ModelError
from ..support.histories import had_python_function
from .vocabulary import (
    ALGORITHMS,
    BY_TIME,
    FORMAT,
    NAMESPACE,
    OF_RHYTHM,
    PARAMETERS,
    SCANNED,
    SCANNED_BY_TIME,
    TIME,
    Readout,
    kisao,
    library,
)

MODEL_FILE = "model.xml"
_MOST_CURVES = 12


class Study(NamedTuple):
    """All that decides the numbers of a run or a scan."""

    sbml: str
    options: Mapping[str, Any]
    """The options of `simulate`."""
    version: str
    readouts: Sequence[Readout]
    axes: Mapping[str, Sequence[Any]] = {}
    """A scan's values, by the id that takes them."""

    @property
    def needs(self) -> str:
        return (
            f"This study needs sbml-sdde. Release {self.version} made its results. Other simulators would ignore "
            "the model's delays or the method, so its variables have symbols that they must refuse."
        )


def require_repeatable(options: Mapping[str, Any]) -> None:
    """Raises `ModelError` for a run that the options alone cannot repeat."""
    if options.get("resume") is not None:
        reason = "resumes another. Cover the whole time in one run, with an event for the change"
    elif had_python_function(options.get("history")):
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
    _add_outputs(document, task, study)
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


def _add_repeats(
    document: Any, task: str, inner: str, target: str | None, name: str, values: Sequence[Any]
) -> str:
    """The annotation has the values, because they may be formulas or distributions. Those are counted in the range."""
    repeats = _set(document.createRepeatedTask(), Id=task, RangeId=f"{task}_values", ResetModel=True)
    is_text = any(isinstance(one, str) for one in values)
    numbers = _set(repeats.createVectorRange(), Id=f"{task}_values")
    for place, value in enumerate(values, 1):
        numbers.addValue(float(place if is_text else value))
    if target:
        change = _set(
            repeats.createTaskChange(), ModelReference="model", Target=target, Range=numbers.getId()
        )
        change.setMath(library("libsedml").parseL3Formula(numbers.getId()))
    _set(repeats.createSubTask(), Task=inner, Order=1)
    _annotate(repeats, {"model": "model", "varies": name, "values": [*values]})
    return task


def _add_outputs(document: Any, task: str, study: Study) -> None:
    """A report and a plot of the time courses; and of any rhythm, which has no times and so cannot share those."""

    def generator(label: str, symbol: str) -> tuple[str, str]:
        made = _set(document.createDataGenerator(), Id=f"data_{document.getNumDataGenerators()}", Name=label)
        _set(made.createVariable(), Id=f"{made.getId()}_value", TaskReference=task, Symbol=symbol)
        made.setMath(library("libsedml").parseL3Formula(f"{made.getId()}_value"))
        return label, made.getId()

    def add(name: str, along: dict[str, str], statistics: Sequence[str]) -> None:
        """The first of the `statistics` is drawn against the last of the columns that they run `along`."""
        readouts = [one for one in study.readouts if one.statistic in statistics]
        columns = [generator(*one) for one in along.items()]
        columns += [generator(f"{one.name}-{one.statistic}", one.symbol) for one in readouts]
        report, plot = (
            _set(document.createReport(), Id=name),
            _set(document.createPlot2D(), Id=f"{name}_plot"),
        )
        for label, data in columns:
            _set(report.createDataSet(), Id=f"{name}_{data}", Label=label, DataReference=data)
        for readout, (label, data) in zip(readouts, columns[len(along) :], strict=True):
            is_twin = readout._replace(name=f"[{readout.name}]") in readouts
            if readout.statistic == statistics[0] and not is_twin and plot.getNumCurves() < _MOST_CURVES:
                curve = _set(plot.createCurve(), Id=f"curve_{data}", Name=label, LogX=False, LogY=False)
                _set(curve, XDataReference=columns[len(along) - 1][1], YDataReference=data)

    add(
        "report",
        {name: Readout(SCANNED_BY_TIME, name).symbol for name in study.axes} | {"time": TIME},
        BY_TIME,
    )
    if any(one.statistic in OF_RHYTHM for one in study.readouts):
        add("rhythm", {name: Readout(SCANNED, name).symbol for name in study.axes}, OF_RHYTHM)


def _path_to(root: xml.Element, name: str) -> str | None:
    """The XPath of the element that has a symbol's value. SED-ML has no target that would mean a reaction's delay."""
    if (element := {one: holder for one, holder, _ in editing.value_holders(root)}.get(name)) is None:
        return None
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
