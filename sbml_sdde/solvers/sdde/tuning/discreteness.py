"""Discreteness effects: what makes single molecules or instants matter in a model that has many molecules.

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
"""A distribution whose SD is fewer jumps than this has only a few values, and no smooth one is close to it."""
_RARE_SDS = 2
"""The paths of a run are assumed to go this many SDs beyond the extremes of the trial's paths."""
_WIDEST_RATIO = 100
"""A steep part of a formula is harmless if its values stay within this factor."""
_MANY_LEVELS = 50
"""With an SD of this many molecules, it hardly matters where between two whole numbers a threshold lies."""
_FOR_A_SHARP_ONSET = 4096
"""The paths that an audit needs after a burst into a delay whose density has a jump or a spike.

SDs can then be off by 10% to 100%.
"""


class Discreteness(NamedTuple):
    """A reason why the SDDE may differ from paths of whole molecules."""

    cause: str
    """A clause for messages, which names the element of the model."""
    paths_to_clear: int
    """The paths that an audit needs to dispel the doubt, if an error is likely. Zero if an error is only possible."""


def find_discreteness(trial: Trial) -> Discreteness | None:
    """Of the discreteness effects that the trial suggests, the one that is hardest to rule out."""
    search = _DiscretenessSearch(trial)
    found = [*search.in_formulas(), *search.in_observations(), *search.in_delays()]
    return max(found, key=lambda one: one.paths_to_clear, default=None)


class _DiscretenessSearch:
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

    def in_formulas(self) -> Iterator[Discreteness]:
        """The thresholds that paths meet, and the steep parts that they cross."""
        system, sharpness = self._problem.system, self._sharpness
        rates = [(f"the rate of reaction '{one.reaction}'", one.rate) for one in system.channels]
        others = [(f"the rate rule of '{name}'", rule) for name, rule in system.rate_rules.items()]
        others += [(f"the trigger of event '{event.id}'", event.trigger) for event in system.events]
        others += sharpness.observations()
        # Steps can also skip a window that a rate rule or a drawn time opens in a rate, without any noise.
        for formulas, matters in ((rates, system.reads_state), (others, self._is_noisy)):
            for where, formula in formulas:
                for threshold in filter(matters, sharpness.thresholds([formula])):
                    low, high = self._bounds(threshold)
                    if low != high:
                        yield Discreteness(
                            f"{where} has a threshold that paths meet", self._paths_to_clear(threshold)
                        )
                parts = (part.formula for part in sharpness.steep_parts(formula) if not part.is_difference)
                for part in filter(matters, parts):
                    low, high = self._bounds(part)
                    if not high - low <= _WIDEST_RATIO * min(abs(low), abs(high)):
                        yield Discreteness(f"{where} is very steep", self._paths_to_clear(part))

    def in_observations(self) -> Iterator[Discreteness]:
        """The outputs and assigned values that are small differences of large amounts."""
        for where, formula in self._sharpness.observations():
            if any(
                one.is_difference and self._is_narrow(one.formula)
                for one in self._sharpness.steep_parts(formula)
            ):
                yield Discreteness(f"{where} is a difference of few molecules", FEWEST_PATHS)
            elif self._sharpness.recent_changes(formula):
                yield Discreteness(f"{where} compares a species with its own past", 0)

    def in_delays(self) -> Iterator[Discreteness]:
        """The random delays that a burst can enter.

        The SDDE keeps waiting molecules in groups. That gives the noise of a steady stream, but a burst's only roughly.
        """
        equation, system = self._trial.equation, self._problem.system
        for index, delay in equation.delays.items():
            channel = equation.channels[index]
            sources = [channel.dwell] if channel.dwell else [name for name, _ in channel.now]
            if sources and not isinstance(delay, Fixed):
                bursts = np.concatenate([self._bursts(delay.spread, name) for name in sources])
                if len(bursts) or system.events or len(equation.forcing.switches):
                    yield Discreteness(
                        f"a burst can enter the random delay of '{channel.reaction}'",
                        _FOR_A_SHARP_ONSET * (_sets_in_sharply(delay) and self._is_seen(bursts, delay)),
                    )

    def _bursts(self, time: float, species: str) -> Floats:
        """The trial's times at which the species' mean changes by half of its peak within a quarter of `time`."""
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
        """Whether the SD of a difference stays below a few times what one molecule adds to it."""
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
        """The lowest and the highest value of a formula, over all the states that paths may reach."""
        bounded, evaluate = self._interval_arithmetic
        low, high = map(evaluate, bounded(formula))
        return float(low), float(high)

    @cached_property
    def _interval_arithmetic(self) -> tuple[Callable[[Expr], Range], Callable[[Expr], Floats]]:
        """The functions that bound a formula and evaluate a bound. Both cache, since thresholds share subformulas."""
        ranges, species = {}, set(self._problem.system.reacting)
        for leaf, values in self._trial.samples.items():
            margin = _RARE_SDS * self._sd(leaf)
            low = max(values.min() - margin, 0 if leaf.name in species else -np.inf)
            ranges[leaf] = Range(number(low), number(values.max() + margin))
        return bounding(ranges), self._evaluator({})


def _sets_in_sharply(delay: DelayDistribution) -> bool:
    return isinstance(delay, Uniform | Shifted) or (isinstance(delay, Gamma | Weibull) and delay.shape < 1)
