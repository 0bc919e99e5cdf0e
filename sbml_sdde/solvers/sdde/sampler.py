"""The SDDE as a simulation method."""

import math

import numpy as np

from ...codegen.values import LANES
from ...derivation.changes import FORMS, NOISES
from ...errors import ModelError, listing, require_choice, require_number, warn
from ...network.expression import TIME, symbol, walk
from ...network.forcing import Forcing
from ...network.numeric import Floats
from ..contract import Request
from ..workers import Workers
from .integrator import Integrator, Problem
from .program import plan_program
from .step_size import automatic_step, given_step
from .trial import Trial

FEW_MOLECULES = 10
_BATCH_BYTES = 2**21
_BATCH_WORK = 2e7


def pose_problem(request: Request, workers: Workers) -> Problem:
    require_choice("noise", request.noise, NOISES)
    require_choice("form", request.form, FORMS)
    if not 0 <= require_number("theta", request.theta) <= 1:
        raise ModelError(f"theta must be between 0 and 1, not {request.theta}.")
    system = request.system
    for name in system.states:
        value = request.at_start(symbol(name))
        if not math.isfinite(value) or (value < 0 and name in system.reacting):
            raise ModelError(
                f"The {system.describe(name)} starts at {value:g}. A stochastic run needs finite values, "
                "and no negative amounts in reactions."
            )
    forcing = Forcing(system, system.formulas(), request.start, request.end)
    return Problem(request, *plan_program(request), forcing, workers)


class SddeSampler:
    def __init__(self, request: Request, workers: Workers) -> None:
        problem = pose_problem(request, workers)
        trial: Trial | None
        if request.dt is None:
            steps, trial = automatic_step(problem)
        else:
            steps, trial = given_step(problem, require_number("dt", request.dt, positive=True))
        if trial:
            _warn_of_few_molecules(request, trial)
        self._request, self._integrator = request, Integrator(problem, steps)
        self._leaves = [node for node in walk(*request.outputs.values()) if node in problem.program.rows]

        per_path = 8 * request.points * max(len(self._leaves), len(request.outputs))
        work = steps * (len(problem.channels) + len(problem.program.states) + 1)
        self.batch = LANES * max(1, int(min(_BATCH_BYTES / per_path, _BATCH_WORK / work) / LANES))
        self.settings = {
            "seed": request.seed,
            "system_size": request.system_size,
            "noise": request.noise,
            "form": request.form,
            "theta": float(request.theta),
            "dt": self._integrator.step,
        }

    def sample(self, first: int, count: int) -> Floats:
        request = self._request
        stride = self._integrator.steps // (request.points - 1)
        recorded = self._integrator.run(self._leaves, stride, request.seed, range(first, first + count))
        if self._leaves == list(request.outputs.values()):
            return recorded
        evaluate = request.evaluator(
            {TIME: request.times[:, None], **dict(zip(self._leaves, recorded, strict=True))}
        )
        shape = (request.points, count)
        return np.stack([np.broadcast_to(evaluate(formula), shape) for formula in request.outputs.values()])


def _warn_of_few_molecules(request: Request, trial: Trial) -> None:
    peaks = trial.peak_molecules()
    few = [name for name, peak in peaks.items() if 0 < peak < FEW_MOLECULES]
    initial = {name: request.at_start(symbol(name)) for name in peaks}
    if request.system_size == 1:
        few += [name for name, amount in initial.items() if 0 < amount < 1 and name not in few]
    if few:
        warn(
            f"Too few molecules of {listing(few)} for the SDDE to be accurate: at system_size="
            f"{request.system_size:g}, '{few[0]}' starts with {initial[few[0]] * request.system_size:.3g}"
            f" and averages at most {peaks[few[0]]:.3g}. If amounts are not molecule counts, set system_size "
            'to the molecules per unit of amount, or to "units".'
        )
