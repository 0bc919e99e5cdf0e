"""When a species counts as having run out in a path, and when that is a reason to doubt the SDDE."""

from collections.abc import Mapping

import numpy as np

from ....dynamics.problem import Problem
from ....network.expression import walk
from ....network.numeric import Floats
from ....network.system import System
from ....support.errors import listing
from .doubts import FEW_MOLECULES, advise_whole_molecules
from .trial import Trial

_NOTABLE_SHARE = 0.01
"""A run warns if a species ran out in this share of its paths."""
_LARGE_SHARE = 0.2
"""If a species ran out in this share of a trial's paths, the run is all but sure to warn."""


def steps_to_fill(problem: Problem, trial: Trial | None, steps: int) -> Floats:
    """For each species, the steps that it takes to fill if it starts empty. Until then, zero is not running out."""
    filled = np.zeros(len(problem.system.reacting))
    for row, name in enumerate(problem.system.reacting):
        if trial and problem.initial_state[row] == 0:
            time = trial.times[np.argmax(trial.molecules[name] >= FEW_MOLECULES)]
            filled[row] = (time - problem.start) / problem.span * steps
    return filled


def often_runs_out(trial: Trial, filled: Floats, steps: int) -> bool:
    """Whether so many of the trial's paths met zero that a run is all but sure to warn of it."""
    problem = trial.equation.problem
    shares = (trial.paths.ran_out * trial.step > filled[:, None] * problem.span / steps).mean(axis=1)
    often = {
        name for name, share in zip(problem.system.reacting, shares, strict=True) if share >= _LARGE_SHARE
    }
    return bool(often and often - _draining(problem.system))


def warn_of_zeros(system: System, shares: Mapping[str, float]) -> list[str]:
    """Warns of the species that ran out in a notable share of the paths, and returns their names."""
    often = sorted(
        (name for name in shares if shares[name] >= _NOTABLE_SHARE), key=lambda name: -shares[name]
    )
    draining = _draining(system) if often else set()
    if names := [name for name in often if name not in draining]:
        others = f", and some ran out of {listing(names[1:])}" if names[1:] else ""
        advise_whole_molecules(
            f"{shares[names[0]]:.0%} of the paths ran out of '{names[0]}'{others}. Near zero the SDDE is only "
            "rough, so extinction and recovery may be off",
            'Use {method}, or check with method="exact" or `compare`. '
            "If amounts are not molecule counts, set system_size.",
        )
    return names


def _draining(system: System) -> set[str]:
    """The species that are made by nothing, or only from other such species. They end at zero by any method."""
    sources: dict[str, list[set[str]]] = {name: [] for name in system.reacting}
    for channel in system.channels:
        read = {node.name for node in walk(channel.rate) if node.name in sources}
        read |= {channel.dwell} if channel.dwell else set()
        for name, amount in channel.now + channel.later:
            if channel.unsplit or amount.op != "number" or amount.value > 0:
                sources[name].append(read)
    draining: set[str] = set()
    while found := {
        name for name in sources.keys() - draining if all(read and read <= draining for read in sources[name])
    }:
        draining |= found
    return draining
