"""Trial runs, and how far two of them differ."""

import math
from dataclasses import dataclass

import numpy as np

from ...network.expression import TIME, Expr
from ...network.numeric import Floats
from .integrator import Integrator, Problem, Steps
from .program import EXECUTIONS
from .time_scales import Fastest, fastest_relaxation

# Trials have their own seed, so the chosen step does not depend on the user's.
_SEED = 20_200_322
_EVEN_CHECKPOINTS = 64
_MOST_OUTPUTS = 1024
_MOST_VALUES = 2e6


def checkpoints(problem: Problem, steps: int, paths: int) -> Steps:
    """The output times, or an even choice of them and the earliest; and some times in between."""
    intervals = problem.request.points - 1
    room = int(
        np.clip(_MOST_VALUES / paths / (len(problem.program.rows) + 1), _EVEN_CHECKPOINTS, _MOST_OUTPUTS)
    )
    outputs = np.round(
        [*np.linspace(0, intervals, min(room, intervals + 1)), *np.geomspace(1, intervals, 32)]
    )
    between = np.round(np.linspace(0, steps, _EVEN_CHECKPOINTS + 1))
    return np.union1d(outputs * (steps // intervals), between).astype(np.int64)


@dataclass(frozen=True)
class Tolerance:
    """How far halving the step may move a mean or an SD."""

    mean: float
    sd: float
    """Both as shares of the SD."""
    of_range: float
    """What is always allowed, as a share of the mean's range: it decides when there is little noise."""
    molecules: float
    """Also always allowed: the SDDE itself is no closer to the exact process."""


@dataclass(frozen=True)
class Trial:
    problem: Problem
    times: Floats
    values: Floats
    """By row of the program, time and path."""

    @staticmethod
    def run(problem: Problem, integrator: Integrator, at: Steps, paths: int, *, explain: bool) -> "Trial":
        values = integrator.run(list(problem.program.rows), at, _SEED, range(paths), explain=explain).values
        return Trial(problem, problem.request.start + at * integrator.step, values)

    def samples(self) -> dict[Expr, Floats]:
        """Time, state and reads of the past."""
        return {TIME: self.times[:, None], **dict(zip(self.problem.program.rows, self.values, strict=True))}

    def fastest(self) -> Fastest:
        return fastest_relaxation(self.problem, self.samples())

    def molecules(self) -> dict[str, Floats]:
        """The mean by time of each species that reactions change."""
        request = self.problem.request
        return dict(
            zip(request.system.reacting, self.values.mean(axis=2) * request.system_size, strict=False)
        )

    def executions(self) -> float:
        """How many events a path executes, on average."""
        return float(self.values[self.problem.program.rows[EXECUTIONS], -1].mean())

    def starved(self) -> list[str]:
        """The species that spend most of the run below one molecule, without dying out."""
        later = np.searchsorted(self.times, np.linspace(self.times[0], self.times[-1], 17)[1:-1])
        scarce = {name: (mean > 0.01) & (mean < 1) for name, mean in self.molecules().items()}
        return [name for name, when in scarce.items() if when[later].mean() > 0.5 and when[later[-1]]]

    def error_against(self, finer: "Trial", tolerance: Tolerance) -> tuple[float, str]:
        """The largest difference that chance does not explain, in tolerances, and its variable."""
        program = self.problem.program
        # The largest of n standard normals is about sqrt(2 ln n).
        chance = math.sqrt(2 * math.log(2 * max(1, len(program.states)) * len(self.times)))
        errors = [(0.0, "")]
        for row, name in enumerate(program.states):
            molecule = 1 / self.problem.request.system_size if row < program.species else 0
            errors.append((_error(self.values[row], finer.values[row], tolerance, molecule, chance), name))
        return max(errors)


def _error(coarse: Floats, fine: Floats, tolerance: Tolerance, molecule: float, chance: float) -> float:
    unit = max(np.abs(coarse).max(), np.abs(fine).max())
    if not unit:
        return 0.0
    coarse, fine = coarse / unit, fine / unit
    coarse_mean, mean = coarse.mean(axis=1, keepdims=True), fine.mean(axis=1, keepdims=True)
    coarse_sd, sd = coarse.std(axis=1, keepdims=True), fine.std(axis=1, keepdims=True)
    scale = np.maximum(sd, 0.1 * sd.max())
    floor = tolerance.of_range * np.ptp(mean) + min(tolerance.molecules * molecule / unit, 1) + 1e-10

    # Each path's part in the two differences; their scatter gives the sampling error.
    in_mean = (coarse - fine) / (tolerance.mean * scale + floor)
    in_sd = ((coarse - coarse_mean) ** 2 - (fine - mean) ** 2) / (coarse_sd + sd + 1e-100)
    in_sd /= tolerance.sd * scale + floor
    # A lasting bias stands out far sooner over a stretch of time than at one checkpoint.
    parts = [in_mean, in_sd]
    parts += [
        one.mean(axis=0, keepdims=True) for part in parts for one in np.array_split(part, 4) if len(one)
    ]
    stacked = np.concatenate(parts)
    paths = stacked.shape[1]
    return float(np.max(np.abs(stacked.mean(axis=1)) - chance * stacked.std(axis=1) / math.sqrt(paths - 1)))
