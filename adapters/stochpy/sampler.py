"""StochPy's delayed methods as simulation methods."""

import math
from queue import SimpleQueue

import numpy as np

from sbml_sdde.codegen.generator import path_words
from sbml_sdde.network.expression import symbol
from sbml_sdde.solvers.contract import Batch, Request, Sampler
from sbml_sdde.solvers.counting import Counts, count_molecules
from sbml_sdde.solvers.exact.sampler import steps_per_path
from sbml_sdde.solvers.faults import Fault, explain
from sbml_sdde.solvers.workers import Workers

from .export import Export, require_faithful
from .job import BadRate, Path
from .process import Process, require_stochpy

_PILOT_SECONDS, _LONG_SECONDS = 1.0, 10


def direct(request: Request, workers: Workers) -> Sampler:
    return StochPySampler(request, workers, "DelayedDirect")


def next_reaction(request: Request, workers: Workers) -> Sampler:
    return StochPySampler(request, workers, "DelayedNRM")


class StochPySampler(Sampler):
    batch = 1

    def __init__(self, request: Request, workers: Workers, method: str) -> None:
        require_stochpy()
        require_faithful(request)
        counts = count_molecules(request)
        self._request, self._export = request, Export(request, counts, method)
        self.settings = {"seed": request.seed, "system_size": request.system_size}
        self._idle: SimpleQueue[Process] = SimpleQueue()
        processes = [
            Process(self._export.job, workers.resources) for _ in range(min(workers.threads, request.paths))
        ]
        for process in workers.map(Process.load, processes):
            self._idle.put(process)
        each = 0 if request.plan else self._seconds_per_path(counts, workers)
        if (seconds := each * math.ceil(request.paths / len(processes))) > _LONG_SECONDS:
            workers.announce(
                f"StochPy's {method} will take about {_duration(seconds)} for {request.paths:,} paths "
                f'({each:.2g} s each, {len(processes)} at a time). method="exact" is far faster.'
            )

    def sample(self, first: int, count: int) -> Batch:
        request, counts = self._request, self._path(first, math.inf).counts
        assert counts is not None
        leaves = [*map(symbol, request.system.reacting)]
        return Batch(request.report_paths(leaves, counts[:, :, None] / request.system_size))

    def _path(self, number: int, seconds: float) -> Path:
        request, process = self._request, self._idle.get()
        try:
            answer: Path | BadRate = process.ask(
                (path_words(request.seed, number, 1)[0].view(np.uint32), seconds)
            )
        finally:
            self._idle.put(process)
        if isinstance(answer, BadRate):
            fault = Fault.NEGATIVE_RATE if -math.inf < answer.rate < 0 else Fault.RATE
            channel = self._export.channels[answer.reaction]
            raise explain(request.system, fault, channel, request.start + answer.time)
        return answer

    def _seconds_per_path(self, counts: Counts, workers: Workers) -> float:
        """From StochPy's pace over a moment, and the number of steps that our exact solver takes or refuses."""
        pilot = next(workers.map(lambda number: self._path(number, _PILOT_SECONDS), [0]))
        if pilot.counts is not None:
            return pilot.seconds
        steps = steps_per_path(self._request, counts, workers)
        return pilot.seconds * max(1, steps / max(pilot.steps, 1))


def _duration(seconds: float) -> str:
    for unit, length in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{seconds:.0f} seconds"
