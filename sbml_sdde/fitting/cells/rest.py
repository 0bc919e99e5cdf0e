"""Cells at rest: samples of the distribution that a population reaches in the long run, from the initial state.

Paths are run to a *horizon*, which grows until a *probe* of the first paths shows no sign of change. The first
quarter of each path is then discarded, and the rest gives many cells.
"""

import math
from collections.abc import Callable
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from ...dynamics.problem import Problem
from ...network.expression import TIME, Expr, symbol, walk
from ...network.numeric import Floats, evaluating
from ...network.parts import Channel
from ...network.system import System, for_any_values
from ...running.threads import OneTask
from ...solvers.shared.contract import BATCH_MULTIPLE, Workers
from ...support.errors import Message, ModelError, SimulationError, warn, withheld_warnings
from ..courses.frozen_state import HORIZON, FrozenState, first_time_dependence
from ..courses.steady_state import longest_delay
from ..optimise.bounds import ParameterValues
from ..population import Ensemble, Outputs, Population, SimulatedCells

_FRACTIONS = (np.arange(8, 65) - 0.8 * (np.arange(56, -1, -1) ** 2 * 0.618034 % 1)) / 64
"""The fractions of the horizon at which paths are sampled. They are uneven, so no oscillation hides between them."""
_EARLY = 8
"""So many samples lie in the first quarter. They only serve to show a trend."""
_SHORT_LAGS = (6, 7, 9)
"""After so many samples, a tenth of the horizon or more, a path must have forgotten all that it will ever forget."""
_LONG_LAGS = (26, 29, 33)
_LEAST_CORRELATION = 0.12
"""A smaller correlation counts as none."""
_PROBE_PATHS = 128
_FEWEST_PATHS = 32
_GROWTH = 3
"""The factor from one horizon to the next."""
_ENOUGH_FIRINGS = 1
"""If a reaction fires so often in the mean path, a probe shows any trend that it causes."""
_WORK_PER_SAMPLE = 100
"""A path that takes more work from one sample to the next may be sampled more closely."""
_MOST_SUBDIVISIONS = 50
_USUAL_WORK = 1.5e7
"""The work of a simulation that is free to choose its number of cells."""
_ROUGH_WORK = 3e6
"""The most work for a probe in the global search, which makes do with cells that are not quite at rest."""
_PATIENT_WORK = 1e8
"""The most work for a probe that only looks into a suspicion."""
_MOST_WORK = 1e9
_MOST_PATIENCE = 1000
"""Paths that stay apart are followed for at most so many times the horizon that would otherwise do."""
_REMEDY = "Cells without a time need a stationary distribution. Change the model or the bounds, or give their times."


class Sign(IntEnum):
    """What a probe can show, from the least to the most serious."""

    REST = 0
    APART = 1
    """Paths do not meet again, although they drew no values of their own."""
    RARE = 2
    """A reaction that may lead to other states has hardly fired."""
    MEMORY = 3
    """Paths are still forgetting where they were."""
    CHANGE = 4
    """The distribution changes with time."""


class Finding(NamedTuple):
    sign: Sign = Sign.REST
    text: str = ""
    growth: float = _GROWTH
    """By what factor the horizon should grow."""


class RestPlan(NamedTuple):
    horizon: float
    subdivisions: int
    """How many samples a path gives from one of the `_FRACTIONS` to the next."""
    method_plan: Any = None
    tolerated: Finding = Finding()
    """The sign that no affordable horizon removed."""


class _Probe(NamedTuple):
    ensemble: Ensemble
    plan: RestPlan
    outputs: Outputs
    paths: int
    finding: Finding
    cells_per_path: float
    """How many independent cells a path is worth."""
    work: float
    """What a path costs."""
    doubts: list[Message]


