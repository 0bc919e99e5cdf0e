"""A model at a glance, as text and as HTML."""

import math
import textwrap
from collections.abc import Sequence
from contextlib import suppress

from ..network.expression import Expr, containing, symbol
from ..network.sizes import molecules_per_unit, size_advice
from ..network.system import System
from ..sbml import summary
from ..sbml.glossary import glossary
from ..support import display
from ..support.errors import ModelError, withheld_warnings

TextTable = list[list[str]]
"""Rows of cells, of which the first has the headings."""
_MOST_PRINTED_ROWS = 200
"""Each table of the printed overview is cut off after this many rows."""
_TEXT_WIDTH = 110
_ASCII = str.maketrans({"→": "->", "⇢": "~>", "⇌": "<->", "∅": "0", "…": "..."})


def counts(system: System) -> str:
    """Says how many species, reactions and delayed reactions there are.

    A reaction counts as delayed if it takes time, or if its rate reads the past.
    """
    network, reads_past = system.network, containing(lambda node: node.op == "past")
    delayed = {one.reaction for one in system.channels if one.delay or reads_past(one.rate)}
    text = f"{len(network.species)} species, {len(network.reactions)} reactions, {len(delayed)} delayed"
    has_others = not delayed and any(map(containing(lambda node: node.op == "delay"), network.formulas()))
    return text.removesuffix(" 0 delayed") + " delay() in rules or events" if has_others else text


class Overview:
    def __init__(self, system: System, sbml: str) -> None:
        network = self._network = system.network
        self._system, self._glossary = system, glossary(sbml, network.id)
        reactions, rules = summary.describe(sbml)
        rules += summary.functions(sbml)
        self._size, self._remarks = self._system_size_and_remarks()
        self._glossary = self._glossary.at_size(1 if math.isnan(self._size) else self._size)
        self._heading = f"{counts(system)}; {network.history} history"
        if unit := self._glossary.units.get("time"):
            self._heading += f"; time in {unit}"
        parameters = [name for name, kind in network.elements.items() if "parameter '" in kind]
        tables = {
            "Compartments": self._table_of_values(network.compartments),
            "Species": [
                ["id", "name", "amount", "concentration", "molecules"],
                *map(self._species_row, network.species),
            ],
            "Parameters": self._table_of_values([name for name in parameters if name not in network.draws]),
            "Reactions": [
                ["id", "name", "equation", "delay", "rate"],
                *([one, self._name(one), equation, delay, rate] for one, equation, rate, delay in reactions),
            ],
            "Rules, events and functions": [["what", "formula"], *rules],
        }
        self._tables = {title: _without_empty_columns(rows) for title, rows in tables.items() if rows[1:]}

    def text(self) -> str:
        lines = [f"{self._glossary.title or 'Model'}: {self._heading}"]
        for title, rows in self._tables.items():
            shown = [[cell.translate(_ASCII) for cell in row] for row in rows[: _MOST_PRINTED_ROWS + 1]]
            lines += ["", title, *display.text_table(shown)]
            lines += [f"  and {len(rows) - len(shown):,} more"] * (len(rows) > len(shown))
        return "\n".join(lines + [f"\n{textwrap.fill(one, _TEXT_WIDTH)}" for one in self._remarks])

    def html(self) -> str:
        tables = (
            f"<p><i>{title}</i></p>{display.table(rows[0], rows[1:])}" for title, rows in self._tables.items()
        )
        remarks = (f"<p>{display.text(one)}</p>" for one in self._remarks)
        return display.card(self._glossary.title or "Model", self._heading, *tables, *remarks)

    def _system_size_and_remarks(self) -> tuple[float, list[str]]:
        """The molecules per unit of amount, or NaN if the model states no system size; and remarks on that
        for the user.
        """
        system, stated = self._system, self._network.system_size
        try:
            with withheld_warnings() as doubts:
                size = molecules_per_unit(system, None)
        except ModelError as error:
            return math.nan, [str(error)]
        if stated != 1:
            return size, [
                f"With system_size={stated!r}, one unit of amount is {size:.4g} molecules.",
                *doubts,
            ]
        amounts = [self._initial_value(symbol(name)) for name in system.reacting]
        if any(abs(one - round(one)) > 1e-6 * one for one in amounts if 0 < one < 100):
            doubt = "The amounts are not molecule counts, but noise needs those. Set"
        elif self._glossary.units.get(next(iter(system.reacting), ""), "") not in ("", "molecules"):
            doubt = "Amounts are taken as molecule counts, whatever their unit. If they are not, set"
        elif 0 < max(amounts, default=0) < 10:
            doubt = "Amounts are taken as molecule counts. If they are concentrations, set"
        else:
            return math.nan, []
        return math.nan, [f"{doubt} {size_advice(system)}: in simulate, with_options or --system-size."]

    def _species_row(self, name: str) -> list[str]:
        amount, molecules = self._quantity(name), self._initial_value(symbol(name)) * self._size
        has_volume = f"[{name}]" in self._network.elements
        concentration = self._quantity(f"[{name}]") if has_volume else ""
        adds_nothing = concentration in (amount, amount.partition(" ")[0])
        count = (
            ""
            if math.isnan(molecules)
            else f"{molecules:,.0f}"
            if 100 <= molecules < 1e9
            else f"{molecules:.3g}"
        )
        return [name, self._name(name), amount, concentration * (not adds_nothing), count]

    def _table_of_values(self, names: Sequence[str]) -> TextTable:
        return [["id", "name", "value"], *([name, self._name(name), self._quantity(name)] for name in names)]

    def _name(self, name: str) -> str:
        return self._glossary.names.get(name, "")

    def _quantity(self, name: str) -> str:
        if math.isnan(value := self._initial_value(symbol(name))):
            return "none"
        plain = name.strip("[]")
        note = " (mean)" if plain in self._system.random else " (rule)" * (plain in self._network.rules)
        return f"{value:.6g} {self._glossary.units.get(name, '')}".strip() + note

    def _initial_value(self, formula: Expr) -> float:
        with suppress(ModelError):
            return self._system.starting_values(0)(formula)
        return math.nan


def _without_empty_columns(rows: TextTable) -> TextTable:
    filled = [any(column[1:]) for column in zip(*rows, strict=True)]
    return [[cell for cell, is_filled in zip(row, filled, strict=True) if is_filled] for row in rows]
