"""Edits that add an experiment to a document: events, measured inputs, and values that differ from cell to cell.

They take the package's own names, in which `X` is an amount, `[X]` a concentration and `R1.k` a local parameter.
"""

import math
import re
from collections import Counter
from collections.abc import Mapping
from itertools import count
from typing import Any

import libsbml
from lxml import etree

from ..distributions.entry import DELAYS
from ..network.numeric import Floats, evaluating
from ..network.parts import Network
from ..support.errors import ModelError, suggest
from . import bioscrape, editing, tables, xml
from .annotation import WORDS, read_attributes
from .document import explain
from .mathml import MathReader, as_mathml, parse_infix
from .observable_marks import LOCAL_MARK, OBSERVABLE_MARK
from .portable_draws import FEWEST_SDS_ABOVE_ZERO, PORTABLE_DRAWS
from .xml import Element, children, identifier

_DISTRIB = "http://www.sbml.org/sbml/level3/version1/distrib/version1"
_LIBSBML = "http://www.sbml.org/libsbml/annotation"
_LISTS = "FunctionDefinitions UnitDefinitions CompartmentTypes SpeciesTypes Compartments Species Parameters"
_ORDER = [
    f"listOf{name}" for name in f"{_LISTS} InitialAssignments Rules Constraints Reactions Events".split()
]
_NAME = re.compile(r"\[\s*(\w+)\s*\]|(?<![\w.])[A-Za-z_]\w*(?:\.[A-Za-z_]\w*)?")
_NEEDS_VERSION_2 = re.compile(r"\b(max|min|rem|quotient|implies|rateOf)\s*\(")


def as_draw(attributes: Mapping[str, str]) -> str:
    """The formula in SBML's distrib package that draws from the distribution with these annotation `attributes`."""
    if "distribution" not in attributes:
        return attributes["value"]
    draw = DELAYS[attributes["distribution"]].draw.format(**attributes)
    if attributes["distribution"] == "normal":
        if re.fullmatch(r"-[\d.e+-]+|[0.]+", attributes["mean"]):
            # A value with a mean of zero or less is no amount or rate, and so is not cut at zero.
            draw = "normal({mean}, {sd})".format(**attributes)
        elif _as_number("({mean}) / ({sd})".format(**attributes)) >= FEWEST_SDS_ABOVE_ZERO:
            draw = "sdde_positive_normal({mean}, {sd})".format(**attributes)
    return f"({attributes['shift']}) + {draw}" if "shift" in attributes else draw


def _as_number(formula: str) -> float:
    """NaN unless the formula has numbers alone."""
    try:
        return float(evaluating({}, lambda leaf: math.nan)(MathReader({}).parse(formula, {}, "the formula")))
    except ModelError:
        return math.nan


