"""The process that runs StochPy. It reads one job and then requests for paths, and answers each with a pickle."""

import math
import os
import pickle
import sys
import time
from contextlib import suppress
from functools import partial
from pathlib import Path as File
from typing import Any, BinaryIO, NoReturn

import numpy as np
from numpy.typing import NDArray

from sbml_sdde.network.delays import DelayDistribution, Normal, Shifted, Weibull
from sbml_sdde.network.numeric import OPERATIONS

from .job import INSTANT, BadRate, Job, Path, Waiting


class _Stop(Exception):
    pass


def _stop() -> NoReturn:
    raise _Stop


def _remaining_time(waiting: Waiting, *_: float) -> float:
    return float(np.interp(np.random.uniform(0, waiting.completed[-1]), waiting.completed, waiting.times))


def _cut_normal(mean: float, sd: float) -> float:
    """StochPy also repeats a negative draw, but exits after ten."""
    while (delay := np.random.normal(mean, sd)) < 0:
        pass
    return delay


def _by_quantile(delay: DelayDistribution, *_: float) -> float:
    return float(delay.quantile(np.random.uniform()))


def _as_stochpy_has_it(delay: DelayDistribution) -> tuple[str | float, ...]:
    """StochPy's name and parameters for `delay`. One that StochPy lacks gets a placeholder, which is replaced later."""
    return (
        ("fixed", 0.0)
        if isinstance(delay, Weibull | Shifted)
        else (type(delay).__name__.removesuffix("Delay").lower(), *vars(delay).values())
    )


class Simulator:
    def __init__(self, job: Job) -> None:
        import stochpy
        from stochpy.implementations import StochPyTools

        File("model.psc").write_text(job.psc, encoding="utf-8")
        self._job = job
        self._stochpy = stochpy.SSA(job.method, "model.psc", os.getcwd(), IsInteractive=False)
        delays = {reaction: _as_stochpy_has_it(delay) for reaction, delay in job.delays.items()}
        self._stochpy.SetDelayParameters(delays, nonconsuming_reactions=job.non_consuming or None)
        self._engine = engine = self._stochpy.SSA
        self._columns = [engine.parse.species.index(name) for name in job.species]
        for reaction, rate in job.rates.items():
            engine.parse.propensities[engine.rate_pos[reaction]] = rate
        for reaction, delay in job.delays.items():
            if isinstance(delay, Normal | Weibull | Shifted):
                draw = _cut_normal if isinstance(delay, Normal) else partial(_by_quantile, delay)
                self._stochpy.delay_distributions[engine.rate_pos[reaction]] = draw
        for one in job.pending:
            self._stochpy.delay_distributions[engine.rate_pos[one.reaction]] = partial(_remaining_time, one)
        vars(StochPyTools)["__species__"].operations = OPERATIONS
        # StochPy would keep every event, and then summarise them.
        self._stochpy.FillDataStochsim = _stop

    def path(self, seed: NDArray[np.uint32], seconds: float) -> Path | BadRate:
        job, engine, began = self._job, self._engine, time.perf_counter()
        np.random.seed(seed)
        for one in job.pending:
            mean = one.completed[-1]
            count = (
                np.random.binomial(int(one.total), min(mean / one.total, 1))
                if one.total
                else np.random.poisson(mean)
            )
            self._stochpy.ChangeInitialSpeciesCopyNumber(one.species, int(count))
        times, span = [*job.times.tolist(), math.inf], float(job.times[-1])
        rows: list[Any] = []
        state, reached, steps = engine.X_matrixinit, 0.0, 0

        def record(**_: object) -> None:
            nonlocal state, reached, steps
            while times[len(rows)] < engine.sim_t:
                rows.append(state)
            steps += engine.sim_t - reached > 1e3 / INSTANT * span
            state, reached = engine.X_matrix.copy(), engine.sim_t
            if reached > span or not engine.sim_a_0 < math.inf or time.perf_counter() - began > seconds:
                _stop()

        engine.Initial_Conditions = engine.GenerateOutput = record
        try:
            # It runs past the end, where StochPy's last step is unreliable.
            with suppress(_Stop), np.errstate(all="ignore"):
                self._stochpy.DoDelayedStochSim(mode="time", end=1.001 * span)
        except AssertionError:
            if engine.sim_a_mu.min() >= 0:
                raise
        elapsed = time.perf_counter() - began
        for reaction, rate in zip(engine.rate_names, engine.sim_a_mu, strict=True):
            if not 0 <= rate < math.inf and engine.sim_t <= span:
                return BadRate(reaction, float(rate), float(engine.sim_t))
        if elapsed > seconds:
            return Path(None, steps, elapsed)
        rows += [state] * (len(job.times) - len(rows))
        return Path(np.array(rows)[:, self._columns].T, steps, elapsed)


def serve(requests: BinaryIO, answers: BinaryIO) -> None:
    simulator, answer = Simulator(pickle.load(requests)), None
    with suppress(EOFError):
        while True:
            pickle.dump(answer, answers)
            answers.flush()
            answer = simulator.path(*pickle.load(requests))


if __name__ == "__main__":
    channel = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    # StochPy does without Matplotlib, which would take most of its time to load.
    sys.modules["matplotlib"] = None  # type: ignore[assignment]
    serve(sys.stdin.buffer, channel)
