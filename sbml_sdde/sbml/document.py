"""Reading a document with libSBML, and deciding which of its complaints matter."""

import re
from typing import Any

import libsbml

from ..support.errors import ModelError
from .packages import drop_unused_packages, may_declare_packages
from .tables import left_out
from .xml import Element, parse, serialise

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
    """Without the bodies of input tables."""
    reclaim_syntax_trees()
    root = parse(text) if may_declare_packages(text) else None
    changed = root is not None and drop_unused_packages(root)
    document = libsbml.readSBMLFromString(left_out(serialise(root) if changed else text))
    for index in range(document.getNumErrors()):
        error = document.getError(index)
        if _matters(error):
            line = _line_in_file(root, error.getLine()) if changed else error.getLine()
            raise ModelError(f"Line {line} is not valid SBML: {explain(error)} Mend it there.")
    if document.getModel() is None:
        raise ModelError("The SBML document has no <model>. Give a file that holds one.")
    return document


def _line_in_file(root: Element, serialised_line: int) -> int:
    pairs = zip(root.iter("{*}*"), parse(serialise(root)).iter("{*}*"), strict=True)
    return next((old.sourceline for old, new in pairs if new.sourceline >= serialised_line), serialised_line)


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
