"""The XML of a document, checked before libSBML sees it.

libSBML recurses without limit, and on writing drops comments and rounds numbers to 15 digits.
So the limits are enforced, and all edits are made, on this tree.
"""

import re
from collections.abc import Iterator
from typing import Any

from lxml import etree

from ..support.errors import ModelError
from .source import require_modest_size
from .tables import hidden, shown

Element = Any

MAX_DEPTH = 1_000
MAX_OPERANDS = 10_000
MATHML = "http://www.w3.org/1998/Math/MathML"
DECLARATION = '<?xml version="1.0" encoding="UTF-8"?>'

_DOCTYPE = re.compile(r"\A(?:\s|<\?.*?\?>|<!--.*?-->)*+<!DOCTYPE\s*(\w*)", re.DOTALL | re.IGNORECASE)
_REAL, _WHOLE = r"[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf|nan)", r"[-+]?\d+(\.0*)?"
_NUMBERS = {
    "real": _REAL,
    "integer": _WHOLE,
    "e-notation": f"{_REAL} {_WHOLE}",
    "rational": f"{_WHOLE} {_WHOLE}",
}
_HTML = "an HTML page (a download that went wrong?)"
_OTHER_FORMATS = {
    "html": _HTML,
    "sedml": "a SED-ML simulation description",
    "omexmanifest": "the manifest of a COMBINE archive",
    "copasi": "a COPASI file",
    "model": "a part of an SBML file",
}
BIONETGEN_TEXT = re.compile(r"^[ \t]*begin (model|parameters|molecule types|(seed )?species)\b", re.MULTILINE)
_BIONETGEN_LISTS = ("ListOfMoleculeTypes", "ListOfReactionRules", "ListOfObservables")
_FROM_BIONETGEN = "To export SBML, end the BNGL file with generate_network() and writeSBML(), and run it."
_BIOSCRAPE_XML = re.compile(r"<reaction\b[^>]*\s(text|after)\s*=|<propensity\b[^>]*\stype\s*=")
_FROM_BIOSCRAPE = (
    "To export SBML, run bioscrape.types.Model(filename='old.xml').write_sbml_model('new.xml'). That drops "
    "each delay with its `after` species, so put them back in the reaction's <BioscrapeAnnotation>, like "
    "<DelayType> type=fixed reactants= products=M delay=tau</DelayType>."
)


def normalise(text: str) -> str:
    """The same lines under a UTF-8 declaration, with nothing ahead of it."""
    require_modest_size(len(text))
    text = text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
    head = re.match(r"\s*(<\?xml\s[^>]*\?>)?", text)
    assert head
    return DECLARATION + "\n" * head[0].count("\n") + text[head.end() :]


def parse(text: str) -> Element:
    """The root of a normalised SBML document."""
    body = text.removeprefix(DECLARATION)
    if not body.strip():
        raise ModelError("The file is empty (line 1). Give an SBML file.")
    if not body.lstrip().startswith("<"):
        line = body[: -len(body.lstrip())].count("\n") + 1
        if body.lstrip()[1:4] == "HDF" or "# sbml_sdde_format:" in body:
            raise ModelError(
                "This seems to be a saved result, not SBML (line 1). Open it with `load_result`."
            )
        if BIONETGEN_TEXT.search(body):
            raise _not_sbml("a BioNetGen model or network", line, _FROM_BIONETGEN)
        kind = "plain text" if "".join(body[:1000].split()).isprintable() else "binary data"
        raise _not_sbml(f"{kind} ({body.strip()[:30]!r})", line)
    if doctype := _DOCTYPE.match(body):
        line = doctype[0].count("\n") + 1
        if doctype[1].lower() == "html":
            raise _not_sbml(_HTML, line)
        raise ModelError(f"Line {line} has a DOCTYPE, which SBML does not use and is never read. Remove it.")

    parser = etree.XMLPullParser(("start", "end"), resolve_entities=False, no_network=True, huge_tree=True)
    try:
        parser.feed(hidden(text).encode(errors="replace"))
        root = parser.close()
    except etree.XMLSyntaxError as error:
        _check_structure(parser.read_events(), body)
        cut_off = not re.search(r"</(\w+:)?sbml\s*>", body)
        problem = "seems to be cut off" if cut_off else "is not well-formed XML"
        raise ModelError(
            f"The file {problem} at line {error.lineno}: {error.msg}. Mend it there or get a fresh copy."
        ) from None
    _check_structure(parser.read_events(), body)
    return root