def simulate_at_rest(
    population: Population, values: ParameterValues, plan: RestPlan | None, seed: int, cells: range | None
) -> SimulatedCells:
    """Simulates cells that are worth a number of independent ones from the first to the last of `cells`: the more
    they cost, the fewer.

    Without `cells` the simulation is rough: it is only a probe, and may not be at rest. Otherwise a population that
    keeps changing is a `SimulationError`, and any lesser sign a warning.
    """
    with OneTask() as workers, withheld_warnings(), np.errstate(all="ignore"):
        probe = _HorizonSearch(population, values, seed, workers, is_rough=cells is None).run(plan)
        ensemble, parts, worth = probe.ensemble, [probe.outputs], probe.cells_per_path
        wanted = np.clip(_USUAL_WORK / probe.work * worth, cells[0], cells[-1]) if cells else 0
        # With whole sets of paths, cells can be dealt into folds without splitting a path.
        if (
            paths := max(BATCH_MULTIPLE * math.ceil(wanted / worth / BATCH_MULTIPLE), probe.paths)
        ) > probe.paths:
            parts.append(ensemble.sample(range(probe.paths, paths)))
    for doubt in [*probe.doubts, *[probe.finding.text] * bool(cells and probe.finding.sign)]:
        warn(doubt)
    # Samples that are much closer than a path's memory would add little but work.
    times, first = ensemble.problem.times, _EARLY * probe.plan.subdivisions
    kept = slice(None, first - 1, -max(int((len(times) - first) / (6 * worth)), 1))
    outputs = {name: np.hstack([one[name][kept] for one in parts]) for name in population.symbols or parts[0]}
    return SimulatedCells(
        np.hstack([*population.observe(values, outputs, times[kept])])[None],
        probe.plan._replace(method_plan=ensemble.sampler.plan, tolerated=probe.finding),
        paths * worth,
        paths * probe.work,
    )


