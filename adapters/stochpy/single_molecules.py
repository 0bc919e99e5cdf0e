"""Which of StochPy's putative reaction times are dwell times.

Its single molecule methods give a clock to each molecule, or pair of molecules, that a reaction's rate reads.
"""

from typing import Any

from sbml_sdde.support.errors import ModelError

from .formulas import ids_in
from .parsed import Parsed


def dwelling_species(simulator: Any, parsed: Parsed, reaction: str) -> str:
    """The species whose molecules each leave by `reaction`, a putative time after they entered."""

    def refusal(reason: str) -> ModelError:
        return ModelError(
            f"Reaction '{reaction}' has a time from SetPutativeReactionTimes, which is read as a dwell time. But "
            f"{reason}. Load the .psc file, and add what is meant with `with_dwell` or `with_delay`."
        )

    if simulator.HAS_DELAY_PARAMETERS and simulator.delay_distributions:
        raise refusal("the simulator also has delays, and no method of StochPy runs both")
    if parsed["eDict"]:
        raise refusal("the model has an event, at which StochPy starts every molecule's clock again")
    own = parsed["nDict"][reaction]
    read, taken = _species_read(parsed, own), _side(parsed, own, -1)
    if len(read) != 1 or taken != {read[0]: 1}:
        raise refusal("that needs a reaction which takes one molecule, and whose rate reads no other")
    (species,) = read
    renews_modifiers = simulator.sim_method_name == "SingleMoleculeMethod"
    for name, other in parsed["nDict"].items():
        is_catalyst = (
            species in _side(parsed, other, 1)
            if species in _side(parsed, other, -1)
            else renews_modifiers and species in _species_read(parsed, other)
        )
        if is_catalyst and name != reaction:
            raise refusal(
                f"StochPy starts the clock of '{species}' again whenever it catalyses reaction '{name}'"
            )
    return species


def _species_read(parsed: Parsed, reaction: Parsed) -> list[str]:
    return [name for name in ids_in(reaction["RateEq"]) if _is_variable(parsed, name)]


def _side(parsed: Parsed, reaction: Parsed, sign: int) -> dict[str, float]:
    """The molecules among the reactants, for the sign -1, or among the products."""
    counts: dict[str, float] = {}
    for member, count in reaction["AllReagents"]:
        if count * sign > 0 and _is_variable(parsed, name := member.removeprefix("self.")):
            counts[name] = counts.get(name, 0) + abs(count)
    return counts


def _is_variable(parsed: Parsed, name: str) -> bool:
    return name in parsed["sDict"] and not parsed["sDict"][name]["fixed"]
