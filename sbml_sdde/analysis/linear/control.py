"""Metabolic control analysis at a steady state: elasticities and control coefficients, with delays.

A delay moves no steady state by itself. It does so through a conserved total, of which it keeps a part under way.
"""

from collections.abc import Callable, Mapping

import numpy as np

from ...model.model import Model
from ...network.numeric import Floats
from ...running.trajectory import Trajectory
from ...support.errors import ModelError, SimulationError, quietly
from .linearize import equations_at_rest, steady_state
from .steady import SteadyStateEquations

_STEP = 1e-3
_CENTRAL = {-2: 1 / 12, -1: -8 / 12, 1: 8 / 12, 2: -1 / 12}
_FORWARD = {0: -25 / 12, 1: 4, 2: -3, 3: 4 / 3, 4: -1 / 4}
"""By number of steps, the weights of differences of the fourth order."""


class Control:
    """The responses of the steady state that a model leads to. Amounts are by variable, and fluxes by reaction."""

    def __init__(self, model: Model, equations: SteadyStateEquations) -> None:
        state = steady_state(model, equations, None, None)
        self.names, self.state, self._equations = equations.names, state, equations
        self.model = self._at(model, state)
        """The model at the steady state."""
        channels = equations.system.channels
        self._signs = np.zeros((len(model.reactions), len(equations.processes)))
        """What each process adds to the flux of each reaction."""
        for process, channel in enumerate(channels):
            self._signs[model.reactions.index(channel.reaction), process] = -1 if channel.reverse else 1
        self.fluxes = self._signs @ equations.rates(state)
        self.misfit = float(np.sum((equations.net @ equations.rates(state)) ** 2))
        """The sum of the squared rates of change."""

    def elasticities(self, name: str) -> Floats:
        """The derivatives of the fluxes by one symbol, whose past changes along with its present."""

        def fluxes(moved: Model) -> Floats:
            equations = equations_at_rest(moved, "empty")
            return np.asarray(self._signs @ equations.rates(equations.initial))

        return self._derivative(name, fluxes)

    def responses(self, parameter: str) -> tuple[Floats, Floats]:
        """The derivatives of the steady amounts and fluxes. Conserved totals stay, with what is under way."""

        def amounts_and_fluxes(moved: Model) -> Floats:
            equations, state = self._settled(moved, parameter)
            return np.concatenate([state, self._signs @ equations.rates(state)])

        amounts, fluxes = np.split(self._derivative(parameter, amounts_and_fluxes), [len(self.names)])
        return amounts, fluxes

    def response_of_rule(self, name: str, parameter: str) -> float:
        """The derivative of the steady value of a symbol that an assignment rule gives."""

        def value(moved: Model) -> float:
            return self._at(moved, self._settled(moved, parameter)[1]).value(name)

        return float(self._derivative(parameter, value))

    def coefficients(self) -> tuple[Floats, Floats]:
        """By row, the derivatives of the steady amounts and fluxes; by column, the reaction whose rate is added to."""
        for channel in (one for one in self._equations.system.channels if one.dwell):
            raise ModelError(
                f"Reaction '{channel.reaction}' has a dwell time, and so no rate that could exert control. Ask for the "
                "control coefficient of a parameter, such as that time."
            )
        amounts, rates = self._equations.responses_to_rates(self.state)
        forwards = self._signs.clip(0).T
        return amounts @ forwards, self._signs @ rates @ forwards

    def _at(self, model: Model, state: Floats) -> Model:
        return model.with_values(dict(zip(self.names, state.tolist(), strict=True)))

    def _settled(self, moved: Model, parameter: str) -> tuple[SteadyStateEquations, Floats]:
        """The equations and the steady state of a model in which the `parameter` has `moved` a little."""
        if parameter.strip("[]") in self.names:
            raise ModelError(
                f"'{parameter}' is a variable. A control coefficient needs a constant of the model."
            )
        equations = equations_at_rest(moved, "empty")
        equations.totals = self._equations.totals
        if (state := equations.polished(self.state)) is None:
            raise SimulationError(
                f"The steady state is lost when '{parameter}' changes a little, so it has no control coefficient."
            )
        return equations, state

    def _derivative(self, name: str, of: Callable[[Model], Floats | float]) -> Floats:
        value = self.model.value(name)
        step, weights = (_STEP * abs(value), _CENTRAL) if value else (_STEP**2, _FORWARD)
        with quietly():
            moved = (self.model.with_values({name: value + steps * step}) for steps in weights)
            found = np.array([*map(of, moved)])
        return np.asarray(np.array([*weights.values()]) @ (found - found[0]) / step)


def equations_after(
    model: Model, path: Trajectory | None, changes: Mapping[str, float]
) -> SteadyStateEquations:
    """The steady-state equations of a `model` whose values are those at the end of a `path`, with `changes`.

    Conserved totals include what that path has left under way.
    """
    equations = equations_at_rest(model, None)
    if path:
        added = path.added_with(changes)
        doses = np.array([added.get(name, 0.0) for name in equations.names])
        equations.totals = equations_at_rest(path.first, path.history).totals + equations.conserved @ doses
    return equations
