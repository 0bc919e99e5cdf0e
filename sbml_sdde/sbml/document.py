"""Reading a document with libSBML, and deciding which of its complaints matter."""

import re
from typing import Any

import libsbml

from ..errors import ModelError
from .xml import Element, local_name, namespace

# Elements that change what a model means. Other packages (layout, groups, ...) only describe it.
_REFUSED = {
    "fbc": ("objective", "fluxBound"),
    "qual": ("transition", "qualitativeSpecies"),
    "multi": ("*",),
    "spatial": ("*",),
    "arrays": ("*",),
    "dyn": ("*",),
}

_PACKAGE = re.compile(r"http://www.sbml.org/sbml/level3/version\d/(\w+)/version\d")
_DESCRIPTIVE = re.compile(r"notes|annotation|xhtml|sbo ?term|metaid|unit|rdf|history|creator", re.IGNORECASE)
_DESCRIPTIVE_PACKAGE = re.compile(r"package '?(layout|render|groups)", re.IGNORECASE)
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


def reclaim_syntax_trees() -> None:
    """libSEDML, which Tellurium imports, makes libSBML hand out its own broken wrapper if it loads second."""
    if type(libsbml.parseL3Formula("x")) is not libsbml.ASTNode:
        libsbml._libsbml.ASTNode_swigregister(libsbml.ASTNode)


def read_document(text: str) -> Any:
    reclaim_syntax_trees()
    document = libsbml.readSBMLFromString(text)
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
    if _HARMLESS_OMISSION.search(error.getMessage()):
        return False
    # "Only Reaction, Notes and Annotation objects are allowed" reports an element that was dropped.
    summary = error.getShortMessage()
    return "objects are allowed" in summary or not _DESCRIPTIVE.search(summary)


def refuse_packages(root: Element) -> None:
    for element in root.iter("{*}*"):
        match = _PACKAGE.fullmatch(namespace(element))
        if match and {local_name(element), "*"}.intersection(_REFUSED.get(match[1], ())):
            raise ModelError(
                f"The model uses the SBML package '{match[1]}' (line {element.sourceline}), which is not "
                "supported. Give a model with reactions and rate laws in SBML core."
            )


def refuse_shadowed_names(root: Element) -> None:
    """Level 1 formulas are text, in which libSBML reads `pi` as the constant even if the model declares it."""
    declared = {element.get("name") for element in root.iter("{*}*")} if root.get("level") == "1" else set()
    for element in root.iterfind(".//*[@formula]"):
        reclaim_syntax_trees()
        for word in re.findall(r"[A-Za-z_]\w*", element.get("formula")):
            if word in declared and libsbml.parseFormula(word).getType() != libsbml.AST_NAME:
                raise ModelError(
                    f"'{word}' at line {element.sourceline} would be read as a constant. Rename it."
                )
