"""The equations at rest, and the search for a state that meets them."""

import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import linalg

from ...dynamics.history import History
from ...network.calculus import differentiating
from ...network.delays import DelayDistribution, Fixed, delay_of
from ...network.dwelling import dwellings
from ...network.expression import ONE, TIME, ZERO, Expr, symbol, walk
from ...network.numeric import Floats, evaluating
from ...network.parts import Change, Channel
from ...network.system import System
from ...support.errors import ModelError
from .lsoda import Lsoda, one_at_a_time
from .stages import Pool, RestingPool

_NEWTON_STEPS, _RELAXING_STEPS = 200, 3000


@dataclass(frozen=True)
class Slope:
    """How a process's rate responds to a variable as it was `lag` ago."""

    process: int
    variable: int
    lag: float
    value: float


class SteadyStateEquations:
    """The processes are the channels and then the rate rules. Matrices are by variable and process."""

    def __init__(self, system: System, history: History) -> None:
        _require_autonomy(system)
        self.system, self._at_start = system, system.starting_values(0)
        self.names, self.species = system.states, len(system.reacting)
        self._rows = {name: row for row, name in enumerate(self.names)}
        rules = [Channel(name, rule, ((name, ONE),)) for name, rule in system.rate_rules.items()]
        self.processes = [*system.channels, *rules]
        self.now = self._matrix([one.now for one in self.processes])
        self.later = self._matrix([one.later for one in self.processes])
        self.net = self.now + self.later
        self.delays: list[DelayDistribution] = [
            Fixed(0) if one.dwell else delay_of(one, self._at_start) for one in self.processes
        ]
        """A stage has none: its rate is that of its completions."""
        self._pools = [Pool(system, one, len(self.processes)) for one in dwellings(system.channels, ())]
        self.dwell_times = [delay for pool in self._pools for delay in pool.delays]
        self.initial = np.array([self._at_start(symbol(name)) for name in self.names])
        self._derivatives = [
            (index, leaf, differentiating(lambda one, leaf=leaf: ONE if one is leaf else ZERO)(process.rate))  # type: ignore[misc]
            for index, process in enumerate(self.processes)
            for leaf in walk(process.rate)
            if leaf.op == "past" or leaf in system.variables
        ]

        self.free, self.conserved = _split(self.net)
        self._held = self.conserved @ self.later * [delay.mean for delay in self.delays]
        under_way = [
            _under_way(history, one, delay) if one.later else 0.0
            for one, delay in zip(self.processes, self.delays, strict=True)
        ]
        self._totals = self.conserved @ (self.initial + self.later @ under_way)

    def rates(self, state: Floats) -> Floats:
        rates = self._values(state, [one.rate for one in self.processes])
        for resting in self.pools(state):
            rates[resting.pool.exits] = resting.completions
        return rates

    def pools(self, state: Floats) -> list[RestingPool]:
        return [pool.at_rest(partial(self._values, state)) for pool in self._pools]

    def slopes(self, state: Floats) -> list[Slope]:
        """A lag that depends on the state counts at its value there: at rest, moving it changes nothing."""
        values = self._values(state, [slope for _, _, slope in self._derivatives])
        lags = self._values(state, [(*leaf.args, ZERO)[0] for _, leaf, _ in self._derivatives])
        return [
            Slope(index, self._rows[leaf.name], float(lag), float(value))
            for (index, leaf, _), lag, value in zip(self._derivatives, lags, values, strict=True)
            if value
        ]

    def polished(self, state: Floats) -> Floats | None:
        """The steady state near `state`, or None. Fast reactions in balance must not hide a slow one that is not."""
        found = self._newton(state, self.net[self.free])
        if found is None or self._is_slowly_steady(found):
            return found
        found = self._newton(found, _slow_balances(self.net, self._gross(found)))
        return found if found is not None and self._is_slowly_steady(found) else None

    def _newton(self, state: Floats, balances: Floats) -> Floats | None:
        """Steps are shortened until they bring it closer. `balances` are the sums of rates that must vanish."""
        size = _sizes(np.maximum(np.abs(state), np.abs(self.initial)))
        with np.errstate(all="ignore"):
            for _ in range(_NEWTON_STEPS):
                misfit, matrix = self._misfit(state, balances), self._jacobian(state, balances)
                if not np.isfinite(misfit).all():
                    return None
                scales = np.maximum(np.abs(state), 1e-12 * size)
                matrix = np.nan_to_num(matrix, posinf=0, neginf=0) * scales
                rows = np.abs(matrix).max(axis=1, keepdims=True).clip(1e-300)
                inverse = scales[:, None] * np.linalg.pinv(matrix / rows, 1e-13) / rows.T
                step = inverse @ misfit
                distance = np.linalg.norm(step / scales)
                for share in 0.5 ** np.arange(30 if distance > 1e-13 else 1):
                    moved = self._admissible(state - share * step)
                    if np.linalg.norm(inverse @ self._misfit(moved, balances) / scales) < distance:
                        break
                else:
                    break
                state = moved
                if distance < 1e-14:
                    break
            # Newton's method comes ever closer to zero without reaching it.
            candidates = (np.where(np.abs(state) < 1e-12 * one, 0, state) for one in (0, size, size.max()))
            return next(filter(self.is_steady, candidates), None)

    def is_steady(self, state: Floats) -> bool:
        rates, gross = self.rates(state), self._gross(state)
        totals = np.abs(self.conserved) @ np.abs(state) + np.abs(self._held) @ np.abs(rates)
        misfits = self._misfit(state, self.net)
        return bool((np.abs(misfits) <= 1e-10 * np.concatenate([np.abs(self.net) @ gross, totals])).all())

    def _is_slowly_steady(self, state: Floats) -> bool:
        balances = _slow_balances(self.net, gross := self._gross(state))
        return bool((np.abs(balances @ self.rates(state)) <= 1e-7 * np.abs(balances) @ gross).all())

    def _gross(self, state: Floats) -> Floats:
        """By process, the size of the terms that its rate is made of."""
        sensitivity = np.nan_to_num(np.abs(self._gradients(state)), posinf=0) @ np.abs(state)
        return np.asarray(np.abs(self.rates(state)) + sensitivity)

    def relaxed(self, start: Floats) -> tuple[Floats, Floats]:
        """Ever later times and states of the model without its delays."""
        times, states = [0.0], [start]
        with (
            one_at_a_time(),
            np.errstate(all="ignore"),
            suppress(ValueError),
            warnings.catch_warnings(action="ignore"),
        ):
            stepper = Lsoda(
                lambda _, state: self.net @ self.rates(state),
                0,
                start,
                1e30,
                rtol=1e-6,
                atol=np.where(start == 0, 1e-20, 1e-12) * _sizes(np.abs(start)),
                jac=lambda _, state: np.nan_to_num(self.net @ self._gradients(state), posinf=0, neginf=0),
            )
            while len(times) < _RELAXING_STEPS and stepper.status == "running":
                if stepper.step() or not np.isfinite(stepper.y).all():
                    break
                times.append(stepper.t)
                states.append(self._admissible(stepper.y))
        return np.array(times), np.array(states)

    def guessed(self, guess: Mapping[str, float]) -> Floats:
        return np.array(
            [guess.get(name, value) for name, value in zip(self.names, self.initial, strict=True)]
        )

    def _admissible(self, state: Floats) -> Floats:
        return np.concatenate([state[: self.species].clip(0), state[self.species :]])

    def _misfit(self, state: Floats, balances: Floats) -> Floats:
        rates = self.rates(state)
        totals = self.conserved @ state + self._held @ rates
        return np.concatenate([balances @ rates, totals - self._totals])

    def _jacobian(self, state: Floats, balances: Floats) -> Floats:
        gradients = self._gradients(state)
        return np.concatenate([balances @ gradients, self.conserved + self._held @ gradients])

    def _gradients(self, state: Floats) -> Floats:
        gradients = np.zeros(self.net.T.shape)
        for slope in self.slopes(state):
            gradients[slope.process, slope.variable] += slope.value
        for pool in self._pools:
            for row in {self._rows[leaf.name] for leaf in walk(*pool.formulas) if leaf.name in self._rows}:
                step = 1e-7 * _sizes(np.abs(state))[row] * (np.arange(len(state)) == row)
                here, there = (
                    pool.at_rest(partial(self._values, one)).completions for one in (state, state + step)
                )
                gradients[pool.exits, row] = (there - here) / step[row]
        return gradients

    def _values(self, state: Floats, formulas: list[Expr]) -> Floats:
        rows = self._rows
        evaluate = evaluating(
            {}, lambda leaf: state[rows[leaf.name]] if leaf.name in rows else self._at_start(leaf)
        )
        return np.array([evaluate(formula) for formula in formulas], float)

    def _matrix(self, changes: list[Change]) -> Floats:
        matrix = np.zeros((len(self.names), len(changes)))
        for column, change in enumerate(changes):
            for name, amount in change:
                matrix[self._rows[name], column] = self._at_start(amount)
        return matrix


