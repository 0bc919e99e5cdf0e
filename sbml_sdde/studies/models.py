"""The models of a SED-ML document, with their changes; and the symbols that its targets stand for."""

import copy
from typing import Any

from lxml import etree

from ..model.model import Model, network_of
from ..sbml import editing, xml
from ..sbml.comp import flatten
from ..sbml.source import File, Folder, Source
from ..support.errors import ModelError, warn
from .document import Document, computed, described, listed

_CORE = "http://www.sbml.org/sbml/level"
_AS_AMOUNT, _AS_CONCENTRATION = "KISAO:0000836", "KISAO:0000838"
_VALUES = (None, "value", "size", "volume", "stoichiometry", "initialAmount", "initialConcentration")
"""The attributes that hold an element's value. None stands for the element itself."""


class Models:
    """Each model by its id. Files are found in the `folder` of the SED-ML."""

    def __init__(self, document: Document, folder: Folder) -> None:
        self._document, self._folder = document, folder
        self._trees: dict[str, tuple[xml.Element, Folder] | None] = {}
        """None while a model is being read."""
        self._models: dict[str, Model] = {}

    def model(self, name: str, owner: Any) -> Model:
        if name not in self._models:
            tree, entry = self._tree(name, owner), self._document.sed.getModel(name)
            try:
                self._models[name] = _as_model(*tree)
            except ModelError as error:
                after = ", after the SED-ML's changes to it" * bool(entry.getNumChanges())
                raise ModelError(f"The model '{name}' cannot be read{after}. {error}") from None
        return self._models[name]

    def symbol(self, name: str, owner: Any) -> str:
        """What the target of a variable or a change stands for in the model of this name, as `Model.value` names it."""
        return self._symbol(self._tree(name, owner)[0], self.model(name, owner), owner)

    def is_of_attribute(self, name: str, owner: Any) -> bool:
        """Whether a target is an attribute that is no symbol's value, such as that of a delay's annotation."""
        root = self._tree(name, owner)[0]
        element, attribute = self.one_target(root, owner)
        holders = {(one, held) for symbol, one, held in editing.value_holders(root) if symbol}
        return attribute is not None and (element, attribute) not in holders

    def _symbol(self, root: xml.Element, model: Model, owner: Any) -> str:
        element, attribute = self.one_target(root, owner)
        names = {one: name for name, one, _ in reversed([*editing.value_holders(root)])}
        name, network = names.get(element, xml.identifier(element)), network_of(model)
        meant = owner.getSymbol().replace("_", ":") if hasattr(owner, "getSymbol") else ""
        if (
            name not in network.elements
            or attribute not in _VALUES
            or meant not in ("", _AS_AMOUNT, _AS_CONCENTRATION)
        ):
            raise ModelError(
                f"The {described(owner)} has the target {owner.getTarget()!r}"
                f"{f' with the symbol {meant!r}' * bool(meant)}, which has no value in a run. Name a species, a "
                "parameter, a compartment or a reaction."
            )
        if meant or attribute:
            is_concentration = meant == _AS_CONCENTRATION if meant else attribute == "initialConcentration"
        else:
            is_concentration = name in network.volumes
        return f"[{name}]" if is_concentration and name in network.species else name

    def _tree(self, name: str, owner: Any) -> tuple[xml.Element, Folder]:
        if name not in self._trees:
            self._trees[name] = None
            try:
                self._trees[name] = self._read(self._document.find("Model", name, owner))
            except ModelError:
                del self._trees[name]
                raise
        if (tree := self._trees[name]) is None:
            raise ModelError(
                f"The model '{name}' is defined by means of itself. Give it a file as its source."
            )
        return tree

    def _read(self, entry: Any) -> tuple[xml.Element, Folder]:
        source, language = entry.getSource(), entry.getLanguage()
        if language and ":language:sbml" not in language:
            raise ModelError(
                f"The model '{entry.getId()}' is in the language '{language}'. Convert it to SBML."
            )
        if source.startswith("#") or self._document.sed.getModel(source) is not None:
            root, folder = self._tree(source.removeprefix("#"), entry)
            root = copy.deepcopy(root)
        else:
            read = self._file(entry).read()
            root, folder = xml.parse(xml.normalise(read.text)), read.folder
        for place, change in enumerate(listed(entry.getListOfChanges())):
            if change.getElementName() == "computeChange":
                self._compute(root, folder, entry, change)
            else:
                self._edit(root, change, self._document.new_xml(entry, place))
        return root, folder

    def _file(self, entry: Any) -> File:
        try:
            if file := self._folder.find(entry.getSource()):
                return file
            fault = self._folder.missing(entry.getSource())
        except ModelError as error:
            fault = str(error)
        raise ModelError(f"The source of the model '{entry.getId()}' {fault}")

    def _compute(self, root: xml.Element, folder: Folder, entry: Any, change: Any) -> None:
        def value_of(variable: Any) -> float:
            name = variable.getModelReference()
            tree, home = (root, folder) if name in ("", entry.getId()) else self._tree(name, variable)
            element, attribute = self.one_target(tree, variable)
            if attribute and attribute in element.attrib:
                return number_in(element.get(attribute), variable)
            return (model := _as_model(tree, home)).value(self._symbol(tree, model, variable))

        value = float(
            computed(change, {one.getId(): value_of(one) for one in listed(change.getListOfVariables())})
        )
        element, attribute = self.one_target(root, change)
        if attribute:
            _set_attribute(root, element, attribute, as_attribute(value))
        else:
            editing.set_values(root, {self._symbol(root, _as_model(root, folder), change): value})

    def _edit(self, root: xml.Element, change: Any, new: list[xml.Element]) -> None:
        kind, (elements, attribute) = change.getElementName(), self._targets(root, change)
        for element in elements:
            added = [_in_namespace(copy.deepcopy(one), xml.namespace(root)) for one in new]
            if kind == "changeAttribute" and attribute:
                _set_attribute(root, element, attribute, change.getNewValue())
            elif kind == "changeAttribute":
                name = self._symbol(root, _as_model(root, self._folder), change)
                editing.set_values(root, {name: number_in(change.getNewValue(), change)})
            elif kind == "removeXML" and attribute:
                element.attrib.pop(attribute, None)
            elif attribute or (element is root and kind != "addXML"):
                raise ModelError(
                    f"The {kind} at {change.getTarget()!r} needs an element within the model as its target."
                )
            elif kind == "addXML":
                element.extend(added)
            else:
                parent = element.getparent()
                parent[(place := parent.index(element)) : place + 1] = added

    def one_target(self, root: xml.Element, owner: Any) -> tuple[xml.Element, str | None]:
        elements, attribute = self._targets(root, owner)
        if len(elements) > 1:
            raise ModelError(
                f"The target {owner.getTarget()!r} matches {len(elements)} elements. Name one by its id."
            )
        return elements[0], attribute

    def _targets(self, root: xml.Element, owner: Any) -> tuple[list[xml.Element], str | None]:
        """The elements that a target names, and the attribute in which it ends, which they need not have yet."""
        path, _, attribute = owner.getTarget().partition("/@")
        # Many documents declare another level of SBML than their model has, or none.
        prefixes = {"sbml": _CORE, **self._document.prefixes}
        prefixes = {key: xml.namespace(root) if _is_core(uri) else uri for key, uri in prefixes.items()}
        prefix, _, attribute = attribute.rpartition(":")
        try:
            found = root.getroottree().xpath(path, namespaces=prefixes)
            attribute = (
                etree.QName(prefixes[prefix] if prefix else None, attribute).text if attribute else None
            )
        except (etree.XPathError, KeyError, ValueError):
            found = None
        if not (isinstance(found, list) and found and all(map(etree.iselement, found))):
            raise ModelError(
                f"The {described(owner)} has the target {owner.getTarget()!r}, which matches no element of "
                "the model. Check its ids and prefixes."
            )
        return found, attribute


