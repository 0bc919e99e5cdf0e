"""Choosing the step, or checking the one that the user chose."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from ....dynamics.sharpness import Sharpness
from ....network.expression import TIME
from ....network.forcing import may_hide_features
from ....support.errors import ModelError, SimulationError, warn
from ...shared.contract import TRIAL_PATHS, TRIAL_SEED
from ..equation import Equation
from ..integrator import Breakdown, Integrator
from ..kernel.program import EXECUTIONS
from .fast_noise import FastNoise
from .grid import Grid, earlier_step, output_intervals, rounded_up
from .time_scales import Relaxation, relaxations
from .trial import FEWEST_CHECKPOINTS, Tolerance, Trial, most_output_times, trial_times

STRICT = Tolerance(mean=0.015, sd=0.007, of_range=2e-5, molecules=0.02)
"""The tolerance of an automatic step."""
RELAXED = Tolerance(mean=0.03, sd=0.015, of_range=1e-3, molecules=0.05)
"""The tolerance of an automatic step once a path has very many steps, and against a far finer step."""
ROUGH = Tolerance(mean=0.15, sd=0.1, of_range=1e-2, molecules=0.5)
"""The tolerance of an implicit step that the user gave."""
STRICT_UP_TO, _IMPLICIT_STRICT_UP_TO = 50_000, 1_500
"""The steps per path at which `RELAXED` replaces `STRICT`, in the explicit and the implicit scheme."""
IMPOSSIBLE_BEYOND = 10**10
"""A `dt` that needs more steps per path is refused."""

FEWEST_STEPS = 64
_STEPS_PER_PHASE = 4
"""The fewest steps between two switches of a rate that depends on time."""
_STEPS_PER_LAG = 24
"""The fewest steps in the lag over which a formula compares a species with its own past."""
_STEPS_FOR_EVENTS = (2_000, 100_000)
"""The bounds on the first guess of the steps per path, if events can fall between steps."""
_STEPS_PER_EVENT = 200
"""The fewest steps for each execution of an event, if events can fall between steps."""
_FAR_FINER_STEPS = 2**14
"""The steps per path of the far finer trial, against which a step is checked last."""
_FAR_FINER_FOR_EVENTS = 16
"""How many times finer that last trial is at least, if events can fall between steps."""
_RETRIES = 3
"""How often a trial that breaks down is repeated with shorter steps, before the failure is reported."""
_IMPLICIT_THRIFT = 10
"""The implicit scheme gives up at this many times fewer steps than the explicit one."""
_HOPELESSLY_UNSTABLE = 10
"""If a given step is this many times the longest stable one, the model may need the implicit scheme."""
_TRIAL_VALUES = 5e6
"""How many numbers a trial may record."""

# Work is counted as steps times paths times `Equation.size`.
_HALVING_WORK = 8e7  # What the finer trial of a halving may cost.
_FAR_FINER_WORK = 4e7  # What the far finer trial may cost, unless a rate can hide a narrow window.
_LONG_WAIT = 3e8  # About a second.
_VERY_LONG_WAIT = 10 * _LONG_WAIT

TrialCallback = Callable[[Trial | None], None]
"""Is called with each stable trial, and before each long wait with the latest trial if any. It may warn or raise."""


class TooStiff(SimulationError):
    """The model is too stiff for the explicit scheme."""


def _most_steps(equation: Equation) -> int:
    """The steps per path beyond which a model is too stiff, since a thousand paths would take several minutes."""
    most = int(min(max(2e8 * equation.scheme.cost / equation.size, 1e6), 2e7))
    return most // _IMPLICIT_THRIFT if equation.program.is_implicit else most


def require_not_too_stiff(equation: Equation, fastest: Relaxation, margin: float = 1) -> None:
    if fastest.rate * equation.problem.span / equation.scheme.stable_up_to > margin * _most_steps(equation):
        raise _too_stiff(equation, fastest)


def given_step(equation: Equation, dt: float, on_trial: TrialCallback) -> tuple[Integrator, Trial | None]:
    """An integrator with a step of at most `dt`, and the trial that checks it, which is the run's first paths."""
    problem = equation.problem
    if problem.span / dt > IMPOSSIBLE_BEYOND:
        raise ModelError(f"dt={dt:g} would take {problem.span / dt:.3g} steps per path. Give a larger `dt`.")
    steps = rounded_up(max(problem.span / dt, _for_dwell_times(equation)), output_intervals(problem))
    integrator = Integrator(equation, steps)
    enough = FEWEST_STEPS < len(problem.times) <= most_output_times(equation, TRIAL_PATHS)
    times = problem.times if enough and problem.is_even else trial_times(equation, steps, TRIAL_PATHS)
    run = partial(Trial.run, integrator, times, problem.seed, explain=False)
    if TRIAL_PATHS * steps * equation.size > _LONG_WAIT:
        on_trial(None)
    try:
        (trial,) = equation.workers.map(run, [TRIAL_PATHS], brief=integrator.is_brief(TRIAL_PATHS))
    except Breakdown:
        trial = None  # The run itself reports the breakdown, if it has one too.
    fastest, forcing = _stability_limit(equation, trial), equation.forcing
    instability = fastest.rate * integrator.step / equation.scheme.stable_up_to
    if instability > _HOPELESSLY_UNSTABLE and equation.options.scheme is None:
        require_not_too_stiff(equation, _stability_limit(equation, None))
    if instability > 1.01:
        warn(
            f"dt={dt:g} is too long for '{fastest.variable}', which changes on a time scale of "
            f'{1 / fastest.rate:.3g}. Leave `dt` out to have it chosen and checked, or give scheme="implicit".'
        )
    elif forcing.shortest_phase() < integrator.step * 0.99 or not forcing.is_resolved_by(4 * steps):
        warn(
            f"dt={dt:g} steps over changes in a rate that depends on time. Leave `dt` out to have it chosen."
        )
    elif trial and equation.program.is_implicit:
        _check_by_halving(equation, steps, dt)
    if trial:
        on_trial(trial)
    return integrator, trial


