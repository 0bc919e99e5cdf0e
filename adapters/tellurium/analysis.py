"""Tellurium's calls that analyse a model: its steady state, rates of change, control and sensitivities.

Layouts and units are libRoadRunner's: rates of change and sensitivities are of amounts, and control is of
concentrations. Without delays, each call is libRoadRunner's own.
"""

from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any

import numpy as np
from tellurium.roadrunner import ExtendedRoadRunner

import sbml_sdde as sd
from sbml_sdde.analysis.linear.control import Control
from sbml_sdde.model.model import require_symbol, system_of
from sbml_sdde.network.numeric import Floats
from sbml_sdde.running.trajectory import CannotGoOn, Trajectory
from sbml_sdde.sbml import live
from sbml_sdde.support.errors import ModelError, require_choice

from .documents import current_model, dwelling_reactions, has_delays
from .drawing import named_array
from .past import Past, past_of, remember, starting_model, towards_rest
from .selections import refusal
from .state import write_values


def with_delays(method: Callable[..., Any]) -> Callable[..., Any]:
    """Makes a method give way to libRoadRunner's while the model has no delays."""

    @wraps(method)
    def call(runner: Any, *arguments: Any, **options: Any) -> Any:
        return (method if runner._has_delays() else getattr(ExtendedRoadRunner, method.__name__))(
            runner, *arguments, **options
        )

    return call


class DelayedAnalysis(ExtendedRoadRunner):  # type: ignore[misc]
    @with_delays
    def steadyState(self, *arguments: Any) -> float:
        """Moves to the steady state, as if it had always been there. Returns the sum of the squared rates of change."""
        return _move_to_rest(self).misfit

    @with_delays
    def mcaSteadyState(self) -> float:
        return float(self.steadyState())

    @with_delays
    def getSteadyStateValues(self) -> Floats:
        self.steadyState()
        return np.array([self[name] for name in self.steadyStateSelections])

    @with_delays
    def getSteadyStateValuesNamedArray(self) -> Any:
        return named_array(self.steadyStateSelections, self.getSteadyStateValues()[None])

    @with_delays
    def steadyStateNamedArray(self, *arguments: Any) -> Any:
        return self.getSteadyStateValuesNamedArray()

    @with_delays
    def getRatesOfChange(self) -> Floats:
        """The rates of change of the variables with a rate rule, and then of the floating species' amounts."""
        return np.array([*rates_of_change(self, _changing(self)).values()])

    @with_delays
    def getRatesOfChangeNamedArray(self) -> Any:
        return named_array([f"{name}'" for name in _changing(self)], self.getRatesOfChange()[None])

    @with_delays
    def getIndependentRatesOfChange(self) -> Floats:
        return np.array([*rates_of_change(self, self.getIndependentFloatingSpeciesIds()).values()])

    @with_delays
    def getIndependentRatesOfChangeNamedArray(self) -> Any:
        return named_array(self.getIndependentFloatingSpeciesIds(), self.getIndependentRatesOfChange()[None])

    @with_delays
    def getDependentRatesOfChange(self) -> Floats:
        return np.array([*rates_of_change(self, self.getDependentFloatingSpeciesIds()).values()])

    @with_delays
    def getDependentRatesOfChangeNamedArray(self) -> Any:
        return named_array(self.getDependentFloatingSpeciesIds(), self.getDependentRatesOfChange()[None])

    @with_delays
    def getuCC(self, variableName: str, parameterName: str) -> float:
        return _control_coefficient(self, variableName, parameterName, scaled=False)

    @with_delays
    def getCC(self, variableName: str, parameterName: str) -> float:
        return _control_coefficient(self, variableName, parameterName, scaled=True)

    @with_delays
    def getUnscaledConcentrationControlCoefficientMatrix(self) -> Any:
        return _control_matrix(self, self.model.getFloatingSpeciesIds(), scaled=False)

    @with_delays
    def getScaledConcentrationControlCoefficientMatrix(self) -> Any:
        return _control_matrix(self, self.model.getFloatingSpeciesIds(), scaled=True)

    @with_delays
    def getUnscaledFluxControlCoefficientMatrix(self) -> Any:
        return _control_matrix(self, self.model.getReactionIds(), scaled=False)

    @with_delays
    def getScaledFluxControlCoefficientMatrix(self) -> Any:
        return _control_matrix(self, self.model.getReactionIds(), scaled=True)

    def getuEE(self, reaction: str, name: str, *settles: bool) -> float:
        return _elasticity(self, reaction, name, *settles, scaled=False)

    def getEE(self, reaction: str, name: str, *settles: bool) -> float:
        return _elasticity(self, reaction, name, *settles, scaled=True)

    def getUnscaledParameterElasticity(self, reactionName: str, parameterName: str) -> float:
        return self.getuEE(reactionName, parameterName)

    def getScaledFloatingSpeciesElasticity(self, reactionName: str, speciesName: str) -> float:
        return self.getEE(reactionName, speciesName)

    def getUnscaledSpeciesElasticity(self, reactionId: int, speciesIndex: int) -> float:
        return self.getuEE(
            self.model.getReactionIds()[reactionId], self.model.getFloatingSpeciesIds()[speciesIndex]
        )

    def getUnscaledElasticityMatrix(self) -> Any:
        if not _rates_need_the_past(self):
            return super().getUnscaledElasticityMatrix()
        return _elasticity_matrix(self, scaled=False)

    def getScaledElasticityMatrix(self) -> Any:
        if not _rates_need_the_past(self):
            return super().getScaledElasticityMatrix()
        return _elasticity_matrix(self, scaled=True)

    @with_delays
    def timeSeriesSensitivities(
        self,
        start: float,
        stop: float,
        num: int,
        params: Sequence[str] = (),
        species: Sequence[str] = (),
        k: int = 0,
    ) -> tuple[Floats, Floats, list[str], list[str]]:
        """The times; the derivatives of amounts by time, parameter and species; and the names of those two."""
        if k:
            raise refusal(f"timeSeriesSensitivities(k={k})")
        # Even the past of a steady state is lost, because a constant history would change with the parameters.
        live.warn_of_lost_past(self)
        model = current_model(self, start)
        system = system_of(model)
        moving = {*system.states, *system.network.rules}
        params = [*params] or [name for name in self.model.getGlobalParameterIds() if name not in moving]
        if not params:
            raise ModelError(
                "The model has no global parameters. Name local ones in `params`, as in ['J.k']."
            )
        species = [*species] or _changing(self)
        found = sd.sensitivity(model, params, start, stop, num, method="dde", select=species)["mean"]
        self._go_on(Trajectory.starting(model, start, "dde"), np.array([start, stop], float), ())
        return found["time"].values, found.transpose("time", "parameter", "variable").values, params, species


