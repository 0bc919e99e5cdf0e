"""Running many paths: batches on threads, statistics in a fixed order, and the paths that are kept."""

import numpy as np

from ..network.numeric import Floats
from ..results.statistics import Moments
from .contract import Request, Sampler
from .workers import Workers


def run_ensemble(
    sampler: Sampler, request: Request, paths: int, keep: int, workers: Workers
) -> tuple[Moments, Floats]:
    """The statistics of all paths, and the first `keep` by variable, path and time."""
    kept = np.empty((len(request.outputs), keep, request.points))

    def run_batch(first: int) -> Moments:
        values = sampler.sample(first, min(sampler.batch, paths - first))
        room = kept[:, first : first + sampler.batch]
        room[:] = values[:, :, : room.shape[1]].transpose(0, 2, 1)
        return Moments.of(values)

    moments = None
    with workers.progress("Simulating", "paths", paths) as advance:
        for batch in workers.map(run_batch, range(0, paths, sampler.batch)):
            moments = batch if moments is None else moments.merged(batch)
            advance(batch.count)
    assert moments is not None
    return moments, kept
