"""What a document calls its symbols, and their declared units."""

import re
from collections.abc import Mapping
from functools import lru_cache
from typing import Any, NamedTuple

import libsbml

from .units import written

_LONGEST = 60
_UNTITLED = ("__main", "")
_MOLAR = re.compile(r"([munpfa]?)mol/([munpfa]?)L")
_STATED_UNIT = re.compile(r"""systemSize=["']?\s*(\w?)(?:M|mol/[lL]) +in """)
_PREFIXES = ["", "m", "u", "n", "p", "f", "a"]


class Glossary(NamedTuple):
    title: str
    names: Mapping[str, str]
    """By id, the names that differ from it."""
    units: Mapping[str, str]
    """By symbol, as in results, and for "time"."""

    def at_size(self, system_size: float) -> "Glossary":
        """Amounts that need a size are not in molecules, whatever the file says."""
        wrong = [key for key, unit in self.units.items() if system_size != 1 and unit.startswith("molecules")]
        return self._replace(units={**self.units, **dict.fromkeys(wrong, "")})

    def name(self, symbol: str) -> str:
        """The id, unless it has a name; with the id, if another has that name too."""
        if counted := re.fullmatch(r"fired\((\w*)\)", symbol):
            return f"fired({self.name(counted[1])})"
        plain = symbol[1:-1] if re.fullmatch(r"\[\w+\]", symbol) else symbol
        name = self.names.get(plain, plain)
        if name != plain and (name in self.units or [*self.names.values()].count(name) > 1):
            name = f"{name}, {plain}"
        return name if plain == symbol else f"[{name}]"


def shown_id(model_id: str) -> str:
    """Antimony's id for a model without one is not for readers."""
    return "" if model_id in _UNTITLED else model_id


def titled(model_id: str) -> str:
    return shown_id(model_id) or "model"


def quoted_id(model_id: str, lead: str = "") -> str:
    """For a `repr`: the id in quotes after the words that `lead` to it, or nothing if the model is untitled."""
    return "" if model_id in _UNTITLED else f"{lead} {model_id!a}"


@lru_cache(maxsize=4)
def glossary(sbml: str, model_id: str) -> Glossary:
    """An untitled model has the title ""."""
    document = libsbml.readSBMLFromString(sbml)
    model, fallback = document.getModel(), shown_id(model_id)
    if model is None:
        return Glossary(fallback, {}, {})
    named = [
        (one.getId(), one)
        for part in ("Species", "Compartments", "Parameters", "Reactions")
        for one in getattr(model, f"getListOf{part}")()
    ]
    for reaction in model.getListOfReactions():
        law = reaction.getKineticLaw()
        own = (
            ()
            if law is None
            else law.getListOfLocalParameters()
            if model.getLevel() > 2
            else law.getListOfParameters()
        )
        named += [(f"{reaction.getId()}.{one.getId()}", one) for one in own]
    names = {key: name for key, one in named if (name := _tidy(one.getName())) not in ("", one.getId())}
    units = {key: written(model, one.getUnits()) for key, one in named if hasattr(one, "getValue")}
    units |= _units_of_amounts(model) | {"time": written(model, _default(model, "time"))}
    if stated := _STATED_UNIT.search(sbml):  # It overrides what the file declares.
        for one in model.getListOfSpecies():
            units |= {one.getId(): "", f"[{one.getId()}]": f"{stated[1]}M"}
    title = _tidy(model.getName())
    return Glossary(fallback if title in _UNTITLED else title, names, units)


def _units_of_amounts(model: Any) -> dict[str, str]:
    """And of sizes and concentrations."""
    units = {}
    for one in model.getListOfCompartments():
        kind = {1: "length", 2: "area"}.get(one.getSpatialDimensionsAsDouble(), "volume")
        units[one.getId()] = written(model, one.getUnits() or _default(model, kind))
    for one in model.getListOfSpecies():
        amount = written(model, one.getSubstanceUnits() or _default(model, "substance"))
        size = units.get(one.getCompartment()) or "L" * (model.getLevel() < 3)
        units |= {
            one.getId(): amount,
            f"[{one.getId()}]": _molar(f"{amount}/{size}") if amount and size else "",
        }
    return units


def _default(model: Any, kind: str) -> str:
    return str(getattr(model, f"get{kind.title()}Units")()) if model.getLevel() > 2 else kind


def _molar(unit: str) -> str:
    found = _MOLAR.fullmatch(unit)
    place = _PREFIXES.index(found[1]) - _PREFIXES.index(found[2]) if found else -1
    return f"{_PREFIXES[place]}M" if place >= 0 else unit


def _tidy(name: str) -> str:
    text = " ".join("".join(one if one.isprintable() else " " for one in name).split())
    return text if len(text) <= _LONGEST else f"{text[: _LONGEST - 3]}..."
