"""The system size: how many molecules one of the model's units of amount stands for."""

import math
import re
from typing import NamedTuple

from ..support.errors import ModelError, require_number, suggest, warn
from .expression import symbol
from .system import System

AVOGADRO = 6.02214076e23
PREFIXES = {"k": 1e3, "": 1.0, "m": 1e-3, "u": 1e-6, "n": 1e-9, "p": 1e-12, "f": 1e-15, "a": 1e-18}
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_CELL = re.compile(
    rf"(?:units|([munpfa]?)(?:M|mol/[lL])) +in +({_NUMBER}) *(?:([munpfa]?)[lL]|(um\^?3))", re.ASCII
)
_SPELLINGS = str.maketrans({"\xb5": "u", "\u03bc": "u", "\xb3": "3", "\xa0": " "})
_SMALLEST_PLACEHOLDER = 1e-6
"""The smallest unit of volume, in litres, in which a size of 1 looks like a placeholder and not like a real cell."""


class Cell(NamedTuple):
    """A system size such as "nM in 2 pL", parsed."""

    molar: float | None
    """The unit of concentration in mol/L. None stands for the model's declared unit."""
    litres: float


def require_system_size(size: float | str, what: str = "system_size") -> float | str:
    if not isinstance(size, str):
        return require_number(what, size, positive=True)
    if size != "units" and not _cell(size):
        hint = suggest(size, ["units"]) if size.lower().startswith("unit") and " " not in size else ""
        raise ModelError(
            f"{what} is '{size}'. Give a positive number of molecules per unit of amount; the unit of concentration "
            f"and the real volume, as in 'nM in 2 pL' or 'units in 2 pL'; or 'units'. {hint}".strip()
        )
    return size


def molecules_per_unit(system: System, option: float | str | None) -> float:
    network = system.network
    size = network.system_size if option is None else require_system_size(option)
    if not isinstance(size, str):
        return size
    declared, cell, (compartment, volume) = network.molecules_per_unit, _cell(size), _largest(system)
    if cell and cell.molar:
        return cell.molar * AVOGADRO * cell.litres / volume
    litres = network.litres_per_unit.get(compartment)
    if isinstance(declared, str) or (cell and (not litres or declared == 1)):
        reason = (
            "the model declares its amounts as molecules"
            if litres
            else "the model declares no units of volume"
        )
        reason = declared if isinstance(declared, str) else reason
        raise ModelError(
            f'system_size="{size}" cannot be used: {reason}. Give the molecules per unit as a number, or name the '
            'unit of concentration, as in "nM in 2 pL".'
        )
    if cell and litres:
        return declared * cell.litres / (volume * litres)
    if has_placeholder_volume(system):
        most = max((system.starting_values(0).or_one(symbol(name)) for name in system.reacting), default=0)
        warn(
            f"The compartment '{compartment}' has the size 1, which looks like a placeholder. By the declared units, a "
            f"unit of amount is {declared:.2g} molecules, and the model starts with up to {most * declared:.2g}: too "
            'many for any noise. Give the real volume, as in system_size="units in 2 pL".'
        )
    return declared


def has_placeholder_volume(system: System) -> bool:
    """Whether the largest compartment has a size of 1 that, taken literally, would mean far too many molecules."""
    (compartment, volume), declared = _largest(system), system.network.molecules_per_unit
    litres = system.network.litres_per_unit.get(compartment, 0)
    is_large = litres is None or litres >= _SMALLEST_PLACEHOLDER
    return volume == 1 and is_large and not isinstance(declared, str) and declared > 1e9


def size_advice(system: System) -> str:
    """The remedy for amounts that are not counts."""
    network = system.network
    if isinstance(network.molecules_per_unit, str) or network.molecules_per_unit == 1:
        example = 'the unit of concentration and the real volume, such as "nM in 2 pL"'
    elif has_placeholder_volume(system):
        example = 'the unit of concentration and the real volume, such as "nM in 2 pL" or "units in 2 pL"'
    else:
        example = '"units", which follows the declared units'
    return f"system_size to the molecules per unit of amount, or to {example}"


def _cell(text: str) -> Cell | None:
    found = _CELL.fullmatch(text.translate(_SPELLINGS).strip())
    if not found or not 0 < float(found[2]) < math.inf:
        return None
    molar = None if found[1] is None else PREFIXES[found[1]]
    return Cell(molar, float(found[2]) * PREFIXES["f" if found[4] else found[3]])


def _largest(system: System) -> tuple[str, float]:
    """The id and the initial size of the largest compartment that is a volume."""
    at_start = system.starting_values(0)
    sizes = [(name, at_start.or_one(symbol(name))) for name in system.network.litres_per_unit]
    return max((one for one in sizes if 0 < one[1] < math.inf), key=lambda one: one[1], default=("", 1.0))
