"""The steps of a fit to single cells: search for the optimum, profile the unknowns, and warn of what is doubtful."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from ...support.errors import listing, warn
from ...tables.measurements import Group
from ..data.unknowns import Unknowns
from ..measurement_models import Observable
from ..optimise.bounds import Bounds
from ..optimise.objective import MISFIT_P_VALUE
from ..optimise.runner import ObjectiveRunner
from ..report.findings import (
    STILL_MOVING,
    TOO_NARROW,
    FitFindings,
    SampledLogLikelihood,
    doubts_of,
    estimates_of,
    starts_table,
)
from ..task import FitTask
from .assay import assays_of
from .distance import MomentDistance
from .inference import CellInference
from .likelihood import cell_likelihood
from .panels import cell_panels
from .search import search_cells
from .snapshots import Snapshot


def cells_objective(
    unknowns: Unknowns,
    bounds: Bounds,
    observables: Mapping[str, Observable],
    groups: Sequence[Group],
    start: float,
    fit_options: Mapping[str, Any],
) -> MomentDistance:
    return MomentDistance(bounds, assays_of(unknowns, observables, groups, start, fit_options))


def log_likelihood_of_cells(runner: ObjectiveRunner[MomentDistance], seed: int) -> SampledLogLikelihood:
    """The log-likelihood at the model's own values, for an objective without unknowns. That has the `seed` already."""
    distance, vector = runner.objective, np.empty(0)
    readings = runner.run_locally(partial(distance.simulate, vector, None))
    found = cell_likelihood(runner, vector, readings, paths=distance.assays[0].given_paths)
    return SampledLogLikelihood(found.value, found.error, found.in_words)


def estimate_from_cells(
    task: FitTask, runner: ObjectiveRunner[MomentDistance], seed: int, starts: int | None, axes: Sequence[int]
) -> FitFindings:
    """Fits snapshots of single cells. `axes` are the unknowns whose profiles are reported."""
    distance = runner.objective
    profiles, is_settled, p_value, ends, designs = search_cells(
        runner, task.bounds.vector_of(task.guess), seed, starts
    )
    profiles, best = profiles._replace(points={axis: profiles.points[axis] for axis in axes}), profiles.best
    estimates = estimates_of(task.bounds, profiles)
    readings = runner.run_locally(partial(distance.simulate, best.vector, None))
    if p_value < MISFIT_P_VALUE:
        warn(
            f"The best fit that was found misses the data: the distributions differ beyond chance. {TOO_NARROW}"
        )
    if not is_settled:
        warn(STILL_MOVING)
    likelihood = cell_likelihood(runner, best.vector, readings)
    for doubt in doubts_of(estimates):
        warn(doubt)
    return FitFindings(
        task.fitted(task.bounds.values(best.vector)),
        "",
        seed,
        estimates,
        likelihood.value,
        profiles.threshold / 2,
        _in_words(distance.snapshots),
        likelihood.in_words,
        {},
        cell_panels(distance, readings),
        len(task.bounds),
        starts_table(task.bounds, ends, best, likelihood.value),
        CellInference(task, designs),
        sampling_error=likelihood.error,
    )


def _in_words(snapshots: list[Snapshot]) -> str:
    """Such as "'M' in 2,000 cells at 3 times and at rest, in 2 groups"."""
    times, groups = {one.time for one in snapshots}, len({one.group for one in snapshots})
    count = len(times - {np.inf})
    when = [f"at {count} time{'s' * (count > 1)}"] * bool(count) + ["at rest"] * (np.inf in times)
    names, cells = (one.name for one in snapshots[0].scales), sum(len(one.cells.times) for one in snapshots)
    return f"{listing(names)} in {cells:,} cells {' and '.join(when)}" + f", in {groups} groups" * (
        groups > 1
    )
