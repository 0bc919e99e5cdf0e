"""From Antimony to SBML, by the `antimony` package."""

import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ..support.errors import ModelError, listing, warn
from . import editing, xml
from .annotation import read_annotations
from .bioscrape import is_from_bioscrape, refuse_as_submodel
from .hierarchy import gather
from .imports import Spliced
from .links import is_xml
from .portable_draws import write_as_meant
from .source import Source

_SYNTAX = re.compile(r"->|=>|:=|'\s*=|=[^=\n]*;|^\s*(model|module|function|species|import)\s", re.MULTILINE)
_NOTE = re.compile(r'(?:#|//).*|(\w+)[ \t]+notes\s+(```(?s:.*?)```|"[^"]*")')
_TIME_CONVERSION = re.compile(r"(?:#|//).*|(\w+)\s*:\s*\w+\s*\([^()]*\)[^;\n#/]*\btimeconv\b")
_RESERVED, _ESCAPE = re.compile(r"'(\w+)' is a reserved word"), "_sdde_label"
_REGISTRY = threading.Lock()


def is_antimony(text: str) -> bool:
    return (
        not is_xml(text)
        and "\0" not in text
        and "# sbml_sdde_format:" not in text
        and not xml.BIONETGEN_TEXT.search(text)
        and bool(_SYNTAX.search(text))
    )


def to_sbml(source: Source) -> str:
    """Flat, with the ids that Tellurium gives."""
    whole = Spliced(source, _from_sbml)
    with _registry() as antimony:
        text = whole.text
        # Each release of Antimony reserves more words. An event with such a label goes through under another.
        while (failed := antimony.loadAntimonyString(text) < 0) and (
            word := _RESERVED.search(_reason(antimony))
        ):
            text, count = re.subn(
                rf"(?m)(^|;)([ \t]*{word[1]})(?=[ \t]*:[ \t]*at\b)", rf"\1\2{_ESCAPE}", text
            )
            if not count:
                break
        if failed:
            reason = re.sub(
                r"model string, line (\d+)", lambda found: whole.place(int(found[1])), _reason(antimony)
            )
            raise ModelError(f"The Antimony text is not valid. {reason}. Mend it there.")
        sbml = antimony.getSBMLString(antimony.getMainModuleName()).replace(_ESCAPE, "")
    require_notes_kept(whole.text, sbml)
    _refuse_converted_delays(whole.text, sbml)
    return _with_default_values(sbml)


@contextmanager
def _registry() -> Iterator[Any]:
    """The package has one registry per process, which the user's own code may be reading."""
    try:
        import antimony
    except ImportError:
        raise ModelError("This seems to be Antimony. To read it, run: pip install antimony") from None
    with _REGISTRY:
        loaded = antimony.getNumFiles()
        try:
            yield antimony
        finally:
            if loaded:
                antimony.revertTo(loaded)
            else:
                antimony.clearPreviousLoads()


def _from_sbml(source: Source) -> str:
    sbml = gather(source, _keep_delays)
    with _registry() as antimony:
        if antimony.loadSBMLString(sbml) < 0:
            raise ModelError(f"Antimony cannot read it. {_reason(antimony)}. Mend it there.")
        # The star would make it the main model, in place of the one that imports it.
        return re.sub(r"(?m)^model \*", "model ", antimony.getAntimonyString(None))


def _keep_delays(root: xml.Element) -> None:
    """Antimony drops annotations, and renames local parameters everywhere but in notes."""
    refuse_as_submodel(root)
    if is_from_bioscrape(root):
        raise ModelError(
            "Antimony would take bioscrape's counts for concentrations. Load that model on its own."
        )
    stated = read_annotations(root)
    for reaction in root.iter("{*}reaction"):
        note, sizes = (
            stated.delays.get(xml.identifier(reaction)),
            stated.bursts.get(xml.identifier(reaction), {}),
        )
        words = re.findall(r"\w+", " ".join([*(note.formulas.values() if note else ()), *sizes.values()]))
        for name in map(xml.identifier, reaction.iter("{*}localParameter", "{*}parameter")):
            if name in words:
                raise ModelError(
                    f"The {'burst or ' * bool(sizes)}delay of reaction '{xml.identifier(reaction)}' uses the local "
                    f"parameter '{name}', which Antimony renames. Make it global."
                )
    prepare_for_antimony(root)


def prepare_for_antimony(root: xml.Element) -> None:
    """Says delays and draws in the forms that Antimony keeps."""
    editing.copy_to_notes(root)
    write_as_meant(root)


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


def _refuse_converted_delays(text: str, sbml: str) -> None:
    """Antimony rescales a submodel's rates, but not the delays in its notes."""
    for submodel in filter(None, _TIME_CONVERSION.findall(text)):
        for reaction in read_annotations(xml.parse(xml.normalise(sbml))).delays:
            if f"_{submodel}_" in f"_{reaction}":
                raise ModelError(
                    f"Antimony does not apply the timeconv of submodel '{submodel}' to the delay of reaction "
                    f"'{reaction}'. Write the submodel in the model's time unit, or load it as hierarchical SBML."
                )


def _reason(antimony: Any) -> str:
    try:
        return " ".join(antimony.getLastError().split()).rstrip(".")
    except UnicodeDecodeError as error:  # It quotes one byte of a longer character.
        return " ".join(error.object.decode(errors="replace").split()).rstrip(".")


def _with_default_values(sbml: str) -> str:
    """Antimony's users leave out products that start at zero and sizes of 1, because Tellurium assumes those."""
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
    for compartment in root.iter("{*}compartment"):
        if compartment.get("id") not in assigned and compartment.get("size") is None:
            compartment.set("size", "1")
    return xml.serialise(root)
