"""Choosing the step, or checking the one that the user chose."""

import math

import numpy as np

from ...codegen.values import LANES
from ...errors import ModelError, SimulationError, warn
from ...network.expression import TIME
from .grid import Grid, rounded_up
from .integrator import Breakdown, Integrator, Problem
from .program import EXECUTIONS
from .time_scales import Fastest, fastest_relaxation
from .trial import Tolerance, Trial, checkpoints

STRICT = Tolerance(mean=0.015, sd=0.007, of_range=2e-5, molecules=0.02)
RELAXED = Tolerance(mean=0.03, sd=0.015, of_range=1e-3, molecules=0.05)
STRICT_UP_TO = 50_000
IMPOSSIBLE_BEYOND = 10**10
STABLE = 0.5
"""The largest safe product of the step and the fastest relaxation rate."""

_FEWEST_STEPS = 64
_STEPS_PER_PHASE = 4
_STEPS_FOR_EVENTS = (2_000, 100_000)
_STEPS_PER_EVENT = 200
_PROBE_STEPS = 2**14
_TRIAL_WORK = 8e7
_RETRIES = 3


def _most_steps(problem: Problem) -> int:
    """Beyond this a model counts as too stiff: a thousand paths would take several minutes."""
    return int(np.clip(2e8 / problem.size, 1e6, 2e7))


def given_step(problem: Problem, dt: float) -> tuple[int, Trial | None]:
    """The number of steps for a step of at most `dt`."""
    if problem.span / dt > IMPOSSIBLE_BEYOND:
        raise ModelError(f"dt={dt:g} would take {problem.span / dt:.3g} steps per path. Give a larger `dt`.")
    steps = rounded_up(problem.span / dt, problem.request.points - 1)
    integrator, at = Integrator(problem, steps), checkpoints(problem, steps, LANES)
    try:
        (trial,) = problem.workers.map(
            lambda paths: Trial.run(problem, integrator, at, paths, explain=False), [LANES]
        )
    except Breakdown:
        trial = None  # The run itself reports it, if it happens there too.
    fastest = trial.fastest() if trial else _fastest_at_start(problem)
    forcing = problem.forcing
    if fastest.rate * integrator.step > STABLE * 1.01:
        warn(
            f"dt={dt:g} is too long for '{fastest.variable}', which changes on a time scale of "
            f"{1 / fastest.rate:.3g}. Leave `dt` out to have it chosen and checked."
        )
    elif forcing.shortest_phase() < integrator.step * 0.99 or not forcing.is_resolved_by(4 * steps):
        warn(
            f"dt={dt:g} steps over changes in a rate that depends on time. Leave `dt` out to have it chosen."
        )
    return steps, trial


def automatic_step(problem: Problem) -> tuple[int, Trial]:
    """Starts from the model's time scales, then refines until halving the step changes nothing that matters."""
    grid, most = Grid(problem), _most_steps(problem)
    steps, retries = grid.steps(_first_guess(problem, grid.meets_all_events)), 0
    with problem.workers.progress("Choosing the step", "trials") as advance:
        while True:
            advance(1)
            explain = retries == _RETRIES or steps > most // 10
            try:
                coarse, fine = _trials(problem, steps, 2, explain=explain)
                fastest = fine.fastest()
                instability = fastest.rate * problem.span / (2 * steps) / STABLE
                error, variable = coarse.error_against(fine, STRICT if steps < STRICT_UP_TO else RELAXED)
                if not grid.meets_all_events:
                    # When one event sets the clock for the next, their lateness adds up.
                    error = max(error, _STEPS_PER_EVENT * fine.executions() / (2 * steps))
                if instability <= 1 and error <= 1:
                    chosen = steps if instability <= 0.5 and error <= 0.5 else 2 * steps
                    if _survives_probe(problem, chosen, explain=explain):
                        return chosen, fine
                    error = 16
            except Breakdown:
                steps, retries = 4 * steps, retries + 1
                continue
            # Below one molecule the SDDE is off whatever the step, so refining further buys nothing.
            ceiling = STRICT_UP_TO if fine.starved() else most // 10
            if instability > 1:
                ceiling = most
            if 2 * steps >= ceiling and instability > 1:
                raise _too_stiff(problem, fastest)
            if 2 * steps >= ceiling:
                warn(
                    f"The result for '{variable}' still depends on the step at {2 * steps:,} steps per path. "
                    "Compare runs with a smaller `dt`, or shorten the run."
                )
                return 2 * steps, fine
            growth = min(max(1.1 * math.sqrt(max(error, 0)), 1.1 * instability, 1.5), 8)
            steps = grid.steps(min(steps * growth, ceiling / 2))


def _survives_probe(problem: Problem, steps: int, *, explain: bool) -> bool:
    """A step and its half can both skip a narrow window in a rate, and agree. A far finer run does not."""
    factor = _PROBE_STEPS // steps
    if factor <= 2:
        return True
    coarse, fine = _trials(problem, steps, factor, explain=explain)
    return coarse.error_against(fine, RELAXED)[0] <= 2


def _first_guess(problem: Problem, events_on_grid: bool) -> int:
    fastest = _fastest_at_start(problem)
    stable = fastest.rate * problem.span / STABLE
    if stable > _most_steps(problem):
        raise _too_stiff(problem, fastest)
    phases = _STEPS_PER_PHASE * problem.span / problem.forcing.shortest_phase()
    if phases > _most_steps(problem):
        raise SimulationError(
            f"A rate switches on and off within {problem.forcing.shortest_phase():.3g}, which is too brief for "
            f"a run of {problem.span:g}. Shorten the run, lengthen the pulse, or give `dt`."
        )
    steps = math.ceil(max(stable / 2, phases, _FEWEST_STEPS, problem.request.points - 1))
    if not events_on_grid:
        # Halving may leave an event on the same late step, so the trials cannot be trusted to see this error.
        steps = max(steps, int(np.clip(50 * stable, *_STEPS_FOR_EVENTS)))
    return problem.forcing.resolving_steps(steps)


def _fastest_at_start(problem: Problem) -> Fastest:
    leaves = [leaf for leaf in (*problem.program.rows, TIME) if leaf is not EXECUTIONS]
    return fastest_relaxation(problem, {leaf: np.array(problem.request.at_start(leaf)) for leaf in leaves})


def _too_stiff(problem: Problem, fastest: Fastest) -> SimulationError:
    return SimulationError(
        f"The model is too stiff for the SDDE solver: '{fastest.variable}' changes on a time scale of "
        f"{1 / fastest.rate:.3g}, so a run of {problem.span:g} needs over {_most_steps(problem):,} steps per path. "
        f'Use method="dde", shorten the run, or insist with dt={STABLE / fastest.rate:.1g}.'
    )


def _trials(problem: Problem, steps: int, factor: int, *, explain: bool) -> list[Trial]:
    """Runs with `steps` and with `factor` times as many, on the same Brownian paths."""
    work = steps * factor * problem.size
    paths = LANES * int(np.clip(_TRIAL_WORK / work / LANES, 1, 16 if factor == 2 else 2))
    at = checkpoints(problem, steps, paths)
    runs = [(Integrator(problem, n * steps, merged=factor // n, refinement=n), n * at) for n in (1, factor)]
    return list(problem.workers.map(lambda run: Trial.run(problem, *run, paths, explain=explain), runs))