def _check_by_halving(equation: Equation, steps: int, dt: float) -> None:
    """Warns if half the step gives another result. An implicit step can be far too long and still be stable."""
    with suppress(Breakdown):
        coarse, fine = _trials(equation, steps, 2, explain=False, most_blocks=4)
        excess, species = FastNoise(coarse).held_too_long()
        error, variable = max(_error(coarse, fine, ROUGH), (excess / 10, species))
        if error > 1:
            warn(
                f"dt={dt:g} is too long for '{variable}': half of it gives another result. "
                "Leave `dt` out to have it chosen."
            )


def automatic_step(
    equation: Equation, on_trial: TrialCallback, before_very_long_wait: Callable[[], None] | None = None
) -> tuple[Integrator, Trial]:
    """Starts from the model's time scales, then refines until halving the step changes nothing that matters."""
    grid, most = Grid(equation), _most_steps(equation)
    steps, retries = grid.steps(_first_guess(equation, grid.meets_all_events)), 0
    strict_up_to = _IMPLICIT_STRICT_UP_TO if equation.program.is_implicit else STRICT_UP_TO
    fine, work = None, 0.0
    with equation.workers.progress("Choosing the step", "trials") as advance:
        while True:
            advance(1)
            work += 3 * steps * equation.size * _trial_paths(equation, steps, 2)
            if work > _LONG_WAIT:
                on_trial(fine)
            if work > _VERY_LONG_WAIT and before_very_long_wait:
                before_very_long_wait()
                before_very_long_wait = None
            explain = retries == _RETRIES or steps > most // 10
            try:
                coarse, fine = _trials(equation, steps, 2, explain=explain)
                fastest = _stability_limit(equation, fine)
                instability = (
                    fastest.rate * equation.problem.span / (2 * steps) / equation.scheme.stable_up_to
                )
                if instability <= 1:
                    on_trial(fine)
                error, variable = _error(coarse, fine, STRICT if steps < strict_up_to else RELAXED)
                if equation.program.is_implicit:
                    error, variable = max((error, variable), FastNoise(fine).held_too_long())
                if not grid.meets_all_events:
                    # When one event sets the clock for the next, their lateness adds up.
                    error = max(error, _STEPS_PER_EVENT * fine.executions() / (2 * steps))
                if instability <= 1 and error <= 1:
                    chosen = steps if instability <= 0.5 and error <= 0.5 else 2 * steps
                    if _agrees_with_far_finer(equation, chosen, grid.meets_all_events, explain=explain):
                        return Integrator(equation, chosen), fine
                    error = 16
            except Breakdown:
                steps, retries = 4 * steps, retries + 1
                continue
            # Below one molecule the SDDE is off whatever the step, so refining further buys nothing.
            ceiling = strict_up_to if fine.mostly_empty() else most // 10
            if instability > 1:
                ceiling = most
            if 2 * steps >= ceiling:
                on_trial(fine)
                if instability > 1:
                    raise _too_stiff(equation, fastest)
                hint = (
                    "" if equation.program.is_implicit else ' If the model is stiff, try scheme="implicit".'
                )
                warn(
                    f"The result for '{variable}' still depends on the step at {2 * steps:,} steps per path. "
                    f"Compare runs with a smaller `dt`, or shorten the run.{hint}"
                )
                return Integrator(equation, 2 * steps), fine
            growth = min(max(1.1 * math.sqrt(max(error, 0)), 1.1 * instability, 1.5), 8)
            steps = grid.steps(min(steps * growth, ceiling / 2))


