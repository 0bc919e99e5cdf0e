"""The objective of a fit to tracked series: their log-likelihood, estimated by a given recipe."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...network.expression import symbol
from ...network.numeric import Floats
from ...running.threads import OneTask
from ...solvers.sdde.method import SddePlan
from ...solvers.shared.contract import Workers
from ...support.errors import ModelError, SimulationError, withheld_warnings
from ...tables.measurements import Group
from ..data.tracks import Cohort, Slot, Track, cohorts_of
from ..data.unknowns import Unknowns
from ..measurement_models import LEAST_COUNT_SD, NORMAL, STATED_SD, Observable, require_data_for_sd
from ..optimise.bounds import Bounds, ParameterValues
from ..population import chosen_plan, without_pilot
from .gaussian import MOST_SLOTS, GaussianEnsemble
from .particle_filter import ParticleFilter
from .readout import Readout, Study
from .scores import Scores

_PARTICLES_AT_ONCE = 4096
"""Tracks are filtered side by side up to so many particles, which spreads the cost of a call but fits the cache."""
_WORK_PER_COPY = 40
"""What a particle costs at each stop, beside its steps."""
_WORK_PER_CALL = 4e4
"""What a stop costs, however few the particles."""
_WORK_TO_PREPARE = 4e5
_MOST_DIVERGENCE = 0.025
"""A Gaussian is trusted if it loses less log-likelihood than this at each measurement. Beyond that its estimates still
tend to the truth, since they rest on means and covariances alone, but they lose precision and their intervals go wrong.
"""
_PILOT_PATHS = 32
_LEAD = (0.15, 0.4, 1)
"""How much of a measurement's difficulty counts two slots before it, one slot before, and at its own."""
_LEAST_DIFFICULTY = 1
"""What a slot adds to the variance at the least, through later measurements that its particles must give."""
_GREATEST_NEED = 16
_PARTICLE_RANGE = (16, 50_000)
_SD_BOUNDS = (1e-3, 3)
"""The bounds of an SD that is estimated, as multiples of the SD of all the observable's values."""


class Recipe(NamedTuple):
    """How the log-likelihood is to be estimated."""

    is_gaussian: bool
    paths: int
    """The particles for each track, or the size of the Gaussian ensemble."""
    plans: Sequence[Any] | None
    """For each study, what the method has found out at similar values, such as its step."""
    path_work: float
    """What one path costs at those values, in the study where that is most."""
    most_work: float = math.inf
    """A finite limit makes the estimate a rough one for the global search, which fails rather than exceed it."""
    needs: Sequence[Floats] | None = None
    """By track and slot of that track, the factor on the particles that `Estimate.needs` has found."""
    divergence: float = 0
    """For a Gaussian, about how much log-likelihood it loses at each measurement."""

    def as_filter(self, particles: int) -> "Recipe":
        return self._replace(is_gaussian=False, paths=particles, needs=None, divergence=0)

    @property
    def is_doubtful(self) -> bool:
        return self.divergence > _MOST_DIVERGENCE

    @property
    def is_rough(self) -> bool:
        return self.most_work < math.inf

    @property
    def is_smooth(self) -> bool:
        """Whether paths on common random numbers change smoothly with the values, as only the SDDE's do."""
        return all(isinstance(chosen_plan(one), SddePlan) for one in self.plans or [None])

    @property
    def in_words(self) -> str:
        if self.is_gaussian:
            return f"a Gaussian with the moments of {self.paths:,} paths"
        return f"a particle filter with {self.paths:,} particles"


class Estimate(NamedTuple):
    scores: list[Scores]
    """One for each cohort."""
    work: float

    @property
    def log_likelihood(self) -> float:
        return float(sum(one.by_track.sum() for one in self.scores))

    @property
    def variance(self) -> float:
        return float(sum(one.variances.sum() for one in self.scores))

    def needs(self) -> list[Floats]:
        """By track and slot, the factor that shares the same particles out with the least sampling error.

        That is in proportion to the root of the variance that a slot adds. A hard measurement also needs a variety of
        particles at the times before it.
        """
        by_track = (one[~np.isnan(one)] for scores in self.scores for one in scores.difficulty)
        needs = [np.sqrt(np.convolve(one, _LEAD)[len(_LEAD) - 1 :] + _LEAST_DIFFICULTY) for one in by_track]
        mean = np.concatenate(needs).mean()
        return [(one / mean).clip(max=_GREATEST_NEED) for one in needs]

    @property
    def is_stand_in(self) -> bool:
        """Whether some measurement could be given by no particle."""
        return not all(one.support.all() for one in self.scores)


