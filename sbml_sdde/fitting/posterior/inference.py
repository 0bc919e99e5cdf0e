"""What a posterior needs of a fit. Each kind of fit has its own `Inference`."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from ...network.numeric import Floats
from ..optimise.objective import Objective
from ..optimise.runner import ObjectiveRunner
from ..task import FitTask
from .joint_prior import JointPrior

IMPOSSIBLE = 1e100
"""The deviance where the model runs, but cannot give the data."""
PREDICTED_PATHS = 4000
_DRAWS_PER_TASK = 10

Deviance = Callable[[Any, Floats, np.random.Generator], float]
"""Minus twice the log-likelihood, given the fit's objective and a vector; or infinity where the model fails. If it is
random, the likelihood that it stands for must have no bias.
"""
Predicted = dict[str, Floats]
"""By name, measurements by path and time."""
Predictor = Callable[[int, Any, Floats, np.random.Generator], Iterable[Predicted]]
"""Predicts so many paths for each of some vectors, given the fit's objective."""


class Target(NamedTuple):
    """The likelihood that chains are to sample."""

    deviance: Deviance
    guide: Objective
    """The same deviance with slopes, or a smooth one near it."""
    minima: Sequence[Floats]
    """Where the fit's search ended, best first."""
    in_words: str
    most_steps: int
    """The steps after which a chain gives up, by default."""
    is_brief: bool = False
    """Whether the deviance is too quick for threads to help."""
    doubts: tuple[str, ...] = ()


class Inference(Protocol):
    """It can be pickled, and has no compiled code."""

    @property
    def task(self) -> FitTask: ...

    def target(
        self, runner: ObjectiveRunner[Any], prior: JointPrior, random: np.random.Generator
    ) -> Target: ...

    def predict(
        self, runner: ObjectiveRunner[Any], vectors: Floats, times: Floats, random: np.random.Generator
    ) -> Predicted:
        """About `PREDICTED_PATHS` new measurements at the times, from the posterior's `vectors` in random order."""


def predict_by_draw(
    runner: ObjectiveRunner[Any],
    predict: Predictor,
    vectors: Floats,
    random: np.random.Generator,
) -> Predicted:
    """Shares the paths out among the vectors."""
    paths, parts = (
        -(-PREDICTED_PATHS // len(vectors)),
        np.array_split(vectors, -(-len(vectors) // _DRAWS_PER_TASK)),
    )
    tasks = zip(parts, random.spawn(len(parts)), strict=True)
    drawn = [one for own in runner.map("Predicting", partial(_listed, predict, paths), tasks) for one in own]
    return {name: np.vstack([one[name] for one in drawn]) for name in drawn[0]} if drawn else {}


def _listed(
    predict: Predictor, paths: int, objective: Any, task: tuple[Floats, np.random.Generator]
) -> list[Predicted]:
    return [*predict(paths, objective, *task)]


def predicted_name(observable: str, experiments: Sequence[str], index: int) -> str:
    """With several experiments, the name says which. It has no comma, which would part the columns of a CSV file."""
    return f"{observable} ({experiments[index].replace(',', ';')})" if experiments[1:] else observable


def interpolated(times: Floats, measured_times: Floats, numbers: Floats) -> Floats:
    """A number that a table gives for each measurement, such as its SD, at other times. Beyond the table it is held."""
    known, places = np.unique(measured_times, return_inverse=True)
    means, is_finite = np.bincount(places, numbers) / np.bincount(places), np.isfinite(known)
    between = np.interp(times, known[is_finite], means[is_finite]) if is_finite.any() else means[-1]
    return np.where(np.isfinite(times), between, means[-1])


def side_by_side(parts: Sequence[Mapping[str, Floats]]) -> Predicted:
    """Joins predictions for the same paths at successive times."""
    return {name: np.hstack([one[name] for one in parts]) for name in parts[0]}
