"""Running many paths: batches on threads, statistics in a fixed order, and the paths that are kept."""

import time
from dataclasses import dataclass

import numpy as np

from ..network.numeric import Floats
from ..results.statistics import Moments
from .contract import Request, Sampler, Tally
from .workers import Workers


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


def run_ensemble(
    sampler: Sampler, request: Request, paths: int, keep: int, workers: Workers, label: str
) -> tuple[Summary, Floats]:
    """The summary of all paths, and the first `keep` by variable, path and time."""
    kept = np.empty((len(request.outputs), keep, request.points))

    def run_batch(first: int) -> Summary:
        began = time.perf_counter()
        values, tally = sampler.sample(first, min(sampler.batch, paths - first))
        seconds = time.perf_counter() - began
        room = kept[:, first : first + sampler.batch]
        room[:] = values[:, :, : room.shape[1]].transpose(0, 2, 1)
        return Summary(Moments.of(values), tally, seconds)

    summary = None
    with workers.progress(label, "paths", paths) as advance:
        for batch in workers.map(run_batch, range(0, paths, sampler.batch)):
            summary = batch if summary is None else summary.merged(batch)
            advance(batch.moments.count)
    assert summary is not None
    return summary, kept