class TrackedLikelihood:
    def __init__(
        self,
        unknowns: Unknowns,
        bounds: Bounds,
        observables: Mapping[str, Observable],
        groups: Sequence[tuple[Group, list[Track]]],
        start: float,
        fit_options: Mapping[str, Any],
    ) -> None:
        """A plain observable has normal errors, with the table's SDs or else with one that is a further unknown."""
        self.estimated_sds: dict[str, str] = {}
        """The name of that unknown, by observable."""
        pairs = {
            name: (low, high) for name, low, high in zip(bounds.names, bounds.low, bounds.high, strict=True)
        }
        measured = {}
        for name, one in observables.items():
            _, values, sds = np.hstack(
                [group.data.of(name) for group, _ in groups if name in group.data.observables]
            )
            sd = STATED_SD
            if not one.model and np.isnan(sds).all():
                sd = symbol(self.estimated_sds.setdefault(name, f"SD of {name}"))
                pairs[sd.name] = _sd_bounds(name, values)
            measured[name] = one if one.model else Observable.of_call(NORMAL, one.formula, sd)
        self.bounds, self._seed = Bounds(pairs, may_be_empty=True), fit_options["seed"]
        self.given_paths: int | None = fit_options["paths"]
        self.conditions = [group.name for group, _ in groups]
        self.studies = [
            Study(unknowns.under(group.conditions), measured, tracks, start, fit_options)
            for group, tracks in groups
        ]
        self.tracks = [track for _, tracks in groups for track in tracks]
        self.measurements = sum(len(one.slots) for one in self.tracks)
        self.longest = max(len(one.slots) for one in self.tracks)
        self.copying_work = _WORK_PER_COPY * self.measurements
        """What a filter costs for each particle, beside the steps of its paths."""
        self._cohorts = cache(self._new_cohorts)

    @property
    def may_be_gaussian(self) -> bool:
        return self.longest <= MOST_SLOTS and not any(one.censoring.any() for one in self.tracks)

    def cohorts(self, recipe: Recipe) -> list[tuple[int, Cohort]]:
        """Each cohort, after the index of its study."""
        return self._cohorts(None if recipe.is_gaussian else max(_PARTICLES_AT_ONCE // recipe.paths, 1))

    def _new_cohorts(self, side_by_side: int | None) -> list[tuple[int, Cohort]]:
        def fit_together(tracks: list[Track], slots: int) -> bool:
            if side_by_side is None:
                return slots <= MOST_SLOTS
            # Each particle halts at the times of all tracks in its cohort.
            return len(tracks) <= side_by_side and slots <= 1.5 * max(len(one.slots) for one in tracks)

        return [
            (n, one) for n, study in enumerate(self.studies) for one in cohorts_of(study.tracks, fit_together)
        ]

    def random(self, *stream: int) -> np.random.Generator:
        return np.random.default_rng([self._seed, *stream])

    def work(self, recipe: Recipe) -> float:
        """About what one estimate costs."""
        return sum(_work(cohort, recipe, recipe.path_work) for _, cohort in self.cohorts(recipe))

    def plans(self, vector: Floats, times: Floats | None = None) -> Recipe:
        """A recipe with only what the method chooses at these values. Some paths are run, to warn of what they meet.

        The plans also serve predictions at the `times`.
        """
        plans, works = [], []
        with OneTask() as workers:
            for study in self.studies:
                slots = study.slots if times is None else sorted({*study.slots, *study.slots_at(times)})
                run = {"paths": _PILOT_PATHS, "seed": self._seed, "plan": None}
                ensemble = Readout(study, self.bounds.values(vector), slots, workers=workers, **run).ensemble
                plans.append(ensemble.sampler.plan)
                works.append(ensemble.work(ensemble.pilot(_PILOT_PATHS)))
        return Recipe(False, 0, plans, max(works))

    def estimate(
        self, vector: Floats, recipe: Recipe, stream: int, *, only: int | None = None, describes: bool = False
    ) -> Estimate:
        """Each `stream` has its own random numbers. `only` picks one of the cohorts."""
        scores, work, first_path, readouts = [], 0.0, 0, dict[int, Readout]()
        cohorts, values = self.cohorts(recipe), self.bounds.values(vector)
        first_tracks = np.cumsum([0, *(len(cohort.tracks) for _, cohort in cohorts)]).tolist()
        with OneTask() as workers:
            for number in range(len(cohorts)) if only is None else [only]:
                (index, cohort), random = cohorts[number], self.random(stream, number)
                if recipe.is_gaussian or index not in readouts:
                    slots = (
                        cohort.slots if recipe.is_gaussian or only is not None else self.studies[index].slots
                    )
                    readouts[index] = self.readout(index, values, slots, recipe, random, workers)
                readout = readouts[index]
                work += _work(cohort, recipe, max(readout.ensemble.work(), recipe.path_work))
                if work > recipe.most_work:
                    raise SimulationError(
                        "Its paths take far longer than at other values. Narrow the bounds."
                    )
                if recipe.is_gaussian:
                    ensemble = GaussianEnsemble(readout, cohort)
                    scores.append(
                        ensemble.run(
                            recipe.paths, is_rough=recipe.is_rough and recipe.is_smooth, describes=describes
                        )
                    )
                else:
                    counts = _particle_counts(cohort, recipe, first_tracks[number])
                    scores.append(
                        ParticleFilter(readout, cohort, counts, first_path, random).run(describes=describes)
                    )
                    first_path += int(counts[0]) * len(cohort.tracks)
        return Estimate(scores, work)

    def try_estimate(self, vector: Floats, recipe: Recipe, stream: int) -> Estimate | None:
        """None if the model fails. Unless the estimate is rough, a vector at which borrowed plans fail gets its own."""
        for one in (recipe,) if recipe.is_rough else (recipe, recipe._replace(plans=None)):
            with suppress(ModelError, SimulationError), np.errstate(all="ignore"):
                found = self.estimate(vector, one, stream)
                return found if math.isfinite(found.log_likelihood) else None
        return None

    def divergence(self, vector: Floats, recipe: Recipe) -> float:
        """The `GaussianEnsemble.divergence` of the study in which it is greatest."""
        found, values = {}, self.bounds.values(vector)
        with OneTask() as workers:
            for index, cohort in self.cohorts(recipe):
                if index not in found:
                    readout = self.readout(
                        index, values, cohort.slots, recipe, random := self.random(index), workers
                    )
                    found[index] = GaussianEnsemble(readout, cohort).divergence(recipe.paths, random)
        return max(found.values())

    def readout(
        self,
        index: int,
        values: ParameterValues,
        slots: Sequence[Slot],
        recipe: Recipe,
        random: np.random.Generator,
        workers: Workers,
    ) -> Readout:
        """One of the studies, prepared by the recipe's plan. It does not warn, since `plans` does."""
        plan, seed = recipe.plans and recipe.plans[index], int(random.integers(2**63))
        plan = without_pilot(plan) if recipe.is_rough else plan
        with withheld_warnings():
            return Readout(
                self.studies[index], values, slots, paths=recipe.paths, seed=seed, plan=plan, workers=workers
            )


def _sd_bounds(name: str, values: Floats) -> tuple[float, float]:
    require_data_for_sd(name, len(values))
    low, high = np.multiply(_SD_BOUNDS, values.std() or abs(values.mean()) or 1)
    return (low, high) if (values % 1).any() or low > LEAST_COUNT_SD else (LEAST_COUNT_SD, max(high, 3))


def _particle_counts(cohort: Cohort, recipe: Recipe, first_track: int) -> NDArray[np.int64]:
    """By slot, the particles for each of the cohort's tracks. They share the root mean square of their needs."""
    squares, is_measured = np.ones(cohort.values.shape), ~np.isnan(cohort.values)
    if recipe.needs:
        squares[is_measured] = np.concatenate(recipe.needs[first_track : first_track + len(squares)]) ** 2
    counts = recipe.paths * np.sqrt(squares.mean(axis=0))
    return np.asarray(np.rint(counts).clip(*_PARTICLE_RANGE), np.int64)


def _work(cohort: Cohort, recipe: Recipe, path_work: float) -> float:
    if recipe.is_gaussian:
        return _WORK_TO_PREPARE + recipe.paths * path_work
    stops = len({one.time for one in cohort.slots})
    return recipe.paths * len(cohort.tracks) * (path_work + _WORK_PER_COPY * stops) + _WORK_PER_CALL * stops
