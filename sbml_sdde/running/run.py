"""One run: a problem, and a method that is ready to sample it."""

import secrets
import time
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..dynamics.problem import Problem
from ..model.model import Model
from ..network.numeric import Floats
from ..results.record import Record
from ..results.result import Result
from ..solvers.shared.contract import Sampler, Workers
from ..support.errors import listing, noting_warnings, require_count, require_memory, warn
from ..version import VERSION
from .ensemble import Ensemble, Recipe, on_executor, on_threads
from .executors import as_executor, with_checked_functions
from .methods import find_method, options_for
from .options import pose_problem
from .variation import prepare_sampler

KEEP_BYTES = 256 * 2**20
# Per thread: a batch of the smallest size, its deviations from the mean, and statistics awaiting their turn.
_WORKING_COPIES = 64
_SHARED = ("seed", "paths", "history", "system_size", "select")


class Run(NamedTuple):
    model: Model
    problem: Problem
    sampler: Sampler
    ensemble: Ensemble
    workers: Workers
    executor: Any
    doubts: tuple[str, ...]
    seconds: float
    """What preparing took, if that was the whole work."""

    def finish(self, label: str) -> tuple[Result, float]:
        """The result, and the seconds per path on one thread."""
        problem, sampler, ensemble = self.problem, self.sampler, self.ensemble
        kept = np.empty((len(problem.outputs), ensemble.keep, len(problem.times)))
        if self.executor is None:
            summary = on_threads(ensemble, sampler, kept, self.workers, label)
        else:
            summary = on_executor(ensemble, kept, self.executor, self.workers, label)
        mean, doubts, name = summary.moments.mean, list(self.doubts), ensemble.recipe.method
        with noting_warnings(doubts):
            met_zero = sampler.review(summary.tally, ensemble.paths)
            _warn_of_undefined_outputs(problem, mean)
        options = {
            "start": problem.start,
            "end": problem.end,
            "points": len(problem.times),
            **({} if problem.has_points else {"times": problem.times.tolist()}),
            "paths": ensemble.paths,
            "method": name,
            "select": list(problem.outputs),
            "history": problem.history.recorded,
            **sampler.settings,
        }
        sd = np.zeros(mean.shape) if find_method(name).deterministic else summary.moments.sd
        numbers = tuple(problem.outputs), problem.times.copy(), mean, sd, kept
        record = Record(
            *numbers, self.model.id, self.model, options, VERSION, tuple(doubts), met_zero, sampler.reason
        )
        return Result(record), self.seconds + summary.seconds / ensemble.paths


def prepare(
    model: Model,
    start: float,
    times: Floats,
    workers: Workers,
    *,
    method: str,
    keep: int | None,
    executor: Any,
    **given: Any,
) -> Run:
    """Takes the arguments of `simulate`, and refuses all that can be refused before a path is run."""
    chosen, doubts = find_method(method), list[str]()
    executor = None if executor is None else as_executor(executor)
    pose = partial(
        pose_problem, model, start, times, **{name: given[name] for name in _SHARED if name in given}
    )
    with noting_warnings(doubts):
        problem, options = pose(), options_for(chosen, given)
        paths = 1 if chosen.deterministic else problem.paths
        keep, began = _paths_to_keep(problem, paths, keep, workers.threads), time.perf_counter()
        sampler = prepare_sampler(chosen, problem, options, workers, None)
    if chosen.deterministic:
        executor = None
    recipe = Recipe(pose, method, options, sampler.plan)
    if executor is not None:
        pose = partial(pose, paths=1, history=with_checked_functions(given.get("history"), start))
        recipe = recipe._replace(pose=pose, token=secrets.token_hex())
    ensemble = Ensemble(recipe, sampler.batch, paths, keep)
    seconds = (time.perf_counter() - began) * chosen.deterministic
    return Run(model, problem, sampler, ensemble, workers, executor, tuple(doubts), seconds)


def _warn_of_undefined_outputs(problem: Problem, mean: Floats) -> None:
    if not np.isfinite(mean).all():
        undefined = ~np.isfinite(mean)
        names = [name for name, row in zip(problem.outputs, undefined, strict=True) if row.any()]
        warn(
            f"The value of {listing(names)} is infinite or NaN, first at time "
            f"{problem.times[undefined.any(axis=0)][0]:g}. Check its formula; an algebraic rule gives NaN "
            "where no root is found near its initial value."
        )


def _paths_to_keep(problem: Problem, paths: int, keep: int | None, threads: int) -> int:
    per_path = 8 * len(problem.times) * len(problem.outputs)
    working = _WORKING_COPIES * threads * per_path
    require_memory(
        working, f"Reporting at {len(problem.times):,} times", "Ask for fewer `points` or `select` less."
    )
    keep = min(paths, KEEP_BYTES // per_path if keep is None else require_count("keep", keep, 0))
    require_memory(working + keep * per_path, f"Keeping {keep:,} paths", "Lower `keep` or `points`.")
    return keep