class _HorizonSearch:
    def __init__(
        self, population: Population, values: ParameterValues, seed: int, workers: Workers, *, is_rough: bool
    ) -> None:
        self._population, self._seed, self._workers, self._is_rough = population, seed, workers, is_rough
        self._model = population.model(values)
        problem = population.pose(self._model, np.array([population.start + 1]), 1, seed)
        self._observed = tuple(problem.outputs.values())
        self._watched = _influences(problem.system, self._observed)
        self._clocks = _clocks(problem.system).intersection(self._watched)
        self._shortest, self._first = _first_horizons(problem)

    def run(self, plan: RestPlan | None) -> _Probe:
        """The probe at a horizon that is long enough. That of the `plan` is tried first."""
        if plan and plan.horizon >= self._shortest / 2:
            probe = self._probe(plan, is_brief=True)
            if probe.finding.sign <= min(plan.tolerated.sign, Sign.MEMORY):
                return probe
        else:
            probe = self._probe(RestPlan(self._first, 1), is_brief=True, may_shorten=True)
            if not (self._is_rough or probe.finding.sign or probe.paths == _PROBE_PATHS):
                probe = self._probe(probe.plan, is_brief=False)
        probe = self._lengthened(probe)
        # After a long wait, as for a delay or an event, paths may forget much faster than they are sampled.
        parts = int(min(probe.work / (_WORK_PER_SAMPLE * len(_FRACTIONS)), _MOST_SUBDIVISIONS))
        if self._is_rough or parts < 2 or probe.cells_per_path < (len(_FRACTIONS) - _EARLY) / 2:
            return probe
        closer = self._probe(RestPlan(probe.plan.horizon, parts), is_brief=True)
        return closer._replace(finding=probe.finding)

    def _lengthened(self, probe: _Probe) -> _Probe:
        """Raises the horizon until a probe shows no sign, or the next would cost too much."""
        calm = None  # The first of the probes since the last that showed anything to change.
        while probe.finding.sign:
            sign, text, growth = probe.finding
            if sign is Sign.RARE:  # A leap that is too costly must not rule out a shorter one.
                growth = min(growth, max(_PATIENT_WORK / (1.01 * probe.work * _PROBE_PATHS), _GROWTH))
            horizon, calm = probe.plan.horizon * growth, (calm or probe) if sign < Sign.MEMORY else None
            if self._is_rough:
                if (
                    probe.work * growth * _FEWEST_PATHS > _ROUGH_WORK
                    or horizon > HORIZON
                    or sign is Sign.APART
                ):
                    return probe
            elif calm:
                latest = _MOST_PATIENCE * calm.plan.horizon if sign is Sign.APART else HORIZON
                if probe.work * growth * _PROBE_PATHS > _PATIENT_WORK or horizon > latest:
                    return calm._replace(finding=probe.finding)
            elif probe.work * growth * _PROBE_PATHS > _MOST_WORK or horizon > HORIZON:
                if sign is Sign.MEMORY:
                    return probe
                end = probe.ensemble.problem.end
                raise SimulationError(f"The cells are not at rest even by time {end:.3g}: {text}. {_REMEDY}")
            probe = self._probe(RestPlan(horizon, 1), is_brief=self._is_rough)
        return probe

    def _probe(self, plan: RestPlan, *, is_brief: bool, may_shorten: bool = False) -> _Probe:
        """A brief probe has fewer paths if they are costly. Warnings are held back, since only those at the final
        horizon matter.
        """
        population, parts = self._population, plan.subdivisions
        places = np.arange((len(_FRACTIONS) - 1) * parts + 1) / parts
        times = population.start + plan.horizon * np.interp(places, np.arange(len(_FRACTIONS)), _FRACTIONS)
        with withheld_warnings() as doubts:
            problem = population.pose(self._model, times, _PROBE_PATHS, self._seed, self._watched)
            ensemble = population.prepare(problem, self._workers, plan.method_plan)
            affordable = _ROUGH_WORK / ensemble.work() / _FEWEST_PATHS
            # The first horizon comes from the initial rates, which may be far below those that follow.
            if may_shorten and affordable < 1 and plan.horizon > self._shortest:
                return self._probe(
                    RestPlan(max(plan.horizon * affordable, self._shortest), 1), is_brief=is_brief
                )
            paths = _FEWEST_PATHS * int(np.clip(affordable, 1, 4)) if is_brief else _PROBE_PATHS
            outputs = ensemble.sample(range(paths))
        watched = {name: outputs[name][::parts] for name in self._watched}
        ages = outputs | {name: times[:, None] - outputs[name] for name in self._clocks}
        scores = {name: _scores(ages[name], problem.at_start.or_one(symbol(name))) for name in watched}
        firings = _firings(problem, watched)
        findings = [_forcing(problem, watched, self._clocks), _rare_reaction(problem, watched, firings)]
        findings += [
            _unrest(problem, name, ages[name][::parts], one[:, ::parts]) for name, one in scores.items()
        ]
        read = [
            scores[node.name][:, _EARLY * parts :] for node in walk(*self._observed) if node.name in scores
        ]
        # Batch means: the variance of a path's mean is that of a cell, divided by what the path is worth.
        worth = [(one.var() + 1e-9) / (one.mean(axis=0).var() + 1e-13) for pair in read for one in pair]
        return _Probe(
            ensemble,
            plan,
            outputs,
            paths,
            max(findings, key=lambda one: (one.sign, -one.growth)),
            min([len(times) - _EARLY * parts, *worth]),
            ensemble.work(sum(firings.values())),
            doubts,
        )


@for_any_values
def _influences(system: System, observed: tuple[Expr, ...]) -> list[str]:
    """The variables and drawn values on which the `observed` formulas depend, however indirectly.

    Only those must come to rest. A product that piles up unseen does no harm.
    """
    causes: dict[str, list[Expr]] = {name: [] for name in (*system.states, *system.random)}
    for channel in system.channels:
        for name, amount in channel.now + channel.later:
            causes[name] += [channel.rate, amount, *channel.delay_formulas]
            causes[name] += [symbol(channel.dwell)] if channel.dwell else []
    for name, rule in system.rate_rules.items():
        causes[name].append(rule)
    for event in system.events:
        for one in event.assignments:
            causes[one.target] += filter(None, [event.trigger, event.delay, one.value, one.scale])
    found, formulas = dict[str, None](), [*observed]
    while new := [node.name for node in walk(*formulas) if node.name in causes and node.name not in found]:
        found |= dict.fromkeys(new)
        formulas = [formula for name in new for formula in causes[name]]
    return [*found]


