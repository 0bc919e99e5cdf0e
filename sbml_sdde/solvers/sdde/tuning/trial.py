"""Trial runs, and how far two of them differ."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress

import numpy as np
from numpy.typing import NDArray

from ....network.expression import TIME, Expr
from ....network.numeric import Floats
from ...shared.promise import derived_outputs, largest_by_chance
from ..equation import Equation
from ..integrator import Integrator, Paths
from ..kernel.program import EXECUTIONS
from .time_scales import Fastest, relaxations

_EVEN_CHECKPOINTS = 64
FEWEST_CHECKPOINTS = 2 * _EVEN_CHECKPOINTS
"""What a trial with many outputs records, however large the model."""
_MOST_OUTPUTS = 1024
_MOST_VALUES, _VALUES_IN_CACHE = 2e6, 2**15
_LEAST_LOCAL_SCALE = 1e-3


def most_outputs(equation: Equation, paths: int) -> int:
    return int(
        min(max(_MOST_VALUES / paths / (len(equation.program.rows) + 1), _EVEN_CHECKPOINTS), _MOST_OUTPUTS)
    )


def checkpoints(equation: Equation, steps: int, paths: int) -> Floats:
    """The output times, or an even choice of them and the earliest; and some steps in between."""
    problem, last = equation.problem, len(equation.problem.times) - 1
    chosen = [
        *np.linspace(0, last, min(most_outputs(equation, paths), last + 1)),
        *np.geomspace(1, last + 1, 32) - 1,
    ]
    between = problem.start + problem.span * np.linspace(0, steps, _EVEN_CHECKPOINTS + 1).round()[:-1] / steps
    outputs = problem.times[np.round(chosen).astype(int)]
    is_apart = np.abs(between[:, None] - outputs).min(axis=1) > 1e-3 * problem.span / steps
    return np.union1d(outputs, between[is_apart])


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
    if_scarce: float = 0
    """So many more molecules are allowed while there are fewer than two on average."""


@dataclass(frozen=True)
class Trial:
    equation: Equation
    step: float
    times: Floats
    paths: Paths
    """With every row of the program."""

    @staticmethod
    def run(integrator: Integrator, times: Floats, seed: int, paths: int, *, explain: bool) -> "Trial":
        rows = list(integrator.equation.program.rows)
        return Trial(
            integrator.equation,
            integrator.step,
            times,
            integrator.run(rows, times, seed, range(paths), explain=explain),
        )

    @property
    def values(self) -> Floats:
        return self.paths.values

    @cached_property
    def samples(self) -> dict[Expr, Floats]:
        """Time, state and reads of the past."""
        return {TIME: self.times[:, None], **dict(zip(self.equation.program.rows, self.values, strict=True))}

    def first_paths(self, leaves: Sequence[Expr], times: Floats, count: int) -> Paths | None:
        """The first `count` of its paths at these times, or None if it lacks any."""
        (values, ran_out, _), rows = self.paths, [self.equation.program.rows[leaf] for leaf in leaves]
        if times is not self.times:
            values = values[:, np.isin(self.times, times)]
        return (
            Paths(values[rows, :, :count], ran_out[:, :count])
            if values.shape[1] == len(times) and count <= values.shape[2]
            else None
        )

    def fastest(self) -> Fastest:
        return max(self.relaxations)

    @cached_property
    def relaxations(self) -> list[Fastest]:
        """A steep loss can take back each step's whole gain, and so hide at zero."""
        is_held = self.paths.ran_out.all(axis=1) & ~self.values[: len(self.paths.ran_out), -1].any(axis=1)
        held = compress(self.equation.program.states, np.asarray(is_held))
        return relaxations(self.equation, self.samples, dict.fromkeys(held, self.step))

    @cached_property
    def molecules(self) -> dict[str, Floats]:
        """The mean by time of each species that reactions change."""
        problem = self.equation.problem
        return dict(
            zip(
                problem.system.reacting,
                self.values.sum(axis=2) * (problem.system_size / self.values.shape[2]),
                strict=False,
            )
        )

    def executions(self) -> float:
        """How many events a path executes, on average."""
        return float(self.values[self.equation.program.rows[EXECUTIONS], -1].mean())

    def starved(self) -> list[str]:
        """The species that spend most of the run below one molecule, without dying out."""
        scarce = {name: (mean > 0.01) & (mean < 1) for name, mean in self.molecules.items() if mean.min() < 1}
        return [
            name for name, when in scarce.items() if when[self._later].mean() > 0.5 and when[self._later[-1]]
        ]

    @cached_property
    def _later(self) -> NDArray[np.intp]:
        return self.times.searchsorted(np.linspace(self.times[0], self.times[-1], 17)[1:-1])

    def error_against(self, finer: "Trial", tolerance: Tolerance) -> tuple[float, str]:
        """The largest difference that chance does not explain, in tolerances, and its variable."""
        program, problem = self.equation.program, self.equation.problem
        chance = largest_by_chance(max(1, len(program.states)) * len(self.times), once_in=2)
        derived = derived_outputs(problem)
        # Uneven outputs are often early ones, which must not be judged by what comes long after.
        is_local, count = np.isin(self.times, problem.times) & (not problem.is_even), len(program.states)
        molecules, errors = (np.arange(count) < program.species) / problem.system_size, [0.0]
        size = max(_VALUES_IN_CACHE // math.prod(self.values.shape[1:]), 1)
        own = self._but_for_passing_jumps(finer)
        for rows in (slice(first, min(first + size, count)) for first in range(0, count, size)):
            errors += _errors(
                own[rows], finer.values[rows], tolerance, molecules[rows, None], chance, is_local
            ).tolist()
        is_output = np.isin(self.times, problem.times)
        for formula in derived.values():
            coarse, fine = (self._reported(formula, values)[:, is_output] for values in (own, finer.values))
            is_defined, no_molecules = np.isfinite([coarse, fine]).all(), np.zeros((1, 1))
            errors.append(
                _errors(coarse, fine, tolerance, no_molecules, chance, is_local[is_output])[0]
                if is_defined
                else 0
            )
        return max(zip(errors, ("", *program.states, *derived), strict=True))

    def _reported(self, formula: Expr, values: Floats) -> Floats:
        """An output as one more row of `values`."""
        samples = {TIME: self.times[:, None], **dict(zip(self.equation.program.rows, values, strict=True))}
        return np.broadcast_to(self.equation.problem.evaluator(samples)(formula), (1, *values.shape[1:]))

    def _but_for_passing_jumps(self, finer: "Trial") -> Floats:
        """Between the outputs, an event may fall just before a checkpoint in one trial, and just after in the other."""
        if (row := self.equation.program.rows.get(EXECUTIONS)) is None:
            return self.values
        is_between = ~np.isin(self.times, self.equation.problem.times)[:, None]
        return np.where(
            is_between & (np.abs(self.values[row] - finer.values[row]) == 1), finer.values, self.values
        )


def _errors(
    coarse: Floats,
    fine: Floats,
    tolerance: Tolerance,
    molecules: Floats,
    chance: float,
    is_local: NDArray[np.bool_],
) -> Floats:
    """By variable, from values by variable, time and path."""

    def largest(sizes: Floats) -> Floats:
        overall = sizes.max(axis=1, keepdims=True)
        return np.where(
            is_local, np.maximum.accumulate(sizes, axis=1).clip(_LEAST_LOCAL_SCALE * overall), overall
        )

    def centred(values: Floats) -> tuple[Floats, Floats]:
        """The mean, and the squared deviations from it."""
        mean = values @ weights
        deviations = values - mean[..., None]
        return mean, np.square(deviations, out=deviations)

    def beyond_chance(parts: Floats) -> Floats:
        mean, squares = centred(parts)
        return np.asarray(
            (np.abs(mean) - chance * np.sqrt(squares @ weights / (len(weights) - 1))).max(axis=1)
        )

    weights = np.full(coarse.shape[2], 1 / coarse.shape[2])
    unit = np.maximum(np.abs(coarse).max(axis=(1, 2)), np.abs(fine).max(axis=(1, 2)))[:, None]
    unit[unit == 0] = 1
    coarse, fine = coarse / unit[..., None], fine / unit[..., None]
    (_, coarse_squares), (mean, squares) = centred(coarse), centred(fine)
    coarse_sd, sd = np.sqrt(coarse_squares @ weights), np.sqrt(squares @ weights)
    scale = np.maximum(sd, 0.1 * largest(sd))
    reached = np.maximum.accumulate(mean, axis=1) - np.minimum.accumulate(mean, axis=1)
    floor = (
        tolerance.of_range * largest(reached)
        + np.minimum(tolerance.molecules * molecules, unit) / unit
        + 1e-10
    )

    floor = floor + np.where(
        mean * unit < 2 * molecules, np.minimum(tolerance.if_scarce * molecules, unit) / unit, 0
    )

    # Each path's part in the two differences; their scatter gives the sampling error.
    in_mean = (coarse - fine) * (1 / (tolerance.mean * scale + floor))[..., None]
    in_sd = (coarse_squares - squares) * (1 / (coarse_sd + sd + 1e-100) / (tolerance.sd * scale + floor))[
        ..., None
    ]
    # A lasting bias stands out far sooner over a stretch of time than at one checkpoint.
    stretches = [
        one.mean(axis=1)
        for part in (in_mean, in_sd)
        for one in np.array_split(part, 4, axis=1)
        if one.shape[1]
    ]
    return np.asarray(np.max([*map(beyond_chance, (in_mean, in_sd, np.stack(stretches, axis=1)))], axis=0))
