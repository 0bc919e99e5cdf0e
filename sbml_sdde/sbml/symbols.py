"""A model's symbols, with their initial values and rules."""

from collections import ChainMap
from collections.abc import Mapping
from typing import Any

from ..network.draws import at_their_means, replacing_draws
from ..network.expression import ONE, TIME, Expr, number, symbol
from ..network.parts import concentration
from ..network.table import Table
from ..support.errors import ModelError, suggest
from .mathml import MathReader, Scope


class Symbols:
    def __init__(self, model: Any, tables: Mapping[str, Table], *, counts: bool) -> None:
        """`counts` is bioscrape's dialect: species always mean amounts, and `t` and `volume` are built in."""
        self.model, self._counts = model, counts
        self.math = MathReader({f.getId(): f for f in model.getListOfFunctionDefinitions()}, tables)
        self.elements: dict[str, str] = {}
        self.scope: dict[str, Expr] = {}
        """What each id means in a formula: most species stand for their concentration."""
        self.initial: dict[str, Expr] = {}
        self.draws: dict[str, Expr] = {}
        self.rules: dict[str, Expr] = {}
        self.rate_rules: dict[str, Expr] = {}
        self.ruled: set[str] = set()
        """The ids that an assignment or rate rule sets."""
        self.assigned_initially: set[str] = set()
        self.set_by_events = {
            one.getVariable()
            for event in model.getListOfEvents()
            for one in event.getListOfEventAssignments()
        }
        self._compartments: dict[str, str] = {}

        for compartment in model.getListOfCompartments():
            has_size = compartment.isSetSize() or model.getLevel() == 1
            self._declare(compartment.getId(), "compartment", compartment.getSize() if has_size else None)
        for parameter in model.getListOfParameters():
            self._declare(parameter.getId(), "parameter", _value(parameter))
        for species in model.getListOfSpecies():
            self._declare_species(species)
        for reaction in model.getListOfReactions():
            self._declare_reaction(reaction)
        if counts:
            self.scope = {"t": TIME, "volume": ONE} | self.scope
        self._read_initial_assignments()
        self._read_rules()

    def local_scope(self, reaction: Any) -> Scope:
        names = (parameter.getId() for parameter in _local_parameters(reaction))
        return ChainMap({name: symbol(f"{reaction.getId()}.{name}") for name in names}, self.scope)

    def require(self, name: str, where: str) -> None:
        if name not in self.scope:
            raise ModelError(f"The {where} refers to the unknown id '{name}'. {suggest(name, self.scope)}")

    def size_factor(self, name: str) -> Expr:
        """Turns what the id means in a formula into an amount."""
        return ONE if self.scope[name].name == name else symbol(self._compartments[name])

    def _declare(self, name: str, kind: str, value: float | None = None, *, local: bool = False) -> None:
        if name in self.elements:
            raise ModelError(f"The {kind} '{name}' has the same id as the {self.elements[name]}. Rename one.")
        self.elements[name] = f"{kind} '{name}'"
        if not local:
            self.scope[name] = symbol(name)
        if value is not None:
            self.initial[name] = number(value)

    def _declare_species(self, species: Any) -> None:
        name, place = species.getId(), species.getCompartment()
        compartment = self.model.getCompartment(place)
        if compartment is None:
            known = [one.getId() for one in self.model.getListOfCompartments()]
            raise ModelError(
                f"Species '{name}' is in the unknown compartment '{place}'. {suggest(place, known)}"
            )
        self._declare(name, "species", species.getInitialAmount() if species.isSetInitialAmount() else None)
        self._compartments[name] = place
        self.elements[concentration(name)] = f"concentration of species '{name}'"
        self.rules[concentration(name)] = symbol(name) / symbol(place)
        sizeless = compartment.getSpatialDimensionsAsDouble() == 0 and (
            self.model.getLevel() < 3 or not compartment.isSetSize()
        )
        if not (species.getHasOnlySubstanceUnits() or sizeless or self._counts):
            self.scope[name] = symbol(concentration(name))
        if species.isSetInitialConcentration() and self._counts:
            self.initial[name] = number(species.getInitialConcentration())
        elif species.isSetInitialConcentration():
            self._set_concentration(self.initial, name, number(species.getInitialConcentration()))

    def _declare_reaction(self, reaction: Any) -> None:
        self._declare(reaction.getId(), "reaction")
        for parameter in _local_parameters(reaction):
            name = f"{reaction.getId()}.{parameter.getId()}"
            self._declare(name, "local parameter", _value(parameter), local=True)
        for reference in (*reaction.getListOfReactants(), *reaction.getListOfProducts()):
            if reference.isSetId() and self.model.getLevel() > 2:
                self._declare(reference.getId(), "species reference", stoichiometry(reference))

    def _set_concentration(self, formulas: dict[str, Expr], name: str, formula: Expr) -> None:
        formulas[concentration(name)] = formula
        formulas[name] = symbol(concentration(name)) * symbol(self._compartments[name])

    def _set(self, formulas: dict[str, Expr], name: str, formula: Expr) -> None:
        for target in (name, concentration(name)):
            self.initial.pop(target, None)
        if self.size_factor(name) is ONE:
            formulas[name] = formula
        else:
            self._set_concentration(formulas, name, formula)

    def _read_target(self, element: Any, name: str, kind: str, seen: set[str]) -> Expr:
        self.require(name, kind)
        if name in seen or self.model.getReaction(name):
            raise ModelError(
                f"The {self.elements[name]} is defined twice, once by a {kind}. Keep one definition."
            )
        seen.add(name)
        return self.math.read(
            element.getMath(), self.scope, f"the {kind} for '{name}'", may_draw=kind == "initial assignment"
        )

    def _named_draw(self, draw: Expr) -> Expr:
        name = f"{draw.name} {draw.value:.0f}"
        self.draws[name], self.initial[name] = draw, at_their_means(draw)
        return symbol(name)

    def _read_initial_assignments(self) -> None:
        for assignment in self.model.getListOfInitialAssignments():
            if assignment.isSetMath():
                name = assignment.getSymbol()
                formula = self._read_target(assignment, name, "initial assignment", self.assigned_initially)
                self._set(self.initial, name, replacing_draws(self._named_draw)(formula))

    def _read_rules(self) -> None:
        for rule in self.model.getListOfRules():
            if rule.isSetMath() and not rule.isAlgebraic():
                name = rule.getVariable()
                formula = self._read_target(rule, name, "rule", self.ruled)
                if not rule.isRate():
                    self.set_rule(name, formula)
                elif (size := self.size_factor(name)) is ONE:
                    self.rate_rules[name] = formula
                else:
                    # The state is the amount, so that a jump in volume dilutes and creates nothing.
                    self.rate_rules[name] = formula * size + self.scope[name] * Expr("rate_of", size)

    def set_rule(self, name: str, formula: Expr) -> None:
        self._set(self.rules, name, formula)


def stoichiometry(reference: Any) -> float | None:
    if reference.getLevel() > 2:
        return reference.getStoichiometry() if reference.isSetStoichiometry() else None
    return float(reference.getStoichiometry() / reference.getDenominator())


def _value(parameter: Any) -> float | None:
    return parameter.getValue() if parameter.isSetValue() else None


def _local_parameters(reaction: Any) -> list[Any]:
    law = reaction.getKineticLaw()
    return [law.getParameter(i) for i in range(law.getNumParameters())] if law else []