class Experiment:
    def __init__(self, sbml: str, network: Network, formulas: str = "") -> None:
        """The document is converted to Level 3, and to its Version 2 if the `formulas` need that."""
        self.root, self._network, self._promoted = xml.parse(sbml), network, dict[str, str]()
        level = self.root.get("level"), self.root.get("version")
        if network.instant and (needed := _NEEDS_VERSION_2.search(formulas)):
            raise ModelError(
                f"{needed[1]}() needs SBML Level 3 Version 2, in which reaction '{network.instant[0]}' cannot be "
                "marked fast. Write it with piecewise()."
            )
        if level[0] != "3" or (level[1] == "1" and _NEEDS_VERSION_2.search(formulas)):
            self.root = _in_level_3(sbml, network)
        (self._model,) = children(self.root, "model")
        self._ids = {identifier(one) for one in self._model.iter("{*}*")}
        self._functions = set(map(identifier, self._model.iter("{*}functionDefinition")))

    def add_event(self, trigger: str, assignments: Mapping[str, str]) -> None:
        name = next(one for number in count(1) if (one := f"event_{number}") not in self._ids)
        event = self._append("listOfEvents", "event", id=name, useValuesFromTriggerTime="true")
        condition = self._child(event, "trigger", initialValue="false", persistent="true")
        condition.append(self._math(trigger, "the trigger of the event", is_condition=True))
        changes = self._child(event, "listOfEventAssignments")
        for target, formula in assignments.items():
            assignment = self._child(changes, "eventAssignment", variable=self._varying(target))
            if target.startswith("[") and (compartment := self._compartment(target[1:-1])) in assignments:
                size = assignments[compartment]
                if _has_draw(self._math(size, "the event")):
                    raise ModelError(
                        f"The event sets '{target}' and draws the size of '{compartment}'. Set the amount instead."
                    )
                formula = f"({formula}) * ({size}) / {compartment}"  # SBML converts with the size before.
            assignment.append(self._value(target, formula, f"the event's assignment to '{target}'"))

    def add_parameter(self, stem: str, value: float | None) -> str:
        """Returns its id."""
        name = self._new_id(stem)
        self._append(
            "listOfParameters",
            "parameter",
            id=name,
            constant="true",
            **({} if value is None else {"value": repr(value)}),
        )
        return name

    def set_initial(self, target: str, formula: str) -> None:
        name = self._id(target)
        self._drop(name, "listOfInitialAssignments")
        for function in sorted(PORTABLE_DRAWS.keys() & set(re.findall(r"\w+", formula)) - self._functions):
            self._define(function, PORTABLE_DRAWS[function].definition(PORTABLE_DRAWS[function].written))
        value = self._value(target, formula, f"the variation of '{target}'")
        self._append("listOfInitialAssignments", "initialAssignment", symbol=name).append(value)

    def set_input(self, target: str, times: Floats, values: Floats, *, is_linear: bool) -> None:
        name = self._varying(target)
        function = name + tables.SUFFIX
        for part in ("listOfInitialAssignments", "listOfRules"):
            self._drop(name, part)
        self._drop(function, "listOfFunctionDefinitions")
        body = tables.function_body(times, values, is_linear=is_linear)
        text = tables.hidden(
            f'<functionDefinition xmlns="{xml.namespace(self.root)}" id="{function}"><math xmlns="{xml.MATHML}">'
            f"<lambda><bvar><ci>t</ci></bvar>{body}</lambda></math></functionDefinition>"
        )
        self._list("listOfFunctionDefinitions").append(xml.fragment(text))
        self._functions.add(function)
        self._ids.discard("time")
        rule = self._append("listOfRules", "assignmentRule", variable=name)
        rule.append(self._value(target, f"{function}(time)", f"the input for '{target}'"))
        for channel in (one for one in self._network.channels if one.waits_in == name):
            raise ModelError(
                f"Species '{name}' cannot follow an input, because its molecules wait for reaction "
                f"'{channel.reaction}'. Give the input to the rate at which they arrive."
            )
        if name in self._network.species:
            self._element(name).set("boundaryCondition", "true")

    def _define(self, function: str, definition: str) -> None:
        mathml = self._written(parse_infix(definition, (), (), function), function)
        self._append("listOfFunctionDefinitions", "functionDefinition", id=function).append(mathml)
        self._functions.add(function)

    def _value(self, target: str, formula: str, where: str) -> Element:
        """In what the target's id means to SBML."""
        name, formula = target.strip("[]"), formula.strip()
        self._math(formula, where)  # So that a message quotes it as it was given.
        if name in self._network.species and (name != target) != (name in self._network.volumes):
            formula = f"({formula}) {'/' if name == target else '*'} {self._compartment(name)}"
        return self._math(formula, where)

    def _math(self, formula: str, where: str, *, is_condition: bool = False) -> Element:
        def as_sbml_means_it(found: re.Match[str]) -> str:
            name = found[1] or found[0]
            if (found[1] or "." in name) and (
                f"[{name}]" if found[1] else name
            ) not in self._network.elements:
                known = self._network.species if found[1] else self._network.elements
                raise ModelError(
                    f"{where.capitalize()} uses the unknown id '{found[0]}'. {suggest(name, known)}"
                )
            if name not in self._network.species or bool(found[1]) == (name in self._network.volumes):
                return self._id(name)
            if re.search(r"\brateOf\s*\(\s*$", formula[: found.start()]):
                other = name if found[1] else f"[{name}]"
                raise ModelError(
                    f"{where.capitalize()} has rateOf({found[0]}). SBML only has rateOf({other}) here."
                )
            return f"({name} {'/' if found[1] else '*'} {self._compartment(name)})"

        ids = {*self._network.elements, *self._promoted.values()} & self._ids
        parse_infix(
            _NAME.sub(lambda found: found[1] or found[0].replace(".", "_"), formula),
            ids,
            self._functions,
            where,
        )
        text = _NAME.sub(as_sbml_means_it, formula)
        tree = parse_infix(text, ids | {*self._promoted.values()}, self._functions, where)
        if is_condition and not (tree.isBoolean() or tree.isUserFunction() or tree.isPiecewise()):
            raise ModelError(
                f"The trigger '{formula}' is not a condition. Write one such as 'time >= 60' or 'X > 100'."
            )
        return self._written(tree, where)

    def _written(self, tree: Any, where: str) -> Element:
        """As MathML. The document declares the distrib package if that draws."""
        mathml = as_mathml(tree, where)
        if _has_draw(mathml):
            etree.register_namespace("distrib", _DISTRIB)
            self.root.set(f"{{{_DISTRIB}}}required", "true")
        return mathml

    def _varying(self, target: str) -> str:
        name = self._id(target)
        self._element(name).set("constant", "false")
        return name

    def _id(self, target: str) -> str:
        """Nothing but its own reaction can see a local parameter, so it becomes a global one."""
        if "." in target and target not in self._promoted:
            reaction, local = target.split(".")
            self._promoted[target] = name = self._new_id(f"{reaction}_{local}")
            self._promote(self._element(reaction), local, name)
        return self._promoted.get(target, target.strip("[]"))

    def _new_id(self, stem: str) -> str:
        name = next(one for number in count() if (one := stem + "_" * number) not in self._ids)
        self._ids.add(name)
        return name

    def _promote(self, reaction: Element, local: str, name: str) -> None:
        (old,) = (one for one in reaction.iter("{*}localParameter") if identifier(one) == local)
        self._append(
            "listOfParameters", "parameter", **{**old.attrib, "id": name, "constant": "true"}
        ).extend(old)
        editing.remove(old)
        for copy in children(self._model, "listOfParameters", "parameter"):
            if (
                copy.get("metaid") == f"{LOCAL_MARK}{identifier(reaction)}.{local}"
            ):  # A saved observable reads it.
                copy.attrib.update({"metaid": OBSERVABLE_MARK + identifier(copy), "constant": "false"})
                rule = self._append("listOfRules", "assignmentRule", variable=identifier(copy))
                rule.append(self._written(parse_infix(name, [name], (), name), name))
        for use in reaction.iter("{*}ci"):
            use.text = name if (use.text or "").strip() == local else use.text
        bioscrape.rename_parameter(reaction, local, name)
        if attributes := read_attributes(self.root).get(reaction):
            renamed = {
                key: text if key in (*WORDS, "via") else re.sub(rf"(?<![\w.]){local}\b", name, text)
                for key, text in attributes.items()
            }
            editing.set_delay(self.root, identifier(reaction), renamed)

    def _compartment(self, species: str) -> str:
        return str(self._element(species).get("compartment"))

    def _element(self, name: str) -> Element:
        candidates = self._model.iter(
            "{*}parameter", "{*}species", "{*}compartment", "{*}reaction", "{*}speciesReference"
        )
        return next(one for one in candidates if one.get("id", "").strip() == name)

    def _drop(self, name: str, part: str) -> None:
        for element in children(self._model, part, "*"):
            if (element.get("symbol") or element.get("variable") or element.get("id") or "").strip() == name:
                parent = element.getparent()
                parent.remove(element)
                if not children(parent, "*"):
                    self._model.remove(parent)

    def _list(self, name: str) -> Element:
        if found := children(self._model, name):
            return found[0]
        element, later = self._child(self._model, name), _ORDER[_ORDER.index(name) + 1 :]
        for other in [one for one in children(self._model, "*") if xml.local_name(one) in later][:1]:
            other.addprevious(element)
        return element

    def _append(self, part: str, tag: str, /, **attributes: str) -> Element:
        return self._child(self._list(part), tag, **attributes)

    def _child(self, parent: Element, tag: str, /, **attributes: str) -> Element:
        element = etree.SubElement(parent, f"{{{xml.namespace(self.root)}}}{tag}", attributes)
        element.text = element.tail = "\n"
        return element


