"""Preparing a method for a model whose paths draw their own values.

Usually those become state variables that never change, and the method's kernel takes them as it takes any. But delays
and pasts are laid out in tables before a run. If one of them is drawn, each path is a problem of its own.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from ..dynamics.history import History
from ..dynamics.past import reads_of
from ..dynamics.problem import Problem
from ..dynamics.under_way import warn_of_undivided_firings
from ..dynamics.variation import Cells
from ..network.expression import number, symbol, walk
from ..network.system import System
from ..network.two_way import warn_of_two_way_laws
from ..network.variants import drawing
from ..sbml.importer import check_delays
from ..solvers.shared.contract import TRIAL_SEED, Batch, Method, Sampler, Tally, Workers
from ..support.errors import ModelError, warn, withheld_warnings

_CANDIDATES, _MOST_TRIED = 256, 8


def prepare_sampler(method: Method, problem: Problem, options: Any, workers: Workers, plan: Any) -> Sampler:
    # These doubts are about the model, so they are raised where no method can take them for its own.
    warn_of_undivided_firings(problem)
    if not method.deterministic:
        warn_of_two_way_laws(problem.system, problem.start, problem.end)
    if method.deterministic or not problem.system.random:
        return method.prepare(problem, options, workers, plan)
    if _shapes_tables(problem):
        return _CellByCell(method, problem, options, workers, plan)
    return method.prepare(_with_system(problem, drawing(problem.system)), options, workers, plan)


def _shapes_tables(problem: Problem) -> bool:
    system = problem.system
    formulas = [*system.formulas(), *problem.outputs.values()]
    fixed = [*system.fixed_formulas(), *(amount for one in system.channels for _, amount in one.now)]
    fixed += [one.rate for one in system.channels if one.delay and not problem.history.is_steady(one)]
    fixed += [*reads_of(formulas), *(symbol(name) for name in system.random if system.has_past(name))]
    fixed += [node.args[0] for node in walk(*formulas) if node.table]
    # A history may be a formula in the constants, and rules may be read as they were.
    is_formula = not isinstance(problem.history.option, str) and any(
        isinstance(one, str) for one in problem.history.option.values()
    )
    return is_formula or any(map(system.is_random, fixed))


def _with_system(problem: Problem, system: System) -> Problem:
    with withheld_warnings():
        history = History(system, problem.start, problem.history.option)
    outputs = {name: system.close(symbol(name)) for name in problem.outputs}
    return replace(problem, system=system, outputs=outputs, history=history)


class _CellByCell(Sampler):
    batch = 16

    def __init__(self, method: Method, problem: Problem, options: Any, workers: Workers, plan: Any) -> None:
        """The plan is the most careful of those for cells with extreme values."""
        self._method, self._problem, self._options, self._workers = method, problem, options, workers
        cells, tried = self._cells(TRIAL_SEED, range(_CANDIDATES)), []
        extremes = [pick(values) for values in cells.values() for pick in (np.argmin, np.argmax)]
        for place in [*dict.fromkeys(extremes)][: _MOST_TRIED if plan is None else 1]:
            with withheld_warnings() as doubts:
                tried.append((self._prepared(cells, int(place), plan), doubts))
        self._chosen, doubts = max(tried, key=lambda one: one[0].effort)
        for doubt in doubts:
            warn(doubt)
        self.settings, self.reason, self.plan = self._chosen.settings, self._chosen.reason, self._chosen.plan

    def sample(self, first: int, count: int) -> Batch:
        cells, batches = self._cells(self._problem.seed, range(first, first + count)), []
        for place in range(count):
            with withheld_warnings():
                batches.append(self._prepared(cells, place, self.plan).sample(first + place, 1))
        return Batch(
            np.concatenate([one.values for one in batches], axis=2),
            np.sum([one.tally for one in batches], axis=0),
        )

    def review(self, tally: Tally, paths: int) -> dict[str, float]:
        return dict(self._chosen.review(tally, paths))

    def _cells(self, seed: int, paths: range) -> dict[str, Any]:
        """By draw, and by species that must be whole."""
        system, cells = (
            self._problem.system,
            Cells(self._problem, seed, paths, whole=self._method.counts_molecules),
        )
        initial = {name: cells.initial(name) for name in system.random}
        amounts = {
            name: initial[name] for name in initial if name in system.reacting and not system.has_past(name)
        }
        return {name: cells.of(symbol(name)) for name in system.network.draws} | amounts

    def _prepared(self, cells: dict[str, Any], place: int, plan: Any) -> Sampler:
        whole = self._problem.system
        drawn = {name: number(values[place]) for name, values in cells.items()}
        system = whole.with_initial({**whole.network.initial, **drawn}).suited_to_values()
        try:
            check_delays(system)
        except ModelError as error:
            raise ModelError(
                f"A path drew values that cannot be run. {error} Give the draw bounds."
            ) from None
        return self._method.prepare(
            replace(_with_system(self._problem, system), paths=1), self._options, self._workers, plan
        )
