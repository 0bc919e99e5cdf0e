"""Trial runs of the SDDE, and how far a coarse one differs from a fine one."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress

import numpy as np
from numpy.typing import NDArray

from ....network.expression import TIME, Expr
from ....network.numeric import Floats
from ...shared.trials import Moments, derived_outputs, largest_by_chance, paired_differences
from ..equation import Equation
from ..integrator import Integrator, Paths
from ..kernel.program import EXECUTIONS
from .time_scales import Relaxation, relaxations

_EVEN_CHECKPOINTS = 64
"""How many evenly spaced steps a trial records, besides output times."""
FEWEST_CHECKPOINTS = 2 * _EVEN_CHECKPOINTS
"""How many times a trial records if the run has many output times, however large the model."""
_MOST_OUTPUT_TIMES = 1024
_MOST_VALUES = 2e6
"""How many numbers a trial may record at output times."""
_VALUES_IN_CACHE = 2**15
"""Trials are compared in pieces of about this many numbers, which fit the processor's cache."""
_LEAST_LOCAL_SCALE = 1e-3
"""The scale by which an early output is judged is at least this share of the scale of the whole run."""


def most_output_times(equation: Equation, paths: int) -> int:
    """How many of the run's output times a trial with this many paths can record."""
    return int(
        min(
            max(_MOST_VALUES / paths / (len(equation.program.rows) + 1), _EVEN_CHECKPOINTS),
            _MOST_OUTPUT_TIMES,
        )
    )


