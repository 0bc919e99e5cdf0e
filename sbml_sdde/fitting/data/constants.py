"""Columns of a table that no unknown can explain, because they name a constant or an input of the model."""

from collections.abc import Collection

import numpy as np

from ...network.expression import Expr, walk
from ...network.numeric import Floats
from ...network.system import System
from ...network.variants import fired
from ...support.errors import ModelError, listing, warn
from .measurements import ONE_EXPERIMENT, Measurements

_RELATIVE_ROUNDING = 1e-3
"""A table's value of a constant may differ from the model's by this fraction, through rounding."""
_MOST_RELATIVE_SCATTER = 0.2
"""Values that scatter by a larger fraction are not taken for repeated measurements of one constant."""


def is_fitted(
    system: System,
    name: str,
    formula: Expr,
    data: Measurements,
    estimated: Collection[str],
    *,
    fits_cells: bool,
) -> bool:
    """Whether the measurements of `name` enter the fit. Warns if they are left out.

    Raises `ModelError` if the column states an experimental condition, such as a dose, which a table cannot
    set.
    """
    closed, (times, values, sds) = system.close(formula), data.of(name)
    read = _symbols_behind(system, closed)
    if read & {*system.reacting, *system.network.rate_rules, *map(fired, system.network.reactions)} or (
        fits_cells and (system.reads_state(closed) or system.is_random(closed))
    ):
        return True
    can_be_fitted = system.reads_state(closed) or bool(read & {one.strip("[]") for one in estimated})
    is_steady = not (system.reads_state(closed) or system.varies(closed))
    sd = float(np.nan_to_num(sds).mean())
    if is_steady and not can_be_fitted and (at_start := system.starting_values(0)).knows(closed):
        _require_same_value(name, values, sd, at_start(closed))
    elif formula.op == "symbol" and formula.name in system.network.elements and _has_groups(values, sd):
        differ_within_a_time = (np.diff(values)[np.diff(times) == 0] != 0).any()
        if is_steady or differ_within_a_time:
            raise _condition_error(
                name, values, "has one value" if is_steady else "has one value at each time"
            )
    if not can_be_fitted:
        warn(
            f"'{name}' depends on no reaction and no unknown, as an input does. So its measurements are left out."
        )
    return can_be_fitted


def _symbols_behind(system: System, closed: Expr) -> set[str]:
    """The symbols that a formula reads, directly or through their initial assignments and rules."""
    found, waiting = set[str](), [closed]
    while waiting:
        names = {node.name for node in walk(*waiting) if node.name} - found
        found |= names
        definitions = (system.network.initial.get(one) or system.network.rules.get(one) for one in names)
        waiting = [one for one in definitions if one is not None]
    return found


def _require_same_value(name: str, values: Floats, sd: float, in_model: float) -> None:
    """Refuses a column that contradicts the model's value of a constant.

    A constant may be measured too, and its values then scatter about the model's. `sd` is the stated SD, or
    0.
    """
    is_scatter = len(values) > 2 and values.std() < _MOST_RELATIVE_SCATTER * abs(in_model)
    error = 4 * max(sd, values.std() / np.sqrt(len(values)) * is_scatter) + _RELATIVE_ROUNDING * abs(in_model)
    if _has_groups(values, sd) or abs((values.mean() if is_scatter else values) - in_model).max() > error:
        raise _condition_error(name, values, f"has the constant value {in_model:g}")


def _has_groups(values: Floats, sd: float) -> bool:
    """Whether a few values repeat, as the doses of several groups do.

    Rounded measurements repeat too. But they lie close together, differ by one in their last digit, and some of
    them are much rarer than others.
    """
    levels, counts = np.unique(values, return_counts=True)
    if not 1 < len(levels) <= len(values) / 2:
        return False
    if values.std() > max(_MOST_RELATIVE_SCATTER * abs(values.mean()), 2 * sd):
        return True
    digit = np.log10(np.diff(levels).min())
    is_rounded = np.isclose(digit, round(digit)) and counts.min() <= counts.max() / 2
    return bool(counts.min() > 1 and not is_rounded)


def _condition_error(name: str, values: Floats, in_model: str) -> ModelError:
    distinct = [f"{one:g}" for one in np.unique(values)]
    remedy = (
        ONE_EXPERIMENT if distinct[1:] else "Set that value by with_values or --set, or remove the column."
    )
    return ModelError(
        f"The table gives '{name}' as {listing(distinct, 4)}, but in the model it {in_model}, and a column cannot "
        f"set it. {remedy}"
    )
