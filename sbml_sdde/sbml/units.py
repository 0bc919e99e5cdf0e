"""The declared units: how many molecules or litres they stand for, and how a reader writes them."""

import math
from collections.abc import Collection
from typing import Any

import libsbml

from ..network.sizes import AVOGADRO, PREFIXES
from ..support.errors import listing

_MOLECULES = {"mole": AVOGADRO, "avogadro": 6.02214179e23, "item": 1.0}
_SYMBOLS = {"mole": "mol", "litre": "L", "liter": "L", "metre": "m", "meter": "m", "second": "s", "gram": "g"}
_TIMES = {60: "min", 3600: "h", 86400: "d", 604800: "week"}


def molecules_per_unit(model: Any, reacting: Collection[str]) -> float | str:
    """The number, or else why the declared units do not give one."""
    species = [model.getSpecies(name) for name in reacting]
    if model.isSetConversionFactor() or any(one.isSetConversionFactor() for one in species):
        names = {model.getExtentUnits()}
    else:
        default = model.getSubstanceUnits() if model.getLevel() > 2 else "substance"
        names = {one.getSubstanceUnits() or default for one in species} or {default}
    if "" in names:
        return "the model does not declare units of amount"
    counts = {name: _count(model, name) for name in sorted(names)}
    if unknown := [name for name, count in counts.items() if count is None]:
        return f"the unit {listing(unknown)} is not a multiple of moles or items"
    if len({f"{count:.9g}" for count in counts.values()}) > 1:
        return f"the species have different units ({listing(counts)})"
    return counts.popitem()[1] or "the unit of amount is zero"


def _count(model: Any, name: str) -> float | None:
    definition = model.getUnitDefinition(name)
    if definition is None:
        return _MOLECULES.get("mole" if name == "substance" else name)
    count, power = 1.0, 0.0
    for kind, factor, exponent in _parts(definition):
        if kind not in _MOLECULES and kind != "dimensionless":
            return None
        count *= (factor * _MOLECULES.get(kind, 1)) ** exponent
        power += exponent * (kind in _MOLECULES)
    return count if power == 1 and count > 0 else None


def litres_per_unit(model: Any) -> dict[str, float | None]:
    """By compartment, without surfaces and lines."""
    default = model.getVolumeUnits() if model.getLevel() > 2 else "volume"
    return {
        one.getId(): _litres(model, one.getUnits() or default)
        for one in model.getListOfCompartments()
        if not one.getSpatialDimensionsAsDouble() < 3
    }


def _litres(model: Any, name: str) -> float | None:
    definition = model.getUnitDefinition(name)
    if definition is None:
        return 1.0 if name in ("volume", "litre", "liter") else None
    litres, power = 1.0, 0.0
    for kind, factor, exponent in _parts(definition):
        if _SYMBOLS.get(kind) not in ("L", "m"):
            return None
        is_length = _SYMBOLS[kind] == "m"
        litres, power = (
            litres * (factor * (10 if is_length else 1)) ** exponent,
            power + exponent * (1 if is_length else 3),
        )
    return litres if power == 3 and litres > 0 else None


def written(model: Any, name: str) -> str:
    """Such as "nmol/min". Level 2's built-in defaults are left out, since few models mean them."""
    definition = model.getUnitDefinition(name)
    if definition is None:
        parts = [(name, 1.0, 1.0)] if libsbml.UnitKind_forName(name) != libsbml.UNIT_KIND_INVALID else []
    else:
        parts = _parts(definition)
    above, below = list[str](), list[str]()
    for kind, factor, exponent in parts:
        if exponent and (kind != "dimensionless" or factor != 1):
            power = f"^{abs(exponent):g}" * (abs(exponent) != 1)
            text = _scaled(kind, factor)
            (above if exponent > 0 else below).append(
                f"({text}){power}" if " " in text and parts[1:] else text + power
            )
    return "/".join([" ".join(above) or "1" * bool(below), *below])


def _scaled(kind: str, factor: float) -> str:
    symbol = _SYMBOLS.get(kind, "molecules" if kind == "item" else kind)
    if kind == "second" and round(factor, 6) in _TIMES:
        return _TIMES[round(factor)]
    for prefix, size in PREFIXES.items():
        if math.isclose(factor, size) and (kind in _SYMBOLS or not prefix):
            return prefix + symbol
    return f"{factor:g} {symbol}"


def _parts(definition: Any) -> list[tuple[str, float, float]]:
    """Each one's kind, factor and exponent."""
    return [
        (
            libsbml.UnitKind_toString(one.getKind()),
            one.getMultiplier() * 10.0 ** one.getScale(),
            one.getExponentAsDouble(),
        )
        for one in definition.getListOfUnits()
    ]
