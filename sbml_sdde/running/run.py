"""One run: a problem, and a method that is ready to sample it."""

import secrets
import time
from collections.abc import Collection, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..codegen.state import State
from ..dynamics.problem import Problem
from ..model.model import Model, system_of
from ..network.numeric import Floats
from ..results.record import RunRecord
from ..results.result import Result, Resumption
from ..solvers.shared.contract import BATCH_MULTIPLE, Sampler, Workers
from ..support.errors import listing, noting_warnings, require_count, require_memory, warn
from ..version import VERSION
from .ensemble import Ensemble, Recipe, on_executor, on_threads
from .executors import as_executor, with_checked_functions
from .methods import find_method, options_for
from .options import pose_problem
from .resuming import Ending, Lineage, continued, pose_resumed
from .variation import prepare_sampler

KEEP_BYTES = 256 * 2**20
"""The memory for stored paths, unless the user gives `keep`."""

_WORKING_COPIES = 64
"""The memory that a thread needs, in paths: a small batch, its deviations, and statistics awaiting their turn."""
_STATE_BYTES = 2**22
"""The memory for the states of one batch of resumed paths."""
_SHARED = ("seed", "paths", "history", "system_size", "select")
"""The options that go into the problem, whatever the method."""


class Run(NamedTuple):
    """A run that `prepare` has checked and made ready. `finish` samples its paths."""

    model: Model
    problem: Problem
    sampler: Sampler
    ensemble: Ensemble
    workers: Workers
    executor: Any
    doubts: tuple[str, ...]
    """The warnings that preparing has raised, for the result to keep."""
    seconds: float
    """The time that preparing took if the method is deterministic, where that is the whole work. Otherwise zero."""
    lineage: Lineage
    asked_for: Mapping[str, Any]
    """What the user gave for the options that a method may choose by itself."""

    def finish(self, label: str, shown: Collection[str] | None = None) -> tuple[Result, float]:
        """The result, and the seconds per path on one thread. Of the outputs, the user may be `shown` only some."""
        problem, sampler, ensemble = self.problem, self.sampler, self.ensemble
        kept = np.empty((len(problem.outputs), ensemble.keep, len(problem.times)))
        earlier = problem.resumed and problem.resumed.state
        if self.executor is None:
            summary = on_threads(ensemble, sampler, kept, earlier, self.workers, label)
        else:
            summary = on_executor(ensemble, kept, earlier, self.executor, self.workers, label)
        mean, doubts, name = summary.moments.mean, list(self.doubts), ensemble.recipe.method
        with noting_warnings(doubts):
            met_zero = sampler.review(summary.tally, ensemble.paths)
            _warn_of_undefined_outputs(problem, mean, problem.outputs if shown is None else shown)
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
            **({"resume": f"<paths from time {problem.origin:g}>"} if problem.resumed else {}),
        }
        sd = np.zeros(mean.shape) if find_method(name).deterministic else summary.moments.sd
        numbers = tuple(problem.outputs), problem.times.copy(), mean, sd, kept
        record = RunRecord(
            *numbers,
            self.model.id,
            self.model,
            options,
            VERSION,
            tuple(doubts),
            met_zero,
            sampler.reason,
            self.asked_for,
            tuple(sorted(system_of(self.model).given)),
        )
        ending = Ending(self.lineage, State.joined(summary.states)) if summary.states else None
        return Result(
            record, Resumption(self.lineage.history, ending)
        ), self.seconds + summary.seconds / ensemble.paths


def prepare(
    model: Model,
    start: float,
    times: Floats,
    workers: Workers,
    *,
    method: str,
    keep: int | None,
    executor: Any,
    resume: Ending | None = None,
    hands_over: bool = False,
    **given: Any,
) -> Run:
    """Takes the arguments of `simulate`, and refuses all that can be refused before a path is run."""
    chosen, doubts = find_method(method), list[str]()
    executor = None if executor is None else as_executor(executor)
    shared, history = {name: given[name] for name in _SHARED if name in given}, given.get("history")
    with noting_warnings(doubts):
        if resume:
            lineage = continued(resume.lineage, model, start, is_mean_field=chosen.deterministic)
            pose = partial(pose_resumed, resume, lineage, times, **shared)
        else:
            lineage = Lineage(model, start, history, model)
            pose = partial(pose_problem, model, start, times, hands_over=hands_over, **shared)
        problem, options = pose(), options_for(chosen, given)
        paths = 1 if chosen.deterministic else problem.paths
        keep, began = _paths_to_keep(problem, paths, keep, workers.threads), time.perf_counter()
        sampler = prepare_sampler(chosen, problem, options, workers, None)
    if chosen.deterministic:
        executor = None
    recipe = Recipe(pose, method, options, sampler.plan)
    if executor is not None:
        if resume:  # Each task brings the state of its own paths.
            bare = Ending(resume.lineage._replace(history=None), resume.state.copy([0]))
            pose = partial(pose_resumed, bare, lineage._replace(history=None), times, **shared)
        pose = partial(pose, paths=1, history=with_checked_functions(history, lineage.origin))
        recipe = recipe._replace(pose=pose, token=secrets.token_hex())
    ensemble = Ensemble(recipe, _batch(sampler, resume), paths, keep, problem.hands_over)
    seconds = (time.perf_counter() - began) * chosen.deterministic
    asked_for = {
        "method": method,
        "scheme": given.get("scheme"),
        "dt": given.get("dt") and float(given["dt"]),
    }
    return Run(
        model, problem, sampler, ensemble, workers, executor, tuple(doubts), seconds, lineage, asked_for
    )


def _batch(sampler: Sampler, resume: Ending | None) -> int:
    """The paths per batch. Resumed paths may get fewer, because a batch has all their states in memory at once."""
    if not resume:
        return sampler.batch
    fitting = _STATE_BYTES * resume.state.paths // max(resume.state.nbytes, 1)
    return min(sampler.batch, max(fitting // BATCH_MULTIPLE, 1) * BATCH_MULTIPLE)


def _warn_of_undefined_outputs(problem: Problem, mean: Floats, shown: Collection[str]) -> None:
    if np.isfinite(mean).all():
        return
    undefined = ~np.isfinite(mean) & np.array([[name in shown] for name in problem.outputs])
    if names := [name for name, row in zip(problem.outputs, undefined, strict=True) if row.any()]:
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
