"""What the names in a fit stand for: the model's symbols, its delays, and the formulas of observables."""

import math
import re
from collections.abc import Iterable, Mapping
from copy import copy
from typing import Any

from ...distributions.entry import LAWS
from ...model.model import Model, network_of, system_of
from ...network.expression import Expr, symbol, walk
from ...network.sizes import molecules_per_unit
from ...sbml import editing, xml
from ...sbml.annotation import WORDS, read_attributes
from ...sbml.experiments import Experiment
from ...sbml.infix import readable_symbols, with_aliases
from ...sbml.mathml import MathReader, parse_infix
from ...support.errors import Concern, ModelError, message_of, quietly, suggest
from ..measurement_models import MEASUREMENT_MODELS, Observable
from ..optimise.bounds import Bounds, ParameterValues

_DISTRIBUTION_CALL = re.compile(rf"\b({'|'.join(MEASUREMENT_MODELS)})\s*\(")


class Unknowns:
    """Maps the names in the bounds to symbols of a model, in which estimated delays have become parameters.

    The id of a delayed reaction stands for its delay, and `R.shape` for a parameter of its distribution.
    """

    def __init__(
        self,
        model: Model,
        bounds: Bounds,
        observables: Mapping[str, Observable],
        conditions: Mapping[str, float] = {},
        *,
        counts_molecules: bool = False,
    ) -> None:
        """`conditions` are those of any one group of the table. If the method `counts_molecules`, each path rounds an
        unknown initial amount up or down at random, so that the likelihood changes smoothly with it.
        """
        self._user_model, self._delays = model, dict[str, tuple[str, str]]()
        network, self.symbols = network_of(model), dict[str, str]()
        observed = {
            node.name for node in walk(*(formula for one in observables.values() for formula in one.formulas))
        }
        for name in bounds.names:
            if name in network.reactions or (
                name not in network.elements and name.partition(".")[0] in network.reactions
            ):
                self._delays[name] = _delay_attribute(model, name)
            elif name in network.elements:
                self.symbols[name] = name
            elif name not in observed:
                local = [known for known in network.elements if known.endswith(f".{name}")]
                hint = (
                    f"Did you mean '{local[0]}'?" if local else suggest(name, [*network.elements, *observed])
                )
                raise ModelError(
                    f"'{name}' has bounds, but neither the model nor a measured observable uses it. {hint}"
                )
            if name.strip("[]") in system_of(model).random:
                raise ModelError(
                    f"'{name}' is drawn at random, and fitting it would remove that variation. Write the draw in "
                    "terms of other parameters, and fit those."
                )
        self.guess = self._current_values()
        """The values that the unknowns have in the user's model, where it gives them any."""
        self.model = self._with_delays_as_parameters() if self._delays else model
        """The model that is simulated. Each unknown has a symbol in it, unless only an observable uses that
        unknown.
        """
        self._amounts = [
            name
            for name in self.symbols
            if counts_molecules and name.strip("[]") in system_of(model).reacting
        ]
        if self._amounts:
            self.model = self._with_amounts_as_draws()
        # Setting a value may replace an initial assignment, and so reread the document. Doing that once here
        # spares every trial value the cost.
        values = self.in_model(bounds.values(bounds.vector_of({})) | self.guess)
        self.model = self.model.with_values({**values, **conditions})

    def under(self, conditions: Mapping[str, float]) -> "Unknowns":
        """A copy whose `model` has the conditions of a group."""
        copied = copy(self)
        copied.model = self.model.with_values(conditions)
        return copied

    def in_model(self, values: ParameterValues) -> dict[str, float]:
        """The values of the unknowns, keyed by their symbols in `self.model`."""
        return {one: values[name] for name, one in self.symbols.items()}

    def fitted(self, values: ParameterValues, system_size: float | str | None = None) -> Model:
        """The user's own model, with these values. Initial amounts are whole molecules, if the method needs that."""
        model = self._with_values(values)
        if not self._amounts:
            return model
        size, species = (
            molecules_per_unit(system_of(model), system_size),
            (one.strip("[]") for one in self._amounts),
        )
        return model.with_values({one: round(model.value(one) * size) / size for one in species})

    def _with_values(self, values: ParameterValues) -> Model:
        model = self._user_model
        if self._delays:
            root = xml.parse(model.sbml)
            self._write_delays(root, {name: repr(values[name]) for name in self._delays})
            editing.set_values(
                root, {name: values[name] for name in self.symbols if name not in self._delays}
            )
            return Model(xml.serialise(root))
        return model.with_values({name: values[name] for name in self.symbols})

    def _current_values(self) -> dict[str, float]:
        at_start = system_of(self._user_model).starting_values(0)
        formulas = {name: symbol(name) for name in self.symbols}
        for name, (reaction, attribute) in self._delays.items():
            delay = next(
                one.delay for one in network_of(self._user_model).channels if one.reaction == reaction
            )
            if (
                formula := delay
                if isinstance(delay, Expr)
                else dict(delay.parameters if delay else ()).get(attribute)
            ):
                formulas[name] = formula
        return {
            name: at_start(formula)
            for name, formula in formulas.items()
            if at_start.knows(formula) and math.isfinite(at_start(formula))
        }

    def _with_delays_as_parameters(self) -> Model:
        document = Experiment(self._user_model.sbml, network_of(self._user_model))
        ids = {
            name: document.add_parameter(name.replace(".", "_"), self.guess.get(name, 0))
            for name in self._delays
        }
        self._write_delays(document.root, ids)
        self.symbols |= ids
        with quietly():
            return Model(xml.serialise(document.root))

    def _with_amounts_as_draws(self) -> Model:
        """Each amount becomes a draw without spread, since paths round what they draw."""
        document = Experiment(self.model.sbml, network_of(self.model))
        ids = {
            name: document.add_parameter(f"initial_{name.strip('[]')}", self.guess.get(name, 0))
            for name in self._amounts
        }
        self.symbols |= ids
        with quietly():
            return Model(xml.serialise(document.root)).with_variation(
                {name: f"uniform({one}, {one})" for name, one in ids.items()}
            )

    def _write_delays(self, root: xml.Element, formulas: Mapping[str, str]) -> None:
        for name, (reaction, attribute) in self._delays.items():
            editing.set_delay(root, reaction, _delay_annotation(root, reaction) | {attribute: formulas[name]})


