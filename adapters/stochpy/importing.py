"""StochPy's models as SBML, with the meaning that StochPy gives them: every species is a count."""

import re
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from typing import Any

import libsbml

import sbml_sdde as sd
from sbml_sdde.distributions.text import Delay
from sbml_sdde.model.model import system_of
from sbml_sdde.network.expression import symbol
from sbml_sdde.network.system import System
from sbml_sdde.sbml.mathml import parse_infix
from sbml_sdde.support.errors import ModelError, listing, warn

from .formulas import TIME, ids_in, infix
from .parsed import Parsed, parts_of
from .process import Process, Stopped, require_stochpy
from .single_molecules import dwelling_species

_DELAYS = {
    "fixed": float,
    "exponential": lambda scale=1.0: sd.Exponential(scale),
    "gamma": lambda shape, scale=1.0: sd.Gamma(shape, scale),
    "lognormal": lambda mean=0.0, sigma=1.0: sd.LogNormal(mean, sigma),
    "normal": lambda loc=0.0, scale=1.0: sd.Normal(loc, scale),
    "uniform": lambda low=0.0, high=1.0: sd.Uniform(low, high),
    "weibull": lambda shape: sd.Weibull(shape, 1),
}
"""NumPy's, with its defaults."""
_COMPLAINT = re.compile(r"(?i)error|illegal|-->|not support")
_HARMLESS = re.compile(r"Info: |Warning: |Illegal character '[#;]'")
"""Remarks that quote the model's ids, and characters that the parser skips without loss."""
_FROM_THEN_ON = re.compile(rf"(geq|gt)\({TIME}, [\d.e+-]+\)|(leq|lt)\([\d.e+-]+, {TIME}\)")


def from_psc(text: str) -> sd.Model:
    require_stochpy("Reading a .psc model", "")
    with ExitStack() as resources:
        process = Process(resources, "parsed")
        try:
            parsed = process.ask(text)
        except Stopped:
            parsed = None
        # The parser goes on after some errors, and leaves out what it could not read.
        complaints = [
            line.strip() for line in process.said() if _COMPLAINT.search(line) and not _HARMLESS.match(line)
        ]
    if parsed is None or complaints:
        said = "; ".join(line for line in complaints if not line.startswith(("assert", "File")))[:400]
        raise ModelError(
            f"StochPy cannot read this .psc model. It says: {said!r}. Mend it until StochPy loads it."
        )
    return _model(parsed)


def from_simulator(simulator: Any) -> sd.Model:
    parsed, reactions = parts_of(simulator.SSA.parse.Mod), simulator.SSA.rate_names
    if simulator.HAS_PUTATIVE_REACTION_TIMES and simulator._putative_reaction_times:
        times = _distributions(
            reactions, simulator._putative_reaction_times, simulator._putative_reaction_times_distr_parameters
        )
        dwelling = {name: dwelling_species(simulator, parsed, name) for name in times}
        # An exponential time has no memory, so it does not matter when the initial molecules began theirs.
        model = _model(
            parsed, [dwelling[name] for name in times if not isinstance(times[name], sd.Exponential)]
        )
        for reaction, time in times.items():
            model = model.with_dwell(reaction, time)
        return model
    model = _model(parsed)
    if simulator.HAS_DELAY_PARAMETERS:
        delays = _distributions(reactions, simulator.delay_distributions, simulator.delay_distr_parameters)
        for reaction, delay in delays.items():
            consuming = reactions.index(reaction) not in simulator.delayed_nonconsuming
            model = model.with_delay(reaction, delay, consuming=consuming)
    return model


def _distributions(
    reactions: Sequence[str], draws: Mapping[int, Any], parameters: Mapping[int, Sequence[float]]
) -> dict[str, Delay]:
    """By reaction. StochPy keeps a NumPy function and its parameters by the reaction's index."""
    found = {}
    for index, draw in draws.items():
        if (kind := draw.__name__) not in _DELAYS:
            raise ModelError(
                f"Reaction '{reactions[index]}' has a {kind} delay or reaction time, which is not supported. "
                f"Use {listing(_DELAYS)}."
            )
        found[reactions[index]] = _DELAYS[kind](*map(float, parameters[index]))  # type: ignore[operator]
    return found


