"""Edits to a document's XML that leave the rest of it as it was."""

from collections.abc import Iterator, Mapping

from lxml import etree

from .annotation import NAMESPACES, elements_named, read_attributes, sizes_in
from .notes import read_note, version_for, write_note
from .observable_marks import LOCAL_MARK
from .xml import Element, children, identifier, local_name, namespace


def set_delay(root: Element, reaction: str, attributes: Mapping[str, str] | None) -> None:
    """None removes it. The reaction keeps its bursts, unless the `attributes` have others."""
    element, stated = _reaction(root, reaction)
    _state(element, {**(attributes or {}), **_part("burst", {**stated, **(attributes or {})})})


def set_burst(root: Element, reaction: str, species: str, size: str | None) -> None:
    """None removes it. The reaction keeps its delay, and its bursts of other species."""
    element, stated = _reaction(root, reaction)
    sizes = sizes_in(stated["burst"], f"reaction '{reaction}'") if "burst" in stated else {}
    first_product = next(
        (one.get("species", "").strip() for one in children(element, "listOfProducts", "*")), ""
    )
    named: dict[str, str | None] = {name or first_product: one for name, one in sizes.items()}
    text = "; ".join(f"{name}: {one}" for name, one in (named | {species: size}).items() if one)
    _state(element, _part("delay", stated) | ({"burst": text} if text else {}))


def _reaction(root: Element, name: str) -> tuple[Element, dict[str, str]]:
    """A reaction's element, and this project's attributes for it."""
    (element,) = (
        one for one in children(root, "model", "listOfReactions", "reaction") if identifier(one) == name
    )
    return element, read_attributes(root).get(element, {})


def _part(name: str, attributes: Mapping[str, str]) -> dict[str, str]:
    """The attributes of an owner that belong to the element with this `name`."""
    return {key: text for key, text in attributes.items() if (key == "burst") == (name == "burst")}


def set_options(root: Element, attributes: Mapping[str, str | None]) -> None:
    """An attribute that is None is removed."""
    (model,) = children(root, "model")
    merged = {**read_attributes(root).get(model, {}), **attributes}
    _state(model, {key: text for key, text in merged.items() if text is not None})


def copy_to_notes(root: Element) -> None:
    for owner, attributes in read_attributes(root).items():
        write_note(owner, attributes)


def move_to_annotations(root: Element) -> None:
    for owner, attributes in read_attributes(root).items():
        write_note(owner, None)
        _state(owner, attributes)


def _state(owner: Element, attributes: Mapping[str, str]) -> None:
    """A line in the notes is kept up to date."""
    for name in ("burst", "delay") if local_name(owner) == "reaction" else ("options",):
        if own := _part(name, attributes):
            element = _annotate(owner, name, NAMESPACES[version_for(own)])
            element.attrib.update({"size": own["burst"]} if name == "burst" else own)
        else:
            for outdated in elements_named(owner, name):
                remove(outdated)
    if read_note(owner) is not None:
        write_note(owner, attributes)


def set_values(root: Element, values: Mapping[str, float]) -> None:
    """Sets initial values by symbol, and removes the initial assignments that would override them."""
    (model,) = children(root, "model")
    for name, element, attribute in value_holders(root):
        if name in values:
            if attribute.startswith("initial"):
                element.attrib.pop("initialAmount" if name.startswith("[") else "initialConcentration", None)
            element.set(attribute, repr(values[name]))
    replaced = {name.strip("[]") for name in values}
    for assignment in children(model, "listOfInitialAssignments", "initialAssignment"):
        if assignment.get("symbol", "").strip() in replaced:
            remove(assignment)


def value_holders(root: Element) -> Iterator[tuple[str, Element, str]]:
    """Each symbol that has an initial value, with the element and the attribute that hold it."""
    (model,), level = children(root, "model"), int(root.get("level"))
    for element in children(model, "listOfCompartments", "compartment"):
        yield identifier(element), element, "size" if level > 1 else "volume"
    for element in children(model, "listOfParameters", "parameter"):
        yield identifier(element), element, "value"
        if (mark := element.get("metaid", "")).startswith(LOCAL_MARK):
            yield mark.removeprefix(LOCAL_MARK), element, "value"
    for element in children(model, "listOfSpecies", "*"):
        yield identifier(element), element, "initialAmount"
        yield f"[{identifier(element)}]", element, "initialConcentration"
    for reaction in children(model, "listOfReactions", "reaction"):
        for element in children(reaction, "kineticLaw", "*", "parameter" if level < 3 else "localParameter"):
            yield f"{identifier(reaction)}.{identifier(element)}", element, "value"
        for element in children(reaction, "*", "speciesReference") if level > 2 else ():
            yield element.get("id", ""), element, "stoichiometry"


def _annotate(owner: Element, name: str, uri: str) -> Element:
    """This project's element in the owner's annotation, without attributes."""
    annotation = owner.find("{*}annotation")
    if annotation is None:
        annotation = etree.Element(f"{{{namespace(owner)}}}annotation")
        notes = owner.find("{*}notes")
        _insert(owner, 0 if notes is None else owner.index(notes) + 1, annotation)
    element = etree.Element(f"{{{uri}}}{name}", nsmap={"sdde": uri})
    if earlier := elements_named(annotation, name):
        element.tail = earlier[0].tail
        annotation.replace(earlier[0], element)
    else:
        _insert(annotation, 0, element)
    return element


def _insert(parent: Element, index: int, element: Element) -> None:
    element.tail = parent.text if parent.text and parent.text.isspace() else None
    parent.insert(index, element)


def remove(element: Element) -> None:
    """Also removes a list that becomes empty, which most levels of SBML do not allow."""
    parent = element.getparent()
    parent.remove(element)
    if local_name(parent).startswith("listOf") and not children(parent, local_name(element)):
        remove(parent)
