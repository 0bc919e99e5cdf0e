"""Reading this project's annotation. Anything that looks like it but is not valid is an error."""

import difflib
import math
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

from ..errors import ModelError, require_choice, suggest
from .xml import Element, identifier, local_name, namespace

NAMESPACE = "urn:sbml-sdde:1"
HISTORIES = ("empty", "constant")
DISTRIBUTIONS = {
    "gamma": ("shape", "scale"),
    "uniform": ("low", "high"),
    "normal": ("mean", "sd"),
    "lognormal": ("mu", "sigma"),
    "exponential": ("mean",),
}
_OWNERS = {"delay": ("reaction",), "options": ("model",)}
_TRUTH = {"true": True, "1": True, "false": False, "0": False}


@dataclass(frozen=True)
class DelayNote:
    """A reaction's delay as written, with formulas still as text."""

    formulas: Mapping[str, str]
    distribution: str | None
    consuming: bool


@dataclass
class Annotations:
    delays: dict[str, DelayNote] = field(default_factory=dict)
    history: str = "empty"
    system_size: float | str = 1.0


def read_annotations(root: Element) -> Annotations:
    found = Annotations()
    seen = set()
    for element in filter(is_ours, root.iter("{*}*")):
        name, owner = _placement(element)
        where = f"{local_name(owner)} '{identifier(owner)}'"
        if owner in seen:
            raise ModelError(f"The {where} has two sdde:{name} annotations. Keep one.")
        seen.add(owner)
        if len(element) or (element.text or "").strip():
            raise ModelError(f"The sdde:{name} annotation of {where} has content. Use attributes only.")
        attributes = {key.removeprefix(f"{{{NAMESPACE}}}"): text.strip() for key, text in element.items()}
        if name == "delay":
            found.delays[identifier(owner)] = _read_delay(attributes, where)
        else:
            _read_options(attributes, where, found)
    _refuse_delays_in_text(root)
    return found


def is_ours(element: Element) -> bool:
    """Generous on purpose: a delay with a typing error in it must not pass for another tool's data."""
    uri = namespace(element)
    if uri.startswith("http://www.w3.org/"):
        return False
    if "sdde" in uri.lower() or element.prefix == "sdde" or "consuming" in element.attrib:
        return True
    parent = element.getparent()
    if parent is None or local_name(parent) != "annotation":
        return False
    declared = set(element.nsmap.values()) - set(parent.nsmap.values()) if not len(element) else set()
    return any(
        difflib.get_close_matches(meant, found, cutoff=0.8)
        for meant, found in (
            (NAMESPACE, [uri, *declared, *element.values()]),
            ("consuming", list(element.attrib)),
        )
    )


def _placement(element: Element) -> tuple[str, Element]:
    name, ancestors = local_name(element), list(element.iterancestors())
    named = next((ancestor for ancestor in ancestors if identifier(ancestor)), ancestors[-1])
    where = f"<{name}> at line {element.sourceline}, in {local_name(named)} '{identifier(named)}',"
    if namespace(element) != NAMESPACE:
        newer = re.fullmatch(r"urn:sbml-sdde:[2-9]\d*", namespace(element))
        remedy = "It is from a newer release: upgrade sbml-sdde." if newer else f"Did you mean '{NAMESPACE}'?"
        raise ModelError(f"The annotation {where} has the namespace '{namespace(element)}'. {remedy}")
    if name not in _OWNERS:
        raise ModelError(f"The annotation {where} is unknown. {suggest(name, _OWNERS)}")
    if local_name(ancestors[0]) != "annotation" or local_name(ancestors[1]) not in _OWNERS[name]:
        raise ModelError(
            f"The annotation {where} is misplaced. Put it directly in the <annotation> of a {_OWNERS[name][0]}."
        )
    return name, ancestors[1]


def require_known_attributes(attributes: Collection[str], known: Collection[str], what: str) -> None:
    for name in attributes:
        if name not in known:
            raise ModelError(f"The {what} has the unknown attribute '{name}'. {suggest(name, known)}")


def _read_delay(attributes: dict[str, str], where: str) -> DelayNote:
    what = f"delay of {where}"
    distribution = attributes.get("distribution")
    if distribution is not None:
        require_choice(f"The distribution of the {what}", distribution, list(DISTRIBUTIONS))
    needed = DISTRIBUTIONS[distribution] if distribution else ("value",)
    require_known_attributes(attributes, [*needed, "consuming", "distribution", "via"], what)
    if "via" in attributes:
        raise ModelError(f"The {what} has a 'via' species, which is not supported yet. Remove the attribute.")
    for name in needed:
        if not attributes.get(name):
            raise ModelError(f"The {what} has no '{name}'. Give it a number or a formula.")
    consuming = attributes.get("consuming")
    if consuming is None:
        raise ModelError(
            f"The {what} has no 'consuming'. Add consuming=\"true\" if the reactants are taken at the start, "
            'or consuming="false" if they are taken at completion.'
        )
    if consuming.lower() not in _TRUTH:
        raise ModelError(f'The {what} has consuming="{consuming}". {suggest(consuming, ["true", "false"])}')
    return DelayNote({name: attributes[name] for name in needed}, distribution, _TRUTH[consuming.lower()])


def _read_options(attributes: dict[str, str], where: str, found: Annotations) -> None:
    require_known_attributes(attributes, ["history", "systemSize"], f"sdde:options annotation of {where}")
    history = attributes.get("history", found.history).lower()
    found.history = require_choice(f"The history of {where}", history, HISTORIES)
    size = attributes.get("systemSize", "1")
    try:
        found.system_size = size if size == "units" else float(size)
    except ValueError:
        found.system_size = math.nan
    if not isinstance(found.system_size, str) and not 0 < found.system_size < math.inf:
        raise ModelError(
            f"The systemSize of {where} is '{size}'. Give a positive number, such as 200, or 'units'."
        )


def _refuse_delays_in_text(root: Element) -> None:
    for reaction in root.iter("{*}reaction"):
        if re.search(
            r"\bsdde\s*:\s*\w+\s*=|sdde:delay|xmlns:sdde|urn:sbml-sdde|\bconsuming\s*=",
            "".join(reaction.itertext()),
        ):
            raise ModelError(
                f"Reaction '{identifier(reaction)}' has a delay written as text in its notes or annotation, "
                "which is not supported yet. Remove it and use `with_delay` or `sbml-sdde annotate`."
            )
