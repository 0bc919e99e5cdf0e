"""The steps of a fit to time courses: search for the optimum, profile the unknowns, and warn of what is doubtful."""

from collections.abc import Sequence
from functools import partial

from ...network.numeric import Floats
from ...support.errors import listing, warn
from ..optimise.objective import best_point, distinct_minima, try_expansion, try_misfit
from ..optimise.profiles import compute_profiles, walk_profile
from ..optimise.runner import ObjectiveRunner
from ..optimise.search import search
from ..report.findings import TOO_NARROW, FitFindings, doubts_of, estimates_of, starts_table
from ..task import FitTask
from .correlation import FALSE_ALARM_RATE, autocorrelation_test, observable_with_tracked_cells
from .inference import CourseInference
from .likelihood import Likelihood
from .panels import course_panels

_ASSUMES_INDEPENDENCE = (
    "The fit assumes independent errors of measurement, so its intervals may be far too narrow. If each series "
    "is one cell or one outbreak, fit it with tracked=True."
)


def estimate_from_courses(
    task: FitTask, runner: ObjectiveRunner[Likelihood], seed: int, starts: int | None, axes: Sequence[int]
) -> FitFindings:
    """Fits time courses by maximum likelihood. `axes` are the indices of the unknowns that get a profile."""
    likelihood, courses = runner.objective, runner.objective.courses
    found = search(runner, task.bounds.vector_of(task.guess), seed, starts)
    profiles = compute_profiles(
        partial(runner.map, "Profiling", walk_profile),
        sorted(found.ends, key=lambda end: end.deviance),
        axes,
        likelihood.threshold,
    )
    estimates, values = estimates_of(task.bounds, profiles), likelihood.values(profiles.best.vector)
    prediction = courses.predict(values)
    if lack_of_fit := likelihood.lack_of_fit(prediction):
        warn(f"The best fit that was found misses the data: {lack_of_fit}. {TOO_NARROW}")
    runner.run_locally(
        partial(_warn_of_dependent_errors, task, likelihood, profiles.best.vector, bool(lack_of_fit))
    )
    if not found.is_confirmed:
        warn(
            f"Too few starts led to the best fit ({found.agreeing} of {len(found.ends)}), so there may be a better "
            "one. Raise `starts`, or narrow the bounds."
        )
    for doubt in doubts_of(estimates):
        warn(doubt)
    log_likelihood, first = courses.log_likelihood(prediction), best_point(found.ends)
    ends = [profiles.best if one is first else one for one in found.ends]
    names = dict.fromkeys(one.observable for one in courses.series)
    return FitFindings(
        task.fitted(values),
        "dde",
        seed,
        estimates,
        log_likelihood,
        profiles.threshold / 2,
        f"{len(prediction.sds):,} measurement{'s' * (len(prediction.sds) > 1)} of {listing(names)}",
        f"maximum {'posterior density' if likelihood.priors else 'likelihood'}",
        {name: prediction.sds.item(rows[0]) for name, rows in courses.with_best_sd.items()},
        course_panels(courses, prediction),
        likelihood.estimated,
        starts_table(task.bounds, ends, profiles.best, log_likelihood),
        CourseInference(task, distinct_minima([*ends, *profiles.dips()])),
    )


def _warn_of_dependent_errors(task: FitTask, likelihood: Likelihood, vector: Floats, lacks_fit: bool) -> None:
    """Warns if the errors of measurement seem not to be independent, and names the likeliest cause.

    With `lacks_fit`, the user has been warned of the residuals already, so their autocorrelation is not
    tested.
    """
    misfit = try_misfit(likelihood, vector)
    if not (misfit and (expansion := try_expansion(likelihood, vector, misfit))):
        return
    courses, prediction = likelihood.courses, misfit.details
    values, jacobian = prediction.values, expansion.rows[: len(prediction.residuals)]
    correlated, p_value = ("", 1.0) if lacks_fit else autocorrelation_test(courses, prediction, jacobian)
    if task.noise and (
        name := task.noise.observable_with_noise(courses, values, prediction, jacobian, p_value)
    ):
        warn(
            f"The model's own noise is not small beside the residuals of '{name}', which scatter as the paths of "
            f"single cells do, and may be correlated. {_ASSUMES_INDEPENDENCE}"
        )
    elif task.table and (name := observable_with_tracked_cells(task.table)):
        warn(
            f"The residuals of '{name}' are correlated over time within each cell or replicate. {_ASSUMES_INDEPENDENCE}"
        )
    elif p_value < FALSE_ALARM_RATE:
        warn(
            f"The residuals of '{correlated}' are correlated from one time to the next, as from the noise of a single "
            f"cell, or from something that the model lacks. {_ASSUMES_INDEPENDENCE}"
        )