def fragment(text: str) -> Element:
    """An element that this package has written, which may be nested past lxml's own limit."""
    return etree.fromstring(text.encode(), etree.XMLParser(huge_tree=True))


def serialise(root: Element) -> str:
    return f"{DECLARATION}\n{shown(etree.tostring(root.getroottree(), encoding='unicode'))}\n"


def local_name(element: Element) -> str:
    return str(element.tag).rpartition("}")[2]


def namespace(element: Element) -> str:
    return str(element.tag).rpartition("}")[0][1:]


def children(parent: Element, *path: str) -> list[Element]:
    """The elements that the names in `path` lead to, in any namespace."""
    return list(parent.iterfind("/".join(f"{{*}}{name}" for name in path)))


def identifier(element: Element) -> str:
    return str(element.get("id") or element.get("name") or "").strip()


def _not_sbml(what: str, line: int, remedy: str = "Give the model's SBML file.") -> ModelError:
    return ModelError(f"This seems to be {what}, not SBML (line {line}). {remedy}")


def _other_format(root: Element, text: str) -> ModelError:
    name, line = local_name(root), root.sourceline
    if "cellml" in namespace(root):
        return _not_sbml("a CellML model", line, "Convert it to SBML first.")
    if name.lower() != "html" and _BIOSCRAPE_XML.search(text):
        return _not_sbml("bioscrape's old XML format", line, _FROM_BIOSCRAPE)
    return _not_sbml(_OTHER_FORMATS.get(name.lower(), f"XML with the root <{name}>"), line)


def _check_structure(events: Iterator[tuple[str, Element]], text: str) -> None:
    # libSBML turns a sum of n terms into n nested sums, so operands count towards its depth.
    weights: list[int] = []
    for event, element in events:
        if event == "end":
            weights.pop()
            if local_name(element) == "cn":
                _check_number(element)
            continue
        name = local_name(element)
        if not weights and name != "sbml":
            raise _other_format(element, text)
        if len(weights) == 2 and name in _BIONETGEN_LISTS:  # Its root is <sbml> too.
            raise _not_sbml("BioNetGen XML", element.sourceline, _FROM_BIONETGEN)
        weights.append((weights[-1] if weights else 0) + (len(element) if name == "apply" else 0))
        if len(weights) > MAX_DEPTH or weights[-1] > MAX_OPERANDS:
            raise ModelError(
                f"Line {element.sourceline} is nested past the limit of {MAX_DEPTH:,} levels or "
                f"{MAX_OPERANDS:,} operands. Break the formula up with assignment rules."
            )
        if name == "kineticLaw" or name.endswith("Rule"):
            require_modest_formula(element.get("formula", ""), f"The formula at line {element.sourceline}")


def _check_number(element: Element) -> None:
    """libSBML reads as much of a number as it understands, so 0,5 would be 0."""
    parts = [(element.text or ""), *(child.tail or "" for child in element)]
    text = " ".join(part.strip() for part in parts if part.strip())
    pattern = _NUMBERS.get(element.get("type", "real").strip(), ".*")
    if element.get("base", "10").strip() != "10" or not re.fullmatch(pattern, text, re.IGNORECASE | re.ASCII):
        raise ModelError(
            f"Line {element.sourceline} has the number '{text}', which is not a decimal "
            f"{element.get('type', 'real')} number. Write it like <cn>3.5</cn>."
        )


def require_modest_formula(formula: str, where: str) -> None:
    if len(re.findall(r"[-+*/^(,!&|%<>=]", formula)) > MAX_OPERANDS:
        raise ModelError(f"{where} is past the limit of {MAX_OPERANDS:,} operands. Break it up.")
