"""StochPy's delayed methods as simulation methods."""

import math
from functools import partial
from queue import SimpleQueue

import numpy as np

from sbml_sdde.codegen.generator import path_words
from sbml_sdde.dynamics.counts import Counts, count_molecules
from sbml_sdde.dynamics.faults import Fault, explain
from sbml_sdde.dynamics.problem import Problem
from sbml_sdde.network.expression import symbol
from sbml_sdde.solvers.jump.exact.method import steps_per_path
from sbml_sdde.solvers.shared.contract import Batch, Method, NoOptions, Sampler, Workers

from .export import Export, require_faithful
from .job import BadRate, Path
from .process import Process, require_stochpy

_PILOT_SECONDS, _LONG_SECONDS = 1.0, 10


class StochPySampler(Sampler):
    def __init__(
        self, method: str, problem: Problem, options: NoOptions, workers: Workers, plan: object
    ) -> None:
        require_stochpy()
        require_faithful(problem)
        counts = count_molecules(problem)
        self._problem, self._export = problem, Export(problem, counts, method)
        self.settings = {"seed": problem.seed, "system_size": problem.system_size}
        self._idle: SimpleQueue[Process] = SimpleQueue()
        processes = [Process(workers.resources) for _ in range(min(workers.threads, problem.paths))]
        for process in workers.map(lambda one: one.load(self._export.job), processes):
            self._idle.put(process)
        each = 0 if plan else self._seconds_per_path(counts, workers)
        if (seconds := each * math.ceil(problem.paths / len(processes))) > _LONG_SECONDS:
            workers.announce(
                f"StochPy's {method} will take about {_duration(seconds)} for {problem.paths:,} paths "
                f'({each:.2g} s each, {len(processes)} at a time). method="exact" is far faster.'
            )

    def sample(self, first: int, count: int) -> Batch:
        problem, counts = self._problem, self._path(first, math.inf).counts
        assert counts is not None
        leaves = [*map(symbol, problem.system.reacting)]
        return Batch(problem.report(leaves, counts[:, :, None] / problem.system_size))

    def _path(self, number: int, seconds: float) -> Path:
        problem, process = self._problem, self._idle.get()
        try:
            answer: Path | BadRate = process.ask(
                (path_words(problem.seed, number, 1)[0].view(np.uint32), seconds)
            )
        finally:
            self._idle.put(process)
        if isinstance(answer, BadRate):
            fault = Fault.NEGATIVE_RATE if -math.inf < answer.rate < 0 else Fault.RATE
            channel = self._export.channels[answer.reaction]
            raise explain(problem.system, fault, channel, problem.start + answer.time)
        return answer

    def _seconds_per_path(self, counts: Counts, workers: Workers) -> float:
        """From StochPy's pace over a moment, and the number of steps that our exact solver takes or refuses."""
        pilot = next(workers.map(lambda number: self._path(number, _PILOT_SECONDS), [0]))
        if pilot.counts is not None:
            return pilot.seconds
        steps = steps_per_path(self._problem, counts, workers)
        return pilot.seconds * max(1, steps / max(pilot.steps, 1))


direct = Method(partial(StochPySampler, "DelayedDirect"), counts_molecules=True)
next_reaction = Method(partial(StochPySampler, "DelayedNRM"), counts_molecules=True)


def _duration(seconds: float) -> str:
    for unit, length in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{seconds:.0f} seconds"
