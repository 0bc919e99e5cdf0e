"""Running many paths: in batches, on threads or on an executor, with statistics merged in one fixed order."""

import threading
import time
from collections.abc import Callable, Iterable, Iterator
from functools import partial, reduce
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np

from ..codegen.state import State
from ..dynamics.problem import Problem
from ..network.numeric import Floats
from ..results.statistics import Moments
from ..solvers.shared.contract import Sampler, Tally, Workers, path_after_path
from ..support.errors import ModelError, quietly, require_memory
from ..version import VERSION
from .executors import remote_map
from .methods import find_method
from .threads import Threads
from .variation import prepare_sampler

_MOST_TASKS = 512


class Summary(NamedTuple):
    """What is kept of one or more batches, apart from the stored paths."""

    moments: Moments
    tally: Tally
    seconds: float
    """The time spent sampling, summed over threads."""
    states: tuple[State, ...] = ()
    """By batch, the state at the end, if that is wanted."""

    def merged(self, other: "Summary") -> "Summary":
        return Summary(
            self.moments.merged(other.moments),
            self.tally + other.tally,
            self.seconds + other.seconds,
            self.states + other.states,
        )


class Piece(NamedTuple):
    """The paths of a batch, or of a part of one."""

    values: Floats
    tally: Tally
    states: tuple[State, ...]
    seconds: float

    @staticmethod
    def joined(pieces: Iterable["Piece"]) -> "Piece":
        values, tallies, states, seconds = zip(*pieces, strict=True)
        return Piece(path_after_path(*values), np.sum(tallies, axis=0), sum(states, ()), sum(seconds))

    def summary(self, kept: Floats) -> Summary:
        """Also stores the first paths in `kept`, as many as fit. `kept` is by variable, path and time."""
        part = kept[:, : self.values.shape[2]]
        part[:] = self.values[:, :, : part.shape[1]].transpose(0, 2, 1)
        return Summary(Moments.of(self.values), self.tally, self.seconds, self.states)


class Recipe(NamedTuple):
    """What an executor's worker needs to prepare a sampler of its own."""

    pose: Callable[[], Problem]
    method: str
    options: Any
    plan: Any
    version: str = VERSION
    token: str = ""
    """A random name for the run, by which a worker knows whether its prepared sampler serves a task."""


