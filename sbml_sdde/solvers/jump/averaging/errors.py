"""How far averaging would be off, judged on the states of a pilot run.

A binding that is not infinitely fast does two things. Its flicker adds noise to each slow reaction that reads it. And
it lags behind the equilibrium, which the slow reactions and the inputs keep moving; that shifts the fast species and
the slow rates. To the first order in one over the speed, both follow from moments of the equilibrium alone. With c the
covariance of a rate with the bindings' extents, and F the matrix of their fluxes, the flicker has the intensity
2 c' F^-1 c. If the extents are pushed from their equilibrium at the rate s, the rate is shifted by c' F^-1 s.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from ....codegen.formulas import CONSTANTS, constant_values
from ....codegen.function import Buffer, Scalar
from ....codegen.machine import Compiled, entry_point
from ....codegen.values import INT, REAL
from ....dynamics.counts import Counts
from ....dynamics.past import reads_of
from ....dynamics.problem import Problem
from ....network.expression import TIME, Expr, containing, number, substituting, symbol, total, walk
from ....network.fast import Subnetwork, collapsed, modifiers_of, slow_channels
from ....network.numeric import Floats, evaluating
from ....network.parts import Change, Channel, combine
from ....network.starting import SIZE
from ..core.equilibrium import Equilibrium, equilibrium_of, only_if_possible, relaxation
from ..core.equilibrium_code import Averages
from .candidates import open_bindings

_MOST_FLICKER = 0.03
"""The share by which flicker may add to the variance of a reaction's firings. An SD gains half of that at most."""
_MOST_SHIFT = 0.015
"""How far the lag may shift a slow species, in its SDs, while it remembers that."""
_MOST_DRIFT = 0.5
"""How far the lag may shift the firings of the whole run, in their SDs. That bounds what builds up, as in a phase."""
_MOST_LAG = 0.03
"""How far a fast species may lag behind its equilibrium, in its SDs."""
_NEGLIGIBLE_FIRINGS = 0.05
"""A reaction's errors count in proportion to its firings in the run plus these."""
_WORST_PATH = 20
"""The most tolerances with which one path counts if a binding is too slow in it."""
_PATHS_BY_OPEN_BINDINGS = 64, 64, 24, 4, 1
"""On how many of the pilot's paths a subnetwork is judged, which takes far longer for each such binding."""
_TIME_STEP = 1e-7
"""The share of the run over which the change of the inputs is taken."""


class Errors(NamedTuple):
    """What averaging does to each binding, by binding and time. Errors are in tolerances."""

    by_effect: Floats
    """The error from its flicker and its lag."""
    by_speed: Floats
    """The error if it has no time to settle before an output."""
    firings: Floats
    """The rate of the firings that averaging saves."""
    speeds: Floats
    """Its mean rate of relaxation."""
    slowest: Floats
    """The least that `relaxation` gives in any path."""

    @property
    def worst(self) -> Floats:
        return np.maximum(self.by_effect, self.by_speed)


def judge(
    problem: Problem,
    counts: Counts,
    fast: tuple[Subnetwork, ...],
    states: Mapping[Expr, Floats],
    needed: Floats,
) -> Errors:
    """`states` has the time and the variables, in molecules, each by time and path. `needed` has by time how fast a
    binding must relax for the outputs.
    """
    with np.errstate(all="ignore"):
        parts = [_Judge(problem, counts, fast, one, states).errors(needed) for one in fast]
    return Errors(
        *(
            np.nan_to_num(np.concatenate(column), nan=np.inf, posinf=np.inf)
            for column in zip(*parts, strict=True)
        )
    )


