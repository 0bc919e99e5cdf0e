"""Preparing a method for a model whose paths draw their own values.

Usually those values become state variables that never change, and the method's kernel takes them as it takes any. So
do most delays. But some things are laid out in tables before a run. If one of those is drawn, each path is a problem of
its own.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..codegen.state import State
from ..dynamics.history import History
from ..dynamics.instant import once_settled
from ..dynamics.past import reads_of, require_kept_past
from ..dynamics.problem import METHOD, VARIABLES, Problem
from ..dynamics.under_way import warn_of_undivided_firings
from ..dynamics.variation import PathValues, cannot_be_run, has_drawn_delay
from ..network.expression import number, symbol, walk
from ..network.system import System
from ..network.two_way import warn_of_two_way_laws
from ..network.variants import drawing, unrevised
from ..sbml.importer import check_delays
from ..solvers.shared.contract import TRIAL_SEED, Batch, Method, Particles, Sampler, Tally, Workers
from ..support.errors import ModelError, warn, withheld_warnings
from .methods import find_method

_CANDIDATES = 256
"""How many trial paths draw their values, in search of extreme ones."""
_MOST_TRIED = 8
"""How many of the paths with extreme values are prepared, to find a plan that serves all."""
_OWN_STATES = "own states"
"""The key for each path's own `State`, in the state of paths that ran one by one."""
_DRAWS = "draws"
"""The key for what those paths drew: the values in `State.by_path`, and their names in `State.shared`."""


def prepare_sampler(method: Method, problem: Problem, options: Any, workers: Workers, plan: Any) -> Sampler:
    """The method's sampler for a problem, in which each path may draw its own values."""
    # These doubts are about the model, so they are raised where no method can take them for its own.
    warn_of_undivided_firings(problem)
    if not method.deterministic:
        warn_of_two_way_laws(problem.system, problem.start, problem.end)
        problem = once_settled(
            problem
        )  # The deterministic solver does this itself, since fits call it directly.
    if method.deterministic or not problem.system.random:
        return method.prepare(problem, options, workers, plan)

    def in_one_kernel(plan: Any) -> Sampler:
        return method.prepare(_with_systems(problem, drawing), options, workers, plan)

    def plan_to_run_by(name: str, reason: str) -> Any:
        """The plan that makes `auto` take the named method, or None unless that method runs all paths in one kernel."""
        if method.plan_for_choice and not _shapes_tables(find_method(name), problem):
            return plan or method.plan_for_choice(name, reason)
        return None

    if problem.resumed and _OWN_STATES in problem.resumed.state.by_path:
        return _PathByPath(method, problem, options, workers, plan)
    if not _shapes_tables(method, problem):
        return in_one_kernel(plan)
    if problem.resumed:
        if staying := plan_to_run_by(problem.resumed.state.shared[METHOD], "the earlier run took it"):
            return in_one_kernel(staying)
        raise ModelError(
            "The paths cannot be resumed with this change to a delay that differs from path to path, because this "
            "method would have to run them in another way. Give the first run the same kind of delay."
        )
    with withheld_warnings() as doubts:
        one_by_one = _PathByPath(method, problem, options, workers, plan)
    if chosen := plan_to_run_by(str(one_by_one.settings.get("method")), one_by_one.reason):
        return in_one_kernel(chosen)
    for doubt in doubts:
        warn(doubt)
    return one_by_one


def _shapes_tables(method: Method, problem: Problem) -> bool:
    """Whether a drawn value enters something that is tabulated before a run, so that paths cannot share a sampler."""
    system, history = problem.system, problem.history
    formulas = [*system.formulas(), *problem.outputs.values()]
    delayed = [one for one in system.channels if one.delay]
    drawn = [one for one in delayed if has_drawn_delay(system, one)]
    if not all(history.is_steady(one) and method.takes_drawn_delay(problem, one) for one in drawn):
        return True
    fixed = [amount for one in system.channels for amount in one.stoichiometries]
    fixed += [one.rate for one in delayed if not history.is_steady(one)]
    fixed += [*reads_of(formulas), *(symbol(name) for name in system.random if system.has_past(name))]
    fixed += [node.args[0] for node in walk(*formulas) if node.table]
    # A history may be a formula in the constants, and rules may be read as they were.
    is_formula = not isinstance(history.option, str) and any(
        isinstance(one, str) for one in history.option.values()
    )
    return is_formula or any(map(system.is_random, fixed))


def _with_systems(problem: Problem, variant: Callable[[System], System]) -> Problem:
    """The problem for a variant of its system. The history of a resumed run has the first run's system."""
    system, first = variant(problem.system), problem.history.system
    with withheld_warnings():
        history = History(
            variant(first) if problem.resumed else system, problem.origin, problem.history.option
        )
    outputs = {name: system.close(symbol(name)) for name in problem.outputs}
    return replace(problem, system=system, outputs=outputs, history=history)


