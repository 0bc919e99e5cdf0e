"""One initial state in whole molecules, so that no method differs from another by its own rounding."""

import math
from collections.abc import Mapping

from lxml import etree

from ...dynamics.problem import Problem
from ...model.model import Model, system_of
from ...network.expression import symbol, walk
from ...sbml import editing, xml


def with_whole_molecules(model: Model, problem: Problem, fractions: Mapping[str, float]) -> Model:
    """Values that were computed from the rounded amounts stay, as they do when a method rounds for itself."""
    network = problem.system.network
    wanted = {
        name: problem.at_start(symbol(name))
        for name in network.initial
        if name not in network.rules and _is_computed(problem, name)
    } | {name: round(count) / problem.system_size for name, count in fractions.items()}
    # Each pass settles one more link in a chain of initial assignments.
    for _ in wanted:
        system = system_of(model)
        at_start = system.starting_values(problem.start)
        moved = {
            name: value
            for name, value in wanted.items()
            if math.isfinite(value) and not math.isclose(at_start(symbol(name)), value, rel_tol=1e-14)
        }
        if not moved:
            break
        root = xml.parse(model.sbml)
        for assignment in xml.children(root, "model", "listOfInitialAssignments", "initialAssignment"):
            name = assignment.get("symbol", "").strip()
            # A formula in time is also the past that delay() reads, so a number cannot take its place.
            if moved.get(name) and system.has_past(name) and at_start(symbol(name)):
                _scale(assignment, moved.pop(name) / at_start(symbol(name)))
        editing.set_values(root, moved)
        model = Model(xml.serialise(root))
    return model


def _is_computed(problem: Problem, name: str) -> bool:
    """From other symbols, all of which have a value."""
    formula = problem.system.network.initial[name]
    return problem.at_start.knows(symbol(name)) and any(node.op == "symbol" for node in walk(formula))


def _scale(assignment: xml.Element, factor: float) -> None:
    (maths,) = xml.children(assignment, "math")
    product = etree.fromstring(
        f'<apply xmlns="{xml.namespace(maths)}"><times/><cn>{factor:.17f}</cn></apply>'
    )
    product.extend(list(maths))
    maths.append(product)
