"""The one call that finds a steady state, and the linear theory about it."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ...derivation.changes import warn_of_net_rates
from ...dynamics.history import History, HistoryOption
from ...dynamics.variation import warn_of_means
from ...model.model import Model, load, system_of
from ...network.numeric import Floats
from ...network.sizes import molecules_per_unit
from ...network.system import System
from ...network.two_way import warn_of_two_way_laws
from ...results.result import record_of
from ...running.simulate import simulate
from ...support.errors import ModelError, SimulationError, quietly, require_number, suggest, within_memory
from .linearization import Linearization
from .steady import SteadyStateEquations

_DELAYS_TO_SETTLE, _MOST_DELAYS = 20, 200


@within_memory("Raise its limit, or use a smaller model.")
def linearize(
    model: Any,
    guess: Mapping[str, float] | None = None,
    *,
    history: HistoryOption | None = None,
    system_size: float | str | None = None,
) -> Linearization:
    """Returns a `Linearization` of `model`: a steady state, its stability, and the linear noise about it.

    Args:
        guess: Amounts (`X`) or concentrations (`[X]`) near the steady state that is wanted, which may be an
            unstable one. By default, the one that the initial state leads to or circles.
        history: As in `simulate`. With the initial state, it sets the totals of the conservation laws.
        system_size: Molecules per unit of amount, as in `simulate`.

    Raises `ModelError` for a model with events or rates that depend on time, and `SimulationError` if no
    steady state is found.

    >>> sd.linearize(sd.example("feedback_loop")).stable
    True
    """
    model = load(model)
    return linearization_of(model, equations_at_rest(model, history), guess, history, system_size)


def linearization_of(
    model: Model,
    equations: SteadyStateEquations,
    guess: Mapping[str, float] | None = None,
    history: HistoryOption | None = None,
    system_size: float | str | None = None,
) -> Linearization:
    size = molecules_per_unit(system := system_of(model), system_size)
    warn_of_net_rates(system.channels)
    warn_of_two_way_laws(system)
    warn_of_means(system, "linearize")
    return Linearization(model, equations, steady_state(model, equations, history, guess), size)


def equations_at_rest(model: Model, history: HistoryOption | None) -> SteadyStateEquations:
    system = system_of(model)
    return SteadyStateEquations(
        system, History(system, 0, system.network.history if history is None else history)
    )


def steady_state(
    model: Model,
    equations: SteadyStateEquations,
    history: HistoryOption | None,
    guess: Mapping[str, float] | None,
) -> Floats:
    starts = (
        _along_the_way(model, equations, history)
        if guess is None
        else [equations.guessed(_amounts(equations.system, guess))]
    )
    for start in starts:
        if (state := equations.polished(start)) is not None:
            return state
    raise SimulationError(
        f"No steady state without negative amounts was found from the {'guess' if guess else 'initial state'}. "
        "Something may grow without bound. If there is one, start near it, or give `linearize` a `guess`."
    )


def _along_the_way(
    model: Model, equations: SteadyStateEquations, history: HistoryOption | None
) -> Iterator[Floats]:
    """Where there are several steady states, only the delay equations tell which one is reached."""
    if equations.is_steady(equations.initial):
        yield equations.initial
    times, states = equations.relaxed(equations.initial)
    moving = (np.abs(states - states[-1]) > 1e-4 * np.abs(states).max(axis=0)).any(axis=1)
    settled = times[moving].max(initial=0)
    if longest := max(
        [delay.mean for delay in equations.delays + equations.dwell_times]
        + [slope.lag for slope in equations.slopes(states[-1])]
    ):
        end = min(2 * settled + _DELAYS_TO_SETTLE * longest, _MOST_DELAYS * longest)
        if (late := _late_mean(model, equations, history, end)) is not None:
            if end < 2 * settled:
                # What is left is so slow that the delays hardly matter.
                yield equations.relaxed(late)[1][-1]
            yield late
    yield from (states[-1], states[len(states) // 2 :].mean(axis=0), equations.initial)


def _late_mean(
    model: Model, equations: SteadyStateEquations, history: HistoryOption | None, end: float
) -> Floats | None:
    """None if an unstable state throws the delay equations off altogether."""
    try:
        with quietly():
            run = simulate(
                model, 0, end, 401, method="dde", history=history, select=equations.names, progress=False
            )
    except SimulationError:
        return None
    course = record_of(run).mean
    amounts = course[: equations.species]
    if (amounts[:, 300:] < -1e-6 * np.abs(amounts).max(axis=1, keepdims=True)).any():
        return None
    return np.asarray(course[:, 300:].mean(axis=1))


def _amounts(system: System, guess: Mapping[str, float]) -> dict[str, float]:
    if not hasattr(guess, "items"):
        raise ModelError('guess must be a mapping from ids to values, such as {"X": 400}.')
    known = [*system.states, *(f"[{name}]" for name in system.states if name in system.network.species)]
    amounts = {}
    for name, value in guess.items():
        if name not in known:
            raise ModelError(
                f"guess names '{name}', which is no variable of the model. {suggest(name, known)}"
            )
        volume = system.network.rules[name].args[1] if name.startswith("[") else None
        scale = system.starting_values(0)(volume) if volume else 1
        amounts[name.strip("[]")] = require_number(f"The guess for '{name}'", value) * scale
    return amounts
