"""Reading a document with libSBML, and deciding which of its complaints matter."""

import re
from typing import Any

import libsbml

from ..errors import ModelError

# Packages that change what a model means. Others (layout, groups, ...) only describe it.
_REFUSED_PACKAGES = {"fbc", "qual", "multi", "spatial", "arrays", "dyn", "comp"}

_DESCRIPTIVE = re.compile(r"notes|annotation|xhtml|sbo ?term|metaid|unit|rdf|history|creator", re.IGNORECASE)
_DESCRIPTIVE_PACKAGE = re.compile(r"package '?(layout|render|groups)\b", re.IGNORECASE)
_HARMLESS_OMISSION = re.compile(r"required attribute '(constant|fast)' is missing")
_HARMLESS = {
    libsbml.EmptyListElement,
    libsbml.EmptyListInReaction,
    libsbml.EmptyListInKineticLaw,
    libsbml.IncorrectOrderInModel,
    libsbml.IncorrectOrderInReaction,
    libsbml.IncorrectOrderInKineticLaw,
    libsbml.IncorrectOrderInEvent,
    libsbml.UnrequiredPackagePresent,
}


def read_document(text: str) -> Any:
    document = libsbml.readSBMLFromString(text)
    _refuse_packages(document)
    for index in range(document.getNumErrors()):
        error = document.getError(index)
        if _matters(error):
            raise ModelError(f"Line {error.getLine()} is not valid SBML: {explain(error)} Mend it there.")
    if document.getModel() is None:
        raise ModelError("The SBML document has no <model>. Give a file that holds one.")
    return document


def explain(error: Any) -> str:
    """libSBML quotes the rule of the specification first; what is wrong in this file comes last."""
    detail = re.split(r"Reference:.*\n", error.getMessage())[-1].strip() or error.getMessage()
    return " ".join(detail.split()).rstrip(".") + "."


def _matters(error: Any) -> bool:
    if error.getSeverity() < libsbml.LIBSBML_SEV_ERROR or error.getErrorId() in _HARMLESS:
        return False
    if _DESCRIPTIVE_PACKAGE.search(f"package {error.getPackage()} {error.getMessage()}"):
        return False
    return not (_DESCRIPTIVE.search(error.getShortMessage()) or _HARMLESS_OMISSION.search(error.getMessage()))


def _refuse_packages(document: Any) -> None:
    namespaces = document.getNamespaces()
    for index in range(namespaces.getLength() if namespaces else 0):
        match = re.fullmatch(
            r"http://www.sbml.org/sbml/level3/version\d/(\w+)/version\d", namespaces.getURI(index)
        )
        if match and match[1] in _REFUSED_PACKAGES:
            raise ModelError(
                f"The model uses the SBML package '{match[1]}', which is not supported. "
                "Give a model with reactions and rate laws in SBML core."
            )
