"""Reading this project's annotation. Anything that looks like it but is not valid is an error."""

import difflib
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

from ..distributions.entry import DELAYS
from ..network.sizes import require_system_size
from ..support.errors import ModelError, require_choice, suggest
from .notes import in_submodel, read_note
from .xml import Element, identifier, local_name, namespace

NAMESPACES = {version: f"urn:sbml-sdde:{version}" for version in "123"}
"""The annotation's namespace by format version. All are read alike, and a file gets the lowest that can state it."""
NAMESPACE = NAMESPACES["1"]
HISTORIES = ("empty", "constant")
WORDS = ("consuming", "dwell", "distribution", "history", "systemSize")
"""The attributes that name nothing in the model."""
_OWNERS = {"delay": ("reaction",), "burst": ("reaction",), "options": ("model",)}
_TRUTH = {"true": True, "1": True, "false": False, "0": False}


@dataclass(frozen=True)
class DelayNote:
    """A reaction's delay as written, with formulas still as text."""

    formulas: Mapping[str, str]
    distribution: str | None
    consuming: bool
    via: str | None = None
    dwell: bool = False

    @property
    def what(self) -> str:
        return "dwell time" if self.dwell else "delay"

    @property
    def kind(self) -> str:
        return "dwell" if self.dwell else "consuming" if self.consuming else "non-consuming"

    def arguments(self) -> dict[str, object]:
        """The arguments with which Tellurium's `setDelay` gives this delay."""
        values = [_number_or_formula(text) for text in self.formulas.values()]
        delay = DELAYS[self.distribution].public(*values) if self.distribution else values[0]
        if self.dwell:
            return {"delay": delay, "dwell": True}
        return {"delay": delay, "consuming": self.consuming} | ({"via": self.via} if self.via else {})


def _number_or_formula(text: str) -> float | str:
    return float(text) if re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", text) else text


@dataclass
class Annotations:
    delays: dict[str, DelayNote] = field(default_factory=dict)
    bursts: dict[str, dict[str, str]] = field(default_factory=dict)
    """By reaction and species, the size of each burst as text."""
    history: str = "empty"
    system_size: float | str = 1.0


def read_annotations(root: Element) -> Annotations:
    found = Annotations()
    for owner, attributes in read_attributes(root).items():
        if local_name(owner) == "reaction":
            if "burst" in attributes:
                found.bursts[identifier(owner)] = sizes_in(attributes["burst"], _describe(owner))
            if attributes.keys() != {"burst"}:
                found.delays[identifier(owner)] = _read_delay(attributes, _describe(owner))
        else:
            _read_options(attributes, _describe(owner), found)
    return found


def read_attributes(root: Element) -> dict[Element, dict[str, str]]:
    """This project's attributes for each reaction or model, from its annotation or its notes.

    The `size` of a burst's element is the attribute `burst`, as in the notes.
    """
    found: dict[Element, dict[str, str]] = {}
    seen: set[tuple[str, Element]] = set()
    for element in filter(is_ours, root.iter("{*}*")):
        name, owner = _placement(element)
        if (name, owner) in seen:
            raise ModelError(f"The {_describe(owner)} has two sdde:{name} annotations. Keep one.")
        seen.add((name, owner))
        if len(element) or (element.text or "").strip():
            raise ModelError(
                f"The sdde:{name} annotation of {_describe(owner)} has content. Use attributes only."
            )
        own = {key.removeprefix(f"{{{namespace(element)}}}"): text.strip() for key, text in element.items()}
        if name == "burst":
            require_known_attributes(own, ["size"], f"burst of {_describe(owner)}")
            own = {"burst": own.get("size", "")}
        found.setdefault(owner, {}).update(own)
    ids: set[str] = set()
    for owner in dict.fromkeys(one.getparent() for one in root.iter("{*}notes", "{*}annotation")):
        if (note := read_note(owner)) is None:
            continue
        is_delay = bool(note.keys() & {"consuming", "dwell", "burst"})
        if local_name(owner) == "modelDefinition" and not is_delay:
            continue  # A submodel's options give way to the model's.
        if local_name(owner) != "reaction" and (is_delay or local_name(owner) != "model"):
            raise ModelError(
                f"The notes of {_describe(owner)} have a misplaced 'sdde:' line. A delay belongs in the notes of "
                "its reaction, and options in those of the model."
            )
        if owner not in found:
            ids = ids or {one.get("id") for one in root.iter("{*}parameter", "{*}species", "{*}compartment")}
            found[owner] = {
                key: text if key in WORDS else in_submodel(text, identifier(owner), ids)
                for key, text in note.items()
            }
        elif _plain(note) != _plain(found[owner]):
            raise ModelError(
                f"The notes and the annotation of {_describe(owner)} disagree after 'sdde:'. Remove one of them."
            )
    return found


