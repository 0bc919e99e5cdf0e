"""Reading algebraic rules: which symbol each determines, and its formula."""

from collections.abc import Iterator

from ..network.algebra import BRANCH, eliminate, match_unknowns, solve_by_newton
from ..network.expression import ONE, ZERO, CycleError, Expr, expanding, symbol, walk
from ..network.starting import circular_definition
from ..support.errors import listing, warn
from .symbols import Symbols


def read_algebraic_rules(symbols: Symbols) -> None:
    """Adds an assignment rule for each. The reactions must have been read, as rules may use their rates."""
    equations = {
        where: symbols.math.read(rule.getMath(), symbols.scope, f"the {where}")
        for index, rule in enumerate(symbols.model.getListOfRules(), 1)
        if rule.isAlgebraic() and rule.isSetMath()
        for where in [f"algebraic rule {index} (line {rule.getLine()})"]
    }
    if not equations:
        return
    try:
        _solve(symbols, equations)
    except CycleError as cycle:
        raise circular_definition(cycle) from None


def _solve(symbols: Symbols, equations: dict[str, Expr]) -> None:
    def written_out(keeping: list[Expr]) -> dict[str, Expr]:
        inline = expanding(lambda node: None if node in keeping else symbols.rules.get(node.name))
        return {where: inline(equation) for where, equation in equations.items()}

    free = {symbols.scope[name]: name for name in _free_ids(symbols)}
    # SBML means a symbol that the rule names; one without a value is the likeliest, a boundary species the least.
    costs = {
        where: {
            free[node]: 10 * (node not in walk(equations[where]))
            + (free[node] in symbols.initial)
            + _is_boundary(symbols, free[node]) / 1000
            for node in walk(equation)
            if node in free
        }
        for where, equation in written_out(list(free)).items()
    }
    chosen = match_unknowns(costs)
    for (where, row), name in zip(costs.items(), chosen, strict=True):
        if rivals := [other for other in row if other not in chosen and row[other] < row[name] + 0.5]:
            warn(
                f"The {where} was taken to determine '{name}', but it could as well determine {listing(rivals)}. "
                'Give those that keep their value constant="true".'
            )
    unknowns = [symbols.scope[name] for name in chosen]
    solutions, nonlinear = eliminate(written_out(unknowns), unknowns)
    for unknown, equation in nonlinear.items():
        name = free[unknown]
        declared = symbols.initial.get(unknown.name) or symbols.initial.get(name, ZERO) / symbols.size_factor(
            name
        )
        guess, rising = f"first guess of {name}", BRANCH + name
        solutions[unknown], symbols.initial[rising] = solve_by_newton(
            equation, unknown, symbol(guess), symbol(rising)
        )
        symbols.initial[guess] = Expr("if", declared, declared, ONE)
    for unknown, solution in solutions.items():
        symbols.set_rule(free[unknown], solution)


def _is_boundary(symbols: Symbols, name: str) -> bool:
    species = symbols.model.getSpecies(name)
    return bool(species and species.getBoundaryCondition())


def _free_ids(symbols: Symbols) -> Iterator[str]:
    model = symbols.model
    references = [
        reference
        for reaction in model.getListOfReactions()
        for reference in (*reaction.getListOfReactants(), *reaction.getListOfProducts())
    ]
    reacting = {reference.getSpecies() for reference in references}
    species = [s for s in model.getListOfSpecies() if s.getBoundaryCondition() or s.getId() not in reacting]
    named = [reference for reference in references if reference.getId() in symbols.scope]
    for element in (*species, *model.getListOfParameters(), *model.getListOfCompartments(), *named):
        varies = model.getLevel() == 1 or not element.getConstant()
        if varies and element.getId() not in symbols.ruled | symbols.set_by_events:
            yield element.getId()
