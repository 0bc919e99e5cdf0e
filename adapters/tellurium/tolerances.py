"""The tolerances of Tellurium's `cvode` integrator, as options of the deterministic solver."""

from collections.abc import Callable
from typing import Any

from sbml_sdde.network.expression import Expr, symbol
from sbml_sdde.network.system import System
from sbml_sdde.solvers.dde.solution import TIGHTEST_RTOL

_RELATIVE, _ABSOLUTE = 1e-6, 1e-12
"""libRoadRunner's defaults. Left at these, a delayed model gets our own, which are tighter."""


def dde_options(runner: Any, system: System, at_start: Callable[[Expr], float]) -> dict[str, Any]:
    integrator, options = runner.integrator, dict[str, Any]()
    if "relative_tolerance" not in integrator.getSettings():
        return options
    if integrator.relative_tolerance != _RELATIVE:
        options["rtol"] = max(integrator.relative_tolerance, TIGHTEST_RTOL)
    if isinstance(absolute := integrator.absolute_tolerance, list | tuple):
        by_variable = {runner.model.getStateVectorId(index): one for index, one in enumerate(absolute)}
    else:
        names = system.states if absolute != _ABSOLUTE else ()
        by_variable = {name: absolute * _scale(system, name, at_start) for name in names}
    return options | {"atol_by_variable": {name: one for name, one in by_variable.items() if one > 0}}


def _scale(system: System, name: str, at_start: Callable[[Expr], float]) -> float:
    """As in libRoadRunner: the initial value, or else the size of a species' compartment."""
    return abs(at_start(symbol(name))) or at_start(system.network.compartment_size(name))
