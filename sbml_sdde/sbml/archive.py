"""The members of a `.zip` or `.omex`, and which of them is the model."""

import html
import posixpath
import re
import unicodedata
import zipfile
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress

from ..support.errors import ModelError, listing
from .links import linked_names, spellings

_SBML_ROOT = re.compile(r"\A(?:\s|<\?.*?\?>|<!--.*?-->)*+<(?:\w+:)?sbml\s", re.DOTALL)
_ANTIMONY_IN_TEXT = re.compile(r'^\s*((model|module)\s+\*?\w+\s*(\(|$)|import\s*")|[-=]>.*;', re.MULTILINE)
_UTF8_FLAG = 0x800


def members(archive: zipfile.ZipFile) -> dict[str, zipfile.ZipInfo]:
    found = {}
    for member in archive.infolist():
        name = member.filename
        if not member.flag_bits & _UTF8_FLAG:
            with suppress(UnicodeError):  # Many packers write UTF-8 without saying so.
                name = name.encode("cp437").decode()
        if not member.is_dir() and not name.startswith("__MACOSX/"):
            found[member_name("", name.replace("\\", "/"))] = member
    return found


def member_name(folder: str, path: str) -> str:
    """An absolute path starts at the top of the archive."""
    return unicodedata.normalize("NFC", posixpath.normpath(posixpath.join(folder, path)).lstrip("/"))


def main_model(beginnings: Iterable[tuple[str, str]], read: Callable[[str], str]) -> str:
    """The manifest's master, or else the model that no other takes in. `beginnings` are names and texts."""
    kinds = {name: _kind(name, text) for name, text in beginnings}
    models = {name: kind for name, kind in kinds.items() if kind}
    if not models:
        raise ModelError(f"The archive holds no SBML model, only {listing(kinds) or 'nothing'}.")
    manifests = sorted((name for name in kinds if posixpath.basename(name) == "manifest.xml"), key=len)
    if len(models) > 1 and manifests:
        masters = _targets(manifests[0], _master_locations(read(manifests[0])))
        models = {name: kind for name, kind in models.items() if name in masters} or models
    if len(models) > 1:
        parts = {part for name in models for part in _targets(name, linked_names(read(name))) - {name}}
        models = {name: kind for name, kind in models.items() if name not in parts} or models
    return _only_one(models)


def _kind(name: str, beginning: str) -> int:
    """How surely a member is the model: SBML goes before the Antimony that it may have been made from."""
    if _SBML_ROOT.match(beginning):
        return 3
    if name.lower().endswith((".ant", ".antimony")):
        return 2
    return int(name.lower().endswith(".txt") and bool(_ANTIMONY_IN_TEXT.search(beginning)))


def _only_one(models: Mapping[str, int]) -> str:
    surest = max(models.values())
    names = [name for name, kind in models.items() if kind == surest]
    if len(names) > 1:
        raise ModelError(f"The archive holds several models: {listing(names)}. Unpack the one you want.")
    return names[0]


def _master_locations(manifest: str) -> list[str]:
    return [
        html.unescape(location)
        for entry in re.findall(r"<(?:\w+:)?content\b[^>]*>", manifest)
        if re.search(r"""master\s*=\s*["'](true|1)""", entry, re.IGNORECASE)
        for _, location in re.findall(r"""location\s*=\s*(["'])(.*?)\1""", entry)
    ]


def _targets(member: str, links: list[str]) -> set[str]:
    names = set()
    for link in links:
        with suppress(ModelError):  # An address names no member.
            names |= {member_name(posixpath.dirname(member), path) for path in spellings(link)}
    return names
