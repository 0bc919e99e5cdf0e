"""Dwelling species at rest, and how they respond.

With the hazard g and the transform P of the dwell time, a share P(g) of what enters completes, after a mean stay
of T(g) = (1 - P(g)) / g. A disturbance that grows at the rate z meets P(z + g) and T(z + g) instead.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache
from operator import mul
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...network.delays import DelayDistribution, Fixed, delay_of
from ...network.dwelling import Dwelling, Transfer, flow, hazard
from ...network.expression import Expr, number, symbol, total
from ...network.numeric import Floats
from ...network.system import System

Complexes = NDArray[np.complexfloating[Any, Any]]


def stay(delay: DelayDistribution, rates: Any, arrived: Any) -> Any:
    """The mean stay T at these `rates`, from the transform P that `arrived` holds for them."""
    # Below this product of rate and mean, 1 - P is mostly rounding.
    tiny = np.abs(rates) * delay.mean < 1e-8
    return np.where(tiny, delay.mean, (1 - arrived) / np.where(tiny, 1, rates))


@lru_cache(maxsize=256)
def lowest_resolved(delay: DelayDistribution) -> float:
    """The frequency below which the scatter would be mostly rounding."""
    if isinstance(delay, Fixed):
        return 1e-4 / delay.mean
    frequencies = np.geomspace(1e12, 1e-20, 100) / delay.mean
    return float(frequencies[1 - np.abs(delay.transform(1j * frequencies)) ** 2 > 1e-9][-1])


@lru_cache(maxsize=256)
def _fate(delay: DelayDistribution, hazard: float) -> tuple[float, float]:
    """The share of entering molecules that complete their dwell time despite the `hazard`, and their mean stay."""
    completing = float(np.real(delay.transform(complex(hazard))))
    return completing, float(stay(delay, hazard, completing))


class Pool:
    """A dwelling species. `removals` and each stage's `entries` are molecules by start or completion, and process."""

    def __init__(self, system: System, dwelling: Dwelling, processes: int) -> None:
        def matrix(transfers: Sequence[Transfer]) -> Floats:
            molecules = np.zeros((2, processes))
            for one in transfers:
                molecules[int(one.completion), one.channel] = system.starting_values(0)(one.molecules)
            return molecules

        def rate(transfers: Sequence[Transfer]) -> Expr:
            return flow(transfers, [system.channels[one.channel].rate for one in transfers])

        stages, name = dwelling.stages, dwelling.species
        self.row, self.exits = system.states.index(name), [one.channel for one in stages]
        self.delays = [delay_of(system.channels[index], system.starting_values(0)) for index in self.exits]
        self.entries, self.removals = (
            np.array([matrix(one.entries) for one in stages]),
            matrix(dwelling.removals),
        )
        shares = [rate(one.entries) if len(stages) > 1 else number(1) for one in stages]
        self.formulas = [symbol(name), hazard(name, rate(dwelling.removals), number(1e-100)), *shares]

    def completion_formulas(self, constants: dict[Expr, float]) -> list[Expr]:
        """`RestingPool.completions` as formulas, for a solver. The symbols that they add go into `constants`.

        P is a Gauss-Legendre sum over quantiles of the dwell time, scaled to its mean. That is exact for a fixed time
        and without removals, and otherwise close enough for Newton's method to start from.
        """
        (amount, risk, *given), completing, stays = self.formulas, [], []
        nodes, weights = np.polynomial.legendre.leggauss(16 if self.removals.any() else 1)
        for process, delay in zip(self.exits, self.delays, strict=True):
            ages = delay.quantile((nodes + 1) / 2)
            values = [delay.mean, *ages * (2 * delay.mean / (weights @ ages))]
            mean, *times = symbols = [symbol(f"dwell time {process} {n}") for n in range(len(values))]
            constants.update(zip(symbols, values, strict=True))
            arrived = total(Expr("exp", -risk * t) * (w / 2) for t, w in zip(times, weights, strict=True))
            completing.append(arrived)
            stays.append(Expr("if", Expr("lt", risk * mean, number(1e-8)), mean, (1 - arrived) / risk))
        shares = [Expr("if", total(given), one, number(1)) for one in given]
        mean_stay = total(map(mul, shares, stays))
        return [amount * one / mean_stay for one in map(mul, shares, completing)]

    def at_rest(self, values_of: Callable[[list[Expr]], Floats]) -> "RestingPool":
        amount, risk, *given = values_of(self.formulas)
        shares = np.array(given) if any(given) else np.ones(len(given))
        completing, stays = np.array([_fate(delay, float(risk)) for delay in self.delays]).T
        return RestingPool(self, amount, risk, shares / (shares @ stays), completing, stays)


class RestingPool(NamedTuple):
    """A dwelling species at a steady state, with a linearised equation for each stage.

    The first equation says that the amount is what has entered and is still there. It replaces that of the first
    stage's completions, which would bring a false root at -g.
    """

    pool: Pool
    amount: float
    hazard: float
    entering: Floats
    """The rate of entries per molecule present. It is by stage, as are `completing` (P) and `stays` (T)."""
    completing: Floats
    stays: Floats

    @property
    def completions(self) -> Floats:
        return np.asarray(self.amount * self.entering * self.completing)

    def equations(self, rates: Complexes) -> tuple[Complexes, Complexes]:
        """By rate and stage: the factor of the amount on the left; and on the right that of starts and completions."""
        arrived, stays = self._transforms(rates)
        to_completions, to_amount = self._by_removal(rates)
        by_removal = np.concatenate([to_amount.sum(axis=1, keepdims=True), to_completions[:, 1:]], axis=1)
        firings = arrived[..., None, None] * self.pool.entries
        firings[:, 0] = np.tensordot(stays, self.pool.entries, 1)
        amount = self.hazard * by_removal
        amount[:, 0] += 1
        return amount, firings + by_removal[..., None, None] * self.pool.removals

    def scatter(self, frequencies: Floats) -> Complexes:
        """By frequency, stage and source: the noise that makes completions as Poisson as the entries."""
        lowest = max(map(lowest_resolved, self.pool.delays))
        rates = 1j * np.copysign(np.maximum(np.abs(frequencies), lowest), frequencies)
        arrived, by_removal = self._transforms(rates)[0], self._by_removal(rates)[0]
        own = (self.entering * (self.completing - np.abs(arrived) ** 2))[..., None] * np.eye(len(self.stays))
        powers, vectors = np.linalg.eigh(
            own - self.hazard * by_removal[..., None] * by_removal.conj()[:, None]
        )
        sources = vectors * np.sqrt(self.amount * powers.clip(0))[:, None]
        sources[:, 0] = -sources.sum(axis=1) / (rates + self.hazard)[:, None]
        return np.asarray(sources)

    def _transforms(self, rates: Complexes) -> tuple[Complexes, Complexes]:
        """The dwell time's transform P and the mean stay T at `rates` plus the hazard, by rate and stage."""
        arrived = [delay.transform(rates + self.hazard) for delay in self.pool.delays]
        stays = [
            stay(delay, rates + self.hazard, one)
            for delay, one in zip(self.pool.delays, arrived, strict=True)
        ]
        return np.transpose(arrived), np.transpose(stays)

    def _by_removal(self, rates: Complexes) -> tuple[Complexes, Complexes]:
        """What one more molecule that is taken does to the completions, and to the amount, by rate and stage."""
        least = 1e-5 / self.stays.max()
        rates = np.where(np.abs(rates) < least, least, rates)
        arrived, stays = self._transforms(rates)
        share = self.entering / rates[:, None]
        return share * (arrived - self.completing), share * (stays - self.stays)