class _PathByPath(Sampler):
    """A sampler that prepares the method anew for each path, with that path's drawn values as constants."""

    batch = 16

    def __init__(self, method: Method, problem: Problem, options: Any, workers: Workers, plan: Any) -> None:
        """Unless a `plan` is given, takes the most careful of those for trial paths with extreme values."""
        self._method, self._problem, self._options, self._workers = method, problem, options, workers
        self._as_read = unrevised(problem.system)
        earlier = problem.resumed and problem.resumed.state
        draws, tried = self._draws(TRIAL_SEED, range(_CANDIDATES), earlier), []
        extremes = [pick(values) for values in draws.values() for pick in (np.argmin, np.argmax)]
        for place in [*dict.fromkeys(extremes)][: _MOST_TRIED if plan is None else 1]:
            with withheld_warnings() as doubts:
                tried.append((self._prepared(draws, int(place), plan, earlier), doubts))
        self._chosen, doubts = max(tried, key=lambda one: one[0].effort)
        for doubt in doubts:
            warn(doubt)
        self.settings, self.reason, self.plan = self._chosen.settings, self._chosen.reason, self._chosen.plan

    def sample(self, first: int, count: int) -> Batch:
        draws = self._draws(self._problem.seed, range(first, first + count), None)
        with withheld_warnings():
            return _joined(
                self._prepared(draws, n, self.plan, None).sample(first + n, 1) for n in range(count)
            )

    def sample_to_hand_over(self, first: int, count: int, earlier: State | None) -> tuple[Batch, State]:
        draws = self._draws(self._problem.seed, range(first, first + count), earlier)
        with withheld_warnings():
            samplers = (self._prepared(draws, place, self.plan, earlier) for place in range(count))
            batches, states = zip(
                *(one.sample_to_hand_over(first + n, 1, None) for n, one in enumerate(samplers)), strict=True
            )
        by_path = {_OWN_STATES: np.array(states, object), _DRAWS: np.transpose([*draws.values()])}
        # Each path has the past that its own lags need.
        shared = {key: states[0].shared[key] for key in (METHOD, VARIABLES)} | {_DRAWS: tuple(draws)}
        return _joined(batches), State(self._problem.end, by_path, shared)

    def particles(self, first: int) -> Particles:
        def begin(path: int) -> Particles:
            draws = self._draws(self._problem.seed, range(first + path, first + path + 1), None)
            return self._prepared(draws, 0, self.plan, None).particles(first + path)

        return _Families(begin)

    def review(self, tally: Tally, paths: int) -> dict[str, float]:
        return dict(self._chosen.review(tally, paths))

    def _draws(self, seed: int, paths: range, earlier: State | None) -> dict[str, Any]:
        """By path: the value of each draw, and of each species that must be whole."""
        if earlier:
            return dict(zip(earlier.shared[_DRAWS], earlier.by_path[_DRAWS].T, strict=True))
        system, values = (
            self._problem.system,
            PathValues(self._problem, seed, paths, whole=self._method.counts_molecules),
        )
        initial = {name: values.initial(name) for name in system.random}
        amounts = {
            name: initial[name] for name in initial if name in system.reacting and not system.has_past(name)
        }
        return {name: values.of(symbol(name)) for name in system.network.draws} | amounts

    def _prepared(self, draws: dict[str, Any], place: int, plan: Any, earlier: State | None) -> Sampler:
        drawn = {name: number(values[place]) for name, values in draws.items()}

        def with_draws(system: System) -> System:
            return system.with_initial({**system.network.initial, **drawn}).suited_to_values()

        problem = replace(_with_systems(self._problem, with_draws), paths=1)
        try:
            # The model was checked as it was read, before a resumed run gave a changed delay a second channel.
            check_delays(
                with_draws(self._as_read) if any(problem.system.network.revisions) else problem.system
            )
        except ModelError as error:
            raise cannot_be_run(error) from None
        if earlier and problem.resumed:
            problem = replace(
                problem, resumed=problem.resumed._replace(state=earlier.by_path[_OWN_STATES][place])
            )
            require_kept_past(problem)
        return self._method.prepare(problem, self._options, self._workers, plan)


class _Families(Particles):
    """Particles of paths that are each a problem of their own. All copies of one first path share its problem."""

    def __init__(self, begin: Callable[[int], Particles]) -> None:
        self._begin, self._families, self._ends = begin, list[Particles](), np.empty(0, np.int64)

    def advance(self, time: float, parents: NDArray[np.int64], random: np.random.Generator) -> Batch:
        with withheld_warnings():
            if not self._families:
                parents = np.arange(len(parents))
                self._families, self._ends = [*map(self._begin, range(len(parents)))], parents + 1
            own, starts = np.split(parents, parents.searchsorted(self._ends[:-1])), [0, *self._ends]
            alive = [index for index, one in enumerate(own) if len(one)]
            batch = _joined(self._families[n].advance(time, own[n] - starts[n], random) for n in alive)
        self._families, self._ends = (
            [self._families[n] for n in alive],
            np.cumsum([len(own[n]) for n in alive]),
        )
        return batch


def _joined(batches: Iterable[Batch]) -> Batch:
    values, tallies = zip(*batches, strict=True)
    return Batch(np.concatenate(values, axis=2), np.sum(tallies, axis=0))
