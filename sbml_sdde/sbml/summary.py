"""A document's reactions and rules as a reader would write them."""

from collections.abc import Mapping
from typing import Any

import libsbml

from .annotation import DelayNote, read_annotations
from .bioscrape import read_completions
from .document import read_document
from .tables import SUFFIX
from .xml import parse

_LONGEST = 160


def delays(text: str) -> dict[str, DelayNote]:
    """By reaction, however the file gives them."""
    root = parse(text)
    from_bioscrape = {name: completion.delay for name, completion in read_completions(root).items()}
    return from_bioscrape | read_annotations(root).delays


def describe(text: str) -> tuple[list[list[str]], list[list[str]]]:
    """Each reaction's id, equation, rate and delay; and each rule or event with what it does."""
    document, notes = read_document(text), delays(text)
    model, bursts = document.getModel(), read_annotations(parse(text)).bursts
    reactions = [_reaction(one, notes, bursts.get(one.getId(), {})) for one in model.getListOfReactions()]
    rules = [
        [f"d{rule.getVariable()}/dt" if rule.isRate() else rule.getVariable() or "0", _formula(rule)]
        for rule in model.getListOfRules()
    ]
    for event in model.getListOfEvents():
        changes = (f"{one.getVariable()} = {_formula(one)}" for one in event.getListOfEventAssignments())
        rules.append([f"when {_formula(event.getTrigger())}", ", ".join(changes)])
    return reactions, rules


def functions(text: str) -> list[list[str]]:
    """Each call, with its formula."""
    document, rows = read_document(text), []
    for one in document.getModel().getListOfFunctionDefinitions():
        if one.getBody() is not None and not one.getId().endswith(SUFFIX):
            arguments = ", ".join(one.getArgument(index).getName() for index in range(one.getNumArguments()))
            rows.append([f"{one.getId()}({arguments})", _shortened(libsbml.formulaToL3String(one.getBody()))])
    return rows


def _reaction(reaction: Any, notes: Mapping[str, DelayNote], bursts: Mapping[str, str]) -> list[str]:
    def side(references: Any, sizes: Mapping[str, str]) -> str:
        terms = (
            f"[{size}] {one.getSpecies()}"
            if (size := sizes.get(one.getSpecies(), sizes.get("")))
            else f"{one.getStoichiometry():g} {one.getSpecies()}"
            for one in references
        )
        return " + ".join(term.removeprefix("1 ").removeprefix("nan ") for term in terms) or "∅"

    note, delay = notes.get(reaction.getId()), ""
    if note:
        delay = ", ".join("shift=" * (key == "shift") + text for key, text in note.formulas.items())
        delay = f"{note.distribution}({delay})" if note.distribution else delay
        delay += f", {note.kind}"
        delay += f", via {note.via}" if note.via else ""
    elif lags := _lags(reaction.getKineticLaw()):
        delay = f"{', '.join(dict.fromkeys(lags))}, in the rate"
    elif reaction.isSetFast() and reaction.getFast():
        delay = "none; marked fast"
    arrow = "⇢" if note else "⇌" if reaction.getReversible() else "→"
    equation = (
        f"{side(reaction.getListOfReactants(), {})} {arrow} {side(reaction.getListOfProducts(), bursts)}"
    )
    return [reaction.getId(), equation, _formula(reaction.getKineticLaw()), delay]


def _lags(law: Any) -> list[str]:
    lags, nodes = [], [law.getMath()] if law and law.isSetMath() else []
    while nodes:
        node = nodes.pop()
        nodes += map(node.getChild, range(node.getNumChildren()))
        if node.getType() == libsbml.AST_FUNCTION_DELAY and node.getNumChildren() == 2:
            lags.append(libsbml.formulaToL3String(node.getChild(1)))
    return lags


def _formula(holder: Any) -> str:
    return _shortened(libsbml.formulaToL3String(holder.getMath())) if holder and holder.isSetMath() else ""


def _shortened(formula: str) -> str:
    return formula if len(formula) <= _LONGEST else f"{formula[:_LONGEST]}…"