def _has_draw(mathml: Element) -> bool:
    return any("/symbols/distrib/" in one.get("definitionURL", "") for one in mathml.iter("{*}csymbol"))


def _in_level_3(sbml: str, network: Network) -> Element:
    document = libsbml.readSBMLFromString(sbml)
    for compartment in document.getModel().getListOfCompartments():
        size = network.initial.get(compartment.getId())
        if size and size.op == "number" and not compartment.isSetSize():  # Only the lower levels assume one.
            compartment.setSize(size.value)
    assumes_seconds = document.getLevel() < 3 and document.getModel().getUnitDefinition("time") is None
    document.getErrorLog().clearLog()
    version = 1 if network.instant else 2  # Version 2 has no fast reactions.
    if not document.setLevelAndVersion(3, version, False):
        reason = explain(document.getError(0)) if document.getNumErrors() else ""
        raise ModelError(
            f"This needs SBML Level 3 Version {version}, and libSBML cannot convert the model. {reason} "
            "Convert it first."
        )
    if assumes_seconds:  # Few models mean the lower levels' default, which the conversion would declare.
        document.getModel().unsetTimeUnits()
    root = xml.parse(xml.normalise(libsbml.writeSBMLToString(document)))
    for annotation in [*root.iter("{*}annotation")]:
        # Early tools wrote several elements of one namespace. Level 3 needs them wrapped, as libSBML does it.
        counts = Counter(map(xml.namespace, parts := children(annotation, "*")))
        if repeated := [one for one in parts if counts[xml.namespace(one)] > 1]:
            etree.SubElement(
                annotation, f"{{{_LIBSBML}}}duplicateTopLevelElements", nsmap={None: _LIBSBML}
            ).extend(repeated)
    return root
