"""A model as plain formulas, for the solvers that do not read its SBML."""

import sbml_sdde as sd
from sbml_sdde.model.model import network_of
from sbml_sdde.network.expression import Expr, Fold, symbol
from sbml_sdde.network.system import System

_SIGNS = {"add": "+", "sub": "-", "mul": "*", "div": "/", "pow": "**"}


class Translation:
    """Species are x0, x1, ...; reads of the past are p0, p1, ...; constants are numbers."""

    def __init__(self, model: sd.Model) -> None:
        system = System(network := network_of(model))
        value, self.size = system.starting_values(0), network.system_size
        self.names = {name: f"x{index}" for index, name in enumerate(system.reacting)}
        self.initial = {short: value(symbol(name)) for name, short in self.names.items()}
        self.reads: dict[str, tuple[str, float]] = {}

        def visit(node: Expr, args: list[str]) -> str:
            if not system.varies(node):
                return repr(value(node))
            if node.op == "past":
                self.reads[read := f"p{len(self.reads)}"] = self.names[node.name], value(node.args[0])
                return read
            if node.op == "unless_zero":  # The other solvers have no such guard.
                return args[1]
            return f"({f' {_SIGNS[node.op]} '.join(args)})" if args else self.names[node.name]

        def numeric(change: tuple) -> dict[str, float]:
            return {self.names[name]: value(amount) for name, amount in change}

        text = Fold[Expr, str](visit, lambda node: node.args if system.varies(node) else ())
        self.channels = [
            (text(one.rate), numeric(one.now), numeric(one.later), value(one.delay) if one.delay else 0)
            for one in system.channels
        ]

    def undelayed(self) -> list[tuple[str, dict[str, float]]]:
        """Each channel's rate and whole change."""
        return [
            (rate, {name: now.get(name, 0) + later.get(name, 0) for name in now | later})
            for rate, now, later, _ in self.channels
        ]