def trial_times(equation: Equation, steps: int, paths: int) -> Floats:
    """The times that a trial records: the output times or a choice of them, and the ends of some steps in between."""
    problem, last = equation.problem, len(equation.problem.times) - 1
    chosen = [
        *np.linspace(0, last, min(most_output_times(equation, paths), last + 1)),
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
    """The change that is allowed in a mean, as a share of the SD."""
    sd: float
    """The change that is allowed in an SD, as a share of the SD."""
    of_range: float
    """A share of the mean's range that is always allowed. It decides where there is little noise."""
    molecules: float
    """A number of molecules that is always allowed, since the SDDE itself is no closer to the exact process."""
    if_scarce: float = 0
    """A further number of molecules that is allowed while a species has fewer than two on average."""


@dataclass(frozen=True)
class Trial:
    """A few paths at one step, from which the step is judged and the model's hazards are found."""

    equation: Equation
    step: float
    times: Floats
    paths: Paths
    """The recorded values, which include every row of the program."""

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
        """The values of the time, of each variable and of each read of the past, by time and path."""
        return {TIME: self.times[:, None], **dict(zip(self.equation.program.rows, self.values, strict=True))}

    def first_paths(self, leaves: Sequence[Expr], times: Floats, count: int) -> Paths | None:
        """The trial's first `count` paths at these times, or None if it lacks a path or a time."""
        (values, ran_out, _), rows = self.paths, [self.equation.program.rows[leaf] for leaf in leaves]
        if times is not self.times:
            values = values[:, np.isin(self.times, times)]
        return (
            Paths(values.take(rows, axis=0)[:, :, :count], ran_out[:, :count])
            if values.shape[1] == len(times) and count <= values.shape[2]
            else None
        )

    def fastest(self) -> Relaxation:
        return max(self.relaxations)

    @cached_property
    def relaxations(self) -> list[Relaxation]:
        """How fast each variable relaxes in this trial."""
        if self.fewest_molecules > 0:
            return relaxations(self.equation, self.samples)
        species, amounts = self.equation.program.states, self.values[: self.equation.program.species]
        runs_out = ((amounts.min(axis=2) == 0) & (amounts.max(axis=2) > 0)).any(axis=1)
        # A steep loss can take back each step's whole gain, so that a fast species seems to rest at zero.
        is_held = self.paths.ran_out.all(axis=1) & ~amounts[:, -1].any(axis=1)
        overshoots = dict.fromkeys(compress(species, np.asarray(is_held)), self.step)
        return relaxations(
            self.equation, self.samples, {*compress(species, np.asarray(runs_out))}, overshoots
        )

    @cached_property
    def fewest_molecules(self) -> float:
        """The least that any path has of any species. If that is plenty, no check for scarcity need look further."""
        least = self.values[: self.equation.program.species].min(initial=math.inf)
        return float(least) * self.equation.problem.system_size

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
        counts = self.values[self.equation.program.rows[EXECUTIONS]]
        return float((counts[-1] - counts[0] * bool(self.equation.problem.resumed)).mean())

    def mostly_empty(self) -> list[str]:
        """The species that spend most of the run below one molecule, without dying out."""
        scarce = {name: (mean > 0.01) & (mean < 1) for name, mean in self.molecules.items() if mean.min() < 1}
        return [
            name
            for name, when in scarce.items()
            if when[self._interior].mean() > 0.5 and when[self._interior[-1]]
        ]

    @cached_property
    def _interior(self) -> NDArray[np.intp]:
        """The indices of evenly spaced times inside the run."""
        return self.times.searchsorted(np.linspace(self.times[0], self.times[-1], 17)[1:-1])

    def error_against(self, finer: "Trial", tolerance: Tolerance) -> tuple[float, str]:
        """The largest difference that chance does not explain, in tolerances, and its variable."""
        program, problem = self.equation.program, self.equation.problem
        chance = largest_by_chance(max(1, len(program.states)) * len(self.times), once_in=2)
        derived = derived_outputs(problem)
        # Uneven output times are often early ones, which must not be judged by what comes long after.
        is_local, count = np.isin(self.times, problem.times) & (not problem.is_even), len(program.states)
        molecules, errors = (np.arange(count) < program.species) / problem.system_size, [0.0]
        size = max(_VALUES_IN_CACHE // math.prod(self.values.shape[1:]), 1)
        own = self._with_events_aligned(finer)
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
        """The output with this formula, in the shape of one more row of `values`."""
        samples = {TIME: self.times[:, None], **dict(zip(self.equation.program.rows, values, strict=True))}
        return np.broadcast_to(self.equation.problem.evaluator(samples)(formula), (1, *values.shape[1:]))

    def _with_events_aligned(self, finer: "Trial") -> Floats:
        """This trial's values, but those of `finer` where only one of the two has yet executed an event.

        Between output times it is no error if an event falls just before a recorded time in one trial, and just after
        it in the other.
        """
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
    """The error of each variable in tolerances, from values by variable, time and path.

    `molecules` is the amount of one molecule of each variable, and `chance` the standard errors that are excused. At
    the times that `is_local` marks, tolerances scale with the run so far, and elsewhere with the whole run.
    """

    def largest(sizes: Floats) -> Floats:
        overall = sizes.max(axis=1, keepdims=True)
        return np.where(
            is_local, np.maximum.accumulate(sizes, axis=1).clip(_LEAST_LOCAL_SCALE * overall), overall
        )

    def beyond_chance(terms: Floats) -> Floats:
        found = Moments(terms)
        return np.asarray((abs(found.mean) - chance * found.sd / math.sqrt(terms.shape[2] - 1)).max(axis=1))

    # Each variable is measured in units of its largest value, so that squares cannot overflow.
    unit = np.maximum(np.abs(coarse).max(axis=(1, 2)), np.abs(fine).max(axis=(1, 2)))[:, None]
    unit[unit == 0] = 1
    judged, finer = Moments(coarse / unit[..., None]), Moments(fine / unit[..., None])
    scale = np.maximum(finer.sd, 0.1 * largest(finer.sd))
    reached = np.maximum.accumulate(finer.mean, axis=1) - np.minimum.accumulate(finer.mean, axis=1)
    always, if_scarce = (
        np.minimum(one * molecules, unit) / unit for one in (tolerance.molecules, tolerance.if_scarce)
    )
    floor = (
        tolerance.of_range * largest(reached)
        + always
        + 1e-10
        + if_scarce * (finer.mean * unit < 2 * molecules)
    )
    in_mean, in_sd = paired_differences(judged, finer, sd_floor=1e-100)
    in_mean *= 1 / (tolerance.mean * scale + floor)[..., None]
    in_sd *= 1 / (tolerance.sd * scale + floor)[..., None]
    # A lasting bias stands out far sooner over a stretch of time than at one checkpoint.
    stretches = [
        one.mean(axis=1)
        for part in (in_mean, in_sd)
        for one in np.array_split(part, 4, axis=1)
        if one.shape[1]
    ]
    return np.asarray(np.max([*map(beyond_chance, (in_mean, in_sd, np.stack(stretches, axis=1)))], axis=0))