class _Judge:
    """Finds the errors of one subnetwork. Arrays are by time and path, and then as their names say.

    The *extent* of a binding is how often its first pair has fired forwards, counted from the pilot's state.
    """

    def __init__(
        self,
        problem: Problem,
        counts: Counts,
        fast: tuple[Subnetwork, ...],
        subnetwork: Subnetwork,
        states: Mapping[Expr, Floats],
    ) -> None:
        self._problem, self._subnetwork, system = problem, subnetwork, problem.system
        paths = _PATHS_BY_OPEN_BINDINGS[open_bindings(problem, subnetwork)]
        self._whole_pilot, self._states = states, {leaf: values[:, :paths] for leaf, values in states.items()}
        self._at_start, self._shape = (
            problem.at_start.including({SIZE: problem.system_size}),
            self._states[TIME].shape,
        )
        self._slow = slow_channels(system.channels, fast)
        self._complexes = [one.complex for one in subnetwork.bindings]
        self._changes = np.array(
            [[dict(one.pairs[0]).get(name, 0) for one in subnetwork.bindings] for name in subnetwork.species],
            float,
        )
        """By species and binding, what a unit of the extent adds."""
        self._to_extents = np.linalg.inv(self._changes[len(subnetwork.roots) :])
        present = {read: symbol(read.name) for read in reads_of(system.formulas())}
        counted = substituting({symbol(name): symbol(name) / SIZE for name in system.reacting})
        generic = self._at_start.including(dict.fromkeys([*system.variables, TIME], 7.0)).or_one
        self._propensities = {
            one.channel: only_if_possible(
                counted(substituting(present)(one.channel.rate)) * SIZE,
                (change for change in one.now if change[0] in subnetwork.species),
                generic,
            )
            for one in counts.firings
        }
        self._rules = {name: counted(substituting(present)(rule)) for name, rule in system.rate_rules.items()}
        self._is_fast = containing({*map(symbol, subnetwork.species)}.__contains__)

    def errors(self, needed: Floats) -> tuple[Floats, ...]:
        """The columns of `Errors`."""
        bindings, span = self._subnetwork.bindings, self._problem.whole_span
        lag = self._through_fluxes(self._push())
        errors = [self._of_fast_species(lag), *self._of_slow_species(lag)]
        for channel, rate in self._propensities.items():
            is_reader = [
                channel in self._slow or self._is_modified_by(channel, one.pairs[0]) for one in bindings
            ]
            if self._is_fast(rate) and any(is_reader):
                mean, covariance = self._mean(rate)[..., None], self._covariance(rate) * is_reader
                typical = mean.mean(axis=1) + _NEGLIGIBLE_FIRINGS / span
                errors.append(self._flicker(covariance) / typical * self._sway(channel) / _MOST_FLICKER)
                if channel in self._slow:
                    errors.append(
                        np.sqrt(span * ((covariance * lag) ** 2).mean(axis=1) / typical) / _MOST_DRIFT
                    )
        local = np.stack([self._value(relaxation(one, self._propensities)) for one in bindings], axis=-1)
        fluxes, variances = (np.diagonal(one, axis1=2, axis2=3) for one in (self._fluxes, self._covariances))
        speeds = np.minimum(local, np.where(variances > 1e-3, fluxes / variances, np.inf))
        by_speed = np.minimum(needed[:, None, None] / speeds, _WORST_PATH).mean(axis=1)
        firings = np.stack(
            [sum(self._mean(self._propensities[c]) for c in one.channels) for one in bindings], axis=-1
        )
        finite = np.where(np.isfinite(speeds), speeds, 0).mean(axis=1)
        return tuple(
            one.T
            for one in (np.max(errors, axis=0), by_speed, firings.mean(axis=1), finite, local.min(axis=1))
        )

    @staticmethod
    def _is_modified_by(channel: Channel, pair: tuple[tuple[str, int], ...]) -> bool:
        return not modifiers_of(channel).isdisjoint(dict(pair))

    def _sway(self, channel: Channel) -> Floats | float:
        """By time, how much the flicker in a channel's rate matters. It hardly does in a binding that hardly varies."""
        for own, binding in enumerate(self._subnetwork.bindings):
            if channel in binding.channels:
                return np.asarray(4 * self._covariances[:, :, own, own].mean(axis=1, keepdims=True)).clip(
                    max=1
                )
        return 1.0

    def _flicker(self, covariance: Floats) -> Floats:
        """By time and binding, the intensity of the noise that flicker adds to a rate with this covariance."""
        return np.asarray(2 * abs(covariance * self._through_fluxes(covariance)).mean(axis=1))

    def _of_fast_species(self, lag: Floats) -> Floats:
        covariances = self._changes @ self._covariances
        shifts = (covariances * lag[:, :, None]).mean(axis=1)
        within = (covariances * self._changes).sum(axis=-1).mean(axis=1)
        seen = np.stack(
            [self._whole_pilot[symbol(name)].var(axis=1) for name in self._subnetwork.species], axis=-1
        )
        return np.asarray(_in_sds(shifts, np.maximum(within, seen)[..., None]).max(axis=1) / _MOST_LAG)

    def _of_slow_species(self, lag: Floats) -> list[Floats]:
        """The shift of each total that the lag brings about, and the shift and the flicker of each rate rule."""
        elapsed, found = self._states[TIME][:, :1] - self._problem.origin, []
        drifts: dict[str, list[tuple[float, Expr]]] = {}
        for original, channel in self._slow.items():
            for name, by in combine(channel.now + channel.later):
                drifts.setdefault(name, []).append((self._at_start(by), self._propensities[original]))
        totals = _collapsed(self._whole_pilot, self._subnetwork)
        for name, terms in drifts.items():
            if reading := [(by, rate) for by, rate in terms if self._is_fast(rate)]:
                count = totals[symbol(name)]
                outflow = sum((-by * self._mean(rate) for by, rate in terms if by < 0), np.zeros(self._shape))
                memory = np.fmin(
                    count.mean(axis=1, keepdims=True) / outflow.mean(axis=1, keepdims=True), elapsed
                )
                shift = (sum(by * self._covariance(rate) for by, rate in reading) * lag).mean(axis=1) * memory
                # The pilot's few paths may show no variance of a rare species, but its own firings give it some.
                own = (
                    sum(by * by * self._mean(rate).mean(axis=1, keepdims=True) for by, rate in terms)
                    * memory
                    / 4
                )
                found.append(_in_sds(shift, np.maximum(count.var(axis=1, keepdims=True), own)) / _MOST_SHIFT)
        for name, rule in self._rules.items():
            if self._is_fast(rule):
                values, covariance = self._whole_pilot[symbol(name)], self._covariance(rule)
                variance = values.var(axis=1, keepdims=True) + (1e-3 * abs(values).max()) ** 2 + 1e-300
                found.append(self._flicker(covariance) * elapsed / variance / (10 * _MOST_FLICKER))
                found.append(abs((covariance * lag).mean(axis=1)) * elapsed / np.sqrt(variance) / _MOST_DRIFT)
        return found

    def _push(self) -> Floats:
        """By binding, how fast all reactions and inputs together push its extent away from the equilibrium.

        The fast channels add nothing to that where the equilibrium is exact, so this also finds a cycle with a flux.
        """
        bindings, read = self._subnetwork.bindings, {*self._read_by_bindings}
        push, rates = np.zeros((*self._shape, len(bindings))), dict[Change, Floats]()
        for channel in (*self._slow, *(one for binding in bindings for one in binding.channels)):
            for change in (channel.now, channel.later):
                if own := tuple(one for one in change if symbol(one[0]) in read):
                    rates[own] = rates.get(own, 0) + self._mean(self._propensities[channel])
        for change, rate in rates.items():
            moved = self._to_extents @ [
                self._at_start(dict(change).get(name, number(0))) for name in self._complexes
            ]
            shifts = {symbol(name): round(self._at_start(by)) for name, by in collapsed(change, bindings)}
            push += rate[..., None] * (moved - self._extents_moved_by(shifts))
        if read & {TIME, *map(symbol, self._rules)}:
            step = _TIME_STEP * self._problem.span
            pace: dict[Expr, Floats | float] = {
                TIME: 1.0,
                **{symbol(name): self._mean(rule) for name, rule in self._rules.items()},
            }
            once, twice = (
                self._extents_moved_by({leaf: -back * one for leaf, one in pace.items()})
                for back in (step, 2 * step)
            )
            # An input may have jumped in one of these two steps. Settling after that is judged by the speed.
            push += np.where(abs(once) < abs(twice - once), once, twice - once) / step
        return push

    @cached_property
    def _read_by_bindings(self) -> list[Expr]:
        rates = (self._propensities[one] for binding in self._subnetwork.bindings for one in binding.channels)
        return [
            *map(symbol, self._subnetwork.species),
            *(leaf for leaf in walk(*rates) if leaf in self._states),
        ]

    @cached_property
    def _fluxes(self) -> Floats:
        """By two bindings, half of the rate at which the fast channels add to the product of their extents."""
        fluxes = 1e-30 * np.eye(len(self._complexes)) + np.zeros((*self._shape, 1, 1))
        for channel in (one for binding in self._subnetwork.bindings for one in binding.channels):
            moved = self._to_extents @ [
                dict(channel.now).get(name, number(0)).value for name in self._complexes
            ]
            fluxes += (
                abs(self._mean(self._propensities[channel]))[..., None, None] * np.outer(moved, moved) / 2
            )
        return np.asarray(fluxes)

    def _through_fluxes(self, vectors: Floats) -> Floats:
        """Solves with the matrix of fluxes, which is scaled first since they span many orders of magnitude."""
        scale = np.sqrt(np.diagonal(self._fluxes, axis1=2, axis2=3))
        matrix = np.nan_to_num(self._fluxes / scale[..., None] / scale[..., None, :]) + 1e-12 * np.eye(
            scale.shape[-1]
        )
        return np.asarray(np.linalg.solve(matrix, (vectors / scale)[..., None])[..., 0] / scale)

    @cached_property
    def _covariances(self) -> Floats:
        """By two bindings, the covariance of their extents."""
        return np.stack([*map(self._covariance, self._extents)], axis=2)

    def _covariance(self, formula: Expr) -> Floats:
        """By binding, the covariance of a formula with its extent."""
        products = (
            self._mean(Expr("mul", formula, one)) - self._mean(formula) * self._mean(one)
            for one in self._extents
        )
        return np.stack([*products], axis=-1)

    def _mean(self, formula: Expr) -> Floats:
        return self._means[formula] if self._is_fast(formula) else self._value(formula)

    def _value(self, formula: Expr) -> Floats:
        return np.broadcast_to(evaluating(self._states, self._at_start)(formula), self._shape)

    @cached_property
    def _extents(self) -> list[Expr]:
        gained = [symbol(name) - symbol(f"{name} in the pilot") for name in self._complexes]
        return [
            total(one * float(by) for one, by in zip(gained, row, strict=True))
            for row in self._to_extents.round(9)
        ]

    @cached_property
    def _observables(self) -> list[Expr]:
        own = [*self._extents, *filter(self._is_fast, [*self._propensities.values(), *self._rules.values()])]
        return [
            *dict.fromkeys([*own, *(Expr("mul", one, extent) for one in own for extent in self._extents)])
        ]

    @cached_property
    def _means(self) -> dict[Expr, Floats]:
        return dict(zip(self._observables, self._worked_out(self._observables, {}), strict=True))

    def _extents_moved_by(self, shifts: Mapping[Expr, Floats | float]) -> Floats:
        """By binding, how far its mean extent moves if the totals and the other variables are shifted."""
        moved = self._worked_out(self._extents, shifts) if shifts else self._mean_extents
        return np.moveaxis(moved - self._mean_extents, 0, -1)

    @cached_property
    def _mean_extents(self) -> Floats:
        return self._worked_out(self._extents, {})

    def _worked_out(self, observables: Sequence[Expr], shifts: Mapping[Expr, Floats | float]) -> Floats:
        """By observable, its mean."""
        state = _collapsed(self._states, self._subnetwork)
        state |= {leaf: state[leaf] + shift for leaf, shift in shifts.items()}
        state |= {symbol(f"{name} in the pilot"): self._states[symbol(name)] for name in self._complexes}
        equilibrium = equilibrium_of(
            self._subnetwork, self._propensities, observables, containing(state.__contains__)
        )
        operands = np.stack(
            [*map(evaluating(state, self._at_start), equilibrium.average(0, 0).args)], axis=-1
        )
        operands[..., : equilibrium.roots] = operands[..., : equilibrium.roots].clip(0)
        code, constants = _compiled(equilibrium)
        means = np.empty((*self._shape, len(observables)))
        values = constant_values(constants, self._at_start)
        code(
            {
                _OPERANDS: np.ascontiguousarray(operands),
                _MEANS: means,
                _STATES: means[..., 0].size,
                CONSTANTS: values,
            }
        )
        return np.moveaxis(means, -1, 0)