@for_any_values
def _clocks(system: System) -> set[str]:
    """The variables in which events note a time, such as that of the next division.

    They grow for ever, so it is their distance from the present that must come to rest.
    """
    timed = [node for one in system.events if TIME in walk(one.trigger) for node in walk(one.trigger)]
    noted = (one for event in system.events for one in event.assignments)
    return {
        target
        for target, value in ((one.target, [*walk(one.value)]) for one in noted)
        if TIME in value
        or (symbol(target) in timed and symbol(target) in value and target not in system.reacting)
    }


def _first_horizons(problem: Problem) -> tuple[float, float]:
    """The shortest horizon that leaves time for the delays, and a first guess from the initial rates."""
    system, at_start = problem.system, problem.at_start
    waits = [longest_delay(system), *(at_start.or_one(one.delay) for one in system.events if one.delay)]
    evaluate = evaluating({TIME: problem.start}, lambda leaf: at_start.or_one(symbol(leaf.name)))
    rate = problem.system_size * np.nansum([abs(evaluate(one.rate)) for one in system.channels])
    shortest = max(16 * max(waits), 1e-6 * abs(problem.start))
    return shortest, max(shortest, min(64 / rate, HORIZON) if 0 < rate < math.inf else 1)


def _scores(values: Floats, initial: float) -> Floats:
    """Two bounded measures of each sample, by time and path: how high it is, and how far from the middle.

    Their unit has a lower limit, so that a variable without noise can come to rest.
    """
    unit = 2 * values.std() + 0.01 * abs(values).max() + 1e-7 * abs(initial) + 1e-300
    height = np.tanh((values - values.mean()) / unit)
    return np.array([height - height.mean(), height**2 - (height**2).mean()])


def _is_clear(by_path: Floats, least: Any, errors: float) -> Any:
    """Whether the mean over the paths is further from zero than `least` and so many standard errors."""
    return abs(by_path.mean(axis=-1)) > least + errors * by_path.std(axis=-1) / math.sqrt(by_path.shape[-1])


def _unrest(problem: Problem, name: str, values: Floats, scores: Floats) -> Finding:
    """The most serious sign in the samples of one variable. Paths are independent, so they give the errors."""
    what, means, half = f"the {problem.system.describe(name)}", values.mean(axis=1), len(values) // 2
    late, steps = scores[:, half:].mean(axis=1), np.diff(means)
    is_creeping = abs(np.sign(steps).sum()) == len(steps) and abs(steps[half:].sum()) > 0.7 * abs(
        steps[:half].sum()
    )
    trends = np.array([scores[:, :end].mean(axis=1) - late for end in (_EARLY, half)])
    if is_creeping or _is_clear(trends, 0.002, 4).any():
        # Exponential growth must not multiply the cost of the next probe beyond all bounds.
        rise = math.log(max((abs(means[-1]) + 1e-300) / (abs(means[half]) + 1e-300), 1.01))
        return Finding(Sign.CHANGE, f"{what} keeps changing", float(np.clip(1 + 1 / rise, 1.2, _GROWTH)))
    if np.ptp(scores[0]) < 0.02:
        return Finding()
    swings = scores[0] - scores[0].mean(axis=0)
    if swings.mean(axis=1).var() > 1e-5 + 6 * swings.var(axis=1).mean() / values.shape[1]:
        return Finding(Sign.CHANGE, f"{what} keeps oscillating, with all cells in step")
    short, long = (
        np.array([(scores[0, lag:] * scores[0, :-lag]).mean(axis=0) / scores[0].var() for lag in lags])
        for lags in (_SHORT_LAGS, _LONG_LAGS)
    )
    if _is_clear(short - long.mean(axis=0), _LEAST_CORRELATION, 1.5).any():
        return Finding(
            Sign.MEMORY,
            f"By time {problem.end:.3g} the cells look at rest, but {what} has a memory about as long as that. "
            "They may still depend on the initial state. Fit from another one, and compare.",
        )
    if not problem.system.random and _is_clear(long.mean(axis=0), _LEAST_CORRELATION, 2):
        return Finding(
            Sign.APART,
            f"Up to time {problem.end:.3g}, cells stay apart in {what}, as when some die out or a switch has two "
            "stable states. So the cells at rest depend on the model's initial state. Check that it is the real one.",
        )
    return Finding()


