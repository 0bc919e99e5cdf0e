"""SimBiology and BioNetGen write the time as the id `time`, which they never declare."""

import re

from ..support.errors import warn
from . import xml
from .xml import Element, children, identifier

_TIME = "http://www.sbml.org/sbml/symbols/time"
_NAMES_TIME = re.compile(r"ci\b[^<>]*>\s*time\s*<")
_DECLARING = [
    "compartment",
    "species",
    "parameter",
    "localParameter",
    "reaction",
    "speciesReference",
    "functionDefinition",
]


def with_time_declared(text: str) -> str:
    """A normalised document, with SBML's own symbol for the time."""
    return xml.serialise(root) if _NAMES_TIME.search(text) and declare_time(root := xml.parse(text)) else text


def declare_time(root: Element) -> bool:
    """Returns whether it changed anything."""
    uses = [one for one in root.iter("{*}ci") if (one.text or "").strip() == "time"]
    declarations = root.iter(*(f"{{*}}{kind}" for kind in _DECLARING))
    owners = {_owner(one) for one in declarations if identifier(one) == "time"}
    owners |= {use.getparent().getparent() for use in uses if xml.local_name(use.getparent()) == "bvar"}
    undeclared = [use for use in uses if owners.isdisjoint(use.iterancestors())]
    if undeclared:
        warn(
            f"Line {undeclared[0].sourceline} uses the id 'time', which the model does not declare, so it is taken "
            "as the time of the run. If it is something else, declare it."
        )
    for use in undeclared:
        parent = use.getparent()
        is_call = xml.local_name(parent) == "apply" and children(parent, "*") == [use]  # As in time().
        symbol = parent if is_call else use
        symbol.clear(keep_tail=True)
        symbol.tag, symbol.text = f"{{{xml.MATHML}}}csymbol", "time"
        symbol.attrib.update({"encoding": "text", "definitionURL": _TIME})
    return bool(undeclared)


def _owner(declaration: Element) -> Element | None:
    """The element within which a declared id can be seen."""
    return next(declaration.iterancestors("{*}kineticLaw", "{*}model", "{*}modelDefinition"), None)
