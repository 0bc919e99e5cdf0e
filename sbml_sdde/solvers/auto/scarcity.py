"""Finding a species with too few molecules or firings for the SDDE."""

import numpy as np

from ...dynamics.counts import Counts, starting_molecules
from ...dynamics.problem import Problem
from ...network.expression import walk
from ..sdde.tuning.discreteness import NARROWEST
from ..sdde.tuning.trial import Trial

SCARCE = 20
"""With fewer molecules than this, a species is too scarce for `auto` to take the SDDE."""
SHARE_OF_PATHS = 0.02
"""The share of a trial's paths in which a species must be scarce at one time."""
_FILLING = 0.01
"""For this share of a run with even output times, a species may be scarce because it is filling up."""
_SPREADING = 0.1
"""For this share of a run with even output times, a species' SD may be small because the paths start alike."""


def scarce_at_start(problem: Problem) -> str | None:
    """A species that some formula reads, and that starts scarce but not empty."""
    read = {node.name for node in walk(*problem.system.formulas())}
    return next(
        (name for name, count in starting_molecules(problem).items() if name in read and 0 < count < SCARCE),
        None,
    )


def scarce_in(trial: Trial, counted: Counts) -> str | None:
    """A species that is scarce in the trial, or whose SD is only a few of its largest jumps."""
    problem = trial.equation.problem
    reported = problem.times[problem.times > problem.start][0]
    is_early, is_spreading = (
        trial.times < max(reported, problem.start + share * problem.span * problem.is_even)
        for share in (_FILLING, _SPREADING)
    )
    jumps = dict.fromkeys(problem.system.reacting, 1.0)
    for name, size in (jump for firing in counted.firings for jump in firing.largest_jumps):
        jumps[name] = max(jumps[name], size)
    for name, amounts in zip(problem.system.reacting, trial.values, strict=False):
        counts = amounts * problem.system_size
        mean, variance = counts.mean(axis=1), counts.var(axis=1)
        is_low = (counts < SCARCE).mean(axis=1) >= SHARE_OF_PATHS
        # Filling up is harmless unless the first molecules breed more, which spreads the paths apart.
        is_filling = is_early & (variance <= 2 * mean + 1) & (mean >= 0.9 * np.maximum.accumulate(mean))
        has_varied = np.maximum.accumulate(variance) > 1e-20 * mean**2
        is_narrow = variance < (NARROWEST * jumps[name]) ** 2
        if (has_varied & ((is_low & ~is_filling) | (is_narrow & ~is_spreading))).any():
            return name
    return None
