"""Bursts in a document: reading their sizes, and keeping their means as the stoichiometries that other tools see."""

from collections.abc import Mapping
from dataclasses import replace
from fractions import Fraction
from typing import Any

from ..network.bursts import OWN_DRAWS, exact_moments, require_count, sizes_of
from ..network.draws import is_random
from ..network.expression import Expr, number, substituting, symbol, walk
from ..network.parts import Burst, Channel
from ..network.system import System
from ..support.errors import ModelError, listing
from . import editing, xml
from .symbols import Symbols
from .xml import Element, children, identifier


def read_bursts(symbols: Symbols, reaction: Any, stated: Mapping[str, str]) -> tuple[Burst, ...]:
    """A reaction's bursts, from their sizes by species. A size without a species is that of the only product."""
    name, found = reaction.getId(), list[Burst]()
    products = [*dict.fromkeys(one.getSpecies() for one in reaction.getListOfProducts())]
    for given, text in stated.items():
        species = given or (products[0] if len(products) == 1 else "")
        if species not in products:
            raise ModelError(
                f"The burst of reaction '{name}' must name one of its products, which are {listing(products) or 'none'}"
                + f", and not '{given}'. Add that species as a product first." * bool(given)
                + ". Write it like 'M: geometric(5)'." * (not given)
            )
        element = symbols.model.getSpecies(species)
        if element and (
            element.getBoundaryCondition()
            or element.getConversionFactor()
            or symbols.model.getConversionFactor()
        ):
            raise ModelError(
                f"Reaction '{name}' cannot make '{species}' in bursts, because that is a boundary species or has a "
                "conversion factor. Let it vary freely, and put any factor into the size."
            )
        where = f"the size of the burst of '{species}' in reaction '{name}'"
        size = symbols.math.parse_with_draws(text, symbols.local_scope(reaction), where, OWN_DRAWS)
        mean, variance = exact_moments(size) or map(symbol, _stand_ins(name, species))
        found.append(Burst(species, size, mean, variance))
    return tuple(found)


def _stand_ins(reaction: str, species: str) -> tuple[str, str]:
    """The names of a burst's mean and variance until `with_tabulated_moments` knows their values."""
    return f"mean burst of {species} in {reaction}", f"variance of the burst of {species} in {reaction}"


def with_tabulated_moments(system: System) -> System:
    """The system with numbers for the means and variances that have no formula. It checks what the sizes read."""
    numbers: dict[Expr, Expr] = {}
    for channel, burst in bursts_of(system):
        constants = [arg for node in walk(burst.size) for arg in (node, *node.args) if not is_random(arg)]
        if any(map(system.varies, constants)):
            raise ModelError(
                f"{burst.size_in(channel)} changes during a run. Give it constants alone. For two sizes, write two "
                "reactions and switch between their rates."
            )
        if burst.mean.name in (names := _stand_ins(channel.reaction, burst.species)):
            if any(map(system.is_random, constants)):
                raise ModelError(
                    f"{burst.size_in(channel)} differs from cell to cell, which needs a sum of plain counts such as "
                    "1 + geometric(b). Write it so, or keep its constants the same in all cells."
                )
            sizes = sizes_of(burst.size, system.starting_values(0), burst.size_in(channel))
            numbers |= {
                symbol(names[0]): number(sizes.mean),
                symbol(names[1]): number(sizes.central_moment(2)),
            }
    if not numbers:
        return system
    channels = tuple(one.mapped(substituting(numbers)) for one in system.network.channels)
    # Those numbers are part of the network, so any new value needs the document to be read again.
    return System(replace(system.network, channels=channels, settable=frozenset()))


def check_sizes(system: System) -> None:
    """Raises if, with the system's values, a burst can be anything but a whole number from zero up."""
    for channel, burst in bursts_of(system):
        require_count(burst.size, system.starting_values(0), burst.size_in(channel))


def bursts_of(system: System) -> list[tuple[Channel, Burst]]:
    return [(channel, burst) for channel in system.channels for burst in channel.bursts]


def with_means_as_stoichiometries(text: str, system: System) -> str:
    """The document in which each product that comes in bursts has their mean as its stoichiometry."""
    if not (bursts := bursts_of(system)):
        return text
    root, value_of = xml.parse(text), system.starting_values(0)
    reactions = {identifier(one): one for one in children(root, "model", "listOfReactions", "reaction")}

    for channel, burst in bursts:
        references = [
            one
            for one in children(reactions[channel.reaction], "listOfProducts", "*")
            if (one.get("species") or one.get("specie") or "").strip() == burst.species
        ]
        # A stoichiometry with a name is a symbol of the model, which the size itself may read. So its value must stay.
        if not any(one.get("id", "").strip() in system.network.elements for one in references):
            _set_stoichiometry(references, value_of(burst.mean), is_level_1=root.get("level") == "1")
    return xml.serialise(root)


def _set_stoichiometry(references: list[Element], value: float, *, is_level_1: bool) -> None:
    first, *repeats = references
    for outdated in (*repeats, *children(first, "stoichiometryMath")):
        editing.remove(outdated)
    if is_level_1:
        fraction = Fraction(value).limit_denominator(10**4)
        first.attrib.update(
            {"stoichiometry": str(fraction.numerator), "denominator": str(fraction.denominator)}
        )
    else:
        first.set("stoichiometry", f"{value:.15g}")
