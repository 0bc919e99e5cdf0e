"""The one call that finds where on a grid of values a steady state is stable."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import xarray

from ..dynamics.history import HistoryOption
from ..dynamics.variation import warn_of_means
from ..model.model import Model, load, system_of
from ..network.numeric import Floats
from ..running.threads import Threads
from ..sbml.glossary import shown_id
from ..support.errors import ModelError, SimulationError, quietly, require_memory, warn, within_memory
from ..version import VERSION
from .grids import at_point, coordinates, describe, grid_axes
from .linear.linearize import equations_at_rest, steady_state
from .linear.response import Response
from .linear.roots import rightmost_roots

FORMAT = 1
_RESERVED = ("growth", "frequency", "steady_state", "variable", "time", "doubts")


@within_memory("Ask for a smaller grid.")
def scan_stability(
    model: Any,
    grid: Mapping[str, Sequence[Any]],
    guess: Mapping[str, float] | None = None,
    *,
    history: HistoryOption | None = None,
    progress: bool | None = None,
) -> xarray.Dataset:
    """Finds a steady state of `model` at the first point of the `grid`, and follows it from point to point.

    Args:
        grid: Lists of values by id, as in `scan`.
        guess, history: As in `linearize`. The guess is for the first point, and for any at which the state is lost.
        progress: As in `simulate`.

    Returns a Dataset by each id. `growth` is the real part of the rightmost characteristic root, so the state is
    stable where it is negative. `frequency` is its imaginary part, and `steady_state` is by `variable` too. A point
    without a steady state is NaN, and `doubts` says why. Raises as `linearize` does if that is so of every point.

    >>> (sd.scan_stability(sd.example("hes1"), {"tau": [10, 30]})["growth"] < 0).values.tolist()
    [True, False]
    """
    model = load(model)
    axes, names = grid_axes(model, grid), equations_at_rest(model, history).names
    warn_of_means(system_of(model), "scan_stability")
    shape = tuple(map(len, axes.values()))
    require_memory(
        8 * (len(names) + 4) * math.prod(shape), f"A grid of {math.prod(shape):,} points", "Give fewer."
    )
    roots, states = np.full(shape, complex(math.nan, math.nan)), np.full((*shape, len(names)), math.nan)
    doubts, failures = np.full(shape, "", object), []
    with Threads(1, progress) as workers, workers.progress("Scanning", "points", roots.size) as advance:
        for index in np.ndindex(shape):
            point = {name: values[place] for (name, values), place in zip(axes.items(), index, strict=True)}
            near = [states[one] for one in _neighbours(index) if np.isfinite(states[one]).all()]
            try:
                with quietly():
                    states[index], roots[index] = _state_and_root(
                        at_point(model, point), near, guess, history
                    )
            except (ModelError, SimulationError) as error:
                doubts[index] = str(error)
                failures.append(type(error)(f"At {describe(point)}: {error}"))
            advance(1)
    if len(failures) == roots.size:
        raise failures[0]
    if failures:
        warn(
            f"{len(failures)} of {roots.size} grid points failed, and are NaN; `doubts` has each reason. {failures[0]}"
        )
    dims = [f"({name})" if name in _RESERVED else name for name in axes]
    return xarray.Dataset(
        {
            "growth": (dims, roots.real),
            "frequency": (dims, abs(roots.imag)),
            "steady_state": ([*dims, "variable"], states),
        },
        coords={
            **{dim: coordinates(values) for dim, values in zip(dims, axes.values(), strict=True)},
            "variable": list(names),
            "doubts": (dims, doubts),
        },
        attrs={
            "sbml_sdde_stability_format": FORMAT,
            "sbml_sdde_version": VERSION,
            "model": shown_id(model.id),
            "sbml": model.sbml,
        },
    )


def _neighbours(index: tuple[int, ...]) -> Iterator[tuple[int, ...]]:
    """The neighbouring grid points that come earlier, the latest first."""
    for axis in reversed(range(len(index))):
        if index[axis]:
            yield (*index[:axis], index[axis] - 1, *index[axis + 1 :])


def _state_and_root(
    model: Model, near: Sequence[Floats], guess: Mapping[str, float] | None, history: HistoryOption | None
) -> tuple[Floats, complex]:
    """The roots are sought afresh, since another may have become the rightmost."""
    equations = equations_at_rest(model, history)
    state = next((one for one in map(equations.polished, near) if one is not None), None)
    if state is None:
        state = steady_state(model, equations, history, guess)
    roots = rightmost_roots(Response(equations, state), only_first=True)
    return state, roots[0] if len(roots) else complex(-math.inf)