def _sizes(values: Floats) -> Floats:
    """Each variable has its own: amounts of 1e-20 may stand beside a temperature."""
    return np.where(values > 0, values, values[values > 0].min() if values.any() else 1.0)


def _split(net: Floats) -> tuple[list[int], Floats]:
    """Rows whose changes are independent, and for each other row the conservation law that fixes it."""
    sizes = np.abs(net).max(axis=0).clip(1e-300)
    _, triangle, order = linalg.qr((net / sizes).T, mode="economic", pivoting=True)
    rank = int((np.abs(np.diag(triangle)) > 1e-11).sum())
    conserved = np.eye(len(net))[order[rank:]]
    conserved[:, order[:rank]] = -np.linalg.solve(triangle[:rank, :rank], triangle[:rank, rank:]).T
    return order[:rank].tolist(), np.where(np.abs(conserved) < 1e-12, 0, conserved)


def _slow_balances(net: Floats, gross: Floats) -> Floats:
    """The row echelon form of `net`, fastest process first: each row is a pool that faster processes conserve."""
    rows, sizes, rank = net.copy(), np.abs(net).max(axis=0), 0
    for column in np.argsort(-gross * sizes):
        if len(touched := rank + np.flatnonzero(rows[rank:, column])):
            pivot = touched[np.abs(rows[touched, column]).argmax()]
            others = touched[touched != pivot]
            reduced = rows[others] - np.outer(rows[others, column] / rows[pivot, column], rows[pivot])
            rows[others] = np.where(np.abs(reduced) < 1e-11 * sizes, 0, reduced)
            rows[[rank, pivot]] = rows[[pivot, rank]]
            rank += 1
    return rows[:rank]


def _under_way(history: History, channel: Channel, delay: DelayDistribution) -> float:
    pending = history.pending(channel, delay.reach) if delay != Fixed(0) else None
    return 0.0 if pending is None else pending.total or float(pending.completed[-1])


def _require_autonomy(system: System) -> None:
    if not system.states:
        raise ModelError("Nothing in the model changes, so there is nothing to linearise. Add a reaction.")
    for event in system.events:
        raise ModelError(f"A steady state cannot take account of event '{event.id}'. Remove the event first.")
    formulas = [(f"reaction '{one.reaction}'", one.rate) for one in system.channels]
    for owner, formula in formulas + [
        (f"the rule for '{name}'", rule) for name, rule in system.rate_rules.items()
    ]:
        if TIME in walk(formula):
            raise ModelError(f"The rate of {owner} depends on time, so nothing is steady. Make it constant.")
    for one in system.channels:
        if any(system.varies(amount) for _, amount in one.now):
            raise ModelError(f"Reaction '{one.reaction}' has a stoichiometry that varies. Make it constant.")
