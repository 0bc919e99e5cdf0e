"""The model that users hold: an SBML document, and the network read from it."""

import gzip
import math
import os
import re
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, cast

import libsbml

from ..distributions.text import Delay, attributes_of, from_text
from ..network.expression import number, symbol
from ..network.parts import Network, burst_size_in_words, concentration
from ..network.sizes import require_system_size
from ..network.system import System
from ..sbml import antimony, editing, live, psc, xml
from ..sbml.annotation import HISTORIES
from ..sbml.bursts import with_means_as_stoichiometries
from ..sbml.comp import flatten
from ..sbml.experiments import Experiment, as_draw
from ..sbml.glossary import glossary, quoted_id
from ..sbml.importer import check_delays, read_system
from ..sbml.source import File, Folder, Source
from ..support.errors import ModelError, require_choice, require_number, suggest
from ..support.files import PathLike, as_path, decode, replacing
from ..tables.inputs import input_rows
from . import overview
from .catalogue import EXAMPLES, example_text


class Model:
    """An immutable SBML model with its delays. Get one from `load` or `example`.

    `Model(sbml, folder)` takes SBML text, and where its submodels are. It raises `ModelError` as `load` does.

    >>> model = sd.example("feedback_loop")
    >>> model.id, model.species, model.reactions[-1], sd.load(model.sbml) == model
    ('feedback_loop', ('X', 'Y'), 'R5', True)
    """

    __slots__ = ("_document", "_system")

    def __init__(self, sbml: str, folder: Path = Path()) -> None:
        text = flatten(Source(sbml, Folder(str(folder))))
        self._system = read_system(text)
        text = with_means_as_stoichiometries(text, self._system)
        self._document: tuple[str, Mapping[str, float]] = text, {}
        """The SBML text, and the values that `with_values` has changed since. `sbml` writes those in on demand."""

    @property
    def _network(self) -> Network:
        return self._system.network

    @property
    def id(self) -> str:
        """The model's id in SBML."""
        return self._network.id

    @property
    def species(self) -> tuple[str, ...]:
        """The ids of the species, in the file's order."""
        return self._network.species

    @property
    def reactions(self) -> tuple[str, ...]:
        """The ids of the reactions, in the file's order."""
        return self._network.reactions

    @property
    def sbml(self) -> str:
        """The annotated document, as `save` writes it."""
        text, values = self._document
        if values:
            editing.set_values(root := xml.parse(text), values)
            self._document = with_means_as_stoichiometries(xml.serialise(root), self._system), {}
        return self._document[0]

    def value(self, name: str) -> float:
        """Returns the initial value of `name`: `X` is an amount, `[X]` a concentration, `R1.k` a local parameter.

        Raises `ModelError` if there is no such symbol, or it has no value.

        >>> sd.example("feedback_loop").value("tau5")
        3.5
        """
        require_symbol(self._network, name)
        return self._system.starting_values(0)(symbol(name))

    def with_delay(self, reaction: str, delay: Delay, *, consuming: bool, via: str | None = None) -> "Model":
        """Returns a copy in which `reaction` takes `delay` to complete.

        Args:
            delay: A number, a formula over constants, or a distribution such as `Gamma(2, "tau / 2")`.
            consuming: Whether it takes its reactants when it starts, and not when it completes.
            via: A species that counts the pending completions. By default the reaction keeps the one that
                it has; "" removes it.

        Raises `ModelError` for an unknown or reversible reaction, or a delay that is negative or varies.

        >>> sd.example("feedback_loop").with_delay("R1", "2 * tau4", consuming=False)
        <Model 'feedback_loop': 2 species, 5 reactions, 3 delayed>
        """
        attributes = self._delay_attributes(reaction, delay, "delay")
        if consuming not in (True, False):
            raise ModelError(
                f"The delay of reaction '{reaction}' needs consuming=True or consuming=False, not {consuming!r}."
            )
        attributes["consuming"] = "true" if consuming else "false"
        if via is None:
            via = next(one.via for one in self._network.channels if one.reaction == reaction)
        if via:
            attributes["via"] = require_choice(f"The via of reaction '{reaction}'", via, self.species)
        return self._edited(lambda root: editing.set_delay(root, reaction, attributes))

    def with_dwell(self, reaction: str, time: Delay) -> "Model":
        """Returns a copy in which each molecule of the one reactant of `reaction` leaves a `time` after it entered.

        `time` is a number, a formula over constants, or a distribution. The kinetic law is then not used. Whatever
        else takes from the species takes molecules at random, and those never complete.

        Raises `ModelError` unless the reaction has one reactant, and that species has no other dwell time.

        >>> sd.load("species I = 0; arrive: => I; 5; recover: I => ; I / 6").with_dwell("recover", 6)
        <Model: 1 species, 2 reactions, 1 delayed>
        """
        attributes = self._delay_attributes(reaction, time, "dwell time") | {"dwell": "true"}
        return self._edited(lambda root: editing.set_delay(root, reaction, attributes))

    def with_burst(self, reaction: str, species: str, size: str | int) -> "Model":
        """Returns a copy in which each firing of `reaction` makes a random number of its product `species`.

        `size` is a formula of constants and draws, such as "1 + poisson(9)", and replaces the stoichiometry. Beside
        SBML's draws it can have `geometric(mean)`, which starts at zero, and `negative_binomial(mean, size)`.
        The molecules of a burst share one delay, and each has its own dwell time.

        Raises `ModelError` for an unknown or reversible reaction, a species that is not its product, or a size that
        can be negative or fractional, or that changes during a run.

        >>> gene = sd.load("species M = 0; make: => M; 2; M => ; M / 10; b = 5")
        >>> round(sd.linearize(gene.with_burst("make", "M", "geometric(b)")).sd["M"] ** 2)
        600
        """
        self._require_reaction(reaction, "species, size")
        require_choice(f"The species in the burst of reaction '{reaction}'", species, self.species)
        where = burst_size_in_words(species, reaction)
        text = " ".join(size.split()) if isinstance(size, str) else f"{require_number(where, size):.17g}"
        if not text or {":", ";"} & set(text):
            raise ModelError(f"{where} is '{text}'. Give one formula, such as 'geometric(5)'.")
        return self._edited(lambda root: editing.set_burst(root, reaction, species, text))

    def with_values(self, values: Mapping[str, float]) -> "Model":
        """Returns a copy with other initial `values`, named as in `value`. They replace initial assignments.

        The copy shares all compiled code. Raises `ModelError` for a symbol that is unknown or follows a rule.

        >>> sd.example("feedback_loop").with_values({"tau5": 2, "X": 500}).value("X")
        500.0
        """
        network = self._network
        numbers = {
            name: require_number(f"The value of '{name}'", value, positive=name in network.compartments)
            for name, value in self._checked_targets(values).items()
        }
        # A concentration's rule is included because it reads the compartment, whose size may have a past or be
        # random.
        formulas = [
            *map(symbol, numbers),
            *(network.rules[name] for name in numbers if name in network.rules),
        ]
        # The fast way only swaps numbers. A value that shapes the network needs the document to be read again.
        if network.settable.issuperset(numbers) and not any(
            self._system.reads_time(self._system.up_to_start(one)) or self._system.is_random(one)
            for one in formulas
        ):
            return self._with_numbers(numbers)

        def edit(root: xml.Element) -> None:
            if root.get("level") == "1" and any(name.startswith("[") for name in numbers):
                raise ModelError("SBML Level 1 has no initial concentrations. Set the amounts instead.")
            editing.set_values(root, numbers)

        return self._edited(edit)

    def with_variation(self, distributions: Mapping[str, Delay]) -> "Model":
        """Returns a copy in which each path draws its own initial values, so that cells differ.

        `distributions` has one for each symbol, named as in `value`; or a formula with draws, such as "poisson(20)".
        In either, a symbol's own name means the value that it has now. Raises `ModelError` as `with_values` does,
        and for a parameter that is out of range.

        >>> cells = sd.example("feedback_loop").with_variation({"b": sd.Gamma(16, "b / 16")})
        >>> cells.value("b")  # The mean.
        1000.0
        """
        formulas = {
            name: self._as_draw(name, one) for name, one in self._checked_targets(distributions).items()
        }
        experiment = Experiment(self.sbml, self._network, " ".join(formulas.values()))
        for name, formula in formulas.items():
            experiment.set_initial(name, formula)
        model = Model(xml.serialise(experiment.root))
        for name in model._system.random:
            if not math.isfinite(model._system.starting_values(0).or_one(symbol(name))):
                raise ModelError(
                    f"The variation gives '{name}' no finite mean. Keep the parameters of its draw in range."
                )
        return model

    def with_event(self, trigger: str, assignments: Mapping[str, float | str]) -> "Model":
        """Returns a copy that makes the `assignments` whenever the `trigger` turns true, or if it starts so.

        Both are in SBML's infix notation, with symbols named as in `value`. Assignments may draw at random, as in
        "binomial(X, 0.5)". Raises `ModelError` for an unknown symbol, or one that follows a rule or sets a delay.

        >>> model = sd.example("feedback_loop").with_event("time >= 60", {"b": 0, "X": "X / 2"})
        """
        if not isinstance(trigger, str):
            raise ModelError(f"The trigger {trigger!r} is not a condition. Give text such as 'time >= 60'.")
        formulas = {
            name: value if isinstance(value, str) else repr(require_number(f"The value of '{name}'", value))
            for name, value in self._checked_targets(assignments).items()
        }
        if not formulas:
            raise ModelError("The event assigns nothing. Give new values by symbol, such as {'k': 0}.")
        experiment = Experiment(self.sbml, self._network, " ".join([trigger, *formulas.values()]))
        experiment.add_event(trigger, formulas)
        return Model(xml.serialise(experiment.root))

    def with_input(self, name: str, series: Any, interpolation: str = "linear") -> "Model":
        """Returns a copy in which the symbol `name` follows a table, in place of its value, rule or reactions.

        Args:
            series: A pandas Series indexed by time, or the path of a CSV, TSV or xlsx file with a column of times.
            interpolation: "linear", or "previous" for steps. The first and last values hold beyond the table.

        Raises `ModelError` for an unknown symbol, or a table with gaps or with times that do not rise.

        >>> import pandas
        >>> model = sd.example("feedback_loop").with_input("b", pandas.Series([1000, 500], index=[10, 20]))
        """
        self._checked_targets({name: 0}, despite_rules=True)
        is_linear = require_choice("interpolation", interpolation, ["linear", "previous"]) == "linear"
        times, values = input_rows(name, series, glossary(self.sbml, self.id).units.get("time", ""))
        experiment = Experiment(self.sbml, self._network)
        experiment.set_input(name, times, values, is_linear=is_linear and len(times) > 1)
        return Model(xml.serialise(experiment.root))

    def with_options(self, *, history: str | None = None, system_size: float | str | None = None) -> "Model":
        """Returns a copy that states its own default `history` or `system_size`, as `simulate` takes them.

        Raises `ModelError` for a history other than "empty" or "constant", or a size that is not above zero.

        >>> model = sd.example("feedback_loop").with_options(history="constant", system_size=10)
        """
        attributes = {}
        if history is not None:
            attributes["history"] = require_choice("A model's history", history, HISTORIES)
        if system_size is not None:
            attributes["systemSize"] = str(require_system_size(system_size))
        return self._edited(lambda root: editing.set_options(root, attributes)) if attributes else self

    def save(self, path: PathLike) -> None:
        """Writes the annotated SBML to `path` as UTF-8, compressed if the name ends in `.gz`.

        Raises `ModelError` if it cannot be written; a file that was there is then left as it was.

        >>> sd.example("hes1").save("hes1.xml")
        """
        suffix = as_path(path).suffix.lower()
        if suffix in (".zip", ".omex", ".ant", ".psc", ".csv", ".nc", ".png", ".pdf", ".svg"):
            raise ModelError(f"Cannot write SBML to '{path}'. Use a name that ends in .xml or .xml.gz.")
        with replacing(path) as scratch:
            scratch.write_bytes(gzip.compress(self.sbml.encode()) if suffix == ".gz" else self.sbml.encode())

    def _checked_targets(self, values: Mapping[str, Any], *, despite_rules: bool = False) -> dict[str, Any]:
        """Returns `values` as a dict, after checking that each key is a symbol that can be set."""
        network = self._network
        try:
            values = dict(values)
        except (TypeError, ValueError):
            raise ModelError(f"{values!r} is not a mapping by symbol. Write it like {{'k': 2}}.") from None
        for name in values:
            require_symbol(network, name)
            plain = name.strip("[]")
            if plain in network.reactions or (plain in network.rules and not despite_rules):
                raise ModelError(
                    f"The {network.elements[plain]} follows a formula. Set what that depends on."
                )
            if plain != name and plain in values:
                raise ModelError(
                    f"Both '{plain}' and '{name}' are given. Set the amount or the concentration."
                )
        return values

    def _as_draw(self, name: str, distribution: Delay) -> str:
        """The formula that draws from the distribution, with the symbol's own name replaced by its present value."""
        attributes = self._attributes(distribution, f"the variation of '{name}'", may_draw=True)
        plain = re.escape(name.strip("[]"))
        own = re.compile(rf"\[{plain}\]|(?<![\w.\[]){plain}(?![\w.\]]|\s*\()")
        return as_draw(
            {
                key: text
                if key == "distribution"
                else own.sub(lambda found: f"({self.value(found[0])!r})", text)
                for key, text in attributes.items()
            }
        )

    def _delay_attributes(self, reaction: str, time: Delay, what: str) -> dict[str, str]:
        """The annotation's attributes for a reaction's delay or dwell time. `what` says which, for messages."""
        self._require_reaction(reaction, what)
        return self._attributes(time, f"the {what} of reaction '{reaction}'")

    def _require_reaction(self, reaction: str, later_arguments: str) -> None:
        if not isinstance(reaction, str):
            raise ModelError(
                f"{reaction!r} is not a reaction's id. The order is reaction, {later_arguments}."
            )
        if reaction not in self.reactions:
            raise ModelError(f"The model has no reaction '{reaction}'. {suggest(reaction, self.reactions)}")

    def _attributes(self, given: Delay, where: str, *, may_draw: bool = False) -> dict[str, str]:
        if isinstance(given, str):
            functions = set(map(xml.identifier, xml.parse(self.sbml).iter("{*}functionDefinition")))
            given = from_text(given, functions, where, may_draw=may_draw)
        return attributes_of(given, where)

    def _with_numbers(self, numbers: Mapping[str, float]) -> "Model":
        """A copy with other initial values that shares this model's formulas, and so all code compiled from them."""
        (text, values), initial = self._document, dict(self._network.initial)
        values = dict(values)
        for name, value in numbers.items():
            plain = name.strip("[]")
            for outdated in (plain, concentration(plain)):
                initial.pop(outdated, None)
                values.pop(outdated, None)
            initial[name], values[name] = number(value), value
            if name != plain:
                initial[plain] = symbol(name) * self._network.rules[name].args[1]
        model = object.__new__(Model)
        model._system, model._document = self._system.with_initial(initial, numbers), (text, values)
        check_delays(model._system)
        return model

    def _edited(self, edit: Callable[[xml.Element], None]) -> "Model":
        root = xml.parse(self.sbml)
        edit(root)
        return Model(xml.serialise(root))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and self._network == other._network

    def __hash__(self) -> int:
        return hash(self._network.channels)

    def __reduce__(self) -> tuple[Any, ...]:
        return read_again, (self.sbml, self._system.given)

    def __repr__(self) -> str:
        return f"<Model{quoted_id(self.id)}: {overview.counts(self._system)}>"

    def __str__(self) -> str:
        return overview.Overview(self._system, self.sbml).text().encode("ascii", "backslashreplace").decode()

    def _repr_html_(self) -> str:
        return overview.Overview(self._system, self.sbml).html()


