"""What a run reports: symbols of the model, counts of firings, and formulas in those."""

import re

from ..model.model import require_symbol
from ..network.expression import Expr, symbol, walk
from ..network.parts import Network
from ..network.system import System, for_any_values
from ..network.variants import counting, fired, reporting
from ..sbml.infix import parse_readout
from ..sbml.observable_marks import is_observable, written_out
from ..support.errors import ModelError, suggest

_COUNT = re.compile(r"\s*fired\s*\(\s*([^()]*?)\s*\)\s*")
_NAMES = re.compile(r"\s*[\w.\[\]]*\s*(,\s*[\w.\[\]]*\s*)*")
"""What is meant as an id, or as several, and so is no formula."""


def meaning_of(network: Network, name: str) -> Expr:
    """A selection as a formula in the model's symbols and its counts of firings."""
    if name in network.elements:
        return written_out(network, symbol(name))
    if counted := _COUNT.fullmatch(name):
        if (reaction := counted[1]) not in network.reactions:
            raise ModelError(
                f"'{name}' cannot be selected: the model has no reaction '{reaction}'. "
                f"{suggest(reaction, network.reactions)}"
            )
        return symbol(fired(reaction))
    if _NAMES.fullmatch(name):
        require_symbol(network, name)
    return parse_readout(name, network, f"the selection '{name}'")


def with_selected(system: System, select: tuple[str, ...] | None) -> tuple[System, dict[str, Expr]]:
    """The system with a symbol for all that is selected, and by name the closed formula of each."""
    names, reactions, formulas = _read(system, select)
    system = reporting(counting(system, reactions), formulas)
    return system, _closed(system, names)


@for_any_values
def _read(
    system: System, select: tuple[str, ...] | None
) -> tuple[tuple[str, ...], tuple[str, ...], tuple[tuple[str, Expr], ...]]:
    """The names to report, the reactions whose firings they count, and those of them that are formulas."""
    network = system.network
    # Tellurium selections start with "time", which is the index here.
    wanted = [name for name in select or _by_default(system) if name != "time" or name in network.elements]
    if not wanted:
        raise ModelError("There is nothing to report. Name a symbol of the model in `select`.")
    meanings = {name: meaning_of(network, name) for name in wanted}
    meanings = {one.name if _COUNT.fullmatch(name) else name: one for name, one in meanings.items()}
    read = {node.name for node in walk(*meanings.values())}
    reactions = sorted(one for one in network.reactions if fired(one) in read)
    symbols = {*network.elements, *map(fired, reactions)}
    return tuple(meanings), tuple(reactions), tuple(one for one in meanings.items() if one[0] not in symbols)


def _by_default(system: System) -> tuple[str, ...]:
    network = system.network
    names = (
        network.species
        or (*system.states, *(name for name in network.rules if not is_observable(network, name)))
        or tuple(name for name in network.initial if name not in network.draws)
    )
    if not names:
        raise ModelError("The model has no species or parameter to report. Give one that has.")
    return names


@for_any_values
def _closed(system: System, names: tuple[str, ...]) -> dict[str, Expr]:
    return {name: system.close(symbol(name)) for name in names}
