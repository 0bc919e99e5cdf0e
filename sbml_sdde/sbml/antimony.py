"""From Antimony to SBML, by the `antimony` package."""

import re
import threading
from pathlib import Path

from ..errors import ModelError, listing, warn
from . import xml
from .source import require_modest_size

_SYNTAX = re.compile(r"->|=>|:=|'\s*=|=[^=\n]*;|^\s*(model|module|function|species|import)\s", re.MULTILINE)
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
    with _REGISTRY:
        # The package has one registry per process, which the user's own code may be reading.
        loaded = antimony.getNumFiles()
        antimony.addDirectory(str(folder.resolve()))
        try:
            if antimony.loadAntimonyString(text.lstrip("\ufeff")) < 0:
                reason = " ".join(antimony.getLastError().split()).rstrip(".")
                raise ModelError(f"The Antimony text is not valid. {reason}. Mend it there.")
            sbml = antimony.getSBMLString(antimony.getMainModuleName())
        finally:
            antimony.clearDirectories()
            if loaded:
                antimony.revertTo(loaded)
            else:
                antimony.clearPreviousLoads()
    return _with_empty_species(sbml)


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