def _describe(owner: Element) -> str:
    return f"{local_name(owner)} '{identifier(owner)}'"


def _plain(attributes: Mapping[str, str]) -> dict[str, object]:
    def meaning(text: str) -> object:
        try:
            return float(_TRUTH.get(text.lower(), text))
        except ValueError:
            return "".join(text.split())

    return {key: meaning(text) for key, text in attributes.items()}


def is_ours(element: Element) -> bool:
    """Whether `element` looks like this project's annotation. A misspelt delay must not pass for another tool's."""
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
    if namespace(element) not in NAMESPACES.values():
        newer = re.fullmatch(r"urn:sbml-sdde:[1-9]\d*", namespace(element))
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
    distribution = attributes["distribution"].lower() if "distribution" in attributes else None
    if distribution is not None:
        require_choice(f"The distribution of the {what}", distribution, list(DELAYS))
    needed, optional = (DELAYS[distribution].parameters, ["shift"]) if distribution else (("value",), [])
    require_known_attributes(
        attributes, [*needed, *optional, "consuming", "distribution", "dwell", "via", "burst"], what
    )
    formulas = {name: attributes.get(name, "") for name in (*needed, *attributes.keys() & optional)}
    for name, formula in formulas.items():
        if not formula:
            raise ModelError(f"The {what} has no '{name}'. Give it a number or a formula.")
    flags = {name: _flag(attributes, name, what) for name in ("consuming", "dwell") if name in attributes}
    if flags.get("dwell"):
        for other in sorted(attributes.keys() & {"consuming", "via"}):
            raise ModelError(f"The {what} has both 'dwell' and '{other}'. Keep one.")
        return DelayNote(formulas, distribution, consuming=True, dwell=True)
    if "consuming" not in flags:
        raise ModelError(
            f"The {what} has no 'consuming'. Add consuming=\"true\" if the reactants are taken at the start, "
            'consuming="false" if they are taken at completion, or dwell="true" for a dwell time.'
        )
    if "via" in attributes and not (attributes["via"] and flags["consuming"]):
        raise ModelError(f"The {what} has a 'via', which needs a species' id and consuming=\"true\".")
    return DelayNote(formulas, distribution, flags["consuming"], attributes.get("via"))


def sizes_in(text: str, where: str) -> dict[str, str]:
    """By species, the sizes in a text such as "M: geometric(b); P: 2". A lone size has an empty name."""
    pairs = [part.rpartition(":") for part in text.strip("; ").split(";")]
    sizes = {species.strip(): size.strip() for species, _, size in pairs}
    if len(sizes) < len(pairs) or not all(sizes.values()) or (len(sizes) > 1 and "" in sizes):
        raise ModelError(
            f"The burst of {where} is '{text}'. Give one size for each species, as in 'M: geometric(b); P: poisson(2)'."
        )
    return sizes


def _flag(attributes: Mapping[str, str], name: str, what: str) -> bool:
    if (text := attributes[name]).lower() not in _TRUTH:
        raise ModelError(f'The {what} has {name}="{text}". {suggest(text, ["true", "false"])}')
    return _TRUTH[text.lower()]


def elements_named(parent: Element, name: str) -> list[Element]:
    """This project's elements with this `name`, of any format version, anywhere below `parent`."""
    return [*parent.iter(*(f"{{{uri}}}{name}" for uri in NAMESPACES.values()))]


def _read_options(attributes: dict[str, str], where: str, found: Annotations) -> None:
    require_known_attributes(attributes, ["history", "systemSize"], f"sdde:options annotation of {where}")
    history = attributes.get("history", found.history).lower()
    found.history = require_choice(f"The history of {where}", history, HISTORIES)
    size = attributes.get("systemSize", "1")
    try:
        found.system_size = float(size)
    except ValueError:
        found.system_size = size
    require_system_size(found.system_size, f"The systemSize of {where}")
