"""Whether a column of a table was measured, states a condition, or only repeats what the model has already."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from ...network.expression import Expr, symbol, walk
from ...network.numeric import Floats
from ...network.system import System
from ...network.variants import fired
from ...support.errors import ModelError, listing, warn
from ...tables.measurements import Measurements, Source
from ..measurement_models import Observable

_RELATIVE_ROUNDING = 1e-3
"""A table's value of a constant may differ from the model's by this fraction, through rounding."""
_MOST_RELATIVE_SCATTER = 0.2
"""Values that scatter by a larger fraction are not taken for repeated measurements of one constant."""


class ColumnRoles(NamedTuple):
    """Sorts the columns of a table. A constant's column is a condition, unless it looks like measurements of it."""

    system: System
    data: Measurements
    source: Source
    defined: Mapping[str, Observable]
    """The user's observables."""
    estimated: Collection[str]
    """Empty if only the likelihood is wanted. Any parameter may then have been estimated before."""
    fits_cells: bool

    def sorted(self) -> tuple[list[str], dict[int, str]]:
        """Returns the measured observables, and the symbol that each column of conditions sets, by its index.

        Warns of a column that is neither.
        """
        conditions = self._conditions()
        places = {one.place for one in self.data.columns} & conditions.keys()
        others = sorted({one.observable for one in self.data.columns if one.place not in places})
        changed = {name.strip("[]") for name in conditions.values()}
        return [name for name in others if self._is_measured(name, changed)], conditions

    def _conditions(self) -> dict[int, str]:
        source, found = self.source, self.source.initial_values | self.source.other_symbols
        for place, name in source.other_symbols.items():
            if name in self.data.observables and self._is_constant(name):
                raise self._both_error(name, "has a column of its own too", "Keep one of the two.")
            if not self._is_constant(name) and self._can_be_set(name):
                raise ModelError(
                    f"{source.cell(0, place)} gives '{name}' as a condition, but that is no constant. To set its "
                    f"initial value, head the column 'init({name})'. If it was measured, give it rows of its own."
                )
        constants = [
            one for one in self.data.observables if one not in self.defined and self._is_constant(one)
        ]
        contradicting = [name for name in constants if self._contradicts_model(name)]
        changes_model = bool(found or contradicting)
        for name in constants:
            columns = [one for one in self.data.columns if one.observable == name]
            if obstacle := self._obstacle(name):
                if name in contradicting:
                    raise self._both_error(name, *obstacle)
            elif name in contradicting or (
                not self._can_be_fitted(name)
                and (changes_model or (columns[0].values == self._in_model(name)).all())
            ):
                found[columns[0].place] = name
        return found

    def _obstacle(self, name: str) -> tuple[str, str] | None:
        """What keeps a constant's column from being a condition, and the remedy."""
        columns = [one for one in self.data.columns if one.observable == name]
        if name.strip("[]") in {one.strip("[]") for one in self.estimated}:
            return "is estimated, so that its column counts as measured", "Remove its bounds, or the column."
        if self.source.is_long:
            return "is listed as an observable", f"Give each row its condition in a column headed '{name}'."
        if not np.isnan([one.sds for one in columns]).all():
            return "has SDs, as if it were measured", "If it is a condition, remove its SDs."
        if columns[1:]:
            return "has several columns, as if it were measured", "If it is a condition, keep one."
        if columns[0].censoring.any():
            return "has a limit, as if it were measured", "If it is a condition, give each row one number."
        return None

    def _is_measured(self, name: str, changed: Collection[str]) -> bool:
        """Whether the measurements of `name` enter the likelihood. `changed` are the symbols that conditions set."""
        _, values, sds = self.data.of(name)
        observable, sd = self._observable(name), float(np.nan_to_num(sds).mean())
        if observable.model:
            is_own = name in {node.name for node in walk(observable.formula)}
            if self._is_constant(name) and (not is_own or _has_groups(values, sd)):
                raise self._both_error(
                    name,
                    "is measured too, as an observable",
                    "Give the observable and its column another name, or remove it from the observables.",
                )
            return True
        if not self._read(name) & {*changed} - {name.strip("[]")} and self._contradicts_model(name):
            raise self._contradiction_error(name)
        is_constant = name not in self.defined and self._is_constant(name)
        as_condition = f" If it is the condition of each row, head it 'init({name})'." * is_constant
        if not self._can_be_fitted(name):
            warn(
                f"'{name}' depends on no reaction and no unknown, as an input does. So its measurements are left "
                f"out.{as_condition}"
            )
            return False
        if is_constant and not sd and not 0 < values.std() < _MOST_RELATIVE_SCATTER * abs(values.mean()):
            warn(
                f"The column '{name}' is taken for measurements of that constant, which the fit can change."
                f"{as_condition} It must then have no bounds."
            )
        return True

    def _observable(self, name: str) -> Observable:
        return self.defined.get(name) or Observable(symbol(name))

    def _closed(self, name: str) -> Expr:
        return self.system.close(self._observable(name).formula)

    def _read(self, name: str) -> set[str]:
        return _symbols_behind(self.system, self._closed(name))

    def _can_be_set(self, name: str) -> bool:
        network = self.system.network
        return name in network.elements and name.strip("[]") not in (*network.rules, *network.reactions)

    def _is_constant(self, name: str) -> bool:
        """Whether `name` is a symbol of the model that keeps the value that it is given."""
        if not self._can_be_set(name):
            return False
        closed = self.system.close(symbol(name))
        return not (self.system.varies(closed) or (self.fits_cells and self.system.is_random(closed)))

    def _follows_reactions(self, name: str) -> bool:
        system, closed = self.system, self._closed(name)
        changing = {*system.reacting, *system.network.rate_rules, *map(fired, system.network.reactions)}
        return bool(self._read(name) & changing) or (
            self.fits_cells and (system.reads_state(closed) or system.is_random(closed))
        )

    def _can_be_fitted(self, name: str) -> bool:
        if self._follows_reactions(name) or self.system.reads_state(self._closed(name)):
            return True
        if self.estimated:
            return bool(self._read(name) & {one.strip("[]") for one in self.estimated})
        reads_symbols = any(node.op == "symbol" for node in walk(self._closed(name)))
        return name in self.defined or (reads_symbols and not self._is_constant(name))

    def _in_model(self, name: str) -> float:
        """The value of a formula that never changes. NaN if the model gives it none."""
        at_start, closed = self.system.starting_values(0), self._closed(name)
        return at_start(closed) if at_start.knows(closed) else np.nan

    def _contradicts_model(self, name: str) -> bool:
        """Whether the values cannot be measurements of one experiment, as the doses of several groups cannot."""
        if self._follows_reactions(name):
            return False
        formula, (times, values, sds) = self._observable(name).formula, self.data.of(name)
        sd, is_steady = float(np.nan_to_num(sds).mean()), not self.system.varies(self._closed(name))
        if is_steady and not self._can_be_fitted(name):
            in_model = self._in_model(name)
            return self._can_be_set(name) if np.isnan(in_model) else not _scatter_about(in_model, values, sd)
        differ_within_a_time = (np.diff(values)[times[1:] == times[:-1]] != 0).any()
        is_symbol = formula.op == "symbol" and formula.name in self.system.network.elements
        return is_symbol and _has_groups(values, sd) and bool(is_steady or differ_within_a_time)

    def _first_cell(self, name: str) -> str:
        """Names a cell of `name` with its value: the first that has a limit, or else the first."""
        column = next(one for one in self.data.columns if one.observable == name)
        row = np.argmax(~np.isnan(column.values) * (1 + abs(column.censoring)))
        return f"{self.source.cell(row, column.place)} gives '{name}' the value {column.values[row]:g}"

    def _both_error(self, name: str, but: str, remedy: str) -> ModelError:
        return ModelError(
            f"{self._first_cell(name)}. As a constant of the model that is a condition, but it {but}. A column "
            f"cannot be both measured and a condition. {remedy}"
        )

    def _contradiction_error(self, name: str) -> ModelError:
        if name in self.defined and self._is_constant(name):
            return self._both_error(
                name, "is measured too, as an observable", "Remove it from the observables."
            )
        distinct = listing([f"{one:g}" for one in np.unique(self.data.of(name)[1])], 4)
        in_model = "one value at each time" if self.system.varies(self._closed(name)) else "one value"
        if not (self.system.varies(self._closed(name)) or self._can_be_fitted(name)):
            in_model = f"the constant value {self._in_model(name):g}"
        remedy = (
            f"To set its initial value, head the column 'init({name})'."
            if self._can_be_set(name)
            else "It follows a formula, so a column cannot set it. Give columns to the constants that it depends on."
        )
        if name in self.system.network.reactions:
            remedy = "A reaction's column has its rate. To set its delay, head the column with the delay's parameter."
        return ModelError(
            f"{self._first_cell(name)}. The table has it as {distinct}, but in the model it has {in_model}. {remedy}"
        )


def _symbols_behind(system: System, closed: Expr) -> set[str]:
    """The symbols that a formula reads, directly or through their initial assignments and rules."""
    found, waiting = set[str](), [closed]
    while waiting:
        names = {node.name for node in walk(*waiting) if node.name} - found
        found |= names
        definitions = (system.network.initial.get(one) or system.network.rules.get(one) for one in names)
        waiting = [one for one in definitions if one is not None]
    return found


def _scatter_about(in_model: float, values: Floats, sd: float) -> bool:
    """Whether the values could be measurements of a constant with this value. `sd` is the stated SD, or 0."""
    is_scatter = len(values) > 2 and values.std() < _MOST_RELATIVE_SCATTER * abs(in_model)
    error = 4 * max(sd, values.std() / np.sqrt(len(values)) * is_scatter) + _RELATIVE_ROUNDING * abs(in_model)
    miss = abs((values.mean() if is_scatter else values) - in_model).max()
    return not (_has_groups(values, sd) or miss > error)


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
