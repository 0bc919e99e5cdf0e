"""A grid of values for a model's symbols and delays, as both kinds of scan take it."""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np

from ..distributions.entry import Distribution
from ..model.model import Model, network_of, system_of
from ..network.expression import symbol, walk
from ..network.parts import Network
from ..support.errors import ModelError, quietly, warn

Point = dict[str, Any]


def grid_axes(
    model: Model, grid: Mapping[str, Sequence[Any]], other_formulas: str = ""
) -> dict[str, list[Any]]:
    """Tries every value on the model before anything runs. `other_formulas` is the text of `select` and `history`."""
    if not hasattr(grid, "items") or not grid:
        raise ModelError(
            'The grid must map ids to lists of values, such as {"k": [1, 2, 4]}. It follows the model.'
        )
    axes = {}
    for name, values in grid.items():
        if np.ndim(values) != 1 or not len(values):
            raise ModelError(f"The values of '{name}' must be a list of one or more, not {values!r}.")
        axes[name] = [value.item() if getattr(value, "ndim", None) == 0 else value for value in values]
        with quietly():
            for value in axes[name]:
                at_point(model, {name: value})
        if len(set(axes[name])) < len(axes[name]):
            raise ModelError(f"The values of '{name}' repeat. Give each once.")
        if name.strip("[]") in system_of(model).random:
            warn(
                f"The scan gives every path the same '{name}', in place of its random draw. To keep the variation, "
                "write the draw in terms of another parameter, and scan that."
            )
        if _is_unread(network_of(model), name) and name not in other_formulas:
            warn(
                f"Nothing in the model reads '{name}', so all its values give the same result. If a formula did, a "
                "number has replaced it: load the model afresh, or scan the symbol that it gave."
            )
    return axes


def _is_unread(network: Network, name: str) -> bool:
    """Whether `name` is a constant parameter that no formula, delay or burst reads."""
    changing = (*network.species, *network.compartments, *network.rate_rules)
    assigned = (one.target for event in network.events for one in event.assignments)
    if name not in network.settable or name.strip("[]") in (*changing, *assigned):
        return False
    of_channels = (
        formula
        for one in network.channels
        for formula in (*one.delay_formulas, *(burst.size for burst in one.bursts))
    )
    return symbol(name) not in walk(*network.formulas(), *of_channels)


def at_point(model: Model, point: Point) -> Model:
    delays = {name: value for name, value in point.items() if name in model.reactions}
    for reaction, delay in delays.items():
        channel = next(one for one in network_of(model).channels if one.reaction == reaction)
        if channel.delay is None:
            raise ModelError(
                f"Reaction '{reaction}' has no delay to scan. Give it one first, with `with_delay`."
            )
        if channel.dwell:
            model = model.with_dwell(reaction, delay)
        else:
            model = model.with_delay(reaction, delay, consuming=channel.consuming)
    values = {name: value for name, value in point.items() if name not in delays}
    return model.with_values(values) if values else model


def grid_points(axes: Mapping[str, list[Any]]) -> list[Point]:
    return [dict(zip(axes, values, strict=True)) for values in product(*axes.values())]


def describe(point: Point) -> str:
    return ", ".join(f"{name}={value}" for name, value in point.items())


def coordinates(values: list[Any]) -> list[Any]:
    return list(map(str, values)) if any(isinstance(one, str | Distribution) for one in values) else values