def load(source: Any) -> Model:
    """Returns the `Model` in `source`: SBML, Antimony or StochPy's `.psc`, as a path or text; or another tool's object.

    Files may be packed as `.gz`, `.zip` or `.omex`. It takes a libSBML document, a RoadRunner object with its current
    values, and a `stochpy.SSA` object with its current values and delays.
    Raises `ModelError` for what is missing, damaged or not supported.

    >>> sd.example("hes1").save("hes1.xml.gz")
    >>> sd.load("hes1.xml.gz").species
    ('M', 'P')
    """
    if isinstance(source, Model):
        return source
    if isinstance(source, libsbml.SBMLDocument):
        return Model(
            libsbml.writeSBMLToString(source), Path(source.getLocationURI().removeprefix("file:")).parent
        )
    if live.is_runner(source):
        model = Model(live.current_sbml(source, keeps_formulas=True))
        if live.uses_delay(model.sbml) or any(channel.delay for channel in model._network.channels):
            live.warn_of_lost_past(source)
        return model
    if psc.is_simulator(source):
        return cast(Model, psc.adapter().from_simulator(source))
    if isinstance(source, bytes):
        return _from_source(Source(decode(source), Folder()))
    if isinstance(source, str) and _is_text(source):
        return _from_source(Source(source, Folder()))
    if not isinstance(source, str | os.PathLike):
        raise ModelError(
            f"Cannot load a model from a {type(source).__name__}. Give a path, SBML or Antimony text, "
            "a libSBML document, a RoadRunner object or a stochpy.SSA object."
        )
    path = Path(os.path.expanduser(source))
    if not os.path.exists(path):
        raise ModelError(f"There is no file '{source}'. {_missing_file_hint(str(source), path)}")
    try:
        return _from_source(File(str(path)).read())
    except ModelError as error:
        raise ModelError(f"{source}: {error}") from None


