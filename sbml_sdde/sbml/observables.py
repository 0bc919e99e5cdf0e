"""Writing a fit's observables into a document, as parameters with assignment rules."""

import re
from collections.abc import Collection, Mapping
from itertools import chain, count

from ..network.parts import Network
from .experiments import Experiment
from .observable_marks import COUNTER_MARK, LOCAL_MARK, OBSERVABLE_MARK, is_observable
from .xml import Element, children, identifier, local_name

_NAME_OR_COUNT = re.compile(r"\bfired\s*\(\s*(\w+)\s*\)|(?<![\w.])[A-Za-z_]\w*(?:\.[A-Za-z_]\w*)?")
_RATE_OF = re.compile(r"\brateOf\s*\(\s*(\[?)\s*(\w+)\s*\]?\s*\)")
_OUTSIDE_THE_MODELS_IDS = ("localParameter", "unitDefinition")


class ObservableWriter(Experiment):
    def __init__(
        self, sbml: str, network: Network, formulas: Collection[str], unknowns: Mapping[str, float]
    ) -> None:
        """`formulas` are all that will be added. `unknowns` are the values of names that the model lacks."""
        super().__init__(sbml, network, " ".join(formulas))
        self._ids = {
            identifier(one)
            for one in self._model.iter("{*}*")
            if local_name(one) not in _OUTSIDE_THE_MODELS_IDS
        }
        self._kept = {found[0] for one in formulas for found in _NAME_OR_COUNT.finditer(one)}
        """The names whose meaning must not change: those that the formulas read, and the observables added so far."""
        self._unknowns = {name: self.add_parameter(_as_id(name), value) for name, value in unknowns.items()}
        self._promoted |= {one: one for one in self._unknowns.values()}

    def add_observable(self, name: str, formula: str) -> None:
        """Its id is its name, made an id; with "_observed" if the model has that. It replaces an earlier fit's."""
        if formula.strip() == name:
            return
        math = self._math(self._in_sbml_terms(formula), f"the observable '{name}'")
        stem = _as_id(name)
        chosen = next(
            one
            for one in chain([stem], (f"{stem}_observed{'_' * extra}" for extra in count()))
            if one not in self._ids or (is_observable(self._network, one) and one not in self._kept)
        )
        for part in ("listOfParameters", "listOfRules"):
            self._drop(chosen, part)
        self._ids.add(chosen)
        self._kept.add(chosen)
        parameter = self._add_marked(chosen, OBSERVABLE_MARK + chosen, constant="false")
        if stem != name and name.isprintable():
            parameter.set("name", name)
        self._append("listOfRules", "assignmentRule", variable=chosen).append(math)

    def _in_sbml_terms(self, formula: str) -> str:
        def as_id(found: re.Match[str]) -> str:
            if found[0] in self._unknowns:
                return self._unknowns[found[0]]
            if found[1]:
                return self._stand_in(COUNTER_MARK, found[1])
            return self._stand_in(LOCAL_MARK, found[0]) if "." in found[0] else found[0]

        return _RATE_OF.sub(self._rate_in_sbml_terms, _NAME_OR_COUNT.sub(as_id, formula))

    def _rate_in_sbml_terms(self, found: re.Match[str]) -> str:
        """SBML has the rate of either a species' amount or its concentration. The other follows by the product rule."""
        name, network = found[2], self._network
        if name not in network.species or bool(found[1]) == (name in network.volumes):
            return found[0]
        size = self._compartment(name)
        growth = f"[{name}] * rateOf({size})" if size in (*network.rules, *network.rate_rules) else "0"
        return (
            f"((rateOf({name}) - {growth}) / {size})"
            if found[1]
            else f"(rateOf([{name}]) * {size} + {growth})"
        )

    def _stand_in(self, mark: str, meant: str) -> str:
        """The id of the parameter that stands for a reaction's count of firings, or for a local parameter."""
        if earlier := [
            identifier(one)
            for one in children(self._model, "listOfParameters", "parameter")
            if one.get("metaid") == mark + meant
        ]:
            name = earlier[0]
        elif mark == COUNTER_MARK:
            self._add_marked(
                name := self._new_id(f"fired_{meant}"), mark + meant, value="0", constant="false"
            )
            self._append("listOfRules", "rateRule", variable=name).append(
                self._math(meant, f"fired({meant})")
            )
        else:
            value = repr(self._network.initial[meant].value)
            self._add_marked(name := self._new_id(_as_id(meant)), mark + meant, value=value, constant="true")
        self._promoted[name] = name
        self._kept.add(name)
        return name

    def _add_marked(self, name: str, mark: str, **attributes: str) -> Element:
        return self._append("listOfParameters", "parameter", metaid=mark, id=name, **attributes)


def _as_id(name: str) -> str:
    text = re.sub(r"\W+", "_", name, flags=re.ASCII)
    return name if text == name and not name[:1].isdigit() else re.sub(r"^(?=\d|$)", "_", text.strip("_"))
