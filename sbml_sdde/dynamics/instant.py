"""When a model with reactions that are marked as fast is read out."""

from dataclasses import replace

import numpy as np

from ..network.forcing import Forcing
from ..network.instant import SETTLING
from .problem import Problem


def once_settled(problem: Problem) -> Problem:
    """The problem whose outputs at the start, at an event or at a jump in an input come a moment later.

    SBML has fast reactions reach their equilibrium before anything is reported.
    """
    system, times = problem.system, problem.times
    if not system.network.instant:
        return problem
    jumps = Forcing.of(
        system, system.formulas(), problem.at_start, problem.start, problem.end + SETTLING * problem.span
    ).jumps
    jumps = np.append(problem.start, jumps)
    is_unsettled = times - jumps[jumps.searchsorted(times, "right") - 1] < SETTLING * problem.span
    # A later run resumes at the very end of this one, and lets the reactions settle then.
    is_unsettled[-1] &= not problem.hands_over
    later = np.minimum(times + SETTLING * problem.span, np.append((times[:-1] + times[1:]) / 2, np.inf))
    return replace(problem, times=np.where(is_unsettled, later, times))
