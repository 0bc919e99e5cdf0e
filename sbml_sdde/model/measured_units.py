"""The units of concentration in a table's headings, held against the model. Numbers are never converted."""

from ..network.parts import concentration
from ..sbml.glossary import glossary
from ..support.errors import warn
from ..tables.headings import molar_unit
from ..tables.measurements import Measurements, Source
from .model import Model, system_of


def warn_of_other_units(model: Model, table: Measurements, source: Source) -> None:
    """Warns of a column whose unit shows that the model's symbol means another quantity, or has another scale."""
    system, sheet, declared = system_of(model), source.sheet, glossary(model.sbml, model.id).units
    for place, name in dict.fromkeys((one.place, one.observable) for one in table.columns):
        after_name = sheet.headings[place].removeprefix(name)  # A species may itself be called M.
        unit = molar_unit(after_name) or molar_unit(sheet.units[place] if sheet.units else "")
        if not unit or (species := name.strip("[]")) not in system.network.species:
            continue
        found = f"{sheet.title} has '{name}' in {unit}"
        if (size := system.starting_values(0).or_one(system.network.compartment_size(name))) != 1:
            warn(
                f"{found}, but that is the amount, in a compartment of size {size:g}. For the concentration, name it "
                f"'[{name}]'."
            )
        elif (own := molar_unit(declared.get(concentration(species), ""))) and own != unit:
            warn(
                f"{found}, but the model has it in {own}. The numbers are not converted, so give them in {own}."
            )
