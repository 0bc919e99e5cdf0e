"""Delays and options as a line of notes, `sdde: delay=tau consuming=true`. Antimony keeps nothing else."""

import re
from collections.abc import Collection, Iterator, Mapping
from difflib import get_close_matches

from lxml import etree

from ..distributions.entry import DELAYS
from ..support.errors import ModelError
from .xml import Element, identifier, local_name, namespace

_VERSIONS = ("1", "2", "3")
_XHTML = "http://www.w3.org/1999/xhtml"
_LINE = re.compile(r"\bsdde\s*:(\s*\w+\s*=.*)", re.IGNORECASE)
_KEY = re.compile(r"[\s,;]+(\w+)\s*=(?!=)")
_NEAR_MISS = re.compile(
    r"sdde:delay|sdde:burst|xmlns:sdde|urn:sbml-sdde|\bconsuming\s*=|\bdwell\s*=\W*true|\bsd{1,3}e?\W{0,3}(delay|dwell|distribution|history|burst)\s*="
    r"|^\s*sdde\s*:\s*(delay|dwell|distribution|burst)\b",
    re.IGNORECASE,
)
# Antimony reads notes as Markdown, so a*b*c arrives as a<i>b</i>c.
_MARKUP = {"i": "*", "em": "*", "strong": "**", "span": "", "code": "", "a": "", "b": ""}


def version_for(attributes: Mapping[str, str]) -> str:
    """The lowest version of the notes, and of the annotation, that can state these `attributes`."""
    if "burst" in attributes:
        return "3"
    is_new = {"dwell", "shift"} & attributes.keys() or " in " in attributes.get("systemSize", "")
    entry = DELAYS.get(attributes.get("distribution", "").lower())
    return str(max(2 if is_new else 1, entry.format_version if entry else 1))


def read_note(owner: Element) -> dict[str, str] | None:
    """The attributes that the annotation would have. What only resembles such a line is an error."""
    where = f"The notes of {local_name(owner)} '{identifier(owner)}'"
    found: list[str] = []
    for line in _lines(owner):
        if match := _LINE.search(line):
            # Antimony repeats a submodel's line at each level above it.
            found += map(str.strip, re.split(r"(?i)\bsdde\s*:", match[1]))
        elif local_name(owner) == "reaction" and _NEAR_MISS.search(line):
            raise ModelError(
                f"{where} or its annotation seem to give a delay or a burst as text: {line.strip()[:60]!r}. "
                "In the notes, write it on one line like this: sdde: delay=3.5 consuming=true"
            )
    if not found:
        return None
    _, *parts = _KEY.split(" " + " ".join(dict.fromkeys(found)).replace("\\", ""))
    keys = ["value" if key == "delay" else key for key in parts[::2]]
    for key in keys:
        if get_close_matches(key, ["delay", "dwell"], n=1) == ["delay"]:
            raise ModelError(f"{where} have the unknown attribute '{key}'. Did you mean 'delay'?")
    if len(set(keys)) < len(keys):
        raise ModelError(f"{where} give the same key twice after 'sdde:'. Keep one.")
    attributes = {key: text.strip().strip("\"'") for key, text in zip(keys, parts[1::2], strict=True)}
    if attributes.pop("version", "1") not in _VERSIONS:
        raise ModelError(f"{where} are from a newer release: upgrade sbml-sdde.")
    return attributes


def in_submodel(formula: str, reaction: str, ids: Collection[str]) -> str:
    """Antimony renames `J` and `tau` of the submodel `a` to `a_J` and `a_tau`, but leaves notes as they are."""
    prefixes = [reaction[: match.end()] for match in re.finditer("_+", reaction)]

    def rename(match: re.Match[str]) -> str:
        meanings = [prefix + match[0] for prefix in ["", *prefixes] if prefix + match[0] in ids]
        if len(meanings) > 1:
            raise ModelError(
                f"In the notes of reaction '{reaction}', '{match[0]}' may mean '{meanings[0]}' or "
                f"'{meanings[1]}' of a submodel. Rename one of them."
            )
        return meanings[0] if meanings else match[0]

    return re.sub(r"(?<![\w.])[A-Za-z_]\w*", rename, formula)


def write_note(owner: Element, attributes: Mapping[str, str] | None) -> None:
    """Replaces the line, and keeps the other notes."""
    notes = owner.find("{*}notes")
    if notes is not None and read_note(owner) is not None:
        _erase(notes)
        if not "".join(notes.itertext()).strip():
            owner.remove(notes)
            notes = None
    if not attributes:
        return
    if notes is None:
        notes = etree.Element(f"{{{namespace(owner)}}}notes")
        owner.insert(0, notes)
    body = notes.find(".//{*}body")
    line = etree.SubElement(notes if body is None else body, f"{{{_XHTML}}}p", nsmap={None: _XHTML})
    if (version := version_for(attributes)) != "1":
        attributes = {**attributes, "version": version}
    pairs = (f"{'delay' if key == 'value' else key}={text}" for key, text in attributes.items())
    line.text = f"sdde: {' '.join(pairs)}"


def _lines(owner: Element) -> Iterator[str]:
    notes, annotation = owner.find("{*}notes"), owner.find("{*}annotation")
    yield from () if notes is None else _text(notes).splitlines()
    if annotation is not None and local_name(owner) == "reaction":
        yield from filter(_NEAR_MISS.search, "".join(annotation.itertext()).splitlines())


def _text(root: Element) -> str:
    parts = []
    for event, element in etree.iterwalk(root, events=("start", "end", "comment", "pi")):
        if event in ("start", "end"):
            parts.append(_MARKUP.get(local_name(element), "\n"))
        parts.append((element.text if event == "start" else element.tail) or "")
    return "".join(parts)


def _erase(notes: Element) -> None:
    for element in list(notes.iter("{*}*")):
        marked = [child for child in element if local_name(child) in _MARKUP]
        if marked and len(marked) == len(element) and _LINE.search(text := _text(element)):
            element[:], element.text = [], text.strip()
    for element in notes.iter():
        element.text, element.tail = (text and _LINE.sub("", text) for text in (element.text, element.tail))
    for paragraph in notes.findall(".//{*}p"):
        if not (len(paragraph) or (paragraph.text or "").strip() or (paragraph.tail or "").strip()):
            paragraph.getparent().remove(paragraph)
