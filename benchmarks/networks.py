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


def stiff_ring(size: int) -> sd.Model:
    """A third of its reactions pass molecules round a ring, and the others keep each species in a fast pair."""
    links = size // 3
    reactions = [
        (f"S{i}", f"S{(i + 1) % links}", f"2000 * S{i} / (1000 + S{(i + 3) % links})") for i in range(links)
    ]
    reactions += [(f"{a}{i}", f"{b}{i}", f"1e7 * {a}{i}") for i in range(links) for a, b in ("SF", "FS")]
    species = {f"{kind}{i}": 1000 + 300 * (-1) ** i * (kind == "S") for kind in "SF" for i in range(links)}
    return _model(species, reactions, dict.fromkeys(range(0, links, 5), 0.05))


def dimer(speed: float) -> sd.Model:
    """A gene that is repressed by the dimer of its protein. At a speed of 1, a dimer parts at the rate 50,000."""
    return sd.load(
        f"""species M = 20, P = 600, D = 0; speed = {speed}
        transcribe: => M; 20 / (1 + (D / 500)^2); M => ; 0.25 * M; => P; 4 * M; P => ; 0.1 * P; D => ; 0.1 * D
        2 P => D; 500 * speed * P * P; D => 2 P; 50000 * speed * D"""
    ).with_delay("transcribe", 2, consuming=False)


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
        if product:
            reaction.addProduct(model.getSpecies(product))
        reaction.createKineticLaw().setMath(libsbml.parseL3Formula(law))
        if index in delays:
            reaction.setAnnotation(
                f'<sdde:delay xmlns:sdde="urn:sbml-sdde:1" value="{delays[index]}" consuming="true"/>'
            )
    return sd.load(document)
