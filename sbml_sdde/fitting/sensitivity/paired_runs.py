"""Derivatives of a stochastic simulation, as differences between runs that share their random numbers.

A wide step has little sampling error, and a narrow one little bias. So each output and time takes the widest step whose
difference agrees with that over twice the step, and the two are extrapolated to a step of zero (Richardson).
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ...model.model import network_of, system_of
from ...network.numeric import Floats
from ...network.sizes import molecules_per_unit
from ...results.record import RunRecord
from ...results.result import record_of
from ...running.simulate import simulate
from ...support.errors import ModelError, quietly, require_memory, warn
from ..data.unknowns import Unknowns

_WIDEST_STEP = 0.1
"""The first step, as a share of the value. For a value of zero it is the step itself."""
_MOST_HALVINGS = 7
_BY_CHANCE = 3.5
"""Two differences that lie within so many standard errors of each other agree."""
_NEGLIGIBLE = {1: 0.002, 2: 0.01}
"""So do two that lie within this share of the variable's largest derivative, by the order of the differences."""


class _Estimate(NamedTuple):
    """A mean and an SD, or a difference of such, with what each path adds to its error."""

    value: Floats
    """By statistic, variable and time."""
    influence: Floats
    """By statistic, variable, path and time."""

    @property
    def error(self) -> Floats:
        return np.asarray(self.influence.std(axis=2, ddof=1) / math.sqrt(self.influence.shape[2]))

    def combined(self, weight: float, other: "_Estimate", other_weight: float) -> "_Estimate":
        return _Estimate(
            *(weight * own + other_weight * theirs for own, theirs in zip(self, other, strict=True))
        )


class PairedRuns:
    def __init__(self, unknowns: Unknowns, name: str, base: RunRecord, options: Mapping[str, Any]) -> None:
        """`base` is the run at the model's own values. All others take its method and step."""
        self._model, self._name, self._base = unknowns.model, name, base
        self._symbol, self._value = unknowns.symbols[name], unknowns.guess[name]
        chosen = {key: base.options[key] for key in ("method", "dt", "scheme") if base.options.get(key)}
        self._options = {**options, **chosen, "times": base.times, "keep": base.options["paths"]}
        if base.options["paths"] < 2:
            raise ModelError("A standard error needs two paths or more. Raise `paths`.")
        size = 8 * base.mean.size * base.options["paths"]
        require_memory(16 * size, "Pairing the paths", "Ask for fewer `paths` or `points`, or `select` less.")

    def derivatives(self) -> Floats:
        """The derivatives of the mean and the SD, and then their standard errors, each by variable and time."""
        least = self._least_step()
        step = _WIDEST_STEP * (abs(self._value) or 1)
        step = least * 2 ** max(round(math.log2(step / least)), 0) if least else step
        sides = self._sides(2 * step)
        order = 2 if sides == (1, -1) else 1
        wide, found = self._difference(2 * step, sides), np.zeros((2, 2, *self._base.mean.shape))
        is_open = np.ones(found.shape[1:], bool)
        for _ in range(_MOST_HALVINGS):
            narrow = self._difference(step, sides)
            gap = narrow.combined(1, wide, -1)
            best = narrow.combined(1, gap, 1 / (2**order - 1))
            found[:, is_open] = best.value[is_open], best.error[is_open]
            largest = np.nanmax(abs(best.value), axis=2, keepdims=True, initial=0)
            is_open &= (
                abs(gap.value) > _BY_CHANCE * gap.error + 0.5 * best.error + _NEGLIGIBLE[order] * largest
            )
            if not is_open.any() or step <= least:
                break
            wide, step = narrow, step / 2
        else:
            warn(
                f"The derivatives by '{self._name}' still change with the step of the differences, first at time "
                f"{self._base.times[is_open.any(axis=(0, 1))][0]:g}. The result may jump with '{self._name}' there."
            )
        return found.reshape(4, *self._base.mean.shape)

    def _least_step(self) -> float:
        """One molecule, if the value is an initial amount or concentration and the method counts. Otherwise zero."""
        system, species = system_of(self._model), self._symbol.strip("[]")
        if species not in system.reacting or self._options["method"] == "sdde":
            return 0.0
        at_start, rules = system.starting_values(0), network_of(self._model).rules
        volume = 1 if species == self._symbol else at_start(rules[self._symbol].args[1])
        return 1 / (volume * molecules_per_unit(system, self._options.get("system_size")))

    def _sides(self, step: float) -> tuple[int, int]:
        """The steps that each difference takes from the value: both ways, unless one leaves the value's range."""

        def is_valid(value: float) -> bool:
            try:
                self._model.with_values({self._symbol: value})
            except ModelError:
                return False
            return value >= 0 or self._value < 0

        return int(is_valid(self._value + step)), -int(
            is_valid(self._value - step) or not is_valid(self._value + step)
        )

    def _difference(self, step: float, sides: tuple[int, int]) -> _Estimate:
        above, below = (self._run(self._value + side * step) for side in sides)
        return above.combined(weight := 1 / (step * (sides[0] - sides[1])), below, -weight)

    def _run(self, value: float) -> _Estimate:
        with quietly():  # The run at the model's own values has given the warnings.
            model = self._model.with_values({self._symbol: value})
            run = record_of(simulate(model, self._base.options["start"], **self._options))
        deviations = run.paths - run.mean[:, None]
        of_sd = deviations**2 / np.where(run.sd > 0, 2 * run.sd, math.inf)[:, None]
        return _Estimate(np.array([run.mean, run.sd]), np.array([deviations, of_sd]))
