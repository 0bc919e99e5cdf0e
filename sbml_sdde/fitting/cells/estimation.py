"""The steps of a fit to single cells: search for the optimum, profile the unknowns, and warn of what is doubtful."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from ...support.errors import listing, warn
from ..data.measurements import Group
from ..data.unknowns import Unknowns
from ..measurement_models import Observable
from ..optimise.bounds import Bounds
from ..optimise.objective import MISFIT_P_VALUE
from ..optimise.runner import ObjectiveRunner
from ..report.findings import TOO_NARROW, FitFindings, doubts_of, estimates_of, starts_table
from ..task import FitTask
from .distance import MomentDistance
from .panels import cell_panels
from .search import search_cells


def cells_objective(
    unknowns: Unknowns,
    bounds: Bounds,
    observables: Mapping[str, Observable],
    groups: Sequence[Group],
    start: float,
    fit_options: Mapping[str, Any],
) -> MomentDistance:
    formulas = {name: one.formula for name, one in observables.items()}
    return MomentDistance(unknowns, bounds, formulas, groups[0].data, start, fit_options)


def estimate_from_cells(
    task: FitTask, runner: ObjectiveRunner[MomentDistance], seed: int, starts: int | None, axes: Sequence[int]
) -> FitFindings:
    """Fits snapshots of single cells by simulated moments. `axes` are the unknowns whose profiles are reported."""
    distance = runner.objective
    profiles, is_settled, p_value = search_cells(runner, task.bounds.vector_of(task.guess), seed, starts)
    profiles = profiles._replace(points={axis: profiles.points[axis] for axis in axes})
    estimates = estimates_of(task.bounds, profiles)
    simulation = runner.run_locally(partial(distance.simulate, profiles.best.vector, None))
    if p_value < MISFIT_P_VALUE:
        warn(
            f"The best fit that was found misses the data: the distributions differ beyond chance. {TOO_NARROW}"
        )
    if not is_settled:
        warn(
            "The intervals still moved as simulations were added, so they are rough. Raise `paths`, "
            "or narrow the bounds."
        )
    for doubt in doubts_of(estimates):
        warn(doubt)
    counts = [one.cell_count for one in distance.snapshots]
    return FitFindings(
        task.fitted(task.bounds.values(profiles.best.vector)),
        "",
        seed,
        estimates,
        -profiles.best.deviance / 2,
        profiles.threshold / 2,
        f"{listing(distance.names)} in {sum(counts):,} cells at {len(counts)} time{'s' * (len(counts) > 1)}",
        f"simulated moments, with {distance.paths:,} paths",
        {},
        cell_panels(distance, simulation),
        len(task.bounds),
        starts_table(task.bounds, [profiles.best]),
    )