def _model(parsed: Parsed, starting_afresh: Sequence[str] = ()) -> sd.Model:
    model = sd.Model(_Writer(parsed).sbml(starting_afresh))
    _warn_of_rules_in_rates(parsed, system_of(model))
    return model


def _warn_of_rules_in_rates(parsed: Parsed, system: System) -> None:
    """StochPy computes a rule only for its output. Rates read the value that the file gives the symbol."""
    stated = {name: one["initial"] for name, one in (parsed["pDict"] | parsed["sDict"]).items()}
    read = {name for one in parsed["nDict"].values() for name in ids_in(one["RateEq"])}
    rules = {name: system.close(symbol(name)) for name in parsed["aDict"] if name in read}
    at_start = system.starting_values(0).or_one
    if names := [
        name for name, rule in rules.items() if system.varies(rule) or at_start(rule) != stated.get(name)
    ]:
        warn(
            f"A rate reads {listing(names)}, which an !F rule sets, and that has two readings. Here the rate follows "
            "the rule. StochPy computes a rule only for its output, and in rates keeps the value that the file "
            "states. For StochPy's reading, remove the rule. For this one in both, write its formula in the rate."
        )


class _Writer:
    def __init__(self, parsed: Parsed) -> None:
        self._parsed, self._document = parsed, libsbml.SBMLDocument(3, 2)
        self._model = self._document.createModel()
        self._ids = {*parsed["sDict"], *parsed["pDict"], *parsed["aDict"], *parsed["compartments"]}

    def sbml(self, starting_afresh: Sequence[str]) -> str:
        """The initial molecules of the species `starting_afresh` enter at the start, so their dwell time is whole."""
        parsed, model = self._parsed, self._model
        for name in parsed["functions"]:
            raise ModelError(f"StochPy does not support the function '{name}'. Write its formula out.")
        title = str(parsed["KeyWords"]["Modelname"]).strip()
        model.setId(re.sub(r"^(?=\d|$)|\W", "_", title, flags=re.ASCII))
        model.setSubstanceUnits("item"), model.setExtentUnits("item")
        self._add_symbols()
        for name in parsed["reactions"]:
            self._add_reaction(name, parsed["nDict"][name])
        for name, rule in parsed["aDict"].items():
            if rule.get("type", "assignment") != "assignment":
                raise ModelError(
                    f"StochPy does not integrate the rate rule for '{name}'. Use reactions, or SBML."
                )
            element = model.createAssignmentRule()
            element.setVariable(name), element.setMath(self._math(rule["formula"], f"rule for '{name}'"))
        for name, event in parsed["eDict"].items():
            self._add_event(name, event)
        if filled := [name for name in starting_afresh if parsed["sDict"][name]["initial"]]:
            # Both read their values when they are triggered, so the second puts back what the first takes.
            self._write_event("initial_molecules_leave", "true", dict.fromkeys(filled, "0"), priority=2)
            self._write_event("initial_molecules_enter", "true", {name: name for name in filled}, priority=1)
        return str(libsbml.writeSBMLToString(self._document))

    def _add_symbols(self) -> None:
        parsed, model = self._parsed, self._model
        sizes = {name: one["size"] for name, one in parsed["compartments"].items()}
        default = next(name for n in range(len(self._ids) + 1) if (name := "cell" + "_" * n) not in self._ids)
        homes = {
            name: one["compartment"] if one["compartment"] in sizes else default
            for name, one in parsed["sDict"].items()
        }
        for name, size in (sizes | ({default: 1} if default in homes.values() else {})).items():
            compartment = model.createCompartment()
            compartment.setId(name), compartment.setSize(size), compartment.setConstant(True)
        scaled = []
        for name, one in parsed["sDict"].items():
            size = 1 if one["isamount"] or one["fixed"] else sizes.get(one["compartment"], 1)
            scaled += [name] * (size != 1)
            if one["initial"] is None:
                raise ModelError(f"Species '{name}' has no initial amount. Add a line such as: {name} = 0")
            species = model.createSpecies()
            (
                species.setId(name),
                species.setCompartment(homes[name]),
                species.setInitialAmount(one["initial"] * size),
            )
            species.setHasOnlySubstanceUnits(True), species.setConstant(False)
            species.setBoundaryCondition(bool(one["fixed"]))
        if scaled:
            warn(
                f"As in StochPy, the initial concentrations of {listing(scaled)} are multiplied by their compartment's "
                "size, and the rates then read counts. If the rates are in concentrations, load the model as SBML."
            )
        for name in dict.fromkeys([*parsed["pDict"], *parsed["aDict"]]):
            # The parser lists a constant such as numpy.e among the parameters.
            if name not in parsed["sDict"] and name not in sizes and name.isidentifier():
                parameter, value = model.createParameter(), parsed["pDict"].get(name, {}).get("initial")
                parameter.setId(name), parameter.setConstant(name not in parsed["aDict"])
                if value is not None:
                    parameter.setValue(value)

    def _add_reaction(self, name: str, parsed: Parsed) -> None:
        if parsed["Type"] == "Rever":
            raise ModelError(
                f"Reaction '{name}' is reversible, which StochPy refuses. Write each direction with '>'."
            )
        reaction = self._model.createReaction()
        reaction.setId(name), reaction.setReversible(False)
        members = [(species.removeprefix("self."), count) for species, count in parsed["AllReagents"]]
        for species, count in (one for one in members if one[0] in self._parsed["sDict"]):
            reference = reaction.createReactant() if count < 0 else reaction.createProduct()
            reference.setSpecies(species), reference.setStoichiometry(abs(count)), reference.setConstant(True)
        for species in dict.fromkeys(ids_in(parsed["RateEq"])):
            if species in self._parsed["sDict"] and species not in dict(members):
                reaction.createModifier().setSpecies(species)
        reaction.createKineticLaw().setMath(self._math(parsed["RateEq"], f"rate of reaction '{name}'"))

    def _add_event(self, name: str, parsed: Parsed) -> None:
        condition = infix(parsed["trigger"], f"trigger of event '{name}'")
        if parsed["delay"] or (TIME in condition and not _FROM_THEN_ON.fullmatch(condition)):
            raise ModelError(
                f"Event '{name}' has a delay, or a condition on time other than 'from then on'. StochPy and SBML "
                "differ in what that means. Leave it out, and add what is meant with `with_event`."
            )
        self._write_event(name, parsed["trigger"], parsed["assignments"])

    def _write_event(
        self, name: str, condition: str, assignments: Mapping[str, str], priority: int = 0
    ) -> None:
        event = self._model.createEvent()
        if priority:
            event.createPriority().setMath(self._math(str(priority), f"priority of event '{name}'"))
        event.setId(name), event.setUseValuesFromTriggerTime(True)
        trigger = event.createTrigger()
        trigger.setInitialValue(False), trigger.setPersistent(True)
        trigger.setMath(self._math(condition, f"trigger of event '{name}'"))
        for target, formula in assignments.items():
            assignment = event.createEventAssignment()
            (
                assignment.setVariable(target),
                assignment.setMath(self._math(formula, f"assignment of event '{name}'")),
            )
            if parameter := self._model.getParameter(target):
                parameter.setConstant(False)

    def _math(self, python: str, where: str) -> Any:
        tree = parse_infix(infix(python, where), self._ids, (), f"the {where}")
        clock = parse_infix("time", (), (), where)
        tree.replaceArgument(TIME, clock)
        return clock if tree.getName() == TIME else tree
