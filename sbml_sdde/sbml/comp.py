"""Flattening hierarchical models with libSBML."""

import copy
import tempfile
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlsplit

import libsbml
from lxml import etree

from ..errors import ModelError
from . import xml
from .annotation import NAMESPACE, WORDS, read_annotations
from .document import explain, read_document
from .editing import move_to_annotations
from .mathml import parse_infix
from .source import read_text
from .xml import Element, children, identifier

_COMP = "{http://www.sbml.org/sbml/level3/version1/comp/version1}"
_MATHML = "http://www.w3.org/1998/Math/MathML"
_CARRIER = f"""<piecewise xmlns="{_MATHML}"><piece><true/></piece><otherwise><apply>
<csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/delay">delay</csymbol>
</apply></otherwise></piecewise>"""
_NOT_TIMES = ("shape", "mu", "sigma", "via")
MAX_SUBMODELS = 10_000


def flatten(text: str, folder: Path) -> str:
    """The document without submodels. External models are read from `folder`, and never fetched."""
    root = xml.parse(text) if _COMP[1:-1] in text else None
    if root is None or not children(root, "model", "listOfSubmodels", "submodel"):
        return text
    read_document(text)
    with tempfile.TemporaryDirectory() as scratch:
        # libSBML gets checked copies, so the limits on input hold for every file.
        staging = _Staging(Path(scratch))
        main = staging.add(root, folder, key=None)
        staging.count_instances(root, children(root, "model")[0], ())
        document = libsbml.readSBMLFromFile(str(main))
        _convert(document)
        flat = xml.parse(xml.normalise(libsbml.writeSBMLToString(document)))
    _unload_delays(flat)
    return xml.serialise(flat)


class _Staging:
    def __init__(self, scratch: Path) -> None:
        self._scratch = scratch
        self._names: dict[Path | None, str] = {}
        self._roots: dict[str, Element] = {}

    def add(self, root: Element, folder: Path, key: Path | None) -> Path:
        name = self._names[key] = f"{len(self._names)}.xml"
        self._roots[name] = root
        _load_delays(root)
        for external in root.iter(f"{_COMP}externalModelDefinition"):
            path = _local_path(external, folder)
            if path not in self._names:
                try:
                    text = xml.normalise(read_text(path))
                    tree = xml.parse(text)
                    read_document(text)
                except ModelError as error:
                    raise ModelError(f"External model '{_id(external)}' ({path.name}): {error}") from None
                self.add(tree, path.parent, path)
            external.set(f"{_COMP}source", self._names[path])
            external.attrib.pop(f"{_COMP}md5", None)
        (self._scratch / name).write_text(xml.serialise(_with_usual_prefix(root)), encoding="utf-8")
        return self._scratch / name

    def count_instances(self, root: Element, model: Element, within: tuple[Element, ...]) -> int:
        """Refuses circles and explosions, which libSBML would follow until it crashes."""
        if model in within or len(within) > 100:
            raise ModelError(f"Model '{_id(model)}' contains itself as a submodel. Break the circle.")
        references = [one.get(f"{_COMP}modelRef") for one in children(model, "listOfSubmodels", "submodel")]
        if model.tag == f"{_COMP}externalModelDefinition":
            root = self._roots[model.get(f"{_COMP}source")]
            references = [model.get(f"{_COMP}modelRef") or _id(children(root, "model")[0])]
        kinds = (f"{_COMP}modelDefinition", f"{_COMP}externalModelDefinition")
        definitions = {_id(one): one for one in [*children(root, "model"), *root.iter(*kinds)]}
        count = 1
        for reference in references:
            if reference not in definitions:
                raise ModelError(f"Model '{_id(model)}' uses the unknown model '{reference}'. Define it.")
            count += self.count_instances(root, definitions[reference], (*within, model))
            if count > MAX_SUBMODELS:
                raise ModelError(f"The model is past the limit of {MAX_SUBMODELS:,} submodels. Use fewer.")
        return count


