"""Simulated cells, as the observables of a fit see them."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..dynamics.problem import Problem
from ..model.model import Model
from ..network.expression import TIME, Expr, walk
from ..network.numeric import Floats, evaluating
from ..running.methods import find_method, options_for
from ..running.options import pose_problem
from ..running.threads import OneTask
from ..running.variation import prepare_sampler
from ..solvers.auto.choice import Choice
from ..solvers.auto.method import AutoSampler
from ..solvers.jump.hybrid.cost import HybridPlan
from ..solvers.sdde.method import SddePlan
from ..solvers.shared.contract import Sampler, Workers
from ..solvers.shared.driver import KernelSampler
from ..support.errors import ModelError, SimulationError
from .courses.protocol import needs_solver
from .data.unknowns import Unknowns, measurable
from .optimise.bounds import ParameterValues

_ROUGH_PATH_RANGE = (32, 1024)
"""The fewest and the most paths of a rough simulation, which the global search uses."""
_ROUGH_BATCHES = 2
"""Within that range, a rough simulation runs this many of the sampler's batches."""
_WORK_PER_OUTPUT = 4
"""*Work* is counted in jumps of the exact solver in lanes. Unlike seconds, it is the same in every run."""
_WORK_PER_SLOW_STEP = 5
"""A jump costs this much with events or with rates that change between jumps, and as much again with rate rules."""
_WORK_PER_HYBRID_UNIT = 5
_WORK_PER_SDDE_TERM = 0.3
_WORK_TO_PREPARE = 2e5
"""What a path costs more if it draws values that make it a problem of its own."""

Outputs = dict[str, Floats]
"""By symbol, the values by time and path."""


class SimulatedCells(NamedTuple):
    values: Floats
    """The formulas' values, by time, formula and cell."""
    plan: Any
    """What was found out on the way, such as the method's step, which can be reused for similar parameter values."""
    independent: float
    """How many independent cells these are worth. Cells that are taken from one path are worth fewer."""
    work: float


class Ensemble(NamedTuple):
    """A method that is ready to run paths of one problem."""

    problem: Problem
    sampler: Sampler
    workers: Workers

    def work(self, firings: float = 0) -> float:
        """About what one path costs. Its `firings`, if known, correct a pilot that has seen only its beginning."""
        sampler, system = self.sampler, self.problem.system
        plan = chosen_plan(sampler.plan)
        if isinstance(plan, SddePlan):
            steps = _WORK_PER_SDDE_TERM * sampler.effort
        elif isinstance(plan, HybridPlan):
            steps = plan.work * _WORK_PER_HYBRID_UNIT
        else:
            is_slow = system.events or any(system.reads_time(one.rate) for one in system.channels)
            steps = max(plan, firings) * _WORK_PER_SLOW_STEP ** (2 if system.rate_rules else bool(is_slow))
        outputs = _WORK_PER_OUTPUT * len(self.problem.times) * len(self.problem.outputs)
        return float(
            steps + outputs + _WORK_TO_PREPARE * (not isinstance(sampler, KernelSampler | AutoSampler))
        )

    def pilot(self, paths: int) -> float:
        """Runs some paths to the end, and warns of what they meet. Returns their mean steps, if the method counts them.

        The exact solver's own pilot is a single path, which may have died out early.
        """
        particles = self.sampler.particles(0)
        batch = particles.advance(self.problem.end, np.arange(paths), np.random.default_rng(0))
        self.sampler.review(batch.tally, paths)
        return particles.steps

    def sample(self, paths: range) -> Outputs:
        batches, size = [], self.sampler.batch
        for first in paths[::size]:
            self.workers.check_in("", 0)
            batches.append(self.sampler.sample(first, min(size, paths.stop - first)))
        self.sampler.review(np.sum([one.tally for one in batches], axis=0), len(paths))
        values = np.concatenate([one.values for one in batches], axis=2)
        return dict(zip(self.problem.outputs, values, strict=True))


def chosen_plan(plan: Any) -> Any:
    """The plan of the method that runs, which `auto` has inside its own."""
    return plan.plan if isinstance(plan, Choice) else plan


def without_pilot(plan: Any) -> Any:
    """The plan, but without the exact solver's count of steps. That is quick to take anew, and may differ widely."""
    if isinstance(plan, Choice):
        return plan._replace(plan=without_pilot(plan.plan))
    return plan if isinstance(plan, SddePlan | HybridPlan) else None


class Population:
    def __init__(
        self,
        unknowns: Unknowns,
        formulas: Mapping[str, Expr],
        start: float,
        fit_options: Mapping[str, Any],
    ) -> None:
        """`fit_options` choose the stochastic method and its settings."""
        self._unknowns, self._formulas, self.start = unknowns, formulas, start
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
        self.symbols = [node.name for node in walk(*formulas.values()) if node.name in known]
        """The model's symbols that the formulas read."""

    def simulate(
        self,
        values: ParameterValues,
        times: Floats,
        paths: int,
        plan: Any = None,
        *,
        roughly: bool = False,
        seed: int | None = None,
    ) -> SimulatedCells:
        """One cell from each path at each time. `seed` takes the place of the fit's."""
        points = len(times)
        times = times if times[-1] > self.start else np.append(times, self.start + 1)
        with OneTask() as workers:
            ensemble = self.prepare(self.pose(self.model(values), times, paths, seed), workers, plan)
            # A batch takes about the same time whatever the values, so costly values get fewer paths.
            if roughly:
                paths = int(np.clip(_ROUGH_BATCHES * ensemble.sampler.batch, *_ROUGH_PATH_RANGE))
            outputs = ensemble.sample(range(paths))
        cells = self.observe(values, outputs, times)[:points]
        return SimulatedCells(cells, ensemble.sampler.plan, paths, paths * ensemble.work())

    def model(self, values: ParameterValues) -> Model:
        return self._unknowns.model.with_values(self._unknowns.in_model(values))

    def pose(
        self, model: Model, times: Floats, paths: int, seed: int | None, more: Iterable[str] = ()
    ) -> Problem:
        """The problem whose outputs are what the formulas read, and `more`."""
        shared = self._shared if seed is None else self._shared | {"seed": seed}
        select = [*dict.fromkeys([*self.symbols, *more])] or None
        return pose_problem(model, self.start, times, paths=paths, select=select, **shared)

    def prepare(self, problem: Problem, workers: Workers, plan: Any) -> Ensemble:
        return Ensemble(
            problem, prepare_sampler(self._method, problem, self._options, workers, plan), workers
        )

    def observe(self, values: ParameterValues, outputs: Outputs, times: Floats) -> Floats:
        """The formulas' values, by time, formula and path."""
        evaluate = evaluating(
            {TIME: times[:, None]}, lambda leaf: outputs.get(leaf.name, values.get(leaf.name, 0))
        )
        shape = next(iter(outputs.values())).shape
        cells = np.stack([np.broadcast_to(evaluate(one), shape) for one in self._formulas.values()], 1)
        if not (is_finite := np.isfinite(cells)).all():
            point, row, _ = np.argwhere(~is_finite)[0]
            raise SimulationError(
                f"At time {times[point]:g} the observable '{[*self._formulas][row]}' is infinite or NaN in some cells. "
                "Check its formula for a division by zero, or a logarithm of zero."
            )
        return cells
