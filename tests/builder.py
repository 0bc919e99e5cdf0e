"""Small SBML models written in one line each."""

import re

import libsbml

import sbml_sdde as sd


def math(formula, model):
    tree = libsbml.parseL3FormulaWithModel(str(formula), model)
    assert tree is not None, formula
    return tree


def document(
    *reactions,
    species=(),
    parameters=(),
    concentrations=(),
    size=1,
    boundary=(),
    local=(),
    functions=(),
    initial=(),
    rules=(),
    rates=(),
    algebraic=(),
    events=(),
):
    """Reactions read "R: A + 2 B => C; k*A", with `->` for a reversible one. The compartment is `cell`.

    `species` are amounts and `concentrations` concentrations, as initial values and in formulas.
    """
    sbml = libsbml.SBMLDocument(3, 2)
    model = sbml.createModel("test")
    varying = {*dict(rules), *dict(rates), *(name for event in events for name in event["set"])}
    compartment = model.createCompartment()
    compartment.setId("cell")
    compartment.setSize(size)
    compartment.setConstant("cell" not in varying)
    for name, value in {**dict(species), **dict(concentrations)}.items():
        one = model.createSpecies()
        one.setId(name)
        one.setCompartment("cell")
        one.setConstant(False)
        one.setBoundaryCondition(name in boundary)
        one.setHasOnlySubstanceUnits(name in species)
        if value is not None:
            (one.setInitialAmount if name in species else one.setInitialConcentration)(value)
    for name, value in dict(parameters).items():
        parameter = model.createParameter()
        parameter.setId(name)
        parameter.setConstant(name not in varying and value is not None)
        if value is not None:
            parameter.setValue(value)
    for name, formula in dict(functions).items():
        function = model.createFunctionDefinition()
        function.setId(name)
        function.setMath(math(formula, model))
    for text in reactions:
        _add_reaction(model, text, dict(local))
    for create, setter, formulas in (
        (model.createInitialAssignment, "setSymbol", initial),
        (model.createAssignmentRule, "setVariable", rules),
        (model.createRateRule, "setVariable", rates),
    ):
        for name, formula in dict(formulas).items():
            element = create()
            getattr(element, setter)(name)
            element.setMath(math(formula, model))
    for formula in algebraic:
        model.createAlgebraicRule().setMath(math(formula, model))
    for index, event in enumerate(events):
        _add_event(model, f"E{index + 1}", **event)
    return sbml


def text(*reactions, **parts):
    return libsbml.writeSBMLToString(document(*reactions, **parts))


def build(*reactions, consuming=(), delayed=(), **parts):
    """`consuming` and `delayed` (non-consuming) map reactions to their delays."""
    model = sd.load(text(*reactions, **parts))
    for flag, delays in ((True, consuming), (False, delayed)):
        for reaction, delay in dict(delays).items():
            model = model.with_delay(reaction, delay, consuming=flag)
    return model


def _add_reaction(model, text, local):
    name, left, arrow, right, law = re.fullmatch(r"(\w+):(.*?)([-=]>)(.*?);(.*)", text).groups()
    reaction = model.createReaction()
    reaction.setId(name)
    reaction.setReversible(arrow == "->")
    for side, create in ((left, reaction.createReactant), (right, reaction.createProduct)):
        for count, species in re.findall(r"([\d.]*)\s*([A-Za-z_]\w*)", side):
            reference = create()
            reference.setSpecies(species)
            reference.setStoichiometry(float(count or 1))
            reference.setConstant(True)
    for word in dict.fromkeys(re.findall(r"[A-Za-z_]\w*", law)):
        if model.getSpecies(word) and not (reaction.getReactant(word) or reaction.getProduct(word)):
            reaction.createModifier().setSpecies(word)
    if law.strip():
        kinetic_law = reaction.createKineticLaw()
        kinetic_law.setMath(math(law, model))
        for key, value in local.get(name, {}).items():
            parameter = kinetic_law.createLocalParameter()
            parameter.setId(key)
            parameter.setValue(value)


def _add_event(
    model, name, when, set, delay=None, priority=None, persistent=True, early=True, initially=True
):
    event = model.createEvent()
    event.setId(name)
    event.setUseValuesFromTriggerTime(early)
    trigger = event.createTrigger()
    trigger.setMath(math(when, model))
    trigger.setPersistent(persistent)
    trigger.setInitialValue(initially)
    if delay is not None:
        event.createDelay().setMath(math(delay, model))
    if priority is not None:
        event.createPriority().setMath(math(priority, model))
    for target, formula in set.items():
        assignment = event.createEventAssignment()
        assignment.setVariable(target)
        assignment.setMath(math(formula, model))
