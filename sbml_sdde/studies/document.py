"""A SED-ML document, checked before libSEDML sees it; and its formulas."""

import json
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
from lxml import etree

from ..network.expression import symbol
from ..network.numeric import Floats, evaluating
from ..sbml import xml
from ..sbml.mathml import MathReader
from ..sedml.vocabulary import FORMAT, NAMESPACE, library
from ..support.errors import ModelError

_ID = re.compile(r"[A-Za-z_]\w*", re.ASCII)
_AGGREGATES: dict[str, Callable[[Floats], Any]] = {
    "min": np.nanmin,
    "max": np.nanmax,
    "sum": np.nansum,
    "product": np.nanprod,
}
_AGGREGATE = re.compile(rf"\b({'|'.join(_AGGREGATES)})\(\s*(\w+)\s*\)")


class Document:
    def __init__(self, text: str) -> None:
        self._root = safe_tree(text, "The SED-ML")
        if xml.local_name(self._root) != "sedML":
            raise ModelError(
                f"The file has <{xml.local_name(self._root)}>, and is no SED-ML. Mend the manifest."
            )
        libsedml = library("libsedml")
        self.sed = libsedml.readSedMLFromString(xml.normalise(text))
        for error in map(self.sed.getError, range(self.sed.getNumErrors())):
            if error.getSeverity() >= libsedml.LIBSEDML_SEV_ERROR:
                raise ModelError(
                    f"Line {error.getLine()} is not valid SED-ML: {' '.join(error.getMessage().split())}"
                )
        named = self._root.iterfind(f".//{{{xml.namespace(self._root)}}}*[@id]")
        self._elements = {(xml.local_name(one), one.get("id")): one for one in named}
        for name in (one for _, one in self._elements if not _ID.fullmatch(one)):
            raise ModelError(f"The id {name!r} is not valid. Use letters, digits and underscores.")
        self.prefixes = {
            prefix: uri for one in self._root.iter("{*}*") for prefix, uri in one.nsmap.items() if prefix
        }
        """The namespaces that targets may use."""

    def annotation(self, element: Any) -> dict[str, Any]:
        """What this package has noted on a simulation or a task."""
        text = self._as_xml(element).findtext(f"{{*}}annotation/{{{NAMESPACE}}}study")
        try:
            content: dict[str, Any] = json.loads(text) if text else {"format": FORMAT}
            if content.pop("format") <= FORMAT:
                return content
        except (ValueError, KeyError, TypeError, AttributeError):
            raise ModelError(f"The annotation of '{element.getId()}' is damaged. Get a fresh copy.") from None
        raise ModelError(f"The annotation of '{element.getId()}' is from a newer release. Upgrade sbml-sdde.")

    def new_xml(self, model: Any, place: int) -> list[xml.Element]:
        """The elements that one of a model's changes brings."""
        change = xml.children(self._as_xml(model), "listOfChanges", "*")[place]
        return xml.children(change, "newXML", "*")

    def _as_xml(self, element: Any) -> xml.Element:
        return self._elements[element.getElementName(), element.getId()]

    def find(self, kind: str, name: str, owner: Any) -> Any:
        """The model, simulation, task or data generator with this id."""
        if (found := getattr(self.sed, f"get{kind}")(name)) is None:
            raise ModelError(f"The {described(owner)} refers to '{name}', which the SED-ML lacks. Add it.")
        return found


def safe_tree(text: str, what: str) -> xml.Element:
    """No entity is expanded and nothing is fetched. lxml's own limit on nesting holds."""
    try:
        root = etree.fromstring(
            xml.normalise(text).encode(), etree.XMLParser(resolve_entities=False, no_network=True)
        )
    except etree.XMLSyntaxError as error:
        raise ModelError(
            f"{what} is not well-formed XML at line {error.lineno}: {error.msg}. Mend it there."
        ) from None
    if root.getroottree().docinfo.doctype:
        raise ModelError(f"{what} has a DOCTYPE, which is never read. Remove it.")
    return root


def described(element: Any) -> str:
    name = element.getId()
    return str(element.getElementName()) + f" '{name}'" * bool(name)


def listed(elements: Any) -> list[Any]:
    """One of libSEDML's lists."""
    return [*map(elements.get, range(elements.size()))]


def computed(element: Any, variables: Mapping[str, Floats | float]) -> Floats:
    """The element's math, from its own parameters and these `variables`. Those of unlike shapes are padded."""
    where = f"the math of the {described(element)}"
    if element.getMath() is None:
        raise ModelError(f"The math of the {described(element)} is missing. Add it.")
    values = {name: np.asarray(one, float) for name, one in variables.items()}
    values |= {one.getId(): np.asarray(one.getValue()) for one in listed(element.getListOfParameters())}

    def aggregated(call: re.Match[str]) -> str:
        if call[2] not in values:
            return call[0]
        values[name := f"{call[1]}__{call[2]}"] = np.asarray(_AGGREGATES[call[1]](values[call[2]]))
        return name

    text = _AGGREGATE.sub(aggregated, library("libsedml").formulaToL3String(element.getMath()))
    if re.search(r"\b(min|max|sum|product)\([^,]*$", text):
        raise ModelError(
            f"The math of the {described(element)} takes an aggregate of a formula. Take it of one variable."
        )
    formula = MathReader({}).parse(text, {name: symbol(name) for name in values}, where)
    arrays = [name for name, one in values.items() if one.ndim]
    values |= zip(arrays, padded(values[name] for name in arrays), strict=True)
    with np.errstate(all="ignore"):
        return np.asarray(evaluating({symbol(name): one for name, one in values.items()})(formula), float)


def padded(arrays: Iterable[Floats]) -> Floats:
    """The arrays stacked along a new first axis, with NaN where one is smaller than the others."""
    arrays = [*map(np.atleast_1d, arrays)]
    rank = max((one.ndim for one in arrays), default=0)
    arrays = [one.reshape(one.shape + (1,) * (rank - one.ndim)) for one in arrays]
    whole = np.full((len(arrays), *(max(one.shape[axis] for one in arrays) for axis in range(rank))), np.nan)
    for place, one in zip(whole, arrays, strict=True):
        place[tuple(map(slice, one.shape))] = one
    return whole
