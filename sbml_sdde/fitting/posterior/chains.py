"""Markov chains that sample a posterior, by Metropolis and Hastings's rule.

A step is a *jump* to an independent draw from a mixture, or else a short *walk* in the shape of the component nearby.
Between rounds the mixture is fitted to the draws so far. It always keeps a component at each mode that is known, so
jumps reach them all, and weigh them rightly. The rule stays exact if the likelihood is a filter's unbiased estimate.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from arviz_stats.base import array_stats

from ...network.numeric import Floats
from ...support.errors import SimulationError
from ..optimise.descent import descend
from ..optimise.objective import SearchPoint, covariance, evaluate
from .inference import IMPOSSIBLE, Deviance, Target
from .joint_prior import JointPrior, WithPrior
from .mixture import Mixture

CHAINS = 4
EFFECTIVE_DRAWS = 1000
MOST_R_HAT = 1.01
_MOST_DRAWS = 2000
"""Longer chains are thinned to at most so many draws."""
_FIRST_ROUND = 100
_LONGEST_STRETCH = 250
"""A task takes one chain at most so many steps further."""
_WARM_UP = 0.3
"""The share of each chain that is discarded."""
_MOST_MODES = 16
_NEGLIGIBLE_DEVIANCE = 40
"""A mode that is so much worse than the best has no weight, however wide it is."""
_SHARE_OF_MODES = 0.1

Run = Callable[[Callable[[Any, Any], Any], list[Any]], Iterable[Any]]
"""Carries out `work(objective, task)` for each task, perhaps in parallel."""


class Draws(NamedTuple):
    vectors: Floats
    """By chain, draw and axis."""
    effective: Floats
    """By axis, the lesser of ArviZ's effective sample sizes for the bulk and, doubled, for the tails."""
    r_hat: Floats
    steps: int
    """How many steps each chain has taken."""
    failures: float
    """The share of the walks that led to where the model fails."""

    @property
    def has_converged(self) -> bool:
        return bool(self.effective.min() >= EFFECTIVE_DRAWS and self.r_hat.max() <= MOST_R_HAT)


class _Chain(NamedTuple):
    point: SearchPoint
    """Where the chain is, with the deviance of likelihood and prior together."""
    random: np.random.Generator


class _Stretch(NamedTuple):
    vectors: Floats
    chain: _Chain
    counts: Counter[str]
    """How many "jumps" were tried, and "taken"; and how many "walks" were tried, and "failed"."""


def modes_of(target: Target, prior: JointPrior) -> Mixture:
    """A component for each mode of the posterior that the fit's minima lead to, with the curvature there."""
    guide, points = WithPrior(target.guide, prior), list[SearchPoint]()
    for vector in target.minima:
        point = descend(guide, vector, 1e-3) if prior.by_axis else evaluate(guide, prior.inside(vector))
        if point.deviance < math.inf:
            points.append(point._replace(vector=prior.inside(point.vector)))
    if not points:
        raise SimulationError(
            "The model fails at all values that both the fit and the priors allow. Change the priors."
        )
    points.sort(key=lambda one: one.deviance)
    centres, covariances = list[Floats](), list[Floats]()
    for vector, deviance in points:
        steps = (vector - centre for centre in centres)
        is_known = any(
            step @ np.linalg.solve(one, step) < 1 for step, one in zip(steps, covariances, strict=True)
        )
        if (
            not is_known
            and deviance < points[0].deviance + _NEGLIGIBLE_DEVIANCE
            and len(centres) < _MOST_MODES
        ):
            centres.append(vector)
            covariances.append(
                covariance(WithPrior(target.guide, prior, has_walls=False), vector, largest_sd=0.3)
            )
    return Mixture(np.ones(len(centres)), np.array(centres), np.array(covariances))


