"""Choosing between the schemes. Unless one is given, the explicit one runs every model that it can."""

from contextlib import suppress
from functools import partial

from ....codegen.values import LANES
from ....support.errors import SimulationError
from ...shared.contract import TRIAL_SEED
from ..equation import Equation
from ..integrator import Breakdown, Integrator, NotFinite
from .grid import output_intervals, rounded_up
from .step_size import FEWEST_STEPS, TooStiff, Witness, automatic_step, given_step, require_not_too_stiff
from .trial import Trial, checkpoints

_CLEARLY = 1.5
_MAY_OVERFLOW = 4_000
"""With fewer of its fastest time scales in the run, a model's stiffness cannot be why explicit trials failed."""


def choose_integrator(equation: Equation, witness: Witness) -> tuple[Integrator, Trial | None]:
    def with_step(equation: Equation) -> tuple[Integrator, Trial | None]:
        if equation.options.dt is not None:
            return given_step(equation, float(equation.options.dt), witness)
        return automatic_step(
            equation, witness, None if equation.options.scheme else partial(_look_ahead, equation)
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
        witness(None)  # Amounts in the wrong unit may be the cause.
    raise SimulationError(*refusal.args)


def _look_ahead(equation: Equation) -> None:
    """A few implicit steps show at once what explicit trials would take long to find: that they are hopeless."""
    implicit, steps = (
        equation.implicit(),
        rounded_up(max(FEWEST_STEPS, equation.fewest_steps[0]), output_intervals(equation.problem)),
    )
    run = partial(
        Trial.run, Integrator(implicit, steps), checkpoints(implicit, steps, LANES), TRIAL_SEED, explain=False
    )
    with suppress(Breakdown):
        require_not_too_stiff(equation, next(equation.workers.map(run, [LANES])).fastest(), margin=_CLEARLY)
        equation.workers.announce('This model needs very many steps. scheme="implicit" may be far quicker.')
