"""Running the tasks of a SED-ML document, and computing its data generators."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from copy import copy
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from ..analysis.scan_plots import naming_delays
from ..network.numeric import Floats
from ..results.labels import Labels
from ..running.options import given_or_drawn
from ..sbml.source import Folder
from ..sedml.vocabulary import SCANNED, SCANNED_BY_TIME, TIME, Readout
from ..support.errors import ModelError, SimulationError, warn
from .document import Document, computed, described, listed, padded
from .live_model import TIMES, LiveModel, Readings
from .models import Models, as_attribute, number_in
from .plots import ScanAxes
from .ranges import range_length, range_values
from .simulations import options_of

MOST_RUNS = 1_000_000
_TIME_SYMBOLS = (TIME, "KISAO:0000832", "KISAO_0000832")
_NOT_FROM_A_RUN = (TIMES.statistic, SCANNED, SCANNED_BY_TIME)

Key = tuple[str, str, str, str]
"""What tells a task's variables apart. Some tools give one id to variables of several data generators."""
Values = dict[Key, Floats]
"""A task's results by variable. A repeated task adds an axis for its repeats, and one for its subtasks."""


class Tasks:
    """A task runs once, when a data generator first needs it, and begins with its models as they are defined."""

    def __init__(self, text: str, folder: Folder) -> None:
        self.document = Document(text)
        self._models, self._runs = Models(self.document, folder), Counter[str]()
        self.outcomes: dict[str, Values | ModelError | SimulationError] = {}

    def generate(self, generator: Any) -> Floats:
        variables = listed(generator.getListOfVariables())
        return np.atleast_1d(computed(generator, {one.getId(): self._value(one) for one in variables}))

    def scanned(self, generators: Iterable[Any]) -> ScanAxes:
        """The grid over which data generators have run. It is empty unless they all read one of our own scans."""
        variables = (one for generator in generators for one in listed(generator.getListOfVariables()))
        axes, tasks = {}, {one.getTaskReference() for one in variables}
        task = self.document.sed.getTask(tasks.pop()) if len(tasks) == 1 else None
        while task is not None and task.getElementName() == "repeatedTask":
            scan, ((_, inner), *others) = self.document.annotation(task), self._subtasks(task)
            if not scan or others:
                return {}
            labels = Labels(naming_delays({"sbml": self._models.model(scan["model"], task).sbml}))
            numbers = (
                range_values(task, place, partial(self._computed, live={}))[task.getRangeId()]
                for place in range(range_length(task))
            )
            axes[labels.quantity(scan["varies"])] = [_scanned(scan, *one) for one in enumerate(numbers)]
            task = inner
        return axes

    def _value(self, variable: Any) -> Floats:
        if not (name := variable.getTaskReference()):
            raise ModelError(f"The {described(variable)} names no task. Data from files are not supported.")
        if name not in self.outcomes:
            task = self.document.find("Task", name, variable)
            try:
                self.outcomes[name] = self._run_whole(task)
            except (ModelError, SimulationError) as error:
                self.outcomes[name] = type(error)(f"Task '{name}' failed. {error}")
        if isinstance(outcome := self.outcomes[name], Exception):
            raise outcome
        return outcome[_key(variable)]

    def _run_whole(self, task: Any) -> Values:
        if (runs := self._count_runs(task, ())) > MOST_RUNS:
            raise ModelError(
                f"It has {runs:,} simulations, past the limit of {MOST_RUNS:,}. Shorten its ranges."
            )
        generators = listed(self.document.sed.getListOfDataGenerators())
        variables = [one for generator in generators for one in listed(generator.getListOfVariables())]
        return self._run(task, [one for one in variables if one.getTaskReference() == task.getId()], {})

    def _count_runs(self, task: Any, around: tuple[str, ...]) -> int:
        if task.getId() in around:
            raise ModelError(f"The task '{task.getId()}' is a subtask of itself. Remove that subtask.")
        if task.getElementName() != "repeatedTask":
            return 1
        inner = (self._count_runs(one, (*around, task.getId())) for _, one in self._subtasks(task))
        return range_length(task) * sum(inner)

    def _run(self, task: Any, variables: Sequence[Any], live: dict[str, LiveModel]) -> Values:
        if task.getElementName() == "repeatedTask":
            return self._repeat(task, variables, live)
        if task.getElementName() != "task":
            raise ModelError(f"The {described(task)} is not supported. To estimate values, use `fit`.")
        name = task.getModelReference()
        own = [one for one in variables if one.getModelReference() in ("", name)]
        readouts = {_key(one): self._readout(one, name) for one in own}
        wanted = [one for one in readouts.values() if one.statistic not in _NOT_FROM_A_RUN]
        found = self._simulate(task, self._live(live, name, task), wanted)
        # The repeated tasks around this one fill in what they scan.
        found |= {one: found[TIMES] * np.nan for one in readouts.values() if one.statistic == SCANNED_BY_TIME}
        return _blank(variables) | {
            key: found[one] for key, one in readouts.items() if one.statistic != SCANNED
        }

    def _simulate(self, task: Any, model: LiveModel, readouts: Sequence[Readout]) -> Readings:
        simulation = self.document.find("Simulation", task.getSimulationReference(), task)
        if simulation.getElementName() == "steadyState":
            return model.settle(readouts)
        options = options_of(self.document, simulation)
        options["seed"] = given_or_drawn(options.get("seed"))
        # Our own scans share one seed. Elsewhere, repeats are replicates.
        if not self.document.annotation(simulation):
            options["seed"] += self._runs[simulation.getId()]
            self._runs[simulation.getId()] += 1
        return model.run(options, readouts, is_step=simulation.getElementName() == "oneStep")

    def _readout(self, variable: Any, model: str) -> Readout:
        symbol = variable.getSymbol()
        if variable.isSetTerm() or variable.isSetDimensionTerm():
            raise ModelError(f"The {described(variable)} has a term, which is not supported. Remove it.")
        if variable.isSetTarget():
            return Readout("", self._models.symbol(model, variable))
        if readout := TIMES if symbol in _TIME_SYMBOLS else Readout.of_symbol(symbol):
            return readout
        raise ModelError(f"The {described(variable)} has the unknown symbol '{symbol}'. Give it a target.")

    def _repeat(self, task: Any, variables: Sequence[Any], live: dict[str, LiveModel]) -> Values:
        scan, repeats, before = self.document.annotation(task), [], _copies(live)
        failed: list[Exception] = []
        for place in range(range_length(task)):
            if task.getResetModel():
                live.clear()
                live.update(_copies(before))
            ranges = range_values(task, place, partial(self._computed, live=live))
            try:
                if scan:
                    value = _scanned(scan, place, ranges[task.getRangeId()])
                    self._live(live, scan["model"], task).set(scan["varies"], value)
                for change in () if scan else listed(task.getListOfTaskChanges()):
                    self._set(change, ranges, live)
                repeats.append([*self._run_subtasks(task, ranges, variables, live)])
            except (ModelError, SimulationError) as error:
                # As in `scan`, a point that fails does not cost the others.
                failed.append(error)
                if not scan or len(failed) == range_length(task):
                    raise
                repeats.append([_blank(variables)])
            for part, name in product(repeats[-1], _of_scanned_id(scan, variables)):
                part[name] = np.full_like(part[name], ranges[task.getRangeId()])
        if failed:
            warn(f"{len(failed)} of the values of '{scan['varies']}' failed, and are NaN. {failed[0]}")
        if task.isSetConcatenate() and task.getConcatenate():
            runs = [one for parts in repeats for one in parts]
            return {name: np.concatenate([one[name].ravel() for one in runs]) for name in runs[0]}
        return {
            name: padded(padded(one[name] for one in parts) for parts in repeats) for name in repeats[0][0]
        }

    def _run_subtasks(
        self, task: Any, ranges: Mapping[str, float], variables: Sequence[Any], live: dict[str, LiveModel]
    ) -> Iterator[Values]:
        for entry, inner in self._subtasks(task):
            for change in listed(entry.getListOfTaskChanges()):
                self._set(change, ranges, live)
            yield self._run(inner, variables, live)

    def _subtasks(self, task: Any) -> list[tuple[Any, Any]]:
        """Each entry with the task that it names, in their order."""
        if not (entries := sorted(listed(task.getListOfSubTasks()), key=lambda one: one.getOrder())):
            raise ModelError(f"The {described(task)} has no subtask. Add one.")
        return [(one, self.document.find("Task", one.getTask(), task)) for one in entries]

    def _set(self, change: Any, ranges: Mapping[str, float], live: dict[str, LiveModel]) -> None:
        model = self._live(live, name := change.getModelReference(), change)
        if self._models.is_of_attribute(name, change):
            element, attribute = self._models.one_target(root := model.document(), change)
            element.set(attribute, as_attribute(self._computed(change, ranges, live)))
            model.replace_document(root)
        else:
            model.set(self._models.symbol(name, change), self._computed(change, ranges, live))

    def _computed(self, element: Any, ranges: Mapping[str, float], live: dict[str, LiveModel]) -> float:
        """The math of a change or a range, which may read ranges and the models' present values."""
        values = dict(ranges)
        for one in listed(element.getListOfVariables()):
            if (target := one.getTarget()).startswith("#") and target[1:] in ranges:
                values[one.getId()] = ranges[target[1:]]
                continue
            model = self._live(live, name := one.getModelReference(), one)
            if self._models.is_of_attribute(name, one):
                holder, attribute = self._models.one_target(model.document(), one)
                values[one.getId()] = number_in(holder.get(attribute, ""), one)
            else:
                values[one.getId()] = model.value(self._models.symbol(name, one))
        return float(computed(element, values))

    def _live(self, live: dict[str, LiveModel], name: str, owner: Any) -> LiveModel:
        if name not in live:
            live[name] = LiveModel(self._models.model(name, owner))
        return live[name]


def _key(variable: Any) -> Key:
    return variable.getId(), variable.getModelReference(), variable.getTarget(), variable.getSymbol()


def _blank(variables: Sequence[Any]) -> Values:
    return {_key(one): np.array([np.nan]) for one in variables}


def _copies(live: Mapping[str, LiveModel]) -> dict[str, LiveModel]:
    return {name: copy(one) for name, one in live.items()}


def _scanned(scan: Mapping[str, Any], place: int, number: float) -> Any:
    """The value in one repeat of our own scans. That is the annotation's, unless the range was edited."""
    noted = scan["values"][place : place + 1]
    holds = noted and (isinstance(noted[0], str) or np.isclose(noted[0], number, 1e-14, 0))
    return noted[0] if holds else number


def _of_scanned_id(scan: Mapping[str, Any], variables: Sequence[Any]) -> list[Key]:
    """The variables that report the id which a repeated task scans."""
    symbols = [Readout(kind, scan["varies"]).symbol for kind in (SCANNED, SCANNED_BY_TIME) if scan]
    return [_key(one) for one in variables if one.getSymbol() in symbols]