def sample(
    deviance: Deviance,
    prior: JointPrior,
    modes: Mixture,
    run: Run,
    random: np.random.Generator,
    most_steps: int,
    watch: Callable[[int, Draws | None], None] = lambda steps, draws: None,
) -> Draws:
    """Runs the chains until they agree and are long enough, or for `most_steps`. `watch` is told of each stretch."""
    origins = np.resize(np.arange(len(modes.centres)), CHAINS)
    chains = [
        _Chain(SearchPoint(modes.centres[one], math.inf), own)
        for one, own in zip(origins, random.spawn(CHAINS), strict=True)
    ]
    mixture, jumping, done, parts = modes, 0.5, 0, list[Floats]()
    while True:
        end, counts = min(done + max(_FIRST_ROUND, done // 4), most_steps), Counter[str]()
        while done < end:
            steps = min(end - done, _LONGEST_STRETCH)
            stretches = [*run(partial(_advance, deviance, prior, mixture, jumping, steps), chains)]
            chains, done = [one.chain for one in stretches], done + steps
            parts.append(np.array([one.vectors for one in stretches]))
            counts = sum((one.counts for one in stretches), counts)
            watch(CHAINS * steps, None)
        if any(one.point.deviance >= IMPOSSIBLE for one in chains):
            raise SimulationError(
                "The model cannot give the data at any values that a chain has tried. Check the fit's warnings."
            )
        kept = np.hstack(parts)[:, int(_WARM_UP * done) :]
        watch(
            0,
            draws := _diagnosed(
                kept[:, :: -(-kept.shape[1] // _MOST_DRAWS)], done, counts["failed"] / max(counts["walks"], 1)
            ),
        )
        if draws.has_converged or done >= most_steps:
            return draws
        vectors = kept.reshape(-1, kept.shape[2])
        if (moves := np.any(np.diff(vectors, axis=0), axis=1).sum()) > 4 * kept.shape[2]:
            # Chains in separate modes have a low effective size, although each has moved enough to show its shape.
            worth = max(float(np.median(draws.effective)), moves / (2 * kept.shape[2]), 2)
            mixture = Mixture.fitted(vectors, worth, random).with_share_of(modes, _SHARE_OF_MODES)
        jumping = float(np.clip(0.2 + 4 * counts["taken"] / max(counts["jumps"], 1), 0.2, 0.85))


def _diagnosed(vectors: Floats, steps: int, failures: float) -> Draws:
    axes = {"chain_axis": 0, "draw_axis": 1}
    with np.errstate(all="ignore"):
        bulk = array_stats.ess(vectors, **axes)
        tails = array_stats.ess(vectors, method="tail", prob=(0.05, 0.95), **axes)
        r_hat = array_stats.rhat(vectors, **axes)
    is_stuck = (np.ptp(vectors, axis=1) == 0).any(axis=0)
    effective = np.where(is_stuck, 1, np.nan_to_num(np.minimum(bulk, 2 * tails), nan=1))
    return Draws(vectors, effective, np.nan_to_num(r_hat, nan=math.inf, posinf=math.inf), steps, failures)


def _advance(
    deviance: Deviance,
    prior: JointPrior,
    mixture: Mixture,
    jumping: float,
    steps: int,
    objective: Any,
    chain: _Chain,
) -> _Stretch:
    """Takes a chain so many steps further. `jumping` is the share of those that are to be jumps."""
    (here, random), axes = chain, len(chain.point.vector)
    if here.deviance == math.inf:
        here = here._replace(deviance=deviance(objective, here.vector, random) + prior.deviance(here.vector))
    # Dropping the draws outside the box scales the mixture's density alike everywhere, which cancels in the rule.
    landings = mixture.draw(8 * steps, random)
    landings = landings[prior.contains(landings)][:steps]
    jumps = iter(zip(landings, prior.deviance(landings), *mixture.shares(landings), strict=True))
    (density, shares), vectors, counts = mixture.shares(here.vector), np.empty((steps, axes)), Counter[str]()
    for step in range(steps):
        vectors[step], jump = here.vector, next(jumps, None) if random.random() < jumping else None
        if jump:
            vector, of_prior, new_density, new_shares = jump
            correction = density - new_density
        else:
            component = min(int(shares.cumsum().searchsorted(random.random())), len(shares) - 1)
            length = 2.4 / math.sqrt(axes) * 8 ** random.uniform(-1, 0.15)
            vector = here.vector + length * mixture.factors[component] @ random.standard_normal(axes)
            if not prior.contains(vector):
                continue
            of_prior, (new_density, new_shares) = prior.deviance(vector), mixture.shares(vector)
            correction = math.log((new_shares[component] + 1e-300) / (shares[component] + 1e-300))
        there = SearchPoint(vector, deviance(objective, vector, random) + of_prior)
        is_taken = there.deviance < here.deviance + 2 * (correction + random.exponential())
        counts.update(
            {"jumps": 1, "taken": int(is_taken)}
            if jump
            else {"walks": 1, "failed": int(there.deviance == math.inf)}
        )
        if is_taken:
            here, density, shares, vectors[step] = there, new_density, new_shares, vector
    return _Stretch(vectors, _Chain(here, random), counts)
