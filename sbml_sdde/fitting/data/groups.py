"""From a table to its experiments: the groups of rows that have the same conditions."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from ...model.measured_units import warn_of_other_units
from ...model.model import Model, system_of
from ...network.expression import symbol
from ...network.numeric import Floats
from ...sbml.glossary import glossary
from ...support.errors import ModelError
from ...tables.headings import is_label
from ...tables.measurements import Censoring, Column, Group, GroupName, Source, read_table
from ..measurement_models import MeasurementModel, Observable
from .column_roles import ColumnRoles
from .unknowns import measurable

_COUNT_ROUNDING = 1e-9
"""A count may be off a whole number by this fraction, as the result of a spreadsheet's formula can be."""


def read_groups(
    model: Model,
    data: Any,
    defined: Mapping[str, Observable],
    estimated: Collection[str],
    *,
    fits_cells: bool,
    tracked: bool = False,
) -> list[Group]:
    """Reads and checks a table. The groups are sorted by their conditions, so the order of rows does not matter.

    `defined` are the user's observables, and `estimated` the names of the unknowns. If the fit is one that
    `fits_cells`, the table has the values of single cells, which may be `tracked` through time.
    """
    system, unit = system_of(model), glossary(model.sbml, model.id).units.get("time", "")
    # Many models call their compartment "cell". Unless that grows, such a column labels the cells.
    fixed_sizes = [one for one in system.network.compartments if not system.varies(system.close(symbol(one)))]
    known = [one for one in measurable(model) if not (is_label(one) and one in fixed_sizes)]
    table, source = read_table(
        data,
        [*defined, *known],
        unit,
        may_lack_times=fits_cells and not tracked,
        tracked=defined if tracked else None,
    )
    warn_of_other_units(model, table, source)
    measured, symbols = ColumnRoles(system, table, source, defined, estimated, fits_cells).sorted()
    if not measured:
        raise ModelError(
            "No measurement depends on the unknowns. Give data of a species that they affect."
            if estimated
            else "The table has only conditions and inputs. Add a column for a species or an observable."
        )
    columns = [
        _suited(one, scatter, source)
        if one.observable in defined and (scatter := defined[one.observable].model)
        else one
        for one in table.columns
        if one.observable in measured and one.place not in symbols
    ]
    table, used = (
        table._replace(columns=columns),
        np.flatnonzero(~np.isnan([one.values for one in columns]).all(axis=0)),
    )
    if not symbols:
        return [Group(GroupName({}), {}, table.picked(used))]
    symbols = dict(sorted(symbols.items(), key=lambda pair: pair[1]))
    _check_symbols(symbols, estimated, source, used[0])
    levels, numbers = np.unique(_read_conditions(symbols, source, used), axis=0, return_inverse=True)
    labels = [f"init({name})" if place in source.initial_values else name for place, name in symbols.items()]
    groups = []
    for number, level in enumerate(levels.tolist()):
        rows, conditions = used[numbers.ravel() == number], dict(zip(symbols.values(), level, strict=True))
        name = GroupName(dict(zip(labels, level, strict=True)))
        groups.append(Group(name, conditions, table.picked(rows)))
        model = _with_conditions(model, symbols, conditions, source, rows[0])
    return groups


def _check_symbols(symbols: Mapping[int, str], estimated: Collection[str], source: Source, row: int) -> None:
    """Refuses a condition that another column or the fit sets too, as an amount or as a concentration."""
    setters = {
        name.strip("[]"): f"'{name}' is estimated too. Remove its bounds, or the column."
        for name in estimated
    }
    for place, name in symbols.items():
        if other := setters.get(name.strip("[]")):
            raise ModelError(f"{source.cell(row, place)} sets '{name}' as a condition, but {other}")
        setters[name.strip("[]")] = f"so does the column '{source.sheet.headings[place]}'. Keep one."


def _read_conditions(symbols: Mapping[int, str], source: Source, rows: Any) -> Floats:
    """The numbers in the columns of conditions, by row and column.

    A blank is refused, since it may mean the value above it, the model's own, or zero.
    """
    sheet = source.sheet._replace(rows=[source.sheet.rows[row] for row in rows])
    values = np.array(sheet.with_merged_cells_filled(*symbols).numbers(*symbols)).T
    for row, column in np.argwhere(np.isnan(values))[:1]:
        place, name = [*symbols.items()][column]
        raise ModelError(
            f"{source.cell(rows[row], place)} is blank, but '{name}' is a condition. Give it in every row, also "
            "where it is 0 or the same as above."
        )
    return np.asarray(values + 0.0)  # Minus zero becomes zero.


def _with_conditions(
    model: Model, symbols: Mapping[int, str], conditions: Mapping[str, float], source: Source, row: int
) -> Model:
    """The model with these values. If it refuses them, as it does a negative delay, the error names the cell."""
    try:
        return model.with_values(conditions)
    except ModelError as error:
        complaint, blamed = error, next(iter(symbols))
    for place, name in symbols.items():
        try:
            model.with_values({name: conditions[name]})
        except ModelError as error:
            complaint, blamed = error, place
            break
    raise ModelError(f"{source.cell(row, blamed)} is a condition that cannot be set. {complaint}")


def _suited(column: Column, scatter: MeasurementModel, source: Source) -> Column:
    """The column, with counts as whole numbers. Raises `ModelError` for a cell that the distribution cannot give."""
    values, is_exact = column.values, column.censoring == Censoring.NONE
    observable = f"'{column.observable}' has a {scatter.name} distribution"

    def refuse(is_wrong: Any, complaint: str) -> None:
        for row in np.flatnonzero(is_wrong)[:1]:
            shown = f"{values[row]:.12g}" if is_exact[row] else source.sheet.rows[row].cells[column.place]
            raise ModelError(f"{source.cell(row, column.place)} is {shown}, but {observable}, {complaint}")

    for row in np.flatnonzero(~np.isnan(values + column.sds))[:1]:
        raise ModelError(
            f"{source.cell(row, column.sd_place)} gives an SD, but {observable}, which says how it scatters. Remove "
            "the SDs, or write the observable as a plain formula."
        )
    if scatter.is_logarithmic:
        refuse(
            values <= 0,
            "whose values are above zero. Write a value that was too small to detect as its limit, such as <0.1.",
        )
    if not scatter.is_count:
        return column
    refuse(
        (values < 0) | ((values == 0) & (column.censoring == Censoring.BELOW)),
        "and a count cannot be negative. Correct it, or leave it blank.",
    )
    is_fraction = abs(values - np.rint(values)) > _COUNT_ROUNDING * np.maximum(values, 1)
    refuse(
        is_fraction & is_exact,
        "and a count is a whole number. Give the counts themselves, and put any scaling into the formula.",
    )
    return column._replace(values=np.where(is_fraction, values, np.rint(values)))
