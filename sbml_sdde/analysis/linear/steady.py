"""The equations that a steady state must meet, and the search for a state that meets them."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import linalg

from ...dynamics.history import History
from ...dynamics.problem import Problem
from ...network.calculus import differentiating
from ...network.delays import DelayDistribution, Fixed, delay_of
from ...network.dwelling import dwellings
from ...network.expression import ONE, TIME, ZERO, Expr, number, substituting, symbol, total, walk
from ...network.numeric import Floats, evaluating
from ...network.parts import Change, Channel
from ...network.system import System, for_any_values
from ...running.threads import LimitedTask
from ...solvers.dde.method import DDE
from ...solvers.dde.solution import Options
from ...support.errors import ModelError, SimulationError, quietly
from .stages import Pool, RestingPool

_NEWTON_STEPS = 200
_RUN_GROWTH, _LAST_TIME = 100, 1e30
"""In `relaxed`: how many times longer each run is than the last, and the latest that a run's first output may be."""
_MOST_PAUSES = 8
"""How often one of those runs may pause, which the solver does every few hundredths of a second and in trouble."""


@dataclass(frozen=True)
class Slope:
    """How a process's rate responds to a variable as it was `lag` ago."""

    process: int
    variable: int
    lag: float
    value: float


class SteadyStateEquations:
    """The conditions for a steady state: each variable's gains and losses balance, and conserved totals are kept.

    A process is a channel or a rate rule, in that order. Matrices have a row for each variable and a column for each
    process: `now` is the change at the start of a firing, `later` that at its completion, and `net` their sum.
    """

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
        """By process. A channel with a dwell time counts as undelayed, because its rate is that of its completions."""
        self._pools = [Pool(system, one, len(self.processes)) for one in dwellings(system.channels, ())]
        self.dwell_times = [delay for pool in self._pools for delay in pool.delays]
        self.initial = np.array([self._at_start(symbol(name)) for name in self.names])
        self._derivatives = [
            (index, leaf, differentiating(lambda one, leaf=leaf: ONE if one is leaf else ZERO)(process.rate))  # type: ignore[misc]
            for index, process in enumerate(self.processes)
            for leaf in walk(process.rate)
            if leaf.op == "past" or leaf in system.variables
        ]

        self.free, self.conserved = _free_and_conserved(self.net)
        self._held = self.conserved @ self.later * [delay.mean for delay in self.delays]
        under_way = [
            _under_way(history, one, delay) if one.later else 0.0
            for one, delay in zip(self.processes, self.delays, strict=True)
        ]
        self.totals = self.conserved @ (self.initial + self.later @ under_way)
        """Each conserved total, with what is under way. A caller that knows another past may replace them."""

    def rates(self, state: Floats) -> Floats:
        rates = self._values(state, [one.rate for one in self.processes])
        for resting in self.pools(state):
            rates[resting.pool.exits] = resting.completions
        return rates

    def pools(self, state: Floats) -> list[RestingPool]:
        return [pool.at_rest(partial(self._values, state)) for pool in self._pools]

    def slopes(self, state: Floats) -> list[Slope]:
        """The nonzero derivatives of the rates at `state`.

        A lag that depends on the state counts as constant, because at rest a change in the lag changes nothing.
        """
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
        found = self._newton(found, _slow_balances(self.net, self._gross_rates(found)))
        return found if found is not None and self._is_slowly_steady(found) else None

    def responses_to_rates(self, state: Floats) -> tuple[Floats, Floats]:
        """By row, the derivatives of a steady `state` and of its rates; by column, the process that is sped up."""
        balances = self.net[self.free]
        try:
            amounts = -np.linalg.solve(
                self._jacobian(state, balances), np.concatenate([balances, self._held])
            )
        except np.linalg.LinAlgError:
            raise SimulationError(
                "The steady state is one of a continuum, so it has no control coefficients."
            ) from None
        return amounts, np.eye(len(self.processes)) + self._gradients(state) @ amounts

    def _newton(self, state: Floats, balances: Floats) -> Floats | None:
        """A steady state by damped Newton steps from `state`, or None. `balances` @ rates is what must vanish."""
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
            # Newton's method approaches a zero amount without reaching it, so try rounding tiny values to zero.
            candidates = (np.where(np.abs(state) < 1e-12 * one, 0, state) for one in (0, size, size.max()))
            return next(filter(self.is_steady, candidates), None)

    def is_steady(self, state: Floats) -> bool:
        rates, gross = self.rates(state), self._gross_rates(state)
        totals = np.abs(self.conserved) @ np.abs(state) + np.abs(self._held) @ np.abs(rates)
        misfits = self._misfit(state, self.net)
        return bool((np.abs(misfits) <= 1e-10 * np.concatenate([np.abs(self.net) @ gross, totals])).all())

    def _is_slowly_steady(self, state: Floats) -> bool:
        """Whether the slow processes balance too, in each sum of variables that the faster ones conserve."""
        balances = _slow_balances(self.net, gross := self._gross_rates(state))
        return bool((np.abs(balances @ self.rates(state)) <= 1e-7 * np.abs(balances) @ gross).all())

    def _gross_rates(self, state: Floats) -> Floats:
        """By process, the size of the terms that its rate is made of."""
        sensitivity = np.nan_to_num(np.abs(self._gradients(state)), posinf=0) @ np.abs(state)
        return np.asarray(np.abs(self.rates(state)) + sensitivity)

    def relaxed(self, start: Floats) -> tuple[Floats, Floats]:
        """The course of the model without its delays from the state `start`: times, and the state at each.

        Each run of the solver is a fixed factor longer than the last. The course ends at rest, or where a run fails
        or has taken too many steps, as in a lasting oscillation.
        """
        undelayed, state = self._undelayed(), self._admissible(start)
        times, states = [0.0], [state]
        atol = np.where(state == 0, 1e-20, 1e-12) * _sizes(np.abs(state))
        options = Options(1e-6, atol_by_variable=dict(zip(self.names, atol, strict=True)))
        with np.errstate(all="ignore"), quietly(), suppress(SimulationError):
            fastest = np.nan_to_num(np.abs(self.net @ self._gradients(state)), posinf=0).max()
            grid = (np.geomspace(1, _RUN_GROWTH, 101)[1:] - 1) / (_RUN_GROWTH * max(fastest, 1))
            while grid[0] < _LAST_TIME:
                amounts = dict(zip(self.names, map(number, state), strict=True))
                course = _course(
                    undelayed.with_initial({**undelayed.network.initial, **amounts}), grid, options
                )
                times += (times[-1] + grid[: len(course)]).tolist()
                states += map(self._admissible, course)
                if self.is_steady(states[-1]) and self._is_slowly_steady(states[-1]):
                    break
                state = course[-1]
                if len(course) < len(grid):
                    # A quotient may have overflowed as an amount decayed. From exactly zero the run can go on.
                    if not state[decayed := np.abs(state) < atol].any():
                        break
                    state = np.where(decayed, 0, state)
                grid = grid * _RUN_GROWTH
        return np.array(times), np.array(states)

    def _undelayed(self) -> System:
        """The model as rate rules, in which every firing completes at once and the past equals the present."""
        rates, constants = [one.rate for one in self.processes], dict[Expr, float]()
        for pool in self._pools:
            for process, rate in zip(pool.exits, pool.completion_formulas(constants), strict=True):
                rates[process] = rate
        # Constants become numbers under new names, so that none follows the variables' new initial values.
        renamed, initial = {}, dict.fromkeys(self.names, ONE)
        for leaf in walk(*rates):
            if leaf.op in ("symbol", "past"):
                name = leaf.name if leaf.name in self._rows else f"constant {leaf.name}"
                renamed[leaf] = symbol(name)
                initial[name] = number(
                    constants[leaf] if leaf in constants else self._at_start(symbol(leaf.name))
                )
        rates = [*map(substituting(renamed), rates)]
        drifts = tuple(total(rates[one] * row[one] for one in np.flatnonzero(row)) for row in self.net)
        return _with_rate_rules(self.system, drifts, tuple(initial)).with_initial(initial)

    def guessed(self, guess: Mapping[str, float]) -> Floats:
        return np.array(
            [guess.get(name, value) for name, value in zip(self.names, self.initial, strict=True)]
        )

    def _admissible(self, state: Floats) -> Floats:
        """`state` with no reacting species below zero."""
        return np.concatenate([state[: self.species].clip(0), state[self.species :]])

    def _misfit(self, state: Floats, balances: Floats) -> Floats:
        rates = self.rates(state)
        totals = self.conserved @ state + self._held @ rates
        return np.concatenate([balances @ rates, totals - self.totals])

    def _jacobian(self, state: Floats, balances: Floats) -> Floats:
        gradients = self._gradients(state)
        return np.concatenate([balances @ gradients, self.conserved + self._held @ gradients])

    def _gradients(self, state: Floats) -> Floats:
        """The derivatives of the rates, by process and variable, summed over all lags."""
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


