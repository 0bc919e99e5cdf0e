"""The model in a RoadRunner object, with the values that it holds now."""

import math
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

from lxml import etree

from ..network.draws import is_random
from ..network.expression import number, symbol, walk
from ..network.parts import active_formulas
from ..network.system import System
from ..support.errors import ModelError, listing, warn
from . import editing, xml
from .bioscrape import is_from_bioscrape
from .importer import read_system

STAND_IN, _AS_DRAWN, _ENDS = "sdde_delay", "_sdde_as_drawn", "_sdde_ends"
_DELAY = "http://www.sbml.org/sbml/symbols/delay"
_DEFINITION = f"""<math xmlns="{xml.MATHML}"><lambda>
<bvar><ci>x</ci></bvar><bvar><ci>lag</ci></bvar><notanumber/></lambda></math>"""


def is_runner(source: object) -> bool:
    return all(hasattr(type(source), name) for name in ("getSBML", "getCurrentSBML", "isModelLoaded"))


def time_reached(runner: Any) -> float:
    """libRoadRunner leaves it at minus infinity after an edit."""
    return time if math.isfinite(time := float(runner.model.getTime())) else 0.0


def warn_of_lost_past(runner: Any) -> None:
    """A run may also have ended at time 0, as the search for a steady state does. Then the plugin has noted its end."""
    time, ends = time_reached(runner), vars(runner).get(_ENDS, {})
    held = {*runner.model.getFloatingSpeciesIds(), *runner.getRateRuleIds()} if ends else ()
    if time or any(value and runner.model[name] == value for name, value in ends.items() if name in held):
        warn(
            f"This starts from the values that the last run reached at time {time:g}, but without their "
            "past or what was under way then. Call reset() first, or cover the whole time in one call."
        )


def note_ends(runner: Any, amounts: Mapping[str, float]) -> None:
    """Notes the variables at the end of a run, to tell later whether the runner is still there."""
    vars(runner)[_ENDS] = amounts


def current_values(runner: Any) -> dict[str, float]:
    """Amounts, sizes and parameters. One that only `delay()` can give is NaN."""
    model = runner.model
    names = model.getFloatingSpeciesIds() + model.getBoundarySpeciesIds()
    names += model.getCompartmentIds() + model.getGlobalParameterIds()
    names += [name for name in model.getStoichiometryIds() if "(" not in name]
    return {name: model[name] for name in names}


def current_sbml(runner: Any, start: float = 0.0, *, keeps_formulas: bool = False) -> str:
    """Unlike libRoadRunner's own, it keeps all digits, and the initial assignments that give `delay()` a past.

    In libRoadRunner a changed value does not flow into others. A scan or a fit needs that, and so `keeps_formulas`
    for all initial values that they still give.
    """
    if not runner.isModelLoaded():
        raise ModelError("The RoadRunner object holds no model. Load one first.")
    root = xml.parse(xml.normalise(runner.getSBML()))
    restore_delays(root)
    system = read_system(xml.serialise(root))
    network = system.network
    values = {
        name: value
        for name, value in current_values(runner).items()
        if name in network.elements and name not in network.rules and not math.isnan(value)
    }
    if is_from_bioscrape(root):
        # bioscrape writes counts as concentrations.
        written = {one.get("id") for one in root.iter("{*}species") if one.get("initialConcentration")}
        values |= {name: runner.model[f"[{name}]"] for name in written & values.keys()}
    values = _without_draws(runner, system, values)
    _copy_stoichiometry(runner, root)
    values = _before_opening_events(root, system, values, time_reached(runner))
    computed = {
        name
        for name in values.keys() & network.initial.keys()
        if system.has_past(name)
        or (keeps_formulas and network.initial[name].op != "number" and name not in system.random)
    }
    _set_values(root, values, computed, start)
    return xml.serialise(root)


def _set_values(root: xml.Element, values: Mapping[str, float], computed: set[str], start: float) -> None:
    """The `computed` symbols keep their formulas, as far as those give the `values`."""
    editing.set_values(root, {name: value for name, value in values.items() if name not in computed})
    while computed:  # A formula that is replaced by a number can move those that read it.
        at_start = read_system(xml.serialise(root)).starting_values(start)
        moved = {name for name in computed if not math.isclose(at_start(symbol(name)), values[name])}
        if not moved:
            break
        editing.set_values(root, {name: values[name] for name in moved})
        computed = computed - moved


def note_draws(runner: Any, values: Mapping[str, float]) -> None:
    """The runner did not get these values from its user. So those that it drew are still to be drawn."""
    vars(runner)[_AS_DRAWN] = {**as_drawn(runner), **values}


