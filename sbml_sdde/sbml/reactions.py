"""From reactions to channels."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from ..network.expression import ONE, ZERO, CycleError, Expr, number, symbol
from ..network.instant import speed_up
from ..network.parts import Change, Channel, RandomDelay, Sides, combine, concentration, opposite
from ..network.reversible import LawSplitter
from ..network.starting import circular_definition
from ..support.errors import ModelError, listing, suggest
from .annotation import Annotations, DelayNote
from .bioscrape import Completion
from .bursts import read_bursts
from .symbols import Symbols, stoichiometry


class ReactionReader:
    def __init__(self, symbols: Symbols, laws: Mapping[str, str], annotations: Annotations) -> None:
        """Makes each reaction's id stand for its rate. `laws` replace kinetic laws."""
        self._symbols, self._model, self._laws = symbols, symbols.model, laws
        self._delays, self._bursts = annotations.delays, annotations.bursts
        self._species = {species.getId(): species for species in self._model.getListOfSpecies()}
        reactions = self._model.getListOfReactions()
        self.instant = tuple(one.getId() for one in reactions if one.isSetFast() and one.getFast())
        symbols.rules |= {reaction.getId(): self._law(reaction) for reaction in reactions}
        for name in self.instant:
            if name in self._delays or name in self._bursts:
                raise ModelError(
                    f"Reaction '{name}' is marked fast, so it cannot have a delay or a burst. Set fast=\"false\"."
                )
            symbols.initial[speed_up(name).name] = ONE

    def read(self, completions: Mapping[str, Completion]) -> tuple[Channel, ...]:
        split = LawSplitter({*self._species, *map(concentration, self._species)}, self._symbols.rules)
        try:
            return tuple(
                replace(channel, rate=speed_up(name) * channel.rate) if name in self.instant else channel
                for reaction in self._model.getListOfReactions()
                for name in [reaction.getId()]
                for channel in self._channels(reaction, split, self._delays.get(name), completions.get(name))
            )
        except CycleError as cycle:
            raise circular_definition(cycle) from None

    def irreversible(self) -> dict[str, Sides]:
        return {
            one.getId(): _sides(one) for one in self._model.getListOfReactions() if not one.getReversible()
        }

    def _law(self, reaction: Any) -> Expr:
        name, law = reaction.getId(), reaction.getKineticLaw()
        scope = self._symbols.local_scope(reaction)
        if name in self._laws:
            return self._symbols.math.parse(self._laws[name], scope, f"the propensity of reaction '{name}'")
        if law is None or not law.isSetMath():
            if name in self._delays and self._delays[name].dwell:
                return ZERO
            raise ModelError(f"Reaction '{name}' has no kinetic law. Give it one, or remove the reaction.")
        return self._symbols.math.read(law.getMath(), scope, f"the kinetic law of reaction '{name}'")

    def _channels(
        self, reaction: Any, split: LawSplitter, note: DelayNote | None, completion: Completion | None
    ) -> list[Channel]:
        name = reaction.getId()
        bursts = read_bursts(self._symbols, reaction, self._bursts.get(name, {}))
        means = {one.species: one.mean for one in bursts}
        fixed = [one for one in reaction.getListOfProducts() if one.getSpecies() not in means]
        taken, made = (
            self._side(
                name, [*((one.getSpecies(), self._stoichiometry(reaction, one)) for one in references), *more]
            )
            for references, more in ((reaction.getListOfReactants(), ()), (fixed, means.items()))
        )
        taken_later, made_later = (
            self._side(name, [(species, ONE) for species in side])
            for side in ((completion.reactants, completion.products) if completion else ((), ()))
        )
        whole = Channel(
            name,
            self._symbols.rules[name],
            combine(opposite(taken + taken_later) + made + made_later),
            bursts=bursts,
        )
        products = [reference.getSpecies() for reference in reaction.getListOfProducts()]
        directions = split(whole.rate, products) if reaction.getReversible() else (whole.rate, ZERO)
        if directions is not None and directions[1] is ZERO:
            if note and note.dwell:
                species, delay = _dwelling_species(reaction, taken + taken_later), self._delay(reaction, note)
                return [
                    Channel(name, ZERO, (), whole.now, delay, consuming=True, dwell=species, bursts=bursts)
                ]
            if note and note.consuming:
                now, later = combine(opposite(taken + taken_later)), combine(made + made_later)
            elif note:
                now, later = (), whole.now
            elif completion and bursts:
                raise ModelError(
                    f"Reaction '{name}' has a burst and a delay in bioscrape's form. State the delay with with_delay."
                )
            elif completion:
                now, later = combine(opposite(taken) + made), combine(opposite(taken_later) + made_later)
                note = completion.delay
            else:
                return [whole]
            if note.via:
                counted = self._via(name, note.via, taken + made + taken_later + made_later)
                now, later = combine(now + counted), combine(later + opposite(counted))
            delay = self._delay(reaction, note)
            return [replace(whole, now=now, later=later, delay=delay, consuming=note.consuming, via=note.via)]
        if note or completion or bursts:
            what = "delay" if note or completion else "burst"
            raise ModelError(
                f"Reaction '{name}' is reversible and its law can be negative, so it cannot have a {what}. "
                'Write each direction as a reaction of its own; if it only runs forward, set reversible="false" '
                "(in Antimony, write => for ->)."
            )
        if directions is None:
            return [replace(whole, unsplit=True)]
        return [
            replace(whole, rate=directions[0]),
            Channel(name, directions[1], opposite(whole.now), reverse=True),
        ]

    def _side(self, reaction: str, counts: list[tuple[str, Expr]]) -> Change:
        terms = []
        for name, count in counts:
            species = self._species.get(name)
            if species is None:
                raise ModelError(
                    f"Reaction '{reaction}' has the unknown species '{name}'. {suggest(name, self._species)}"
                )
            if species.getBoundaryCondition():
                continue
            if name in self._symbols.ruled or species.getConstant():
                raise ModelError(
                    f"Species '{name}' is changed by reaction '{reaction}' but is also "
                    f"{'constant' if species.getConstant() else 'set by a rule'}. "
                    'Give it boundaryCondition="true", or list it as a modifier.'
                )
            terms.append((name, count * self._conversion(species)))
        return combine(terms)

    def _via(self, reaction: str, name: str, written: Change) -> Change:
        species, where = self._species.get(name), f"The via of reaction '{reaction}' is '{name}', which"
        if species is None:
            hint = "Declare it as one." if name in self._symbols.elements else suggest(name, self._species)
            raise ModelError(f"{where} is no species. {hint}")
        if species.getBoundaryCondition() or species.getConstant() or name in self._symbols.ruled:
            raise ModelError(f"{where} is constant, a boundary species or set by a rule. Let it vary freely.")
        if name in dict(written):
            raise ModelError(
                f"{where} is also its reactant or product. Leave it out of both; the rate can still read it."
            )
        return ((name, ONE),)

    def _stoichiometry(self, reaction: Any, reference: Any) -> Expr:
        where = f"the stoichiometry of '{reference.getSpecies()}' in reaction '{reaction.getId()}'"
        if reference.isSetStoichiometryMath():
            if not reference.getStoichiometryMath().isSetMath():
                raise ModelError(
                    f"There is no formula for {where}. Give it one, or remove <stoichiometryMath>."
                )
            return self._symbols.math.read(
                reference.getStoichiometryMath().getMath(), self._symbols.scope, where
            )
        symbols, name = self._symbols, reference.getId()
        if any(
            name in ids
            for ids in (symbols.rules, symbols.ruled, symbols.assigned_initially, symbols.set_by_events)
        ):
            return symbol(name)
        value = stoichiometry(reference)
        if value is None:
            raise ModelError(f'There is no value for {where}. Add one, such as stoichiometry="1".')
        return number(value)

    def _conversion(self, species: Any) -> Expr:
        factor = species.getConversionFactor() or self._model.getConversionFactor()
        if not factor:
            return ONE
        self._symbols.require(factor, f"conversion factor of species '{species.getId()}'")
        return symbol(factor)

    def _delay(self, reaction: Any, note: DelayNote) -> Expr | RandomDelay:
        scope, where = (
            self._symbols.local_scope(reaction),
            f"the {note.what} of reaction '{reaction.getId()}'",
        )
        values = {name: self._symbols.math.parse(text, scope, where) for name, text in note.formulas.items()}
        return RandomDelay(note.distribution, tuple(values.items())) if note.distribution else values["value"]


def _sides(reaction: Any) -> Sides:
    reactants, products = (
        frozenset(one.getSpecies() for one in side)
        for side in (reaction.getListOfReactants(), reaction.getListOfProducts())
    )
    return Sides(reactants - products, products - reactants)


def _dwelling_species(reaction: Any, taken: Change) -> str:
    written = [*dict.fromkeys(one.getSpecies() for one in reaction.getListOfReactants())]
    where = f"Reaction '{reaction.getId()}' has a dwell time, which needs exactly one reactant"
    if len(written) != 1:
        remedy = (
            "Make a catalyst a modifier, or let the reactants first form one species that then dwells."
            if written
            else "To delay what it makes, give it a delay instead."
        )
        raise ModelError(f"{where}, but it has {listing(written) or 'none'}. {remedy}")
    if not taken:
        raise ModelError(
            f"{where} that it can take, but '{written[0]}' is a boundary species. Let it vary freely."
        )
    if taken != ((written[0], ONE),):
        raise ModelError(f"{where}, of which it takes one molecule. Give '{written[0]}' the stoichiometry 1.")
    return taken[0][0]
