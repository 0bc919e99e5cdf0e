"""Generated models of any size."""

import libsbml

import sbml_sdde as sd


def ring(size: int, history: str = "constant") -> sd.Model:
    """Each species turns into the next, inhibited by a third, at about 1,000 firings per unit of time."""
    reactions = [
        (f"S{i}", f"S{(i + 1) % size}", f"2000 * S{i} / (1000 + S{(i + 3) % size})") for i in range(size)
    ]
    delays = dict.fromkeys(range(0, size, 5), 0.05)
    return _model({f"S{i}": 1000 + 300 * (-1) ** i for i in range(size)}, reactions, delays).with_options(
        history=history
    )


def queue(pending: float) -> sd.Model:
    """One reaction that keeps so many firings under way."""
    return _model({"X": 0}, [(None, "X", repr(pending))], {0: 1.0})


def _model(species: dict[str, float], reactions: list[tuple], delays: dict[int, float]) -> sd.Model:
    document = libsbml.SBMLDocument(3, 2)
    model = document.createModel()
    cell = model.createCompartment()
    cell.initDefaults()
    cell.setId("cell")
    cell.setSize(1)
    for name, amount in species.items():
        one = model.createSpecies()
        one.initDefaults()
        one.setId(name)
        one.setCompartment("cell")
        one.setHasOnlySubstanceUnits(True)
        one.setInitialAmount(amount)
    for index, (reactant, product, law) in enumerate(reactions):
        reaction = model.createReaction()
        reaction.setId(f"R{index}")
        reaction.setReversible(False)
        if reactant:
            reaction.addReactant(model.getSpecies(reactant))
        reaction.addProduct(model.getSpecies(product))
        reaction.createKineticLaw().setMath(libsbml.parseL3Formula(law))
        if index in delays:
            reaction.setAnnotation(
                f'<sdde:delay xmlns:sdde="urn:sbml-sdde:1" value="{delays[index]}" consuming="true"/>'
            )
    return sd.load(document)
