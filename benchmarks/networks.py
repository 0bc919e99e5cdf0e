"""Generated models of any size."""

from random import Random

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


def gene_network(size: int) -> sd.Model:
    """Species that are made at five kinds of rates, decay, and convert each other. Every seventh starts rare.

    Every third is made with a delay.
    """
    count, random, reactions, delays = size // 3, Random(1), [], {}
    for i in range(count):
        a, b, product = (f"S{(i + random.randrange(1, count)) % count}" for _ in range(3))
        own, k = f"S{i}", round(random.uniform(0.5, 2), 3)
        laws = (
            "1000",
            f"1000 / (1 + ({a} / 1000)^2)",
            f"1000 / (1 + ({a} / 1000)^2.5)",
            f"(200 + 1000 * {a}^3 / (1e9 + {a}^3))",
            f"(200 + 1000 * {a} / (1000 + {a}) / (1 + {b} / 1000))",
        )
        if i % 3 == 0:
            delays[len(reactions)] = k / 10
        reactions += [
            (None, own, f"{k} * {laws[i % len(laws)]}"),
            (own, None, f"{k} * {own}" if i % 2 else f"{k} * 2000 * {own} / (1000 + {own})"),
            (own, product, f"{k / 3000} * {own} * {b}"),
        ]
    return _model({f"S{i}": 1000 if i % 7 else 10 for i in range(count)}, reactions, delays)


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