def _is_text(source: str) -> bool:
    """Whether a string is the text of a model, and not a path."""
    if "\n" in source or source.lstrip("\ufeff \t")[:1] in ("<", ""):
        return True
    return antimony.is_antimony(source) and not os.path.exists(os.path.expanduser(source))


def _from_source(source: Source) -> Model:
    if psc.is_psc(source.text):
        return cast(Model, psc.adapter().from_psc(source.text.lstrip("\ufeff").replace("\r\n", "\n")))
    return Model(antimony.to_sbml(source) if antimony.is_antimony(source.text) else flatten(source))


def example(name: str) -> Model:
    """Returns the `Model` of this `name`. Raises `ModelError` unless `sbml-sdde examples` lists it.

    >>> sd.example("feedback_loop")
    <Model 'feedback_loop': 2 species, 5 reactions, 2 delayed>
    """
    return Model(example_text(name))


def network_of(source: Any) -> Network:
    return load(source)._network


def read_again(sbml: str, given: Iterable[str]) -> Model:
    """A model that was stored, with the symbols that its user had set. SBML cannot tell those from the others."""
    model = Model(sbml)
    if given:
        model._system = model._system.with_initial(model._network.initial, given)
    return model


def system_of(model: Model) -> System:
    """The model's system, with any extra guards that its values need, such as against a zero divisor."""
    return model._system.suited_to_values()


def require_symbol(network: Network, name: str) -> None:
    if not isinstance(name, str) or "," in name:
        raise ModelError(f"{name!r} is not the id of one symbol. Give several as a list: ['X', 'Y'].")
    if name not in network.elements:
        local = [known for known in network.elements if known.endswith(f".{name}")]
        hint = f"Did you mean '{local[0]}'?" if local else suggest(name, network.elements)
        raise ModelError(f"The model has no symbol '{name}'. {hint}")


def _missing_file_hint(source: str, path: Path) -> str:
    if source in EXAMPLES:
        return f"For the example, use example('{source}')."
    if "://" in source:
        return "Addresses are not fetched: download the model first."
    neighbours = os.listdir(path.parent) if os.access(path.parent, os.R_OK) and path.parent.is_dir() else []
    models = [
        name
        for name in neighbours
        if name.endswith((".xml", ".sbml", ".ant", ".psc", ".gz", ".zip", ".omex"))
    ]
    return suggest(path.name, models) if models else "Check the path."
