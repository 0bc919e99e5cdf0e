"""Derivatives as differences of whole runs, for what the solver's own sensitivities do not cover."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np

from ...network.numeric import Floats
from ...solvers.dde.solution import TIGHTEST_RTOL
from ...support.errors import ModelError, SimulationError, withheld_warnings
from ..optimise.bounds import ParameterValues

_LEAST_ERROR = 1e-12
"""The relative error of a run is taken to be at least this, however tight its tolerance."""
_PROBE = 1e-6
"""The step that finds the scale of a value of zero."""

Run = Callable[[float, ParameterValues], Floats]
"""A function of a relative tolerance and of values, which returns readings by leaf and time."""


def differences(
    run: Run, values: ParameterValues, names: Sequence[str], rtol: float, *, precise: bool
) -> Floats:
    """The derivatives of `run` at `values`, with a last axis for the `names`.

    `precise` ones are of third order, and at a far tighter tolerance than `rtol` if the model can be run so.
    """
    with withheld_warnings():
        with suppress(SimulationError):
            if precise and rtol > TIGHTEST_RTOL:
                return _one_sided(run, values, names, TIGHTEST_RTOL, order=3)
        return _one_sided(run, values, names, rtol, order=3 if precise else 1)


def _one_sided(run: Run, values: ParameterValues, names: Sequence[str], rtol: float, order: int) -> Floats:
    """One-sided, because a central difference is only of first order where two jumps coincide."""
    here = run(rtol, values)

    def natural_size(name: str, side: int) -> float:
        """For a value of zero: about how large it would have to be to double a reading, but at most 100."""
        rises = abs(run(rtol, {**values, name: side * _PROBE}) - here).max(axis=1)
        sizes = abs(here).max(axis=1)
        return (
            _PROBE / max((rises[sizes > 0] / sizes[sizes > 0]).max(initial=0), _PROBE / 100)
            if sizes.any()
            else 1
        )

    def towards(name: str, side: int) -> Floats:
        step = (
            side
            * math.pow(max(rtol, _LEAST_ERROR), 1 / (order + 1))
            * (abs(values[name]) or natural_size(name, side))
        )
        rises = [
            run(rtol, {**values, name: values[name] + count * step}) - here for count in range(1, order + 1)
        ]
        weights = [(-1) ** (count + 1) * math.comb(order, count) / count for count in range(1, order + 1)]
        return np.asarray(np.tensordot(weights, rises, 1) / step)

    def derivative(name: str) -> Floats:
        try:
            return towards(name, 1)
        except (ModelError, SimulationError):  # The value is at the upper end of its range.
            return towards(name, -1)

    return np.stack([*map(derivative, names)], axis=-1)
