"""How many molecules a model's unit of amount stands for."""

from collections.abc import Collection
from typing import Any

import libsbml

from ..errors import listing

_MOLECULES = {"mole": 6.02214076e23, "avogadro": 6.02214179e23, "item": 1.0}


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
    for unit in definition.getListOfUnits():
        kind, exponent = libsbml.UnitKind_toString(unit.getKind()), unit.getExponentAsDouble()
        if kind not in _MOLECULES and kind != "dimensionless":
            return None
        count *= (unit.getMultiplier() * 10.0 ** unit.getScale() * _MOLECULES.get(kind, 1)) ** exponent
        power += exponent * (kind in _MOLECULES)
    return count if power == 1 and count > 0 else None
