"""One run, from the user's options to its result."""

import os
import time
from functools import partial
from typing import Any

import numpy as np
import psutil

from ..errors import (
    ModelError,
    listing,
    noting_warnings,
    require_count,
    warn,
)
from ..model import Model
from ..network.numeric import Floats
from ..results.record import Record
from ..results.result import Result
from ..version import VERSION
from .contract import Request
from .ensemble import Ensemble, on_executor, on_threads
from .methods import find_method
from .options import given_or_drawn, pose_request
from .remote import as_executor, with_checked_functions
from .workers import Workers, require_memory

KEEP_BYTES = 256 * 2**20
# Per thread: a batch of the smallest size, its deviations from the mean, and statistics awaiting their turn.
_WORKING_COPIES = 64


class Run:
    """Takes the arguments of `simulate`. All that a method refuses outright, `prepare` refuses."""

    def __init__(
        self,
        model: Model,
        start: float,
        end: float,
        points: int,
        *,
        seed: int | None,
        method: str,
        keep: int | None,
        threads: int | None,
        executor: Any,
        progress: bool | None,
        **options: Any,
    ) -> None:
        if progress not in (None, True, False):
            raise ModelError(f"progress must be True, False or None, not {progress!r}.")
        self._doubts: list[str] = []
        self._pose = partial(pose_request, model, start, end, points, seed=given_or_drawn(seed), **options)
        with noting_warnings(self._doubts):
            self.request = self._pose()
        self._executor = None if executor is None else as_executor(executor)
        if executor is not None:
            self._pose = partial(
                self._pose, history=with_checked_functions(options["history"], self.request.start)
            )
        self._model, self._name, self._method = model, method, find_method(method)
        threads = _processors() if threads is None else require_count("threads", threads, 1)
        self._keep = _paths_to_keep(self.request, keep, threads)
        self._workers = Workers(threads, progress)
        self.seconds_per_path = 0.0
        """On one thread, once the run has finished. Only a deterministic method's preparation counts."""

    def __enter__(self) -> "Run":
        return self

    def __exit__(self, *error: object) -> None:
        self._workers.__exit__()

    def prepare(self) -> None:
        began = time.perf_counter()
        with noting_warnings(self._doubts):
            self._sampler = self._method(self.request, self._workers)
        self.seconds_per_path = (time.perf_counter() - began) * self._sampler.deterministic

    def finish(self, label: str, *, keep_all: bool = False) -> Result:
        request, sampler, model = self.request, self._sampler, self._model
        paths = 1 if sampler.deterministic else request.paths
        keep = paths if keep_all else min(self._keep, paths)
        ensemble = Ensemble(self._pose, self._name, sampler.plan, sampler.batch, paths, keep)
        kept = np.empty((len(request.outputs), keep, request.points))
        with self._workers.progress(label, "paths", paths) as advance:
            if self._executor is None or sampler.deterministic:
                summary = on_threads(ensemble, sampler, kept, self._workers, advance)
            else:
                summary = on_executor(ensemble, kept, self._executor, advance)
        self.seconds_per_path += summary.seconds / paths
        mean = summary.moments.mean
        with noting_warnings(self._doubts):
            met_zero = sampler.review(summary.tally, paths)
            _warn_of_undefined_outputs(request, mean)
        options = {
            "start": request.start,
            "end": request.end,
            "points": request.points,
            "paths": paths,
            "method": self._name,
            "select": list(request.outputs),
            "history": request.history.recorded,
            **sampler.settings,
        }
        sd = np.zeros_like(mean) if sampler.deterministic else summary.moments.sd
        return Result(
            Record(
                tuple(request.outputs),
                request.times,
                mean,
                sd,
                kept,
                model.id,
                model.sbml,
                options,
                VERSION,
                doubts=tuple(self._doubts),
                met_zero=met_zero,
            )
        )


def _warn_of_undefined_outputs(request: Request, mean: Floats) -> None:
    undefined = ~np.isfinite(mean)
    if names := [name for name, row in zip(request.outputs, undefined, strict=True) if row.any()]:
        warn(
            f"The value of {listing(names)} is infinite or NaN, first at time "
            f"{request.times[undefined.any(axis=0)][0]:g}. Check its formula; an algebraic rule gives NaN "
            "where no root is found near its initial value."
        )


def _paths_to_keep(request: Request, keep: int | None, threads: int) -> int:
    per_path = 8 * request.points * len(request.outputs)
    working = _WORKING_COPIES * threads * per_path
    require_memory(
        working, f"Reporting at {request.points:,} times", "Ask for fewer `points` or `select` less."
    )
    keep = min(request.paths, KEEP_BYTES // per_path if keep is None else require_count("keep", keep, 0))
    require_memory(working + keep * per_path, f"Keeping {keep:,} paths", "Lower `keep` or `points`.")
    return keep


def _processors() -> int:
    process = psutil.Process()
    return len(process.cpu_affinity()) if hasattr(process, "cpu_affinity") else os.cpu_count() or 1