def as_drawn(runner: Any) -> dict[str, float]:
    return dict(vars(runner).get(_AS_DRAWN, {}))


def _without_draws(runner: Any, system: System, values: dict[str, float]) -> dict[str, float]:
    """libRoadRunner holds one cell. Each path draws anew, unless a value has been set since."""
    drawn = as_drawn(runner)
    if unknown := [name for name in system.random if name not in drawn]:
        warn(
            f"Each path draws {listing(unknown)} anew, whatever value the RoadRunner object holds. To fix one, use "
            "`with_values`, or install the Tellurium plugin before you set it."
        )
    return {
        name: value
        for name, value in values.items()
        if name not in system.random or not math.isclose(value, drawn.get(name, value), rel_tol=1e-14)
    }


def _before_opening_events(
    root: xml.Element, system: System, values: dict[str, float], time: float
) -> dict[str, float]:
    """libRoadRunner has already executed the events that fire at the start, and they must not fire twice.

    If their targets are still as they left them, those get back their earlier values, which are also their past.
    """
    elements = xml.children(root, "model", "listOfEvents", "event")
    triggers = [one for element in elements for one in xml.children(element, "trigger") if len(one)]
    opening = {
        trigger: event
        for trigger, event in zip(triggers, system.events, strict=False)
        if not event.initially_true
        and (
            time
            or not (event.delay or any(node.op == "past" for node in walk(*active_formulas((), {}, [event]))))
        )
    }
    changes = [one for event in opening.values() for one in event.assignments]
    rest = {name: value for name, value in values.items() if all(name != one.target for one in changes)}
    initial = {**system.network.initial, **{name: number(value) for name, value in rest.items()}}
    earlier = System(replace(system.network, initial=initial)).starting_values(0)
    with suppress(ModelError):
        if not time and all(
            earlier(event.trigger)
            and (
                (one.target in system.random and one.target not in values)
                or is_random(one.value)
                or math.isclose(earlier(one.value * one.scale), values.get(one.target, math.nan))
            )
            for event in opening.values()
            for one in event.assignments
        ):
            return rest
    for trigger in opening:
        trigger.set("initialValue", "true")
    return values


def _copy_stoichiometry(runner: Any, root: xml.Element) -> None:
    """libRoadRunner can change one that has no id."""
    for reaction in xml.children(root, "model", "listOfReactions", "reaction"):
        references = xml.children(reaction, "*", "speciesReference")
        species = [one.get("species") for one in references]
        for one, name in zip(references, species, strict=True):
            if species.count(name) == 1 and not one.get("id") and not len(one):
                try:
                    live = abs(runner.model[f"stoich({name}, {xml.identifier(reaction)})"])
                except RuntimeError:
                    continue  # It keeps none for boundary species.
                if live != abs(float(one.get("stoichiometry", 1))):
                    one.set("stoichiometry", repr(live))


def has_draws(sbml: str) -> bool:
    return "/symbols/distrib/" in sbml


def uses_delay(sbml: str) -> bool:
    return _DELAY in sbml or bool(re.search(rf"<(\w+:)?ci>\s*{STAND_IN}\s*<", sbml))


def hide_delays(root: xml.Element) -> None:
    """Turns each `delay()` into a function that libRoadRunner loads. It is NaN, so no wrong number comes of it."""
    calls = [one for one in root.iter("{*}csymbol") if one.get("definitionURL", "").strip() == _DELAY]
    for call in calls:
        call.attrib.clear()
        call.tag, call.text = f"{{{xml.MATHML}}}ci", STAND_IN
    if calls:
        (model,), core = xml.children(root, "model"), f"{{{xml.namespace(root)}}}"
        if not xml.children(model, "listOfFunctionDefinitions"):
            position = len(xml.children(model, "notes") + xml.children(model, "annotation"))
            model.insert(position, etree.Element(f"{core}listOfFunctionDefinitions"))
        definition = etree.Element(f"{core}functionDefinition", id=STAND_IN)
        definition.append(etree.fromstring(_DEFINITION))
        xml.children(model, "listOfFunctionDefinitions")[0].insert(0, definition)


def restore_delays(root: xml.Element) -> None:
    for definition in xml.children(root, "model", "listOfFunctionDefinitions", "functionDefinition"):
        if definition.get("id") == STAND_IN:
            editing.remove(definition)
            for call in [one for one in root.iter("{*}ci") if (one.text or "").strip() == STAND_IN]:
                call.tag, call.text = f"{{{xml.MATHML}}}csymbol", "delay"
                call.attrib.update({"encoding": "text", "definitionURL": _DELAY})