def measurable(model: Model) -> list[str]:
    """The names that a table or an observable may use: the model's symbols, and each reaction's count of firings."""
    return [*readable_symbols(network_of(model))]


def read_observables(model: Model, observables: Any, estimated: Iterable[str]) -> dict[str, Observable]:
    """Parses the user's observables, which are in SBML's infix notation with symbols named as in `Model.value`."""
    if observables is None:
        return {}
    if not hasattr(observables, "items") or not all(
        isinstance(one, str) for pair in observables.items() for one in pair
    ):
        raise ModelError(
            f'observables must map names to formulas, such as {{"y": "s * (A + B)"}}, not {observables!r}.'
        )
    known = {name: symbol(name) for name in estimated} | readable_symbols(network_of(model))
    known = dict(sorted(known.items()))
    return {
        name.strip(): _parse_observable(text, known, f"the observable '{name}'")
        for name, text in observables.items()
    }


def _parse_observable(text: str, known: Mapping[str, Expr], where: str) -> Observable:
    try:
        reader, (text, scope) = MathReader({}), with_aliases(text, known, where)
        tree = parse_infix(text, scope, MEASUREMENT_MODELS, where)
        model = None if tree.isName() else MEASUREMENT_MODELS.get(tree.getName())
        if inner := _DISTRIBUTION_CALL.findall(text)[bool(model) :]:
            raise ModelError(
                f"In {where}, {inner[0]}() must be the outermost call. Move the rest of the formula into its arguments."
            )
        if not model and (
            tree.isUserFunction() or (not tree.isName() and str(tree.getName()).lower() in LAWS)
        ):
            raise ModelError(
                f"In {where}, '{tree.getName()}' is no function of SBML, and no distribution that a measurement can "
                f"have. {suggest(tree.getName(), MEASUREMENT_MODELS)}"
            )
        if not model:
            return Observable(reader.parse(text, scope, where))
        if tree.getNumChildren() != len(model.arguments):
            raise ModelError(f"In {where}, write {model.name}({', '.join(model.arguments)}).")
        arguments = map(tree.getChild, range(len(model.arguments)))
        return Observable.of_call(model, *(reader.read(one, scope, where) for one in arguments))
    except ModelError as error:
        is_new = message_of(error).concern is Concern.UNKNOWN_ID
        raise ModelError(str(error) + " To estimate a new name, give it bounds." * is_new) from None


def _delay_annotation(root: xml.Element, reaction: str) -> dict[str, str]:
    """The attributes of the reaction's delay annotation, or none if it has no delay."""
    stated = read_attributes(root).items()
    return next(
        (
            {key: text for key, text in one.items() if key != "burst"}
            for owner, one in stated
            if xml.local_name(owner) == "reaction" and xml.identifier(owner) == reaction
        ),
        {},
    )


def _delay_attribute(model: Model, name: str) -> tuple[str, str]:
    """The reaction, and the attribute of its delay annotation, that an unknown such as "R" or "R.shape" names."""
    reaction, _, attribute = name.partition(".")
    stated = _delay_annotation(xml.parse(model.sbml), reaction)
    parameters = [*dict.fromkeys([*(one for one in stated if one not in (*WORDS, "via")), "shift"])]
    if "distribution" in stated and attribute in parameters:
        return reaction, attribute
    if "value" in stated and not attribute:
        return reaction, "value"
    if not (stated or attribute):
        raise ModelError(
            f"Reaction '{reaction}' has no delay to fit. Give it one first, with with_delay or with_dwell."
        )
    choices = [f"{reaction}.{one}" for one in parameters if "distribution" in stated]
    choices += [one for one in network_of(model).elements if one.startswith(f"{reaction}.")]
    what = (
        "has a random delay, so name one of its parameters"
        if not attribute
        else f"has no parameter '{attribute}'"
    )
    raise ModelError(f"Reaction '{reaction}' {what}. {suggest(name, choices or [reaction])}")
