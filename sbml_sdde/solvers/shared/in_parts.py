"""A run that is cut in two, because its parts need different plans. The second part resumes the first."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ...codegen.state import State
from ...dynamics.problem import Problem, Resumed
from ...support.errors import ModelError, withheld_warnings
from .contract import TRIAL_SEED, Batch, Particles, Sampler, Tally

_TRIAL_PATHS = 64
"""From how many states of the first part the trials of the second begin."""


def first_part(problem: Problem, cut: float) -> Problem:
    return replace(problem, times=np.append(problem.times[problem.times < cut], cut), hands_over=True)


class SamplerInParts(Sampler):
    """Runs each batch of paths up to the `cut` by one sampler, and from there by another."""

    def __init__(
        self,
        problem: Problem,
        cut: float,
        prepare: Callable[[Problem, Any], Sampler],
        first_plan: Any,
        second_plan: Any,
    ) -> None:
        """`prepare` makes a part's sampler from its plan. The second part chooses its own if that is None."""
        self._cut, self._reported = cut, int((problem.times <= cut).sum())
        self.first = prepare(first_part(problem, cut), first_plan)
        with withheld_warnings():
            # Trials keep a state's generators if it has their seed, and copies of one path would then stay alike.
            trial = prepare(first_part(replace(problem, seed=TRIAL_SEED + 1), cut), self.first.plan)
        _, state = trial.sample_to_hand_over(0, 1 if second_plan else _TRIAL_PATHS, None)
        resumed = Resumed(problem.origin, state, {}, {}, is_changed=False)
        rest = replace(problem, start=cut, times=problem.times[self._reported :], resumed=resumed)
        self.second = prepare(rest, second_plan)
        self.settings, self.batch = self.first.settings, min(self.first.batch, self.second.batch)
        self.effort = self.first.effort + self.second.effort

    def sample(self, first: int, count: int) -> Batch:
        return self.sample_to_hand_over(first, count, None)[0]

    def sample_to_hand_over(self, first: int, count: int, earlier: State | None) -> tuple[Batch, State]:
        before, state = self.first.sample_to_hand_over(first, count, earlier)
        after, state = self.second.sample_to_hand_over(first, count, state)
        values = np.concatenate([before.values[:, : self._reported], after.values], axis=1)
        return Batch(
            values, np.concatenate([[len(before.tally)], before.tally, after.tally, [1]]).astype(np.int64)
        ), state

    def particles(self, first: int) -> Particles:
        raise ModelError(
            f"A particle filter cannot follow this model, because its reactions are fast on only one side of time "
            f"{self._cut:g}. Lower their fast rates until they can be followed, keeping their ratio."
        )

    def review(self, tally: Tally, paths: int) -> dict[str, float]:
        """A tally has the length of the first part's, the two parts' own, and a count of the batches in it."""
        before, after = np.split(tally[1:-1], [tally[0] // tally[-1]])
        return {**self.first.review(before, paths), **self.second.review(after, paths)}
