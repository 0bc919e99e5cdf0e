"""The steps of a fit to tracked series: search for the optimum, profile the unknowns, and warn of what is doubtful."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from ...network.numeric import Floats
from ...support.errors import SimulationError, listing, warn
from ..measurement_models import LEAST_COUNT_SD
from ..optimise.objective import distinct_minima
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
from .final import final_likelihood
from .inference import TrackedInference
from .likelihood import Recipe, TrackedLikelihood
from .panels import TrackTrace, lack_of_fit, traces_of, tracked_panels
from .search import search_tracked

_GOALS = ((0.1, 3e8), (0.3, 2e9), (1, 1e10))
"""Sampling errors of `log_likelihood`, each with the work that it is worth."""
_GOALS_OF_FIT = ((0.1, 2e8), (0.3, 6e8))
"""The same for the log-likelihood that a fit reports, on which its estimates do not depend."""
_ESTIMATES_FOR_THE_REPORT = 12
"""The reported log-likelihood is also worth the work of so many of those in the fit."""
_LARGE_ERROR = 1.5
_PLOTTED_PARTICLES = 1000


def log_likelihood_of_tracks(runner: ObjectiveRunner[TrackedLikelihood], seed: int) -> SampledLogLikelihood:
    """The log-likelihood at the model's own values. The only unknowns are the SDs that nothing states."""
    likelihood, vector = runner.objective, np.empty(0)
    if len(likelihood.bounds):
        vector = search_tracked(
            runner, likelihood.bounds.vector_of({}), seed, None
        ).survey.profiles.best.vector
    plans = runner.run_locally(partial(likelihood.plans, vector))
    found = final_likelihood(runner, vector, plans, _GOALS, likelihood.given_paths)
    if found.impossible:
        raise SimulationError(found.impossibility)
    found.warn()
    _warn_of_exact_counts(likelihood, vector)
    if found.error > _LARGE_ERROR and not (likelihood.given_paths or found.is_lost):
        warn(
            f"The log-likelihood has a sampling error of {found.error:.2g}, by {found.recipe.in_words}. If that "
            "matters, give more as `paths`."
        )
    return SampledLogLikelihood(found.value, found.error, found.recipe.in_words)


def estimate_from_tracks(
    task: FitTask,
    runner: ObjectiveRunner[TrackedLikelihood],
    seed: int,
    starts: int | None,
    axes: Sequence[int],
) -> FitFindings:
    """Fits tracked series by maximum likelihood. `axes` are the unknowns whose profiles are reported."""
    likelihood, bounds = runner.objective, runner.objective.bounds
    survey, recipe, ends = search_tracked(runner, bounds.vector_of(task.guess), seed, starts)
    profiles = survey.profiles._replace(points={axis: survey.profiles.points[axis] for axis in axes})
    best, values = profiles.best, bounds.values(profiles.best.vector)
    estimates = {
        name: one for name, one in estimates_of(bounds, profiles).items() if name in task.bounds.names
    }
    plans = runner.run_locally(partial(likelihood.plans, best.vector))
    goals = (*_GOALS_OF_FIT, (0.3, _ESTIMATES_FOR_THE_REPORT * likelihood.work(recipe)))
    final = final_likelihood(runner, best.vector, plans, goals, None)
    final.warn()
    plotted = recipe if recipe.is_gaussian else recipe.as_filter(min(recipe.paths * 4, _PLOTTED_PARTICLES))
    tasks = range(len(likelihood.cohorts(plotted)))
    traces = [
        one for own in runner.map("Filtering", partial(_traces, best.vector, plotted), tasks) for one in own
    ]
    if lack := lack_of_fit(traces):
        warn(f"The best fit that was found misses the data: {lack}. {TOO_NARROW}")
    _warn_of_exact_counts(likelihood, best.vector)
    if recipe.is_doubtful:
        warn(
            "The series are not quite Gaussian, but a particle filter would take too long. So the estimates rest on "
            "means and covariances alone, and their intervals may be too narrow or too wide. To have the filter, "
            "though it may take hours, give `paths`, such as 2000."
        )
    if not survey.is_settled:
        warn(STILL_MOVING)
    for doubt in doubts_of(estimates):
        warn(doubt)
    names, count = dict.fromkeys(sorted(one.observable for one in traces)), len(likelihood.tracks)
    return FitFindings(
        task.fitted({name: values[name] for name in estimates}),
        "",
        seed,
        estimates,
        final.value,
        profiles.threshold / 2,
        f"{likelihood.measurements:,} measurement{'s' * (likelihood.measurements > 1)} of {listing(names)} "
        f"in {count:,} tracked series",
        final.recipe.in_words,
        {name: values[unknown] for name, unknown in likelihood.estimated_sds.items()},
        tracked_panels(traces),
        len(bounds),
        starts_table(bounds, ends, best, final.value).drop(columns=[*likelihood.estimated_sds.values()]),
        TrackedInference(task, survey, recipe, distinct_minima([*ends, *survey.profiles.dips()])),
        sampling_error=final.error,
        estimated_by=f"{recipe.in_words} at each of {survey.valleys.samples:,} sets of values",
    )


def _warn_of_exact_counts(likelihood: TrackedLikelihood, vector: Floats) -> None:
    values, bounds = likelihood.bounds.values(vector), likelihood.bounds
    for name, unknown in likelihood.estimated_sds.items():
        if (
            bounds.low[bounds.names.index(unknown)] == LEAST_COUNT_SD
            and values[unknown] < 1.2 * LEAST_COUNT_SD
        ):
            warn(
                f"The values of '{name}' are whole numbers, and show no error of measurement. If they are exact "
                "counts, say so by an observable such as binomial(X, 1), or the log-likelihood and the AIC are rough."
            )


def _traces(vector: Floats, recipe: Recipe, likelihood: TrackedLikelihood, number: int) -> list[TrackTrace]:
    (scores,) = likelihood.estimate(vector, recipe, 0, only=number, describes=True).scores
    assert scores.filtered
    return [*traces_of(likelihood.cohorts(recipe)[number][1], scores.filtered)]
