"""A surface that stands in for a likelihood which takes too long to estimate at each step of a chain.

The fit's own surface is only known along its profiles. Each round here samples a widened posterior from it, estimates
the likelihood at some of those draws, and fits it anew.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from ...network.numeric import Floats
from ..optimise.designs import Settling, design_size
from ..optimise.kriging import Kriging, Samples, Valleys
from ..optimise.survey import Measure
from .chains import modes_of, sample
from .inference import Target
from .joint_prior import JointPrior

_MOST_ROUNDS = 14
_WIDENING = 2
"""The temperature of the posterior from which designs are drawn, so that they reach into its tails."""
_STEPS_OF_A_ROUND = 1500
_MOST_STEPS = 40_000


def surrogate_target(
    valleys: Valleys,
    minima: Sequence[Floats],
    measure: Measure,
    prior: JointPrior,
    random: np.random.Generator,
    of: str,
) -> Target:
    """`of` names the likelihood that `measure` estimates."""
    settling, size = Settling(), design_size(len(valleys.bounds))
    for _ in range(_MOST_ROUNDS):
        modes = modes_of(_target(valleys, minima, of), prior)
        widened = partial(_widened, valleys, prior)
        draws = sample(widened, prior, modes, _locally, random, _STEPS_OF_A_ROUND).vectors.reshape(
            -1, len(valleys.bounds)
        )
        # A quantile of the draws has too much noise of its own to show when the surface has settled.
        before = valleys.by_surface(draws).min(axis=0)
        valleys = _refitted(
            valleys, measure(random.choice(np.unique(draws, axis=0), size, replace=False)), prior
        )
        after, of_prior = valleys.by_surface(draws).min(axis=0), prior.deviance(draws)
        drawn_by = (before + of_prior) / _WIDENING
        settling.compare(*(_intervals(draws, one + of_prior - drawn_by) for one in (before, after)))
        minima = [*modes.centres]
        if settling.is_settled:
            break
    doubt = (
        "The posterior still moved as simulations were added, so it is rough. Fit again with more `paths`, or with "
        "bounds that suit the priors."
    )
    return _target(valleys, minima, of)._replace(doubts=() if settling.is_nearly_settled else (doubt,))


def _target(valleys: Valleys, minima: Sequence[Floats], of: str) -> Target:
    words = f"a surface through {valleys.samples:,} estimates of the likelihood by {of}"
    return Target(partial(_on_surface, valleys), valleys, minima, words, _MOST_STEPS, is_brief=True)


def _refitted(valleys: Valleys, new: Samples, prior: JointPrior) -> Valleys:
    """Each new sample joins the surface that is lowest there."""
    nearest, surfaces = valleys.by_surface(new.vectors).argmin(axis=0), []
    for index, surface in enumerate(valleys.surfaces):
        samples = surface.samples.joined(new.picked(nearest == index))
        surfaces.append(Kriging(samples, prior.deviance(prior.inside(samples.vectors))))
    return Valleys(valleys.bounds, surfaces)


def _intervals(draws: Floats, deviances: Floats) -> Floats:
    """By axis, the ends of the central 95% of draws that have these deviances left as weights."""
    weights = np.exp((deviances.min() - deviances) / 2)
    return np.array(
        [np.quantile(one, [0.025, 0.975], weights=weights, method="inverted_cdf") for one in draws.T]
    )


def _on_surface(valleys: Valleys, objective: Any, vector: Floats, random: np.random.Generator) -> float:
    return valleys.misfit(vector).deviance


def _widened(
    valleys: Valleys, prior: JointPrior, objective: Any, vector: Floats, random: np.random.Generator
) -> float:
    """The likelihood with which the prior gives the widened posterior."""
    of_prior = float(prior.deviance(vector))
    return (valleys.misfit(vector).deviance + of_prior) / _WIDENING - of_prior


def _locally(work: Any, tasks: list[Any]) -> list[Any]:
    return [work(None, one) for one in tasks]