class Ensemble(NamedTuple):
    """A run's paths, divided into batches, which are grouped into tasks.

    Neither division depends on the threads or the executor, so no digit of the statistics does.
    """

    recipe: Recipe
    batch: int
    paths: int
    keep: int
    hands_over: bool = False

    @property
    def tasks(self) -> list[range]:
        """Each task, as the numbers of the first paths of its batches."""
        firsts = range(0, self.paths, self.batch)
        length = -(-len(firsts) // _MOST_TASKS)
        return [firsts[start : start + length] for start in range(0, len(firsts), length)]

    def paths_of(self, task: range) -> range:
        return range(task.start, min(task[-1] + self.batch, self.paths))

    def sample(self, sampler: Sampler, earlier: State | None, offset: int, paths: range) -> Piece:
        """Samples some paths of one batch. The `earlier` state begins with the path `offset`."""
        began, first, count = time.perf_counter(), paths.start, len(paths)
        if not self.hands_over:
            return Piece(*sampler.sample(first, count), (), time.perf_counter() - began)
        own = earlier and earlier.copy(np.arange(count) + (first - offset))
        batch, state = sampler.sample_to_hand_over(first, count, own)
        purpose = f"Keeping what is under way in {self.paths:,} paths"
        require_memory(2 * state.nbytes * (self.paths - first) / count, purpose, "Run fewer `paths`.")
        return Piece(*batch, (state,), time.perf_counter() - began)

    def run_batch(
        self, sampler: Sampler, kept: Floats, earlier: State | None, offset: int, first: int
    ) -> Summary:
        """Samples the batch that begins with path `first`, and stores in `kept` those of its paths that fit.

        `kept` is by variable, path and time. Both `kept` and the `earlier` state begin with the path `offset`.
        """
        paths = range(first, min(first + self.batch, self.paths))
        return self.sample(sampler, earlier, offset, paths).summary(kept[:, first - offset :])


def on_threads(
    ensemble: Ensemble, sampler: Sampler, kept: Floats, earlier: State | None, workers: Workers, label: str
) -> Summary:
    if sampler.is_brief and ensemble.paths == 1:
        return ensemble.run_batch(sampler, kept, earlier, 0, 0)

    def whole_batches() -> Iterator[Summary]:
        work = partial(ensemble.run_batch, sampler, kept, earlier, 0)
        return workers.map(work, firsts, brief=sampler.is_brief and len(firsts) == 1)

    def batches_in_pieces() -> Iterator[Summary]:
        batches = [range(ensemble.paths)[first : first + ensemble.batch] for first in firsts]
        cut = [[paths[start : start + size] for start in range(0, len(paths), size)] for paths in batches]
        pieces = workers.map(partial(ensemble.sample, sampler, earlier, 0), chain.from_iterable(cut))
        for first, own in zip(firsts, cut, strict=True):
            yield Piece.joined(islice(pieces, len(own))).summary(kept[:, first:])

    def with_progress(summaries: Iterator[Summary]) -> Iterator[Summary]:
        for summary in summaries:
            advance(summary.moments.count)
            yield summary

    firsts = range(0, ensemble.paths, ensemble.batch)
    size = max(sampler.least_piece or ensemble.batch, -(-ensemble.paths // workers.threads))
    stream = with_progress(
        batches_in_pieces() if size < min(ensemble.batch, ensemble.paths) else whole_batches()
    )
    with workers.progress(label, "paths", ensemble.paths) as advance:
        return _merged(_merged(islice(stream, len(task))) for task in ensemble.tasks)


def on_executor(
    ensemble: Ensemble, kept: Floats, earlier: State | None, executor: Any, workers: Workers, label: str
) -> Summary:
    def summaries() -> Iterator[Summary]:
        tasks, size = ensemble.tasks, 16 * kept.shape[0] * kept.shape[2]
        with_states = ((task, earlier and earlier.copy(ensemble.paths_of(task))) for task in tasks)
        for task, (summary, paths) in zip(
            tasks, remote_map(executor, partial(_run_task, ensemble), with_states, size), strict=True
        ):
            kept[:, task.start : task.start + paths.shape[1]] = paths
            advance(summary.moments.count)
            yield summary

    with workers.progress(label, "paths", ensemble.paths) as advance:
        return _merged(summaries())


def _merged(summaries: Iterable[Summary]) -> Summary:
    return reduce(Summary.merged, summaries)


class _Prepared:
    """A worker's own sampler, compiled for its processor."""

    def __init__(self, recipe: Recipe) -> None:
        self._workers, self.token = Threads(1, progress=False), recipe.token
        if recipe.version != VERSION:
            raise ModelError(f"A worker has sbml-sdde {VERSION}. Install {recipe.version} there too.")
        with quietly():
            self.problem = recipe.pose()
            self.sampler = prepare_sampler(
                find_method(recipe.method), self.problem, recipe.options, self._workers, recipe.plan
            )

    def __del__(self) -> None:
        self._workers.resources.close()


_LATEST = threading.local()
"""On a worker, the sampler that it prepared last, which the run's further tasks reuse."""


def _run_task(ensemble: Ensemble, task: tuple[range, State | None]) -> tuple[Summary, Floats]:
    firsts, earlier = task
    prepared = getattr(_LATEST, "prepared", None)
    if prepared is None or prepared.token != ensemble.recipe.token:
        prepared = _LATEST.prepared = _Prepared(ensemble.recipe)
    count = max(0, min(ensemble.keep, firsts[-1] + ensemble.batch) - firsts.start)
    kept = np.empty((len(prepared.problem.outputs), count, len(prepared.problem.times)))
    return _merged(
        ensemble.run_batch(prepared.sampler, kept, earlier, firsts.start, first) for first in firsts
    ), kept
