"""The global search for a deviance that comes from simulations, and so has no slopes: differential evolution."""

import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np
from scipy.optimize import differential_evolution

from ...network.numeric import Floats
from .bounds import Bounds

_MEMBERS_PER_AXIS = 8
"""The size of the evolving population, for each unknown."""
_FEWEST_MEMBERS = 24
_MOST_GENERATIONS = 40
_FAILED_DEVIANCE = 1e30
"""The finite deviance that SciPy is given where the model cannot be run."""


def first_generation(
    bounds: Bounds, guess: Floats, members: int | None, random: np.random.Generator
) -> Floats:
    """The `guess`, followed by random parameter vectors. `members` is the user's number of starts."""
    count = max(members or max(_MEMBERS_PER_AXIS * len(guess), _FEWEST_MEMBERS), 6)
    return np.vstack([guess, bounds.latin_hypercube(count, random)[1:]])


def evolve(
    first: Floats,
    deviances_of: Callable[[list[Floats]], Sequence[float]],
    has_converged: Callable[[Floats], bool],
    random: np.random.Generator,
) -> Floats:
    """Returns the last generation. `deviances_of` evaluates a whole one, and `has_converged` is given its deviances."""

    def in_parallel(_: object, vectors: Iterable[Floats]) -> list[float]:
        return [min(one, _FAILED_DEVIANCE) for one in deviances_of(list(vectors))]

    found = differential_evolution(
        math.fsum,  # A placeholder: `in_parallel` ignores this function.
        [(0, 1)] * first.shape[1],
        strategy="randtobest1bin",
        maxiter=_MOST_GENERATIONS,
        tol=0,
        recombination=0.9,
        seed=random,
        callback=lambda intermediate_result: has_converged(intermediate_result.population_energies),
        polish=False,
        init=first,
        updating="deferred",
        workers=in_parallel,
    )
    return np.asarray(found.population)
