"""The steps of a fit: search, profile, and say what there is to doubt."""

from collections.abc import Sequence
from functools import partial

from ..errors import listing, warn
from .cell_search import search_cells
from .cells import Cells
from .findings import Findings, doubts_of, estimates_of
from .likelihood import Likelihood
from .objective import UNLIKELY
from .panels import cell_panels, course_panels
from .profiles import profile, walk
from .search import search
from .tasks import Task
from .team import Team

_TOO_NARROW = (
    "So the intervals are too narrow. Look at plot(): the model may lack something, "
    "or the bounds be too tight."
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
