"""Posteriors and predictions for snapshots of single cells."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ...network.numeric import Floats
from ..optimise.kriging import Samples
from ..optimise.runner import ObjectiveRunner
from ..optimise.survey import combined, survey
from ..posterior.inference import Predicted, Target, predict_by_draw, predicted_name, side_by_side
from ..posterior.joint_prior import JointPrior
from ..posterior.surrogate import surrogate_target
from ..task import FitTask
from .assay import Assay
from .distance import MomentDistance
from .likelihood import rough_deviances

_DRAWS = 400


class CellInference(NamedTuple):
    task: FitTask
    designs: Sequence[Floats]
    """For each valley that the search has found, best first: its optimum, followed by vectors around that."""

    def target(
        self, runner: ObjectiveRunner[MomentDistance], prior: JointPrior, random: np.random.Generator
    ) -> Target:
        """The surface goes through the likelihood itself. The fit's distance is true only near the optimum."""
        bounds = runner.objective.bounds

        def measure(vectors: Floats) -> Samples:
            return Samples(vectors, *rough_deviances(runner, "Refining", self.designs[0][0], vectors, random))

        surveys = [survey(bounds, measure, measure(one), random, is_rough=True) for one in self.designs]
        minima = [one.profiles.best.vector for one in surveys]
        return surrogate_target(combined(surveys).valleys, minima, measure, prior, random, "simulated cells")

    def predict(
        self,
        runner: ObjectiveRunner[MomentDistance],
        vectors: Floats,
        times: Floats,
        random: np.random.Generator,
    ) -> Predicted:
        distance, best = runner.objective, runner.objective.bounds.values(self.designs[0][0])
        plans = runner.run_locally(
            lambda: [
                [one.predict(best, part, None, 128, random)[1] for part in _parts(times)]
                for one in _by_group(distance)
            ]
        )
        return predict_by_draw(runner, partial(_predict, plans, times), vectors[:_DRAWS], random)


def _by_group(distance: MomentDistance) -> list[Assay]:
    """One assay for each group, which stands for all of that group's."""
    return [*{one.snapshots[0].group: one for one in reversed(distance.assays)}.values()][::-1]


def _parts(times: Floats) -> list[Floats]:
    """The finite times, and infinity, which need separate simulations."""
    return [one for one in (times[times < math.inf], times[times == math.inf]) if len(one)]


def _predict(
    plans: list[list[Any]],
    times: Floats,
    paths: int,
    distance: MomentDistance,
    vectors: Floats,
    random: np.random.Generator,
) -> Iterator[Predicted]:
    assays = _by_group(distance)
    groups = [one.snapshots[0].group for one in assays]
    for vector in vectors:
        values, predicted = distance.bounds.values(vector), Predicted()
        for index, (assay, own) in enumerate(zip(assays, plans, strict=True)):
            parts = [
                assay.predict(values, part, plan, paths, random, warns=False)[0]
                for part, plan in zip(_parts(times), own, strict=True)
            ]
            predicted |= {
                predicted_name(name, groups, index): one for name, one in side_by_side(parts).items()
            }
        yield predicted
