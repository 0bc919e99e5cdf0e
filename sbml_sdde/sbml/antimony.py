"""From Antimony to SBML, by the `antimony` package."""

import re
import threading
from pathlib import Path
from typing import Any

from ..errors import ModelError, listing, warn
from . import xml
from .source import require_modest_size

_SYNTAX = re.compile(r"->|=>|:=|'\s*=|=[^=\n]*;|^\s*(model|module|function|species|import)\s", re.MULTILINE)
_NOTE = re.compile(r'(?:#|//).*|(\w+)[ \t]+notes\s+(```(?s:.*?)```|"[^"]*")')
_REGISTRY = threading.Lock()


def is_antimony(text: str) -> bool:
    return (
        not text.lstrip("\ufeff \t\r\n").startswith("<")
        and "\0" not in text
        and "# sbml_sdde_format:" not in text
        and bool(_SYNTAX.search(text))
    )


def to_sbml(text: str, folder: Path) -> str:
    """Flat, with the ids that Tellurium gives. Imports are read from `folder`."""
    require_modest_size(len(text))
    try:
        import antimony
    except ImportError:
        raise ModelError("This seems to be Antimony. To read it, run: pip install antimony") from None
    # Antimony drops some notes that have carriage returns.
    text = re.sub("\r\n?", "\n", text.lstrip("\ufeff")).replace("\xa0", " ")
    with _REGISTRY:
        # The package has one registry per process, which the user's own code may be reading.
        loaded = antimony.getNumFiles()
        antimony.addDirectory(str(folder.resolve()))
        try:
            if antimony.loadAntimonyString(text) < 0:
                raise ModelError(f"The Antimony text is not valid. {_reason(antimony)}. Mend it there.")
            sbml = antimony.getSBMLString(antimony.getMainModuleName())
        finally:
            antimony.clearDirectories()
            if loaded:
                antimony.revertTo(loaded)
            else:
                antimony.clearPreviousLoads()
    require_notes_kept(text, sbml)
    return _with_empty_species(sbml)


def require_notes_kept(text: str, sbml: str) -> None:
    """Antimony silently drops notes that it cannot turn into XHTML."""
    for name, note in _NOTE.findall(text):
        if "sdde" in note.lower():
            owners = [
                one
                for one in xml.parse(xml.normalise(sbml)).iter("{*}reaction", "{*}model")
                if (name == "model" == xml.local_name(one)) or f"_{xml.identifier(one)}".endswith(f"_{name}")
            ]
            if owners and not any("sdde" in "".join(one.itertext()).lower() for one in owners):
                raise ModelError(
                    f"Antimony drops the notes of '{name}', and their 'sdde:' line with them. Write them as one "
                    "line of plain text."
                )


def _reason(antimony: Any) -> str:
    try:
        return " ".join(antimony.getLastError().split()).rstrip(".")
    except UnicodeDecodeError as error:  # It quotes one byte of a longer character.
        return " ".join(error.object.decode(errors="replace").split()).rstrip(".")


def _with_empty_species(sbml: str) -> str:
    """Antimony's users leave out products that start at zero, because Tellurium assumes that."""
    root = xml.parse(xml.normalise(sbml))
    assigned = {one.get("symbol") for one in root.iter("{*}initialAssignment")}
    assigned |= {one.get("variable") for one in root.iter("{*}assignmentRule")}
    unset = [
        one
        for one in root.iter("{*}species")
        if one.get("id") not in assigned and not {"initialAmount", "initialConcentration"} & set(one.keys())
    ]
    if unset:
        names = listing(one.get("id") for one in unset)
        warn(f"The species {names} has no initial value, so 0 is assumed. Give it one if that is wrong.")
    for species in unset:
        species.set("initialAmount", "0")
    return xml.serialise(root)
