"""Edits to a document's XML that leave the rest of it as it was."""

from collections.abc import Iterator, Mapping

from lxml import etree

from .annotation import NAMESPACE
from .xml import Element, children, identifier, local_name, namespace


def set_delay(root: Element, reaction: str, attributes: Mapping[str, str]) -> None:
    (element,) = (
        one for one in children(root, "model", "listOfReactions", "reaction") if identifier(one) == reaction
    )
    _annotate(element, "delay").attrib.update(attributes)


def set_options(root: Element, attributes: Mapping[str, str]) -> None:
    (model,) = children(root, "model")
    previous = model.find(f"{{*}}annotation/{{{NAMESPACE}}}options")
    kept = {} if previous is None else {key.rpartition("}")[2]: text for key, text in previous.items()}
    _annotate(model, "options").attrib.update({**kept, **attributes})


def set_values(root: Element, values: Mapping[str, float]) -> None:
    """Sets initial values by symbol, and removes the initial assignments that would override them."""
    (model,) = children(root, "model")
    for name, element, attribute in _value_holders(model, level=int(root.get("level"))):
        if name in values:
            if attribute.startswith("initial"):
                element.attrib.pop("initialAmount" if name.startswith("[") else "initialConcentration", None)
            element.set(attribute, repr(values[name]))
    replaced = {name.strip("[]") for name in values}
    for assignment in children(model, "listOfInitialAssignments", "initialAssignment"):
        if assignment.get("symbol", "").strip() in replaced:
            _remove(assignment)


def _value_holders(model: Element, level: int) -> Iterator[tuple[str, Element, str]]:
    for element in children(model, "listOfCompartments", "compartment"):
        yield identifier(element), element, "size" if level > 1 else "volume"
    for element in children(model, "listOfParameters", "parameter"):
        yield identifier(element), element, "value"
    for element in children(model, "listOfSpecies", "*"):
        yield identifier(element), element, "initialAmount"
        yield f"[{identifier(element)}]", element, "initialConcentration"
    for reaction in children(model, "listOfReactions", "reaction"):
        for element in children(reaction, "kineticLaw", "*", "parameter" if level < 3 else "localParameter"):
            yield f"{identifier(reaction)}.{identifier(element)}", element, "value"
        for element in children(reaction, "*", "speciesReference") if level > 2 else ():
            yield element.get("id", ""), element, "stoichiometry"


def _annotate(owner: Element, name: str) -> Element:
    """This project's element in the owner's annotation, without attributes."""
    annotation = owner.find("{*}annotation")
    if annotation is None:
        annotation = etree.Element(f"{{{namespace(owner)}}}annotation")
        notes = owner.find("{*}notes")
        _insert(owner, 0 if notes is None else owner.index(notes) + 1, annotation)
    element = annotation.find(f"{{{NAMESPACE}}}{name}")
    if element is None:
        element = etree.Element(f"{{{NAMESPACE}}}{name}", nsmap={"sdde": NAMESPACE})
        _insert(annotation, 0, element)
    element.attrib.clear()
    return element


def _insert(parent: Element, index: int, element: Element) -> None:
    element.tail = parent.text if parent.text and parent.text.isspace() else None
    parent.insert(index, element)


def _remove(element: Element) -> None:
    """Also removes a list that becomes empty, which most levels of SBML do not allow."""
    parent = element.getparent()
    parent.remove(element)
    if local_name(parent).startswith("listOf") and not children(parent, local_name(element)):
        _remove(parent)