def rates_of_change(runner: Any, names: Sequence[str]) -> dict[str, float]:
    """The rates of change of amounts, `X`, or concentrations, `[X]`, with the firings that complete now."""
    past, time = past_of(runner), live.time_reached(runner)
    if past and past.trajectory.method != "dde":
        raise ModelError("A random path has no rates of change. Use simulate under the cvode integrator.")
    last = past.trajectory if past else Trajectory.starting(starting_model(runner, time), time, "dde")
    try:
        return last.rates_of_change(last.changes(live.current_values(runner)), names)
    except CannotGoOn as error:
        raise ModelError(f"The rates of change cannot be found. {error} Call reset() first.") from None


def _move_to_rest(runner: Any) -> Control:
    control = Control(*towards_rest(runner))
    rest = Trajectory.resting(control.model, live.time_reached(runner))
    write_values(runner, rest.ends, rest.reached)
    remember(runner, Past(rest, is_at_rest=True))
    return control


def _changing(runner: Any) -> list[str]:
    ruled, computed = runner.getRateRuleIds(), runner.getAssignmentRuleIds()
    return [
        *ruled,
        *(name for name in runner.model.getFloatingSpeciesIds() if name not in (*ruled, *computed)),
    ]


def _as_concentration(control: Control, name: str) -> str:
    return f"[{name}]" if name in control.model.species else name