def _error(coarse: Trial, fine: Trial, tolerance: Tolerance) -> tuple[float, str]:
    """The error in tolerances and its variable, with more allowed for scarce species in the implicit scheme.

    Long implicit steps pass molecules through a nearly empty species better than short ones, which meet zero.
    """
    return coarse.error_against(fine, replace(tolerance, if_scarce=0.5 * fine.equation.program.is_implicit))


def _agrees_with_far_finer(equation: Equation, steps: int, meets_all_events: bool, *, explain: bool) -> bool:
    """Whether a far finer step confirms this one.

    A step and its half can both skip a narrow window in a rate, or see a trigger equally late, and so agree.
    """
    for_events = 0 if meets_all_events else min(_FAR_FINER_FOR_EVENTS, _most_steps(equation) // steps)
    factor = int(_FAR_FINER_STEPS * _share_of_the_paths(equation)) // steps
    if not may_hide_features(equation.problem.system, equation.problem.at_start):
        factor = min(factor, int(_FAR_FINER_WORK / (TRIAL_PATHS * steps * equation.size)))
    factor = max(factor, for_events)
    if factor <= 2:
        return True
    coarse, fine = _trials(equation, steps, factor, explain=explain)
    return _error(coarse, fine, RELAXED)[0] <= 2


def _first_guess(equation: Equation, meets_all_events: bool) -> int:
    """The steps per path of the first trial, from the model's time scales."""
    fastest = _stability_limit(equation, None)
    stable = fastest.rate * equation.problem.span / equation.scheme.stable_up_to
    require_not_too_stiff(equation, fastest)
    phases = _STEPS_PER_PHASE * equation.problem.span / equation.forcing.shortest_phase()
    if phases > _most_steps(equation):
        raise SimulationError(
            f"A rate switches on and off within {equation.forcing.shortest_phase():.3g}, which is too brief for "
            f"a run of {equation.problem.span:g}. Shorten the run, lengthen the pulse, or give `dt`."
        )
    steps = math.ceil(
        max(
            stable / 2,
            phases,
            min(FEWEST_STEPS, equation.problem.span / earlier_step(equation.problem) * (1 - 1e-9)),
            _for_dwell_times(equation),
            _for_recent_changes(equation),
            len(equation.forcing.corners),
            output_intervals(equation.problem),
        )
    )
    if not meets_all_events:
        # Halving may leave an event on the same late step, so the trials cannot be trusted to see this error.
        fewest, most = _STEPS_FOR_EVENTS
        steps = max(steps, int(np.clip(50 * stable, fewest * _share_of_the_paths(equation), most)))
    return equation.forcing.resolving_steps(steps)


def _share_of_the_paths(equation: Equation) -> float:
    """How much of their whole time this run covers. A resumed run needs no finer looks than one long run would get."""
    return equation.problem.span / equation.problem.whole_span


def _for_dwell_times(equation: Equation) -> int:
    """The steps per path that the shortest dwell time needs."""
    steps, reaction = equation.fewest_steps
    if steps > _most_steps(equation):
        raise SimulationError(
            f"The dwell time of reaction '{reaction}' is too short for a run of {equation.problem.span:g}: it needs "
            f'{steps:,} steps per path. Let that reaction run at a rate, shorten the run, or use method="hybrid".'
        )
    return steps


def _for_recent_changes(equation: Equation) -> float:
    """The steps per path that formulas such as X - delay(X, lag) need.

    The stored past is a straight line between steps, so a change over only a few steps lacks some of its noise.
    """
    problem = equation.problem
    if not equation.program.reads:
        return 1
    sharpness = Sharpness(problem)
    formulas = [formula for _, formula in sharpness.observations()] + sharpness.thresholds(
        problem.system.formulas()
    )
    lags = [
        problem.at_start(lag) for formula in formulas for lag in sharpness.recent_changes(formula).values()
    ]
    return min(_STEPS_PER_LAG * problem.span / min(lags, default=math.inf), STRICT_UP_TO)


def _stability_limit(equation: Equation, trial: Trial | None) -> Relaxation:
    """The relaxation that bounds a stable step: the fastest in the trial, or without a trial at the start."""
    if equation.program.is_implicit:
        return Relaxation(0.0, "")
    if trial:
        return trial.fastest()
    leaves = [leaf for leaf in (*equation.program.rows, TIME) if leaf is not EXECUTIONS]
    problem = equation.problem
    present = dict(zip(problem.system.states, problem.initial_state, strict=True)) if problem.resumed else {}
    values = {leaf: np.array(present.get(leaf.name, problem.at_start(leaf))) for leaf in leaves}
    return max(relaxations(equation, values | {TIME: np.array(problem.start)}))


def _too_stiff(equation: Equation, fastest: Relaxation) -> TooStiff:
    return TooStiff(
        f"The model is too stiff for the explicit scheme: '{fastest.variable}' changes on a time scale of "
        f"{1 / fastest.rate:.3g}, so a run of {equation.problem.span:g} needs over "
        f"{_most_steps(equation):,} steps per path. "
        f"Leave `scheme` out, shorten the run, or insist with dt={equation.scheme.stable_up_to / fastest.rate:.1g}."
    )


def _trial_paths(equation: Equation, steps: int, factor: int, most_blocks: int = 16) -> int:
    work, values = steps * factor * equation.size, (len(equation.program.rows) + 1) * FEWEST_CHECKPOINTS
    affordable = min(_HALVING_WORK / work, _TRIAL_VALUES / values)
    return TRIAL_PATHS * int(np.clip(affordable / TRIAL_PATHS, 1, most_blocks if factor == 2 else 2))


def _trials(
    equation: Equation, steps: int, factor: int, *, explain: bool, most_blocks: int = 16
) -> list[Trial]:
    """Two trials, with `steps` and with `factor` times as many, on the same Brownian paths."""
    paths = _trial_paths(equation, steps, factor, most_blocks)
    times = trial_times(equation, steps, paths)
    # Triggers are tested at every stop, so where stops are closer than steps, the finer run needs more of them.
    gaps, parts = np.diff(times), min(factor, _FAR_FINER_FOR_EVENTS) if equation.program.events else 1
    is_short = gaps < 0.99 * equation.problem.span / steps
    between = (times[:-1][is_short] + np.outer(np.arange(1, parts) / parts, gaps[is_short])).ravel()
    coarse, fine = (
        Integrator(equation, steps, merged=factor),
        Integrator(equation, factor * steps, merged=1, refinement=factor, stops=between),
    )
    return list(
        equation.workers.map(
            partial(Trial.run, times=times, seed=TRIAL_SEED, paths=paths, explain=explain), [coarse, fine]
        )
    )
