"""What makes single molecules or instants matter in a model that has many molecules.

Halving the step cannot show such errors, because every step treats amounts as smooth. So the SDDE is audited against
paths of whole molecules, and `auto` prefers those.
"""

from collections.abc import Callable, Iterator
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from ....dynamics.sharpness import Sharpness
from ....network.bounds import Range, bounding
from ....network.delays import DelayDistribution, Fixed, Gamma, Shifted, Uniform, Weibull
from ....network.expression import Expr, containing, number, walk
from ....network.numeric import Floats
from ....network.starting import SIZE
from ...shared.promise import FEWEST_PATHS
from .trial import Trial

NARROWEST = 6
"""An SD of fewer jumps makes a distribution a few steps, which no smooth one follows."""
_RARE_SDS = 2
"""Paths that the trial lacks may go so many SDs further than its own."""
_WIDEST_RATIO = 100
"""A steep part that stays within this factor hides nothing."""
_MANY_LEVELS = 50
"""With an SD of so many molecules, the place of a threshold between two whole numbers hardly matters."""
_FOR_A_SHARP_ONSET = 4096
"""After a burst into a delay whose density has a jump or a spike, SDs can be off by 10% to 100%."""


class Delicacy(NamedTuple):
    cause: str
    """A clause that names the element."""
    paths_to_clear: int
    """An audit of fewer paths leaves a doubt, because an error is likely. It is zero where one is only possible."""


def delicacy(trial: Trial) -> Delicacy | None:
    """Of all that the trial shows, the one that is hardest to rule out."""
    search = _Search(trial)
    found = [*search.in_formulas(), *search.in_observations(), *search.in_delays()]
    return max(found, key=lambda one: one.paths_to_clear, default=None)


