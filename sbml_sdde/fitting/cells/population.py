"""Simulated cells, as the observables of a fit see them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ...network.expression import TIME, Expr, walk
from ...network.numeric import Floats, evaluating
from ...running.methods import find_method, options_for
from ...running.options import pose_problem
from ...running.threads import OneTask
from ...running.variation import prepare_sampler
from ...support.errors import ModelError, SimulationError
from ..courses.protocol import needs_solver
from ..data.unknowns import Unknowns, measurable
from ..optimise.bounds import ParameterValues

_ROUGH_PATH_RANGE = (32, 1024)
"""The fewest and the most paths of a rough simulation, which the global search uses."""
_ROUGH_BATCHES = 2
"""Within that range, a rough simulation runs this many of the sampler's batches."""


class SimulatedCells(NamedTuple):
    values: Floats
    """The observables' values, by time, observable and path."""
    plan: Any
    """The method's choice of steps, which can be reused for similar parameter values."""


class Population:
    def __init__(
        self, unknowns: Unknowns, formulas: Mapping[str, Expr], start: float, fit_options: Mapping[str, Any]
    ) -> None:
        """`fit_options` choose the stochastic method and its settings."""
        self._unknowns, self._formulas, self._start = unknowns, formulas, start
        self._method = find_method(fit_options["method"])
        self._options = options_for(
            self._method, {name: one for name, one in fit_options.items() if name != "method"}
        )
        self._shared = {name: fit_options[name] for name in ("seed", "history", "system_size")}
        for name, formula in formulas.items():
            if any(map(needs_solver, walk(formula))):
                raise ModelError(
                    f"The observable '{name}' uses delay() or rateOf. For cells, make it a rule of the model."
                )
        known = set(measurable(unknowns.model))
        self._select = [node.name for node in walk(*formulas.values()) if node.name in known]

    def simulate(
        self, values: ParameterValues, times: Floats, paths: int, plan: Any = None, *, roughly: bool = False
    ) -> SimulatedCells:
        model = self._unknowns.model.with_values(self._unknowns.in_model(values))
        points = len(times)
        times = times if times[-1] > self._start else np.append(times, self._start + 1)
        problem = pose_problem(model, self._start, times, paths=paths, select=self._select, **self._shared)
        with OneTask() as workers:
            sampler = prepare_sampler(self._method, problem, self._options, workers, plan)
            # A batch takes about the same time whatever the values, so costly values get fewer paths.
            paths = int(np.clip(_ROUGH_BATCHES * sampler.batch, *_ROUGH_PATH_RANGE)) if roughly else paths
            batches = []
            for first in range(0, paths, sampler.batch):
                workers.check_in("", 0)
                batches.append(sampler.sample(first, min(sampler.batch, paths - first)))
            sampler.review(np.sum([one.tally for one in batches], axis=0), paths)
        outputs = dict(
            zip(self._select, np.concatenate([one.values for one in batches], axis=2), strict=True)
        )
        evaluate = evaluating(
            {TIME: times[:, None]}, lambda leaf: outputs.get(leaf.name, values.get(leaf.name, 0))
        )
        cells = np.stack(
            [np.broadcast_to(evaluate(one), (len(times), paths)) for one in self._formulas.values()], 1
        )
        for point, row, _ in np.argwhere(~np.isfinite(cells))[:1]:
            raise SimulationError(
                f"At time {times[point]:g} the observable '{[*self._formulas][row]}' is infinite or NaN in some cells. "
                "Check its formula for a division by zero, or a logarithm of zero."
            )
        return SimulatedCells(cells[:points], sampler.plan)
