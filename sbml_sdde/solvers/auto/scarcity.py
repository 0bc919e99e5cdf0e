"""Whether a model has too few molecules for the SDDE. Each function gives a species that has, if there is one."""

import numpy as np

from ...dynamics.counts import initial_molecules
from ...dynamics.problem import Problem
from ...network.expression import walk
from ..sdde.trial import Trial

SCARCE, SHARE_OF_PATHS = 20, 0.02
NARROWEST = 3
"""An SD of fewer molecules makes a distribution a few steps, which no smooth one follows."""
_FILLING = 0.01
"""For this share of an evenly reported run, a species may still be filling up."""


def scarce_at_start(problem: Problem) -> str | None:
    read = {node.name for node in walk(*problem.system.formulas())}
    return next(
        (name for name, count in initial_molecules(problem).items() if name in read and 0 < count < SCARCE),
        None,
    )


def scarce_in(trial: Trial) -> str | None:
    problem = trial.equation.problem
    reported = problem.times[problem.times > problem.start][0]
    is_early = trial.times < max(reported, problem.start + _FILLING * problem.span * problem.is_even)
    for name, amounts in zip(problem.system.reacting, trial.values, strict=False):
        counts = amounts * problem.system_size
        mean, variance = counts.mean(axis=1), counts.var(axis=1)
        is_low = (counts < SCARCE).mean(axis=1) >= SHARE_OF_PATHS
        # Filling up is harmless unless the first molecules breed more, which spreads the paths apart.
        is_filling = is_early & (variance <= 2 * mean + 1) & (mean >= 0.9 * np.maximum.accumulate(mean))
        has_varied = np.maximum.accumulate(variance) > 1e-20 * mean**2
        if (is_low & has_varied & ~is_filling).any() or (has_varied[-1] and variance.max() < NARROWEST**2):
            return name
    return None