def _in_sds(shift: Floats, variance: Floats) -> Floats:
    """A shift of a mean count, in SDs. The shift itself adds to the variance of a count that is nearly always zero."""
    return np.asarray(abs(shift) / np.sqrt(variance + abs(shift) + 1e-300))


def _collapsed(states: Mapping[Expr, Floats], subnetwork: Subnetwork) -> dict[Expr, Floats]:
    totals = subnetwork.totals({name: states[symbol(name)] for name in subnetwork.species})
    return {**states, **{symbol(name): total for name, total in totals.items()}}


_OPERANDS, _MEANS, _STATES = Buffer(REAL), Buffer(REAL), Scalar(INT)


@lru_cache(maxsize=32)
def _compiled(equilibrium: Equilibrium) -> tuple[Compiled, dict[Expr, int]]:
    """Code that works out the `_MEANS` of so many `_STATES` from their `_OPERANDS`, and the constants that it reads."""
    f, constants = entry_point(), dict[Expr, int]()
    averages, width = (
        Averages(f, [equilibrium], constants, draws=False),
        equilibrium.roots + len(equilibrium.inputs),
    )
    with f.range(0, f[_STATES]) as state:
        operands = (f[_OPERANDS][state * width + place] for place in range(width))
        averages.work_out(0, f, f[_MEANS] + state * len(equilibrium.observables), *operands)
    f.finish()
    return Compiled(f), constants
