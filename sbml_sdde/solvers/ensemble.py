"""Running many paths: in batches, on threads or on an executor, with statistics merged in one fixed order."""

import secrets
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from itertools import islice
from typing import Any

import numpy as np

from ..errors import ModelError, quietly
from ..network.numeric import Floats
from ..results.statistics import Moments
from ..version import VERSION
from .contract import Request, Sampler, Tally
from .methods import find_method
from .remote import remote_map
from .workers import Workers

_MOST_TASKS = 512


@dataclass(frozen=True)
class Summary:
    moments: Moments
    tally: Tally
    seconds: float
    """Summed over threads."""

    def merged(self, other: "Summary") -> "Summary":
        return Summary(
            self.moments.merged(other.moments), self.tally + other.tally, self.seconds + other.seconds
        )


@dataclass(frozen=True)
class Ensemble:
    """Batches make up tasks, and tasks the whole. Neither depends on who runs them, so nor does any digit."""

    pose: Callable[[], Request]
    method: str
    plan: Any
    batch: int
    paths: int
    keep: int
    version: str = VERSION
    token: str = field(default_factory=secrets.token_hex)

    @property
    def tasks(self) -> list[range]:
        """The first path of each of their batches."""
        firsts = range(0, self.paths, self.batch)
        length = -(-len(firsts) // _MOST_TASKS)
        return [firsts[start : start + length] for start in range(0, len(firsts), length)]

    def run_batch(self, sampler: Sampler, kept: Floats, offset: int, first: int) -> Summary:
        """`kept` is by variable, path and time, and starts at the path `offset`."""
        began = time.perf_counter()
        values, tally = sampler.sample(first, min(self.batch, self.paths - first))
        seconds = time.perf_counter() - began
        room = kept[:, first - offset : first - offset + self.batch]
        room[:] = values[:, :, : room.shape[1]].transpose(0, 2, 1)
        return Summary(Moments.of(values), tally, seconds)


def on_threads(
    ensemble: Ensemble, sampler: Sampler, kept: Floats, workers: Workers, advance: Callable[[int], object]
) -> Summary:
    def batches() -> Iterator[Summary]:
        work = partial(ensemble.run_batch, sampler, kept, 0)
        for summary in workers.map(work, range(0, ensemble.paths, ensemble.batch)):
            advance(summary.moments.count)
            yield summary

    stream = batches()
    return _merged(_merged(islice(stream, len(task))) for task in ensemble.tasks)


def on_executor(ensemble: Ensemble, kept: Floats, executor: Any, advance: Callable[[int], object]) -> Summary:
    def summaries() -> Iterator[Summary]:
        tasks, size = ensemble.tasks, 16 * kept.shape[0] * kept.shape[2]
        for index, (summary, paths) in enumerate(
            remote_map(executor, partial(_run_task, ensemble), tasks, size)
        ):
            kept[:, tasks[index].start : tasks[index].start + paths.shape[1]] = paths
            advance(summary.moments.count)
            yield summary

    return _merged(summaries())


def _merged(summaries: Iterable[Summary]) -> Summary:
    return reduce(Summary.merged, summaries)


class _Prepared:
    """A worker's own sampler, compiled for its processor."""

    def __init__(self, ensemble: Ensemble) -> None:
        self._workers, self.token = Workers(1, progress=False), ensemble.token
        if ensemble.version != VERSION:
            raise ModelError(f"A worker has sbml-sdde {VERSION}. Install {ensemble.version} there too.")
        with quietly():
            self.request = replace(ensemble.pose(), plan=ensemble.plan, paths=1)
            self.sampler = find_method(ensemble.method)(self.request, self._workers)

    def __del__(self) -> None:
        self._workers.resources.close()


_LATEST = threading.local()


def _run_task(ensemble: Ensemble, firsts: range) -> tuple[Summary, Floats]:
    prepared = getattr(_LATEST, "prepared", None)
    if prepared is None or prepared.token != ensemble.token:
        prepared = _LATEST.prepared = _Prepared(ensemble)
    count = max(0, min(ensemble.keep, firsts[-1] + ensemble.batch) - firsts.start)
    kept = np.empty((len(prepared.request.outputs), count, prepared.request.points))
    return _merged(ensemble.run_batch(prepared.sampler, kept, firsts.start, first) for first in firsts), kept
