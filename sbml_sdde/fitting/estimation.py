"""The steps of a fit: search, profile, and say what there is to doubt."""

from collections.abc import Sequence
from functools import partial

from ..network.numeric import Floats
from ..support.errors import listing, warn
from .cells.distance import Cells
from .cells.search import search_cells
from .courses.correlation import FALSE_ALARMS, autocorrelation, tracked_observable
from .courses.likelihood import Likelihood
from .optimise.objective import UNLIKELY, attempt, slopes
from .optimise.profiles import profile, walk
from .optimise.search import search
from .optimise.team import Team
from .report.findings import Findings, doubts_of, estimates_of
from .report.panels import cell_panels, course_panels
from .tasks import Task

_TOO_NARROW = (
    "So the intervals are too narrow. Look at plot(): the model may lack something, "
    "or the bounds be too tight."
)
_ASSUMES_INDEPENDENCE = (
    "The fit assumes independent errors of measurement, so its intervals may be far too narrow. Fit several cells or "
    "replicates each on its own, and take the uncertainty from how their estimates differ."
)


def estimate_from_courses(
    task: Task, team: Team[Likelihood], seed: int, starts: int | None, axes: Sequence[int]
) -> Findings:
    likelihood, courses = team.objective, team.objective.courses
    found = search(team, task.bounds.place(task.guess), seed, starts)
    profiles = profile(partial(team.map, "Profiling", walk), found.minima, axes, likelihood.level)
    estimates, values = estimates_of(task.bounds, profiles), likelihood.values(profiles.best.place)
    prediction = courses.predict(values)
    if shortcoming := likelihood.shortcoming(prediction):
        warn(f"The best fit that was found misses the data: {shortcoming}. {_TOO_NARROW}")
    team.here(partial(_warn_of_dependent_errors, task, likelihood, profiles.best.place, bool(shortcoming)))
    if not found.is_confirmed:
        warn(
            f"Only one of {len(found.minima) - 1} starts led to the best fit, so there may be a better one. Raise "
            "`starts`, or narrow the bounds."
        )
    for doubt in doubts_of(estimates):
        warn(doubt)
    pairs = zip(courses.series, courses.rows, strict=True)
    names = dict.fromkeys(one.observable for one in courses.series)
    return Findings(
        task.fitted(values),
        "dde",
        seed,
        estimates,
        courses.log_likelihood(prediction),
        profiles.level / 2,
        f"{len(prediction.sds):,} measurement{'s' * (len(prediction.sds) > 1)} of {listing(names)}",
        f"maximum {'posterior density' if likelihood.priors else 'likelihood'}",
        {one.observable: prediction.sds.item(rows.start) for one, rows in pairs if one.sd is None},
        course_panels(courses, values, prediction, task.experiments),
    )


def _warn_of_dependent_errors(task: Task, likelihood: Likelihood, place: Floats, is_missed: bool) -> None:
    """Names the likeliest cause. A fit that `is_missed` has its warning of a pattern in the residuals already."""
    if (misfit := attempt(likelihood, place)) is None:
        return
    courses, values = likelihood.courses, likelihood.values(place)
    prediction = courses.predict(values, misfit.runs)
    jacobian = slopes(likelihood, place, misfit, [*range(len(place))])[: len(prediction.residuals)]
    correlated, chance = ("", 1.0) if is_missed else autocorrelation(courses, prediction, jacobian)
    if task.noise and (name := task.noise.shown_by(courses, values, prediction, jacobian, chance)):
        warn(
            f"The model's own noise is not small beside the residuals of '{name}', which scatter as the paths of "
            f"single cells do, and may be correlated. {_ASSUMES_INDEPENDENCE}"
        )
    elif task.table and (name := tracked_observable(task.table)):
        warn(
            f"The residuals of '{name}' are correlated over time within each cell or replicate. {_ASSUMES_INDEPENDENCE}"
        )
    elif chance < FALSE_ALARMS:
        warn(
            f"The residuals of '{correlated}' are correlated from one time to the next, as from the noise of a single "
            f"cell, or from something that the model lacks. {_ASSUMES_INDEPENDENCE}"
        )


def estimate_from_cells(
    task: Task, team: Team[Cells], seed: int, starts: int | None, axes: Sequence[int]
) -> Findings:
    cells = team.objective
    profiles, is_settled, chance = search_cells(team, task.bounds.place(task.guess), seed, starts)
    profiles = profiles._replace(points={axis: profiles.points[axis] for axis in axes})
    estimates = estimates_of(task.bounds, profiles)
    simulation = team.here(partial(cells.simulate, profiles.best.place, None))
    if chance < UNLIKELY:
        warn(
            f"The best fit that was found misses the data: the distributions differ beyond chance. {_TOO_NARROW}"
        )
    if not is_settled:
        warn(
            "The intervals still moved as simulations were added, so they are rough. Raise `paths`, "
            "or narrow the bounds."
        )
    for doubt in doubts_of(estimates):
        warn(doubt)
    counts = [one.cells for one in cells.snapshots]
    return Findings(
        task.fitted(task.bounds.values(profiles.best.place)),
        "",
        seed,
        estimates,
        -profiles.best.deviance / 2,
        profiles.level / 2,
        f"{listing(cells.names)} in {sum(counts):,} cells at {len(counts)} time{'s' * (len(counts) > 1)}",
        f"simulated moments, with {cells.paths:,} paths",
        {},
        cell_panels(cells, simulation),
    )
