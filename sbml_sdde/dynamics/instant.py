"""When a model with reactions that are marked as fast is read out, and whether they were at equilibrium then."""

from dataclasses import replace

import numpy as np

from ..network.expression import TIME, total
from ..network.forcing import Forcing
from ..network.instant import SETTLING, relaxations
from ..network.numeric import Floats
from ..support.errors import warn
from .past import reads_of
from .problem import Problem

_MOST_SHIFT = 1e-5
"""An output comes later by at most this share of the time to the next."""
_MOST_IMBALANCE = 1e-4
"""How far a reaction may be from its equilibrium without a warning, as a share of its species' amounts."""


def once_settled(problem: Problem) -> Problem:
    """The problem whose outputs at the start, at an event or at a jump in an input come a moment later.

    SBML has fast reactions reach their equilibrium before anything is reported.
    """
    system, times, moment = problem.system, problem.times, SETTLING * problem.span
    if not system.network.instant:
        return problem
    switches = Forcing.of(
        system, system.formulas(), problem.at_start, problem.start, problem.end + moment
    ).switches
    switches = np.append(problem.start, switches)
    shifts = np.minimum(moment, _MOST_SHIFT * np.diff(times, append=np.inf))
    is_unsettled = times - switches[switches.searchsorted(times, "right") - 1] < shifts
    # A later run resumes at the very end of this one, and lets the reactions settle then.
    is_unsettled[-1] &= not problem.hands_over
    return replace(problem, times=times + shifts * is_unsettled)


def warn_unless_settled(problem: Problem, states: Floats) -> None:
    """Warns if the factor on a law was too small for it. `states` are those of the equations, by variable and time."""
    system, known = problem.system, dict(zip(problem.system.variables, states, strict=False))
    evaluate = problem.evaluator({TIME: problem.times, **known})
    for reaction in system.network.instant:
        own = [one for one in system.channels if one.reaction == reaction]
        if reads_of(one.rate for one in own) or not any(one.now for one in own):
            continue
        amounts = sum(abs(states[system.states.index(name)]) for name, _ in own[0].now)
        net = evaluate(total(-one.rate if one.reverse else one.rate for one in own))
        allowed = (
            _MOST_IMBALANCE * (amounts + 1e-3 * np.max(amounts)) * evaluate(relaxations(system)[reaction])
        )
        if (is_off := np.broadcast_to(abs(net) > allowed, problem.times.shape)).any():
            warn(
                f"Reaction '{reaction}' is marked fast, but is not at equilibrium at time "
                f"{problem.times[is_off][0]:.6g}, because its law is far slower then than at the start. "
                'Set fast="false" and give it large rates.'
            )
