"""The log-likelihood of measured cells at one set of values, from the distribution of very many simulated ones.

Simulated cells are counted in bins, in several independent *folds*. Leaving out one fold at a time chooses how much
the counts are smoothed, and gives the sampling error by the jackknife. Cells are added until that error is small.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ...network.numeric import Floats
from ...support.errors import warn, withheld_warnings
from ..optimise.runner import ObjectiveRunner
from .assay import Assay, Readings
from .density import Histograms, SnapshotDensity, SnapshotTerm
from .distance import MomentDistance, Plans, with_streams

_FOLDS = 16
_ROUGH_FOLDS = 8
_GOALS = ((0.1, 2e8), (0.2, 8e8), (0.3, 4e9))
"""Sampling errors of the log-likelihood, each with the work that it is worth."""
_MOST_CELLS_PER_TASK = 100_000
_MOST_ROUNDS = 4
_PATHS_PER_CELL = 500
_WORK_PER_READING = 10
"""The work of measuring a simulated cell, and counting it in its bin."""
_LARGE_ERROR = 0.7
"""With a larger sampling error, two seeds often differ by more than 2 in AIC."""
_FIRST_STREAM = 2**20
"""The streams of random numbers differ from those of the search."""


class CellLikelihood(NamedTuple):
    value: float
    error: float
    """The standard error of `value` from the randomness of the simulation."""
    cells: float
    """How many independent cells the simulation was worth."""

    @property
    def in_words(self) -> str:
        return f"the distribution of {float(f'{self.cells:.2g}'):,.0f} simulated cells"


class _Tally(NamedTuple):
    histograms: list[Histograms]
    """One entry for each snapshot of an assay."""
    cells: float
    work: float


def cell_likelihood(
    runner: ObjectiveRunner[MomentDistance],
    vector: Floats,
    readings: list[Readings],
    *,
    paths: int | None = None,
) -> CellLikelihood:
    """`readings` are a simulation at `vector`. `paths` fixes the number of simulated cells."""
    parts = [_of_assay(runner, vector, index, one, paths) for index, one in enumerate(readings)]
    values, errors, cells = np.transpose(parts)
    if (error := math.hypot(*errors)) > _LARGE_ERROR:
        warn(
            f"The log-likelihood has a sampling error of {error:.2g}, so a difference in AIC below {6 * error:.2g} may "
            "be chance. Raise `paths` if that matters."
        )
    return CellLikelihood(float(values.sum()), error, float(cells.sum()))


def _of_assay(
    runner: ObjectiveRunner[MomentDistance], vector: Floats, index: int, pilot: Readings, paths: int | None
) -> CellLikelihood:
    assay, share = runner.objective.assays[index], 1 / len(runner.objective.assays)
    folds: list[list[_Tally]] = [[] for _ in range(_FOLDS)]
    # The error itself is estimated badly from few cells, so the first round must not be too small.
    worth = pilot.simulation.independent
    enough = min(_PATHS_PER_CELL * assay.cell_count, share * _GOALS[1][1] * worth / pilot.simulation.work)
    wanted, cells, work = paths or max(_FOLDS * worth, enough), 0.0, 0.0
    for _ in range(_MOST_ROUNDS):
        tasks = _FOLDS * math.ceil((wanted - cells) / (_FOLDS * _MOST_CELLS_PER_TASK))
        count = partial(_count, vector, index, pilot.simulation.plan, math.ceil((wanted - cells) / tasks))
        first = _FIRST_STREAM + _FOLDS * len(folds[0])
        for task, tally in enumerate(runner.map("Likelihood", count, range(first, first + tasks))):
            folds[task % _FOLDS].append(tally)
            cells, work = cells + tally.cells, work + tally.work
        terms = _terms(assay, [[tally.histograms for tally in fold] for fold in folds])
        value, error = _with_error(terms)
        # The assays share the variance that is allowed, and the work.
        factor = max(
            min(1.2 * (error / goal) ** 2, budget * share**2 / work) / share for goal, budget in _GOALS
        )
        factor = max(
            factor, min((error / _GOALS[-1][0]) ** 2 / share, 200 * (assay.given_paths or 0) / cells)
        )
        if paths or factor < 1.4:
            break
        wanted = cells * min(factor, 30)
    for snapshot, term in zip(assay.snapshots, terms, strict=True):
        for name, count_beyond in term.unmatched.items():
            warn(
                f"The model hardly ever gives the '{name}' of {count_beyond:,} of the cells {snapshot.when}: none of "
                f"{cells:,.0f} simulated cells came near. The log-likelihood is extrapolated for them, and may be too "
                "high. Check those cells, or allow for errors with a measurement model."
            )
    return CellLikelihood(value, error, cells)


def _count(
    vector: Floats, index: int, plan: Any, paths: int, distance: MomentDistance, stream: int
) -> _Tally:
    assay = distance.assays[index]
    with withheld_warnings():
        readings = assay.simulate(distance.bounds.values(vector), plan, stream, paths)
    (histograms,) = _histograms(assay, readings, stream, 1)
    work = readings.simulation.work + _WORK_PER_READING * sum(one.size for one in readings.values)
    return _Tally(histograms, readings.simulation.independent, work)


def _histograms(assay: Assay, readings: Readings, stream: int, folds: int) -> list[list[Histograms]]:
    """By fold and snapshot. Cells are dealt out in turn, which keeps those of one path in one fold."""
    random, densities = assay.random(stream, 1), [*map(SnapshotDensity, assay.snapshots)]
    return [
        [
            density.count(measured[:, fold::folds], assay.arguments(unmeasured[:, fold::folds]), random)
            for density, measured, unmeasured in zip(
                densities, readings.values, readings.simulation.values, strict=True
            )
        ]
        for fold in range(folds)
    ]


def _terms(assay: Assay, folds: list[list[list[Histograms]]]) -> list[SnapshotTerm]:
    """Each snapshot's term of the log-likelihood, from histograms by fold, simulation and snapshot."""
    return [
        SnapshotDensity(one).log_likelihood([[histograms[place] for histograms in fold] for fold in folds])
        for place, one in enumerate(assay.snapshots)
    ]


def _with_error(terms: list[SnapshotTerm]) -> tuple[float, float]:
    """The sum of the terms, and its standard error by the jackknife."""
    value, *without_one = np.sum([one.values for one in terms], axis=0)
    return float(value), math.sqrt((len(without_one) - 1) * np.var(without_one))


def rough_deviances(
    runner: ObjectiveRunner[MomentDistance],
    label: str,
    near: Floats,
    vectors: Floats,
    random: np.random.Generator,
) -> Floats:
    """Two rows: the deviance at each of the `vectors` from one simulation, and its error. Plans are made at `near`."""
    (plans,) = runner.map(label, MomentDistance.plans, [near])
    return np.transpose(runner.map(label, partial(_rough_deviance, plans), with_streams(vectors, random)))


def _rough_deviance(plans: Plans, distance: MomentDistance, task: tuple[int, Floats]) -> tuple[float, float]:
    stream, vector = task
    if (readings := distance.try_simulation(vector, plans, stream)) is None:
        return math.inf, 0
    value, error = _with_error(
        [
            term
            for assay, own in zip(distance.assays, readings, strict=True)
            for term in _terms(assay, [[fold] for fold in _histograms(assay, own, stream, _ROUGH_FOLDS)])
        ]
    )
    return -2 * value, 2 * error
