"""What a posterior holds, and the steps that draw it."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ...network.numeric import Floats
from ...running.threads import Threads
from ...support.errors import noting_warnings, warn
from ..optimise.priors import Prior
from ..optimise.runner import ObjectiveRunner
from ..report.findings import FitFindings
from .chains import CHAINS, EFFECTIVE_DRAWS, MOST_R_HAT, Draws, modes_of, sample
from .inference import Inference
from .joint_prior import JointPrior

_MANY_FAILURES = 0.05


class PosteriorFindings(NamedTuple):
    fit: FitFindings
    inference: Inference
    prior: JointPrior
    """Its bounds begin with the fit's unknowns. Any further ones are SDs that are sampled with them."""
    draws: Draws
    seed: int
    likelihood: str
    """In words, for the report."""
    doubts: tuple[str, ...]

    @property
    def numbers(self) -> dict[str, Floats]:
        """The values of each of the fit's unknowns, by chain and draw."""
        numbers = self.prior.bounds.numbers(self.draws.vectors)
        return {name: numbers[:, :, axis] for axis, name in enumerate(self.fit.estimates)}


def draw_posterior(
    fit: FitFindings,
    inference: Inference,
    priors: Mapping[str, Prior],
    seed: int,
    steps: int | None,
    workers: Threads,
    executor: Any,
) -> PosteriorFindings:
    random, doubts = np.random.default_rng(seed), list[str]()
    runner = ObjectiveRunner(inference.task.objective, workers, executor, warns=False)
    prior = JointPrior(runner.objective.bounds, {**inference.task.priors, **priors})
    target = inference.target(runner, prior, random)
    modes = runner.run_locally(lambda: modes_of(target, prior))
    runner.is_brief = target.is_brief
    workers.last_words = None
    with workers.progress("Sampling", "steps") as advance:

        def watch(steps: int, draws: Draws | None) -> None:
            advance(steps)
            if draws:
                workers.remark(f"{draws.effective.min():.0f} of {EFFECTIVE_DRAWS:,} effective draws")

        draws = sample(
            target.deviance, prior, modes, runner.outcomes, random, steps or target.most_steps, watch
        )
    with noting_warnings(doubts):
        for doubt in (*target.doubts, *_doubts_of(draws, prior.bounds.names)):
            warn(doubt)
    return PosteriorFindings(fit, inference, prior, draws, seed, target.in_words, tuple(doubts))


def _doubts_of(draws: Draws, names: tuple[str, ...]) -> list[str]:
    doubts, remedy = [], "Raise `steps`; or fix, or give priors to, the unknowns that the data leave open."
    if draws.r_hat.max() > MOST_R_HAT:
        doubts.append(
            f"After {draws.steps:,} steps the {CHAINS} chains do not agree: R-hat is {draws.r_hat.max():.3f} for "
            f"'{names[draws.r_hat.argmax()]}', and should be at most {MOST_R_HAT}. So the posterior may be far off. "
            + remedy
        )
    elif not draws.has_converged:
        doubts.append(
            f"After {draws.steps:,} steps of each chain, only {draws.effective.min():.0f} draws of "
            f"'{names[draws.effective.argmin()]}' are effective, so its interval is rough. {remedy}"
        )
    if draws.failures > _MANY_FAILURES:
        doubts.append(
            f"At {draws.failures:.0%} of the values next to the draws, the model cannot be run. The "
            "posterior takes those values for impossible. If they are not, narrow the bounds, or change the model."
        )
    return doubts
