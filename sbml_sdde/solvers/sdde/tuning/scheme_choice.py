"""Choosing between the schemes. Unless one is given, the explicit one runs every model that it can."""

from contextlib import suppress
from functools import partial

from ....support.errors import SimulationError
from ...shared.contract import TRIAL_PATHS, TRIAL_SEED
from ..equation import Equation
from ..integrator import Breakdown, Integrator, NotFinite
from .grid import output_intervals, rounded_up
from .step_size import (
    FEWEST_STEPS,
    TooStiff,
    TrialCallback,
    automatic_step,
    given_step,
    require_not_too_stiff,
)
from .trial import Trial, trial_times

_STIFFNESS_MARGIN = 1.5
"""A rough implicit trial rules the explicit scheme out only if that needs this many times its limit of steps."""
_MAY_OVERFLOW = 4_000
"""Stiffness explains an overflow of explicit trials only if the run lasts this many of the fastest time scale."""


def choose_integrator(equation: Equation, on_trial: TrialCallback) -> tuple[Integrator, Trial | None]:
    """The integrator with its scheme and step, and its trial. The implicit scheme is tried if the explicit fails."""

    def with_step(equation: Equation) -> tuple[Integrator, Trial | None]:
        if equation.options.dt is not None:
            return given_step(equation, float(equation.options.dt), on_trial)
        return automatic_step(
            equation, on_trial, None if equation.options.scheme else partial(_refuse_early_if_stiff, equation)
        )

    try:
        return with_step(equation)
    except (TooStiff, NotFinite) as error:
        refusal = error
    if equation.options.scheme is None:
        if isinstance(refusal, TooStiff):
            return with_step(equation.implicit())
        # Stiffness that was not there at the start can make the first steps overflow.
        with suppress(SimulationError):
            integrator, trial = with_step(equation.implicit())
            if trial and trial.fastest().rate * equation.problem.span > _MAY_OVERFLOW:
                return integrator, trial
    if isinstance(refusal, TooStiff):
        on_trial(None)  # Amounts in the wrong unit may be the cause.
    raise SimulationError(*refusal.args)


def _refuse_early_if_stiff(equation: Equation) -> None:
    """A few implicit steps show at once what explicit trials would take long to find: that they are hopeless."""
    implicit, steps = (
        equation.implicit(),
        rounded_up(max(FEWEST_STEPS, equation.fewest_steps[0]), output_intervals(equation.problem)),
    )
    run = partial(
        Trial.run,
        Integrator(implicit, steps),
        trial_times(implicit, steps, TRIAL_PATHS),
        TRIAL_SEED,
        explain=False,
    )
    with suppress(Breakdown):
        require_not_too_stiff(
            equation, next(equation.workers.map(run, [TRIAL_PATHS])).fastest(), margin=_STIFFNESS_MARGIN
        )
        equation.workers.announce('This model needs very many steps. scheme="implicit" may be far quicker.')
