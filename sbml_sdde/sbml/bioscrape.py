"""bioscrape's annotation, which lists a reaction's delayed reactants and products apart from its own."""

import re
from dataclasses import dataclass

from ..support.errors import ModelError, require_choice
from .annotation import DelayNote, require_known_attributes
from .xml import Element, children, identifier

# bioscrape's names for each kind of delay and its parameters, and ours.
_KINDS: dict[str, tuple[str | None, dict[str, str]]] = {
    "fixed": (None, {"delay": "value"}),
    "gamma": ("gamma", {"k": "shape", "theta": "scale"}),
    "gaussian": ("normal", {"mean": "mean", "std": "sd"}),
    "none": (None, {}),
}
_HILL_LAWS = {
    "hillpositive": "{k} * ({s1} / {K})^{n} / (1 + ({s1} / {K})^{n})",
    "hillnegative": "{k} / (1 + ({s1} / {K})^{n})",
    "proportionalhillpositive": "{d} * {k} * ({s1} / {K})^{n} / (1 + ({s1} / {K})^{n})",
    "proportionalhillnegative": "{d} * {k} / (1 + ({s1} / {K})^{n})",
}


@dataclass(frozen=True)
class Completion:
    delay: DelayNote
    reactants: list[str]
    products: list[str]


def is_from_bioscrape(root: Element) -> bool:
    """Such a file means molecule counts throughout, whatever compartment it declares."""
    return any(True for _ in root.iter("{*}BioscrapeAnnotation", "{*}DelayType"))


def may_be_for_bioscrape(root: Element) -> bool:
    """BioCRNpyler and early bioscrape leave only these signs, in files that SBML simulators run as well."""
    return any(True for _ in root.iter("{*}PropensityType")) or any(
        identifier(model).startswith(("biocrnpyler", "bioscrape_generated"))
        for model in children(root, "model")
    )


def refuse_as_submodel(model: Element) -> None:
    """Flattening renames ids, but not in these annotations, which would then name the wrong things."""
    if reactions := [*read_completions(model), *read_hill_laws(model)]:
        raise ModelError(
            f"Reaction '{reactions[0]}' takes its delay or rate from a bioscrape annotation, which a submodel or "
            "an import cannot keep. Load that model on its own, or restate this as a kinetic law and an sdde:delay."
        )


def read_completions(root: Element) -> dict[str, Completion]:
    _refuse_scheduled_rules(root)
    found = {}
    for reaction in root.iter("{*}reaction"):
        name = identifier(reaction)
        where = f"bioscrape annotation of reaction '{name}'"
        for element in reaction.iterfind(".//{*}BioscrapeAnnotation/*"):
            require_choice(
                f"An element of the {where}", element.tag.rpartition("}")[2], ["PropensityType", "DelayType"]
            )
        for element in reaction.iter("{*}DelayType"):
            if name in found:
                raise ModelError(f"The {where} has two delays. Keep one.")
            found[name] = _read_completion(element.text or "", where)
    return found


def read_hill_laws(root: Element) -> dict[str, str]:
    """bioscrape simulates these from its annotation. The kinetic laws that it writes for them are wrong."""
    laws = {}
    for reaction in root.iter("{*}reaction"):
        for element in reaction.iter("{*}PropensityType"):
            name, fields = identifier(reaction), dict(_fields(element.text or ""))
            where = f"The propensity type in the bioscrape annotation of reaction '{name}'"
            kind = require_choice(where, fields.get("type"), ["massaction", "general", *_HILL_LAWS])
            if kind in _HILL_LAWS:
                try:
                    laws[name] = _HILL_LAWS[kind].format_map(
                        {key: f"({text})" for key, text in fields.items()}
                    )
                except KeyError as missing:
                    raise ModelError(f"{where} needs {missing}. Add it.") from None
    return laws


def rename_parameter(reaction: Element, old: str, new: str) -> None:
    def renamed(field: re.Match[str]) -> str:
        if field[1] in ("type", "reactants", "products"):
            return field[0]
        return f"{field[1]}=" + re.sub(rf"(?<![\w.]){old}\b", new, field[2])

    for element in reaction.iter("{*}PropensityType", "{*}DelayType"):
        element.text = re.sub(r"(\w+)=(\S*)", renamed, _in_current_form(element.text or ""))


def _fields(text: str) -> list[tuple[str, str]]:
    return [word.partition("=")[::2] for word in re.sub(r"\s*,\s*", ",", text).split()]


def _in_current_form(text: str) -> str:
    """Early releases wrote Python's lists and dicts: `products=[A, B] parameters={delay:tau}`."""
    text = re.sub(r"=\[\s*([^\]]*)\]", r"=\1", re.sub("['\"]", "", text))
    return re.sub(
        r"\bparameters=\{([^}]*)\}", lambda found: re.sub(r",?\s*(\w+)\s*:\s*", r" \1=", found[1]), text
    )


def _read_completion(text: str, where: str) -> Completion:
    pairs = _fields(_in_current_form(text))
    fields = dict(pairs)
    distribution, names = _KINDS[require_choice(f"The type in the {where}", fields.get("type"), list(_KINDS))]
    require_known_attributes(fields, ["type", "reactants", "products", *names], where)
    if len(fields) < len(pairs) or not all(map(fields.get, names)):
        raise ModelError(
            f"The {where} must give each of {', '.join(names)} and its other fields exactly once."
        )
    reactants, products = (
        [name for name in fields.get(side, "").split(",") if name] for side in ("reactants", "products")
    )
    formulas = {ours: fields[theirs] for theirs, ours in names.items()} or {"value": "0"}
    # A completion that lacks its reactants is dropped; one that needs none is never lost.
    return Completion(DelayNote(formulas, distribution, consuming=not reactants), reactants, products)


def _refuse_scheduled_rules(root: Element) -> None:
    for element in root.iter("{*}BioscrapeRule"):
        frequency = re.search(r"rule_frequency=(\S+)", element.text or "")
        if frequency and frequency[1] not in ("repeat", "repeated"):
            raise ModelError(
                f"The bioscrape rule at line {element.sourceline} has rule_frequency={frequency[1]}, which is "
                "not supported. Write it as an initial assignment or an event."
            )
