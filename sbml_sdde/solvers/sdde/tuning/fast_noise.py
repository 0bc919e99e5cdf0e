"""What implicit steps make of fluctuations that are faster than they are, where halving the step would not show it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ....dynamics.past import reads_of
from ....network.calculus import gradients
from ....network.expression import ONE, Expr, symbol, total, walk
from ....network.numeric import Floats
from ....network.parts import Channel
from ....support.errors import listing, warn
from .time_scales import drift_terms
from .trial import Trial

_EXTRA_VARIANCE = 0.08
"""The error that is tolerated in the variance of a reaction's firings, as a share of that variance."""
_BIAS = 0.01
"""The error that is tolerated in a reaction's rate, as a share of that rate."""
_FEELS_CURVATURE = 0.01
"""Fluctuations feel the curvature of a rate if their SD exceeds this share of the mean."""
_WEAK_DAMPING = 0.4
"""A mode is weakly damped if its rate of decay is below this share of its angular frequency."""
_MOST_FOR_EIGENVALUES = 500
"""A model with more variables is not searched for fast oscillations."""


class _Effect(NamedTuple):
    """The effect of a fast species' noise on a channel. The numbers are means over a trial, in firings per time."""

    channel: Channel
    leaf: Expr
    """The fast species, or a read of its past."""
    rate: float
    first_difference: float
    """The central difference of the rate, over one SD of the species."""
    second_difference: float


class FastNoise:
    """The checks on a trial's *fast* species, which relax in less than half a step."""

    def __init__(self, trial: Trial) -> None:
        self._trial, self._problem = trial, trial.equation.problem
        self._rates = {name: rate for rate, name in trial.relaxations if rate * trial.step > 2}
        self._samples = {leaf: values.mean(axis=1) for leaf, values in trial.samples.items()}

    def held_too_long(self) -> tuple[float, str]:
        """The largest excess of noise in tolerances, and the fast species that causes it.

        A rate that is curved in a fast species keeps one fluctuation for a whole step, where it should average many.
        """
        step, worst = self._trial.step, [(0.0, "")]
        for one in self._effects():
            # A reaction that itself makes the species fast gives back what it took in excess.
            is_restoring = (
                one.leaf.name in dict(one.channel.now)
                and one.first_difference * step > self._sd(one.leaf).mean()
            )
            if not is_restoring:
                worst.append(
                    (0.6 * step * one.second_difference**2 / one.rate / _EXTRA_VARIANCE, one.leaf.name)
                )
        return max(worst)

    def warn_of_delays(self) -> None:
        """Warns if a delay passes on fast noise, since delay lines and the stored past hold one value per step."""
        lost = [read.name for read in reads_of(self._problem.outputs.values()) if self._is_noisy(read)]
        for one in self._effects():
            feeds_fast = any(name in self._rates for name, _ in one.channel.later)
            is_burst = (
                feeds_fast
                and 2 * one.first_difference**2 / self._rates[one.leaf.name] > _EXTRA_VARIANCE * one.rate
            )
            if is_burst or (one.leaf.op == "past" and one.second_difference / 6 > _BIAS * one.rate):
                lost.append(one.leaf.name)
        if lost:
            warn(
                f"'{lost[0]}' fluctuates faster than a step, and a delay passes that on. The implicit scheme smooths "
                "it there, so what follows may vary too little. Check with `compare`, on a copy with slower fast steps."
            )

    def warn_of_oscillations(self) -> None:
        """Warns of a weakly damped oscillation within one step.

        The implicit scheme renews the noise of such a mode slowly, and meanwhile curved rates wear its variance down.
        """
        system, trial = self._problem.system, self._trial
        noisy = [name for name in self._rates if self._is_noisy(symbol(name), share=_FEELS_CURVATURE)]
        if not noisy or len(system.states) > _MOST_FOR_EIGENVALUES:
            return
        gradient = gradients(lambda leaf: {system.variables[leaf]: ONE} if leaf in system.variables else {})
        evaluate = self._problem.evaluator({leaf: means[-1] for leaf, means in self._samples.items()})
        jacobian, is_curved = np.zeros((len(system.states),) * 2), False
        for row, (name, terms) in enumerate(drift_terms(system, trial.equation.channels, False).items()):
            for column, entry in gradient(total(terms)).items():
                jacobian[row, column] = np.nan_to_num(evaluate(entry), posinf=0, neginf=0)
                is_curved |= name in noisy and system.reads_state(entry)
        roots = np.linalg.eigvals(jacobian)
        if is_curved and ((roots.imag * trial.step > 2) & (-roots.real < _WEAK_DAMPING * roots.imag)).any():
            warn(
                f"The fast species {listing(noisy)} may oscillate within one step. The implicit scheme can then give "
                'too small an SD. Check with scheme="explicit" over a short time.'
            )

    def _is_noisy(self, leaf: Expr, share: float = 1e-5) -> bool:
        if leaf.name not in self._rates or leaf.name not in self._problem.system.reacting:
            return False
        amounts = self._trial.samples[symbol(leaf.name)]
        return bool(amounts.std(axis=1).max() > share * amounts.mean(axis=1).max())

    def _sd(self, leaf: Expr) -> Floats:
        """The SD of a species' fast noise in molecules: that of a Poisson count, unless its whole SD is less."""
        size, amounts = self._problem.system_size, self._trial.samples[symbol(leaf.name)]
        return np.asarray(
            np.minimum(np.sqrt(np.abs(self._samples[leaf]) * size), amounts.std(axis=1).max() * size)
        )

    def _effects(self) -> Iterator[_Effect]:
        problem, size = self._problem, self._problem.system_size
        for channel in self._trial.equation.channels if self._rates else ():
            for leaf in (
                leaf for leaf in walk(channel.rate) if leaf in self._samples and self._is_noisy(leaf)
            ):
                mean = self._samples[leaf]
                shift = np.minimum(self._sd(leaf) / size, mean)
                low, rate, high = (
                    size * problem.evaluator(self._samples | {leaf: mean + side * shift})(channel.rate)
                    for side in (-1, 0, 1)
                )
                found = [float(np.abs(one).mean()) for one in (rate, (high - low) / 2, high + low - 2 * rate)]
                if found[0] > 0 and np.isfinite(found).all():
                    yield _Effect(channel, leaf, *found)