def _size_around(control: Control, name: str) -> float:
    """The size of a species' compartment, and 1 for another variable."""
    system = system_of(control.model)
    return system.starting_values(0)(system.network.compartment_size(name))


def _rows(control: Control, names: Sequence[str], amounts: Floats, fluxes: Floats) -> tuple[Floats, Floats]:
    """The rows of these reactions and variables, with species as concentrations; and their steady values."""
    model, rows, values = control.model, [], []
    for name in (one.strip("[]") for one in names):
        if (
            require_choice("The variable of a control coefficient", name, [*control.names, *model.reactions])
            in control.names
        ):
            size = _size_around(control, name)
            rows.append(amounts[place := control.names.index(name)] / size)
            values.append(control.state[place] / size)
        else:
            rows.append(fluxes[place := model.reactions.index(name)])
            values.append(control.fluxes[place])
    return np.reshape(rows, (len(rows), *fluxes.shape[1:])), np.array(values)


def _relative(derivatives: Floats, causes: Floats | float, effects: Floats) -> Floats:
    """Derivatives of logarithms. As in libRoadRunner, they are zero for an effect that is zero."""
    return np.asarray(
        np.divide(derivatives * causes, effects, np.zeros_like(derivatives), where=effects != 0)
    )


def _control_coefficient(runner: Any, variable: str, parameter: str, *, scaled: bool) -> float:
    control = Control(*towards_rest(runner))
    require_symbol(system_of(control.model).network, parameter := _as_concentration(control, parameter))
    if variable.strip("[]") in runner.getAssignmentRuleIds():
        name = _as_concentration(control, variable)
        found, values = np.array([[control.response_of_rule(name, parameter)], [control.model.value(name)]])
    else:
        found, values = _rows(control, [variable], *control.responses(parameter))
    return float((_relative(found, control.model.value(parameter), values) if scaled else found)[0])


def _control_matrix(runner: Any, names: Sequence[str], *, scaled: bool) -> Any:
    control = _move_to_rest(runner)
    names = [name for name in names if name in (*control.names, *control.model.reactions)]
    found, values = _rows(control, names, *control.coefficients())
    found = _relative(found, control.fluxes, values[:, None]) if scaled else found
    return named_array(control.model.reactions, found, names)


def _rates_need_the_past(runner: Any) -> bool:
    """Whether a rate has `delay()` or a dwell time. libRoadRunner's elasticities are right for all other rates."""
    if not has_delays(sbml := runner.getSBML()):
        return False
    return live.uses_delay(sbml) or bool(dwelling_reactions(sbml))


def _control_here(runner: Any) -> Control:
    """The runner must be at a steady state. Anywhere else, a rate has one elasticity for each time it reads."""
    control = Control(*towards_rest(runner))
    if not np.allclose(
        [runner.model[name] for name in control.names], control.state, 1e-6, 1e-9 * abs(control.state).max()
    ):
        raise ModelError(
            "With delay() or a dwell time, rates have elasticities only at a steady state. Call steadyState() first."
        )
    return control


def _elasticities(control: Control, name: str, *, scaled: bool) -> Floats:
    found = control.elasticities(name := _as_concentration(control, name))
    return _relative(found, control.model.value(name), control.fluxes) if scaled else found


def _elasticity(runner: Any, reaction: str, name: str, settles: bool = False, *, scaled: bool) -> float:
    if settles:
        runner.steadyState()
    if not _rates_need_the_past(runner):
        return float(
            (ExtendedRoadRunner.getEE if scaled else ExtendedRoadRunner.getuEE)(runner, reaction, name)
        )
    control = _control_here(runner)
    reactions = control.model.reactions
    return float(
        _elasticities(control, name, scaled=scaled)[
            reactions.index(require_choice("The reaction", reaction, reactions))
        ]
    )


def _elasticity_matrix(runner: Any, *, scaled: bool) -> Any:
    control = _control_here(runner)
    species = [
        name for name in runner.model.getFloatingSpeciesIds() if name not in runner.getAssignmentRuleIds()
    ]
    columns = np.array([_elasticities(control, name, scaled=scaled) for name in species])
    return named_array(species, columns.T, control.model.reactions)
