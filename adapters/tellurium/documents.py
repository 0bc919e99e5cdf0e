"""SBML on its way into and out of libRoadRunner and Antimony."""

import os
import re
from collections.abc import Callable
from functools import lru_cache
from pathlib import Path
from typing import Any

from lxml import etree

from sbml_sdde.model.model import Model, load, network_of
from sbml_sdde.sbml import live, summary, xml
from sbml_sdde.sbml.annotation import read_annotations
from sbml_sdde.sbml.antimony import prepare_for_antimony
from sbml_sdde.sbml.bioscrape import is_from_bioscrape, read_completions
from sbml_sdde.sbml.mathml import as_mathml, parse_infix
from sbml_sdde.sbml.portable_draws import PORTABLE_DRAWS
from sbml_sdde.sbml.source import read_text
from sbml_sdde.support.errors import ModelError, require_choice

_HINT = re.compile(r"sdde|consuming\s*=|dwell\s*=|<(\w+:)?DelayType|/symbols/delay", re.IGNORECASE)
_LOST_IN_ANTIMONY = re.compile("|".join(["urn:sbml-sdde", "DelayType", *PORTABLE_DRAWS]))


@lru_cache(maxsize=8)
def has_delays(sbml: str) -> bool:
    """Also true for a burst, which libRoadRunner would ignore too, and for a faulty delay, which a run reports."""
    if not _HINT.search(sbml):
        return False
    try:
        root = xml.parse(xml.normalise(sbml))
        completions = read_completions(root).values()
        return (
            live.uses_delay(sbml)
            or bool((stated := read_annotations(root)).delays or stated.bursts)
            or any(one.reactants or one.products for one in completions)
        )
    except ModelError:
        return True


@lru_cache(maxsize=8)
def dwelling_reactions(sbml: str) -> frozenset[str]:
    delays = summary.delays(xml.normalise(sbml)) if "dwell" in sbml else {}
    return frozenset(reaction for reaction, note in delays.items() if note.arguments().get("dwell"))


def states_a_size(sbml: str) -> bool:
    """Whether amounts are not counts of molecules, which libRoadRunner's `gillespie` would ignore."""
    return "systemSize" in sbml and bool(_HINT.search(sbml))


def needs_rewriting(source: str) -> bool:
    """libRoadRunner would flatten submodels without renaming what their delays refer to."""
    return "listOfSubmodels" in text_of(source)


def current_model(runner: Any, start: float = 0.0, *, keeps_formulas: bool = False) -> Model:
    return Model(live.current_sbml(runner, start, keeps_formulas=keeps_formulas))


def loadable(source: str) -> str:
    return rewritten(load(source).sbml, live.hide_delays)


def in_counts(runner: Any) -> str | None:
    """For a file of bioscrape's, the model in compartments of size 1, so that concentrations are counts too."""
    sized = [name for name in runner.model.getCompartmentIds() if runner.model[name] != 1]
    if not sized or not is_from_bioscrape(xml.parse(xml.normalise(runner.getSBML()))):
        return None
    return loadable(current_model(runner).with_values(dict.fromkeys(sized, 1)).sbml)


def rewritten(sbml: str, edit: Callable[[xml.Element], None]) -> str:
    root = xml.parse(xml.normalise(sbml))
    edit(root)
    return xml.serialise(root)


def with_law(sbml: str, reaction: str, law: str) -> str:
    """The reaction keeps its local parameters."""
    model = load(sbml)
    require_choice("The reaction", reaction, model.reactions)
    root = xml.parse(model.sbml)
    (element,) = (one for one in root.iter("{*}reaction") if xml.identifier(one) == reaction)
    ids = {name.rpartition(".")[2] for name in network_of(model).elements}
    functions = set(map(xml.identifier, root.iter("{*}functionDefinition")))
    where = f"the kinetic law of reaction '{reaction}'"
    math = as_mathml(parse_infix(law, ids, functions, where), where)
    if not xml.children(element, "kineticLaw"):
        etree.SubElement(element, f"{{{xml.namespace(root)}}}kineticLaw")
    (holder,) = xml.children(element, "kineticLaw")
    for old in holder.findall("{*}math"):
        holder.remove(old)
    place = len(xml.children(holder, "notes") + xml.children(holder, "annotation"))
    holder.insert(place, math)
    return Model(xml.serialise(root)).sbml


def with_notes(source: Any) -> Any:
    """Antimony drops annotations, so it gets the delays as notes."""
    if not _HINT.search(text := text_of(str(source))) or not _LOST_IN_ANTIMONY.search(text):
        return source
    model = load(str(source))
    root = xml.parse(model.sbml)
    if lost := [
        one.reaction
        for one in network_of(model).channels
        if one.later and one.reaction not in read_annotations(root).delays
    ]:
        raise ModelError(
            f"Antimony cannot hold the bioscrape delay of reaction '{lost[0]}'. Export SBML, or replace the "
            "delay with setDelay."
        )
    return rewritten(model.sbml, prepare_for_antimony)


def text_of(source: str) -> str:
    return read_text(Path(source)) if "<" not in source and os.path.isfile(source) else source