class _Search:
    def __init__(self, trial: Trial) -> None:
        self._trial, self._problem = _, problem = trial, trial.equation.problem
        self._sharpness = sharpness = Sharpness(problem)
        samples, few = trial.samples, _MANY_LEVELS / problem.system_size

        @cache
        def sd(leaf: Expr) -> float:
            return float(samples[leaf].std(axis=1).max())

        self._sd = sd
        self._is_noisy = containing(
            lambda node: sharpness.is_moving(node) and sd(node) > 1e-9 * abs(samples[node]).max()
        )
        self._reads_few_levels = containing(
            lambda node: sharpness.is_moving(node) and node.name in problem.system.reacting and sd(node) < few
        )

    def in_formulas(self) -> Iterator[Delicacy]:
        system, sharpness = self._problem.system, self._sharpness
        rates = [(f"the rate of reaction '{one.reaction}'", one.rate) for one in system.channels]
        others = [(f"the rate rule of '{name}'", rule) for name, rule in system.rate_rules.items()]
        others += [(f"the trigger of event '{event.id}'", event.trigger) for event in system.events]
        others += sharpness.observations()
        # Steps can also skip a window that a rate rule or a drawn time opens in a rate, without any noise.
        for places, matters in ((rates, system.reads_state), (others, self._is_noisy)):
            for place, formula in places:
                for threshold in filter(matters, sharpness.thresholds([formula])):
                    low, high = self._bounds(threshold)
                    if low != high:
                        yield Delicacy(
                            f"{place} has a threshold that paths meet", self._paths_to_clear(threshold)
                        )
                parts = (part.formula for part in sharpness.steep_parts(formula) if not part.is_difference)
                for part in filter(matters, parts):
                    low, high = self._bounds(part)
                    if not high - low <= _WIDEST_RATIO * min(abs(low), abs(high)):
                        yield Delicacy(f"{place} is very steep", self._paths_to_clear(part))

    def in_observations(self) -> Iterator[Delicacy]:
        for place, formula in self._sharpness.observations():
            if any(
                one.is_difference and self._is_narrow(one.formula)
                for one in self._sharpness.steep_parts(formula)
            ):
                yield Delicacy(f"{place} is a difference of few molecules", FEWEST_PATHS)
            elif self._sharpness.recent_changes(formula):
                yield Delicacy(f"{place} compares a species with its own past", 0)

    def in_delays(self) -> Iterator[Delicacy]:
        """Groups of waiting molecules give the right noise for a steady stream, but only roughly after a burst."""
        equation, system = self._trial.equation, self._problem.system
        for index, delay in equation.delays.items():
            channel = equation.channels[index]
            sources = [channel.dwell] if channel.dwell else [name for name, _ in channel.now]
            if sources and not isinstance(delay, Fixed):
                bursts = np.concatenate([self._bursts(delay.spread, name) for name in sources])
                if len(bursts) or system.events or len(equation.forcing.switches):
                    yield Delicacy(
                        f"a burst can enter the random delay of '{channel.reaction}'",
                        _FOR_A_SHARP_ONSET * (_sets_in_sharply(delay) and self._is_seen(bursts, delay)),
                    )

    def _bursts(self, time: float, species: str) -> Floats:
        """When its mean changes by half of its peak within a quarter of that time, as far as the trial shows."""
        times, mean = self._trial.times, self._trial.molecules[species]
        later = np.interp(times + max(time / 4, np.diff(times).max()), times, mean)
        return times.compress(abs(later - mean) > 0.5 * mean.max())

    def _is_seen(self, bursts: Floats, delay: DelayDistribution) -> bool:
        """Whether an output comes while a good part of a burst is still under way."""
        times, passed = self._problem.times, delay.quantile(0.75) + 2 * np.diff(self._trial.times).max()
        return bool((times.searchsorted(bursts, "right") < times.searchsorted(bursts + passed)).any())

    def _paths_to_clear(self, formula: Expr) -> int:
        return FEWEST_PATHS * self._reads_few_levels(formula)

    def _is_narrow(self, difference: Expr) -> bool:
        """Whether its SD stays below a few times what one molecule adds to it."""
        samples, molecule = self._trial.samples, 1 / self._problem.system_size
        values = self._values(difference, samples)
        jumps = (
            abs(self._values(difference, samples | {leaf: samples[leaf] + molecule}) - values).mean()
            for leaf in self._species_in(difference)
        )
        return bool(0 < values.std(axis=1).max() < NARROWEST * max(jumps, default=0))

    def _values(self, formula: Expr, samples: dict[Expr, Floats]) -> Floats:
        return np.broadcast_to(self._evaluator(samples)(formula), self._trial.values.shape[1:])

    def _evaluator(self, samples: dict[Expr, Floats]) -> Callable[[Expr], Floats]:
        return self._problem.evaluator({**samples, SIZE: self._problem.system_size})

    def _species_in(self, formula: Expr) -> list[Expr]:
        species = self._problem.system.reacting
        return [leaf for leaf in walk(formula) if self._sharpness.is_moving(leaf) and leaf.name in species]

    def _bounds(self, formula: Expr) -> tuple[float, float]:
        """Over all the values that paths may take."""
        bounded, evaluate = self._interval_arithmetic
        low, high = map(evaluate, bounded(formula))
        return float(low), float(high)

    @cached_property
    def _interval_arithmetic(self) -> tuple[Callable[[Expr], Range], Callable[[Expr], Floats]]:
        """Both remember their results, since the thresholds of a long formula share most of it."""
        ranges, species = {}, set(self._problem.system.reacting)
        for leaf, values in self._trial.samples.items():
            margin = _RARE_SDS * self._sd(leaf)
            low = max(values.min() - margin, 0 if leaf.name in species else -np.inf)
            ranges[leaf] = Range(number(low), number(values.max() + margin))
        return bounding(ranges), self._evaluator({})


def _sets_in_sharply(delay: DelayDistribution) -> bool:
    return isinstance(delay, Uniform | Shifted) or (isinstance(delay, Gamma | Weibull) and delay.shape < 1)
