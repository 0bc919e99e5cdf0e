"""StochPy's models as SBML, with the meaning that StochPy gives them: every species is a count."""

import re
from contextlib import ExitStack
from typing import Any

import libsbml

import sbml_sdde as sd
from sbml_sdde.distributions import Delay
from sbml_sdde.errors import ModelError, listing, warn
from sbml_sdde.sbml.mathml import parse_infix

from .formulas import TIME, infix
from .parsed import Parsed, parts_of
from .process import Process, Stopped, require_stochpy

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
            line.strip() for line in process.said() if re.search(r"(?i)error|illegal|-->|not support", line)
        ]
    if parsed is None or complaints:
        said = "; ".join(line for line in complaints if not line.startswith(("assert", "File")))[:400]
        raise ModelError(
            f"StochPy cannot read this .psc model. It says: {said!r}. Mend it until StochPy loads it."
        )
    return sd.Model(_Writer(parsed).sbml())


def from_simulator(simulator: Any) -> sd.Model:
    engine = simulator.SSA
    model = sd.Model(_Writer(parts_of(engine.parse.Mod)).sbml())
    for index, draw in simulator.delay_distributions.items() if simulator.HAS_DELAY_PARAMETERS else ():
        reaction = engine.rate_names[index]
        delay = _delay(reaction, draw.__name__, simulator.delay_distr_parameters[index])
        model = model.with_delay(reaction, delay, consuming=index not in simulator.delayed_nonconsuming)
    return model


def _delay(reaction: str, kind: str, parameters: tuple[float, ...]) -> Delay:
    if kind not in _DELAYS:
        raise ModelError(
            f"Reaction '{reaction}' has a {kind} delay, which is not supported. Use {listing(_DELAYS)}."
        )
    return _DELAYS[kind](*map(float, parameters))  # type: ignore[operator, no-any-return]


class _Writer:
    def __init__(self, parsed: Parsed) -> None:
        self._parsed, self._document = parsed, libsbml.SBMLDocument(3, 2)
        self._model = self._document.createModel()
        self._ids = {*parsed["sDict"], *parsed["pDict"], *parsed["aDict"], *parsed["compartments"]}

    def sbml(self) -> str:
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
            if name not in parsed["sDict"] and name not in sizes:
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
        for species in dict.fromkeys(re.findall(r"self\.(\w+)", parsed["RateEq"])):
            if species in self._parsed["sDict"] and species not in dict(members):
                reaction.createModifier().setSpecies(species)
        reaction.createKineticLaw().setMath(self._math(parsed["RateEq"], f"rate of reaction '{name}'"))

    def _add_event(self, name: str, parsed: Parsed) -> None:
        condition = infix(parsed["trigger"], f"trigger of event '{name}'")
        is_at_a_time = re.fullmatch(rf"(geq|gt)\({TIME}, [\d.e+-]+\)", condition)
        if parsed["delay"] or (TIME in condition and not is_at_a_time):
            raise ModelError(
                f"Event '{name}' has a delay, or a condition on time other than 'from then on'. StochPy and SBML "
                "differ in what that means. Leave it out, and add what is meant with `with_event`."
            )
        event = self._model.createEvent()
        event.setId(name), event.setUseValuesFromTriggerTime(True)
        trigger = event.createTrigger()
        trigger.setInitialValue(False), trigger.setPersistent(True)
        trigger.setMath(self._math(parsed["trigger"], f"trigger of event '{name}'"))
        for target, formula in parsed["assignments"].items():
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