def _as_model(root: xml.Element, folder: Folder) -> Model:
    return Model(flatten(Source(xml.serialise(root), folder)))


def _set_attribute(root: xml.Element, element: xml.Element, attribute: str, text: str) -> None:
    """An initial assignment or a rule overrides an attribute, which a change of a value is unlikely to mean."""
    if attribute in _VALUES and "sbml.org" in xml.namespace(element):
        formulas = xml.children(root, "model", "listOfInitialAssignments", "*")
        formulas += xml.children(root, "model", "listOfRules", "assignmentRule")
        is_global = xml.local_name(element.getparent().getparent()) == "model"
        if is_global and (name := xml.identifier(element)) in {
            one.get("symbol") or one.get("variable") for one in formulas
        }:
            warn(
                f"The change of '{name}' to {text} has no effect, because a formula in the model sets '{name}'. To "
                f"replace an initial assignment, leave '/@{attribute}' out of the change's target."
            )
    if attribute in ("initialAmount", "initialConcentration"):  # A species has only one of the two.
        element.attrib.pop("initialConcentration" if attribute == "initialAmount" else "initialAmount", None)
    element.set(attribute, text)


def as_attribute(value: float) -> str:
    """Some attributes must be whole numbers."""
    return repr(value).removesuffix(".0")


def _is_core(uri: str) -> bool:
    return uri.startswith(_CORE) and (uri.endswith("/core") or not uri.startswith(f"{_CORE}3"))


def _in_namespace(element: xml.Element, uri: str) -> xml.Element:
    """New XML that declares no namespace has that of the SED-ML around it, and means the model's."""
    for one in element.iter("{*}*"):
        if "sed-ml.org" in xml.namespace(one) or _is_core(xml.namespace(one)):
            one.tag = f"{{{uri}}}{xml.local_name(one)}"
    etree.cleanup_namespaces(element)
    return element


def number_in(text: str, owner: Any) -> float:
    try:
        return float(text)
    except ValueError:
        raise ModelError(f"The {described(owner)} has the value {text!r}. Give a number.") from None