def _with_usual_prefix(root: Element) -> Element:
    """libSBML crashes on flattening unless the package's prefix is `comp`."""
    if _COMP[1:-1] not in root.nsmap.values():
        return root
    others = {prefix: uri for prefix, uri in root.nsmap.items() if uri != _COMP[1:-1]}
    renamed = etree.Element(root.tag, root.attrib, nsmap={**others, "comp": _COMP[1:-1]})
    renamed.extend(copy.deepcopy(root))
    return renamed


def _id(element: Element) -> str:
    return str(element.get(f"{_COMP}id") or identifier(element))


def _local_path(external: Element, folder: Path) -> Path:
    source = external.get(f"{_COMP}source") or external.get("source", "")
    external.attrib.pop("source", None)
    address = urlsplit(source.replace("\\", "/"))
    is_drive = len(address.scheme) == 1
    if address.netloc or not (is_drive or address.scheme in ("", "file")):
        raise ModelError(
            f"External model '{_id(external)}' is at {source}, and addresses are never fetched. "
            "Download it, and give its file name as the source."
        )
    path = (folder / (source if is_drive else unquote(address.path))).resolve()
    if not path.is_file():
        raise ModelError(
            f"External model '{_id(external)}' is missing. Put '{source}' beside the model, unpacked."
        )
    return path


def _convert(document: Any) -> None:
    options = libsbml.ConversionProperties()
    options.addOption("flatten comp", True)
    options.addOption("performValidation", False)
    options.addOption("abortIfUnflattenable", "none")
    document.getErrorLog().clearLog()
    if document.convert(options) != libsbml.LIBSBML_OPERATION_SUCCESS:
        errors = [explain(document.getError(index)) for index in range(document.getNumErrors())]
        raise ModelError(f"The submodels cannot be flattened: {' '.join(errors[:3])} Mend the reference.")


def _delays(root: Element) -> list[tuple[Element, Element]]:
    """Each delay annotation, with the <math> of its reaction."""
    return [
        (delay, math)
        for delay in root.iter(f"{{{NAMESPACE}}}delay")
        for math in children(delay.getparent().getparent(), "kineticLaw", "math")
        if children(math, "*")
    ]


def _load_delays(root: Element) -> None:
    """Hides each formula of a delay in its kinetic law, as delay(formula, 1), or as the lag if it is a time.

    Flattening ignores annotations, but it renames, replaces and rescales these just as a delay needs.
    """
    read_annotations(root)
    move_to_annotations(root)
    ids = {identifier(element) for element in root.iter("{*}*")}
    for delay, math in _delays(root):
        where = f"the delay of reaction '{identifier(delay.getparent().getparent())}'"
        for key in _formula_keys(delay):
            carrier = etree.fromstring(_CARRIER)
            carrier[0].insert(0, children(math, "*")[0])
            for text in (delay.get(key), "1") if key in _NOT_TIMES else ("0", delay.get(key)):
                tree = parse_infix(text, ids, (), where)
                carrier[1][0].append(etree.fromstring(libsbml.writeMathMLToString(tree).encode())[0])
            math.append(carrier)


def _unload_delays(root: Element) -> None:
    for delay, math in _delays(root):
        for key in reversed(_formula_keys(delay)):
            carrier = next(math.iter("{*}piecewise"))
            plain, lag = map(_infix, children(carrier[1][0], "*")[1:])
            if key == "mu" and lag != "1":
                plain = f"({plain}) + ln({lag})"
            delay.set(key, plain if key in _NOT_TIMES else lag)
            carrier.getparent().replace(carrier, carrier[0][0])


def _formula_keys(delay: Element) -> list[str]:
    return sorted(set(delay.attrib) - set(WORDS))


def _infix(formula: Element) -> str:
    math = etree.Element(f"{{{_MATHML}}}math", nsmap={None: _MATHML})
    math.append(formula)
    return str(libsbml.formulaToL3String(libsbml.readMathMLFromString(etree.tostring(math).decode())))
