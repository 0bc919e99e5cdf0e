"""A model within one task of SED-ML, which keeps its state from one simulation to the next until it is reset."""

import math
from collections.abc import Mapping, Sequence
from copy import deepcopy
from typing import Any

import numpy as np

from ..analysis.grids import at_point
from ..analysis.linear.control import Control, equations_after
from ..model.model import Model, network_of
from ..network.expression import TIME, walk
from ..network.numeric import Floats
from ..results.result import late_rhythm, record_of
from ..running.simulate import simulate
from ..running.trajectory import Trajectory
from ..sbml import xml
from ..sedml.vocabulary import OF_RHYTHM, Readout
from ..support.errors import ModelError

Readings = dict[Readout, Floats]
TIMES = Readout("time", "")


class LiveModel:
    """A model and the path it has run. Attributes are replaced, never changed, so a shallow copy saves the state."""

    def __init__(self, model: Model) -> None:
        self._source: Model | xml.Element = model
        """An edited document is read only when it is needed, since it may be invalid between two edits."""
        self._path: Trajectory | None = None
        self._changes: Mapping[str, float] = {}
        self._rest: Trajectory | None = None
        """The path that `settle` last gave. The model is at a steady state as long as `_path` is this one."""

    @property
    def _model(self) -> Model:
        if not isinstance(self._source, Model):
            self._source = Model(xml.serialise(self._source))
        return self._source

    def document(self) -> xml.Element:
        """A copy, which `replace_document` takes back after an edit."""
        return xml.parse(self._source.sbml) if isinstance(self._source, Model) else deepcopy(self._source)

    def replace_document(self, root: xml.Element) -> None:
        if self._path:
            raise ModelError(
                "Only values can change in a model that is under way. Set resetModel in the repeated task."
            )
        self._source = root

    def value(self, name: str) -> float:
        return self._now().value(name)

    def set(self, name: str, value: Any) -> None:
        """Before a run, a delayed reaction stands for its delay, as in a scan."""
        if self._path is None:
            self._source = at_point(self._model, {name: value})
        else:
            amount = self._now().with_values({name: value}).value(plain := name.strip("[]"))
            self._changes = {**self._changes, plain: amount}

    def settle(self, readouts: Sequence[Readout]) -> Readings:
        control = Control(model := self._now(), equations_after(model, self._path, self._changes))
        self._path = self._rest = Trajectory.resting(control.model, 0)
        self._changes = {}
        if lacking := [one.name for one in readouts if one.name not in self._path.ends]:
            raise ModelError(
                f"'{lacking[0]}' has no value at a steady state. Select a species or a parameter."
            )
        return {
            TIMES: np.array([math.inf]),
            **{one: np.array([self._path.ends[one.name]]) for one in readouts},
        }

    def run(self, options: Mapping[str, Any], readouts: Sequence[Readout], *, is_step: bool) -> Readings:
        """One path moves the model on. An ensemble has no single end, and leaves the model as it was."""
        if self._path and self._path is self._rest and options["method"] != "dde" and not self._changes:
            self._source, self._path = self._now().with_options(history="constant"), None
        if options.get("paths", 1) != 1 or "select" in options or any(one.statistic for one in readouts):
            if self._path:
                raise ModelError(
                    "Many paths cannot go on from an earlier simulation. Set resetModel in the repeated task."
                )
            return _of_ensemble(self._model, options, readouts)
        given = dict(options)
        method, start, times = (given.pop(name) for name in ("method", "start", "times"))
        path = self._path_to_go_on(method, start, is_step=is_step)
        self._path, columns = path.advanced(
            self._changes, times + (path.reached - start), [one.name for one in readouts], **given
        )
        self._changes = {}
        return {
            TIMES: times + (path.reached - start) * is_step,
            **{one: columns[one.name] for one in readouts},
        }

    def _now(self) -> Model:
        return self._path.model_now(self._changes) if self._path else self._model

    def _path_to_go_on(self, method: str, start: float, *, is_step: bool) -> Trajectory:
        """SED-ML turns the clock back for each simulation. A model that does not read it can go on by its own."""
        if not (path := self._path):
            return Trajectory.starting(self._model, start, method)
        network = network_of(self._model)
        nodes = [*walk(*network.formulas())]
        if path.method == method and (is_step or path.reached == start or TIME not in nodes):
            return path
        if any(one.delay for one in network.channels) or any(node.op == "delay" for node in nodes):
            how = (
                f"from time {start:g}, as the model reads the time"
                if path.method == method
                else "by another method"
            )
            raise ModelError(
                f"What is under way at time {path.reached:g} cannot go on {how}. Set resetModel in the repeated "
                "task, or let one simulation start where the last has ended."
            )
        model, self._changes = self._now(), {}
        return Trajectory.starting(model, start, method)


def _of_ensemble(model: Model, options: Mapping[str, Any], readouts: Sequence[Readout]) -> Readings:
    select = [*dict.fromkeys([*options.get("select", ()), *(one.name for one in readouts)])]
    statistics, paths = {one.statistic for one in readouts}, options.get("paths", 1)
    keep = paths if "" in statistics else 0 if statistics <= {"mean", "sd"} else None
    record = record_of(simulate(model, **{**options, "paths": paths, "select": select or None, "keep": keep}))
    found = {TIMES: record.times}
    for readout in readouts:
        row = record.variables.index(readout.name)
        if readout.statistic in OF_RHYTHM:
            found[readout] = np.array([late_rhythm(record, row)[readout.statistic]])
        else:
            found[readout] = getattr(record, readout.statistic or "paths")[row]
    return found