def _forcing(problem: Problem, watched: Outputs, clocks: set[str]) -> Finding:
    """Looks for changes that formulas in time bring after the first sample, however late.

    Where events reset `clocks`, time need not force anything, and only the samples can tell.
    """
    system = problem.system
    if not first_time_dependence(system) or any(np.ptp(watched[name], axis=0).any() for name in clocks):
        return Finding()
    state = [watched[name].mean() if name in watched else 0 for name in system.states]
    frozen, still = FrozenState(system, np.array(state), problem.start), np.zeros(len(state))
    if not clocks and (endless := frozen.next_change(HORIZON / 1000, HORIZON / 1000, math.inf, still)):
        raise ModelError(
            f"The cells never come to rest, since {endless.cause} keeps changing with time. {_REMEDY}"
        )
    if change := frozen.next_change(problem.times[0], problem.end, math.inf, still):
        growth = np.clip(8 * (change.time - problem.start) / problem.span, _GROWTH, _GROWTH**3)
        return Finding(Sign.CHANGE, f"{change.cause} brings a change at time {change.time:.3g}", growth)
    return Finding()


def _averaging(problem: Problem, watched: Outputs) -> Callable[[Expr], float]:
    """Gives the mean of a formula over the later samples, which the last of a transient does not reach.

    At rest, a variable's past has the distribution of its present.
    """
    late = slice(len(_FRACTIONS) // 2, None)
    evaluate = evaluating(
        {TIME: problem.start + problem.span * _FRACTIONS[late, None]},
        lambda leaf: watched[leaf.name][late] if leaf.name in watched else problem.at_start(leaf),
    )
    return lambda formula: float(np.nan_to_num(evaluate(formula).mean()))


def _firings(problem: Problem, watched: Outputs) -> dict[Channel, float]:
    """About how often each channel that changes a watched species fires in a path."""
    mean, scale = _averaging(problem, watched), problem.system_size * problem.span
    return {
        one: scale
        * (mean(symbol(one.dwell)) / (problem.delay(one).mean or 1) if one.dwell else abs(mean(one.rate)))
        for one in problem.system.channels
        if watched.keys() & dict(one.now + one.later)
    }


def _rare_reaction(problem: Problem, watched: Outputs, per_path: dict[Channel, float]) -> Finding:
    """Looks for a slow mode that no sample shows, such as that of a promoter which has not opened yet.

    That is a reaction that could fire but hardly has, and whose change the frequent ones cannot make or undo.
    """
    channels, firings = [*per_path], np.array([*per_path.values()])
    if (firings >= _ENOUGH_FIRINGS).all():
        return Finding()
    mean, rows = _averaging(problem, watched), {name: row for row, name in enumerate(watched)}
    changes = np.zeros((len(channels), len(rows)))
    for change, channel in zip(changes, channels, strict=True):
        for name, amount in channel.now + channel.later:
            if name in rows:
                change[rows[name]] += mean(amount)
    frequent = changes[firings >= _ENOUGH_FIRINGS]
    beyond = abs(changes - changes @ np.linalg.pinv(frequent) @ frequent).max(axis=1) > 1e-6
    if not (is_rare := beyond & (firings > 1e-11)).any():
        return Finding()
    nearest = int(np.argmax(firings * is_rare))
    return Finding(
        Sign.RARE,
        f"The reaction '{channels[nearest].reaction}' is too slow to wait for: by time {problem.end:.3g} it has hardly "
        "fired, and the cells count as at rest without it. If real cells are older than that, give their times.",
        float(np.clip(2 * _ENOUGH_FIRINGS / firings[nearest], _GROWTH, _GROWTH**3)),
    )
