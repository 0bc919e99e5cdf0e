"""The values with which an experiment begins: the parameters, and the conditions of its first period."""

import math
from collections.abc import Mapping
from functools import lru_cache, partial

from ...model.model import Model, network_of, system_of
from ...network.expression import TIME, Expr, number, walk
from ...network.numeric import evaluating
from ...network.starting import GivenSlopes, Slope, StartingSlopes, StartingValues, chained_slope
from ...network.system import System
from ...sbml.importer import check_delays
from ..optimise.bounds import ParameterValues
from .periods import PeriodChanges

_shared_number = lru_cache(maxsize=1024)(number)
"""The experiments of one fit ask for the same numbers one after another."""


class InitialValues:
    def __init__(
        self, model: Model, symbols: Mapping[str, str], changes: PeriodChanges, start: float
    ) -> None:
        """`symbols` has the model's symbol for each parameter that it reads."""
        self._model, self._symbols, self._changes, self._start = model, symbols, changes, start
        network = network_of(model)
        self._sizes = [name for name in (*symbols.values(), *dict(changes)) if name in network.compartments]
        self._template: System | None = None
        """A system that has a plain number for each of these symbols, so that other numbers can take their places."""

    def are_built_in(self, name: str) -> bool:
        """Whether a parameter may shape the model's formulas, as a stoichiometry does, and so has no sensitivity."""
        settable = network_of(self._model).settable
        return (name in self._symbols and self._symbols[name] not in settable) or any(
            formula.op != "number"
            and (target not in settable or any(one.op in ("delay", "rate_of") for one in walk(formula)))
            for target, formula in self._changes
        )

    def system(self, values: ParameterValues) -> System:
        numbers = self._of_parameters(values) | {
            name: self._value(values, one) for name, one in self._changes
        }
        is_valid = math.isfinite(sum(numbers.values())) and all(numbers[name] > 0 for name in self._sizes)
        if self._template and is_valid:
            replaced = dict(zip(numbers, map(_shared_number, numbers.values()), strict=True))
            check_delays(
                system := self._template.with_initial({**self._template.network.initial, **replaced})
            )
            return system.suited_to_values()
        system = system_of(self._model.with_values(numbers))
        if system.derived is system_of(self._model).derived:
            self._template = system
        return system

    def slopes(self, values: ParameterValues, slopes: Mapping[str, Slope]) -> GivenSlopes:
        """The slopes of the symbols that `system` sets, given those of the parameters."""
        if not slopes:
            return slopes.get
        own = {one: slopes.get(name, 0.0) for name, one in self._symbols.items()}

        def slope_of(leaf: Expr) -> Slope:
            if leaf.name in values:
                return slopes.get(leaf.name, 0.0)
            return StartingSlopes(self._without_conditions(values), own.get)(leaf)

        value_of = partial(self._value, values)
        return (own | {name: chained_slope(one, value_of, slope_of) for name, one in self._changes}).get

    def _of_parameters(self, values: ParameterValues) -> dict[str, float]:
        return {one: values[name] for name, one in self._symbols.items()}

    def _without_conditions(self, values: ParameterValues) -> StartingValues:
        return system_of(self._model.with_values(self._of_parameters(values))).starting_values(self._start)

    def _value(self, values: ParameterValues, formula: Expr) -> float:
        """The value of a condition's formula."""

        def of_leaf(leaf: Expr) -> float:
            if leaf is TIME or leaf.name in values:
                return self._start if leaf is TIME else values[leaf.name]
            return leaf.value if leaf.op == "number" else self._without_conditions(values)(leaf)

        return float(evaluating({}, of_leaf)(formula)) if formula.args else of_leaf(formula)
