"""A hierarchical model and its external models as one document.

libSBML is never left to open a file: it would skip the limits on input, look outside an archive, and
fail on Windows at a path that is not ASCII.
"""

import copy
from collections.abc import Callable

from lxml import etree

from ..support.errors import ModelError
from . import xml
from .bioscrape import refuse_as_submodel
from .clock import declare_time
from .document import read_document
from .packages import drop_unused_packages, package_name, refuse_packages
from .source import File, Folder, Source, require_modest_size
from .xml import Element, children, identifier

_URI = "http://www.sbml.org/sbml/level3/version1/comp/version1"
_COMP = f"{{{_URI}}}"
_EXTERNAL = f"{_COMP}externalModelDefinition"
MAX_SUBMODELS = 10_000


def has_submodels(text: str) -> bool:
    return _URI in text and bool(children(xml.parse(text), "model", "listOfSubmodels", "submodel"))


def gather(source: Source, prepare: Callable[[Element], None]) -> str:
    """The document with each model that it uses as a definition of its own. `prepare` edits each file's root."""
    files = _Files(prepare)
    root = files.add(source)
    if not children(root, "model", "listOfSubmodels", "submodel"):
        return xml.serialise(root)
    (model,) = children(root, "model")
    files.count_instances(model, ())

    names = {model: _id(model)}
    for submodel, definition in files.definitions.items():
        if definition not in names:
            refuse_as_submodel(definition)
            name = _attribute(submodel, "modelRef")
            while name in names.values():
                name += f"_{len(names)}"
            names[definition] = name
        submodel.attrib.pop("modelRef", None)
        submodel.set(f"{_COMP}modelRef", names[definition])

    whole = _with_packages_of(root, list(files.folders))
    _copy_children(model, etree.SubElement(whole, model.tag, model.attrib))
    definitions = etree.SubElement(whole, f"{_COMP}listOfModelDefinitions")
    for definition, name in list(names.items())[1:]:
        attributes = {key: text for key, text in definition.items() if key != f"{_COMP}id"} | {"id": name}
        _copy_children(definition, etree.SubElement(definitions, f"{_COMP}modelDefinition", attributes))
    return xml.serialise(whole)


def _copy_children(original: Element, target: Element) -> None:
    """Makes SBML's own elements anew, so that they get the prefixes of the target's root.

    If they were moved as one tree, lxml would give them the prefix of any <cn sbml:units> before them, and libSBML
    writes the prefix of <notes> and <annotation> without declaring it.
    """
    own = {xml.namespace(_root(original)), _URI}
    pending = [(original, target)]
    while pending:
        old, new = pending.pop()
        new.text, new.tail = old.text, old.tail
        for child in old:
            if xml.namespace(child) in own:
                pending.append((child, etree.SubElement(new, child.tag, child.attrib)))
            else:
                new.append(copy.deepcopy(child))


class _Files:
    def __init__(self, prepare: Callable[[Element], None]) -> None:
        self._prepare = prepare
        self._roots: dict[File, Element] = {}
        self._size = 0
        self.folders: dict[Element, Folder] = {}
        """By the root of each file."""
        self.definitions: dict[Element, Element] = {}
        """The model that each submodel stands for."""

    def add(self, source: Source) -> Element:
        self._size += len(source.text)
        require_modest_size(self._size)
        text = xml.normalise(source.text)
        root = xml.parse(text)
        refuse_packages(root)
        read_document(text)
        drop_unused_packages(root)
        declare_time(root)
        self._prepare(root)
        self.folders[root] = source.folder
        return root

    def count_instances(self, model: Element, within: tuple[Element, ...]) -> int:
        """Refuses circles and explosions, which libSBML would follow until it crashes."""
        _refuse_circle(model, within)
        count = 1
        for submodel in children(model, "listOfSubmodels", "submodel"):
            if submodel not in self.definitions:
                self.definitions[submodel] = self._definition(submodel)
            count += self.count_instances(self.definitions[submodel], (*within, model))
            if count > MAX_SUBMODELS:
                raise ModelError(f"The model is past the limit of {MAX_SUBMODELS:,} submodels. Use fewer.")
        return count

    def _definition(self, submodel: Element) -> Element:
        model = _look_up(submodel, _root(submodel), submodel.getparent().getparent())
        followed: tuple[Element, ...] = ()
        while model.tag == _EXTERNAL:
            _refuse_circle(model, followed)
            followed += (model,)
            model = _look_up(model, self._external_root(model), model)
        return model

    def _external_root(self, external: Element) -> Element:
        link, folder = _attribute(external, "source"), self.folders[_root(external)]
        try:
            if (file := folder.find(link)) is None:
                raise ModelError(folder.missing(link))
        except ModelError as error:
            raise ModelError(f"External model '{_id(external)}' {error}") from None
        try:
            if file not in self._roots:
                self._roots[file] = self.add(file.read())
            found, needed = _edition(self._roots[file]), _edition(_root(external))
            if found != needed:
                raise ModelError(f"It is {found}, in a model of {needed}. Convert one to match the other.")
        except ModelError as error:
            raise ModelError(f"External model '{_id(external)}' ({link}): {error}") from None
        return self._roots[file]


def _look_up(reference: Element, root: Element, user: Element) -> Element:
    name = _attribute(reference, "modelRef")
    for model in [*children(root, "model"), *root.iter(f"{_COMP}modelDefinition", _EXTERNAL)]:
        if not name or _id(model) == name:
            return model
    raise ModelError(f"Model '{_id(user)}' uses the unknown model '{name}'. Define it.")


def _refuse_circle(model: Element, within: tuple[Element, ...]) -> None:
    if model in within or len(within) > 100:
        raise ModelError(f"Model '{_id(model)}' contains itself as a submodel. Break the circle.")


def _with_packages_of(main: Element, roots: list[Element]) -> Element:
    """An empty root. libSBML crashes on flattening unless SBML's core has no prefix, and the comp package `comp`."""
    core = xml.namespace(main)
    others = {
        prefix: uri for prefix, uri in main.nsmap.items() if uri != core and not package_name(main, uri)
    }
    prefixes = others | {None: core}
    attributes = dict(main.attrib)
    declared: dict[str, str] = {}
    for root in roots:
        for uri in root.nsmap.values():
            if (name := package_name(root, uri)) and declared.setdefault(name, uri) == uri:
                attributes[f"{{{uri}}}required"] = root.get(f"{{{uri}}}required", "false")
    return etree.Element(main.tag, attributes, nsmap=prefixes | declared)


def _edition(root: Element) -> str:
    return f"SBML Level {root.get('level').strip()} Version {root.get('version').strip()}"


def _root(element: Element) -> Element:
    return element.getroottree().getroot()


def _attribute(element: Element, name: str) -> str:
    return str(element.get(f"{_COMP}{name}") or element.get(name, "")).strip()


def _id(element: Element) -> str:
    return _attribute(element, "id") or identifier(element)