def _course(system: System, times: Floats, options: Options) -> Floats:
    """The states of `system` by time. If the solver gives up, only those at the times well before that."""
    outputs = {name: symbol(name) for name in system.states}
    work = LimitedTask(_MOST_PAUSES, "The model does not come to rest.")
    problem = Problem(system, 0, times, outputs, History(system, 0, "empty"), 1, 0)
    try:
        return DDE.prepare(problem, options, work, None).sample(0, 1).values[:, :, 0].T
    except SimulationError:
        if not len(reached := times[times < 0.9 * work.done * times[-1]]):
            raise
    return _course(system, reached, options)


@for_any_values
def _with_rate_rules(system: System, drifts: tuple[Expr, ...], symbols: tuple[str, ...]) -> System:
    """A system in which the variables of `system` follow these `drifts`. Its `symbols` still need their values."""
    rules, elements = dict(zip(system.states, drifts, strict=True)), {name: name for name in symbols}
    bare = replace(system.network, species=(), reactions=(), channels=(), rules={}, draws={})
    return System(replace(bare, rate_rules=rules, elements=elements, initial=dict.fromkeys(symbols, ONE)))


def _sizes(values: Floats) -> Floats:
    """A scale for each variable, since 1e-20 mol may stand beside 300 K. A zero takes the smallest of the others."""
    return np.where(values > 0, values, values[values > 0].min() if values.any() else 1.0)


def _free_and_conserved(net: Floats) -> tuple[list[int], Floats]:
    """The independent rows of `net`, and for each other row the conservation law that fixes its variable."""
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
    """How many firings of `channel` the history leaves pending at the start."""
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
