"""The SDDE as a simulation method."""

import numpy as np

from ...codegen.values import LANES
from ...derivation.changes import FORMS, NOISES
from ...errors import ModelError, require_choice, require_number
from ...network.expression import TIME, walk
from ...network.forcing import Forcing
from ...network.numeric import Floats
from ...network.parts import active_formulas
from ..contract import Batch, Request, Sampler, Tally
from ..stochastic import require_stochastic_meaning
from ..workers import Workers
from .doubts import (
    require_reachable_triggers,
    warn_of_few_molecules,
    warn_of_last_molecules,
    warn_of_overdrafts,
)
from .integrator import Integrator, Problem
from .program import plan_program
from .step_size import automatic_step, given_step
from .trial import Trial
from .zeros import steps_to_fill, warn_of_zeros

_BATCH_BYTES = 2**21
_BATCH_WORK = 2e7


def pose_problem(request: Request, workers: Workers) -> Problem:
    require_choice("noise", request.noise, NOISES)
    require_choice("form", request.form, FORMS)
    if not 0 <= require_number("theta", request.theta) <= 1:
        raise ModelError(f"theta must be between 0 and 1, not {request.theta}.")
    system = request.system
    request.require_no_tolerances()
    require_stochastic_meaning(request)
    require_reachable_triggers(system)
    rates = active_formulas(system.channels, system.rate_rules, events=())
    rates += [
        system.before_start(node.name, TIME - node.args[0]) for node in walk(*rates) if node.op == "past"
    ]
    forcing = Forcing(system, rates, request.start, request.end)
    return Problem(request, *plan_program(request), forcing, workers)


def _plan(problem: Problem) -> tuple[int, list[str], Floats]:
    """The number of steps, the species with too few molecules, and by species the steps that it takes to fill."""
    request = problem.request
    trial: Trial | None
    if request.dt is None:
        steps, trial = automatic_step(problem)
    else:
        steps, trial = given_step(problem, require_number("dt", request.dt, positive=True))
    few = warn_of_few_molecules(request, trial) if trial else []
    if trial:
        warn_of_overdrafts(request, trial)
        warn_of_last_molecules(request, trial, few)
    return steps, few, steps_to_fill(request, trial, steps)


class SddeSampler(Sampler):
    def __init__(self, request: Request, workers: Workers) -> None:
        problem = pose_problem(request, workers)
        self.plan = request.plan or _plan(problem)
        steps, self._few, self._filled = self.plan
        self._request, self._integrator = request, Integrator(problem, steps)
        self._leaves = [node for node in walk(*request.outputs.values()) if node in problem.program.rows]

        per_path = 8 * request.points * max(len(self._leaves), len(request.outputs))
        work = steps * problem.size
        self.batch = LANES * max(1, int(min(_BATCH_BYTES / per_path, _BATCH_WORK / work) / LANES))
        self.settings = {
            "seed": request.seed,
            "system_size": request.system_size,
            "noise": request.noise,
            "form": request.form,
            "theta": float(request.theta),
            "dt": self._integrator.step,
        }

    def sample(self, first: int, count: int) -> Batch:
        request = self._request
        checkpoints = np.arange(request.points) * (self._integrator.steps // (request.points - 1))
        paths = self._integrator.run(self._leaves, checkpoints, request.seed, range(first, first + count))
        met_zero = (paths.ran_out > self._filled[:, None]).sum(axis=1)
        return Batch(request.report_paths(self._leaves, paths.values), met_zero)

    def review(self, tally: Tally, paths: int) -> dict[str, float]:
        system = self._request.system
        shares = dict(zip(system.reacting, (tally / paths).tolist(), strict=True))
        warn_of_zeros(system, {name: share for name, share in shares.items() if name not in self._few})
        return shares
