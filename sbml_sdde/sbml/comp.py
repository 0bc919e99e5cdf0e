"""Flattening hierarchical models with libSBML."""

import re
from typing import Any

import libsbml
from lxml import etree

from ..support.errors import ModelError
from . import xml
from .annotation import WORDS, elements_named, read_annotations
from .clock import with_time_declared
from .document import explain
from .editing import move_to_annotations
from .hierarchy import gather, has_submodels
from .mathml import as_mathml, parse_infix
from .source import Source
from .xml import Element, children, identifier

_CARRIER = f"""<piecewise xmlns="{xml.MATHML}"><piece><true/></piece><otherwise><apply>
<csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/delay">delay</csymbol>
</apply></otherwise></piecewise>"""
_ID = re.compile(r"(?<![\w.])[A-Za-z_]\w*\b(?!\s*\()")
_NOT_TIMES = ("shape", "mu", "sigma", "via")


def flatten(source: Source) -> str:
    """The normalised document, without submodels."""
    text = xml.normalise(source.text)
    if not has_submodels(text):
        return with_time_declared(text)
    document = libsbml.readSBMLFromString(gather(source, _load_delays))
    _convert(document)
    flat = xml.parse(xml.normalise(libsbml.writeSBMLToString(document)))
    _unload_delays(flat)
    return xml.serialise(flat)


def _convert(document: Any) -> None:
    options = libsbml.ConversionProperties()
    options.addOption("flatten comp", True)
    options.addOption("performValidation", False)
    options.addOption("abortIfUnflattenable", "none")
    document.getErrorLog().clearLog()
    if document.convert(options) != libsbml.LIBSBML_OPERATION_SUCCESS:
        errors = [explain(document.getError(index)) for index in range(document.getNumErrors())]
        raise ModelError(f"The submodels cannot be flattened: {' '.join(errors[:3])} Mend the reference.")


def _annotations(root: Element, name: str) -> list[tuple[Element, Element]]:
    """Each delay or burst annotation, with the <math> of its reaction."""
    return [
        (annotation, math)
        for annotation in elements_named(root, name)
        for math in children(annotation.getparent().getparent(), "kineticLaw", "math")
        if children(math, "*")
    ]


def _load_delays(root: Element) -> None:
    """Hides each formula of a delay in its kinetic law, as delay(formula, 1), or as the lag if it is a time.

    Flattening ignores annotations, but it renames, replaces and rescales these just as a delay needs. Each id in the
    size of a burst travels in the same way.
    """
    read_annotations(root)
    move_to_annotations(root)
    ids = {identifier(element) for element in root.iter("{*}*")}

    def hide(math: Element, plain: str, lag: str, where: str) -> None:
        carrier = etree.fromstring(_CARRIER)
        carrier[0].insert(0, children(math, "*")[0])
        carrier[1][0].extend(as_mathml(parse_infix(text, ids, (), where), where)[0] for text in (plain, lag))
        math.append(carrier)

    for delay, math in _annotations(root, "delay"):
        where = f"the delay of reaction '{identifier(delay.getparent().getparent())}'"
        for key in _formula_keys(delay):
            plain, lag = (delay.get(key), "1") if key in _NOT_TIMES else ("0", delay.get(key))
            hide(math, plain, lag, where)
    for burst, math in _annotations(root, "burst"):
        for name in reversed(_ID.findall(burst.get("size"))):
            hide(math, name, "1", "a burst")


def _unload_delays(root: Element) -> None:
    for burst, math in _annotations(root, "burst"):
        first, *pieces = _ID.split(burst.get("size"))
        for piece in pieces:
            meaning, _ = _uncover(math)
            first += (meaning if meaning.isidentifier() else f"({meaning})") + piece
        burst.set("size", first)
    for delay, math in _annotations(root, "delay"):
        for key in reversed(_formula_keys(delay)):
            plain, lag = _uncover(math)
            if key == "mu" and lag != "1":
                plain = f"({plain}) + ln({lag})"
            delay.set(key, plain if key in _NOT_TIMES else lag)


def _uncover(math: Element) -> tuple[str, str]:
    """Removes the outermost carrier from a kinetic law, and returns the formula and the lag that it held."""
    carrier = next(math.iter("{*}piecewise"))
    plain, lag = map(_infix, children(carrier[1][0], "*")[1:])
    carrier.getparent().replace(carrier, carrier[0][0])
    return plain, lag


def _formula_keys(delay: Element) -> list[str]:
    return sorted(set(delay.attrib) - set(WORDS))


def _infix(formula: Element) -> str:
    math = etree.Element(f"{{{xml.MATHML}}}math", nsmap={None: xml.MATHML})
    math.append(formula)
    return str(libsbml.formulaToL3String(libsbml.readMathMLFromString(etree.tostring(math).decode())))
