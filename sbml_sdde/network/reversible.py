"""Telling the two directions of a reversible rate law apart.

The drift needs only their difference, but the noise needs their sum.
"""

from collections.abc import Collection, Mapping, Sequence

from .expression import ZERO, Expr, Fold, total

Directions = tuple[Expr, Expr] | None
"""Forward and backward rate; None where the sign cannot be read off the formula."""


class LawSplitter:
    """Splits a net rate law into its forward and backward rates, by the signs of its terms.

    Amounts, denominators and whatever does not depend on an amount are taken to be positive.
    """

    def __init__(self, amounts: Collection[str], rules: Mapping[str, Expr]) -> None:
        self._amounts, self._rules = amounts, rules
        self._reads = Fold[Expr, frozenset[str]](self._collect, self._operands)
        self._split = Fold[Expr, Directions](self._visit, self._operands)

    def __call__(self, law: Expr, products: Collection[str]) -> Directions:
        directions = self._split(law)
        if directions is None or directions[1] is ZERO:
            return directions
        # In k*A*(1 - I/K) the negative term is an inhibition, not the products reacting back.
        driven_by_products = not products or not self._reads(directions[1]).isdisjoint(products)
        return directions if driven_by_products else None

    def _operands(self, node: Expr) -> Sequence[Expr]:
        if node.op == "symbol" and node.name in self._rules and node.name not in self._amounts:
            return (self._rules[node.name],)
        return node.args

    def _collect(self, node: Expr, below: list[frozenset[str]]) -> frozenset[str]:
        own = {node.name.strip("[]")} if node.name in self._amounts else set()
        return frozenset(own).union(*below)

    def _visit(self, node: Expr, parts: list[Directions]) -> Directions:
        positive = (node, ZERO)
        if not self._reads(node) and node.op not in ("neg", "mul", "div"):
            return (ZERO, -node) if node.op == "number" and node.value < 0 else positive
        plain = [part is not None and part[1] is ZERO for part in parts]
        if node.op in ("add", "sub"):
            return self._split_sum(node)
        if node.op == "neg":
            return parts[0] and (parts[0][1], parts[0][0])
        if _never_negative(node, plain):
            return positive
        if node.op == "symbol":
            return parts[0]
        if node.op in ("div", "delay") and parts[0]:
            forward, backward = (
                part if part is ZERO else node.with_args([part, node.args[1]]) for part in parts[0]
            )
            return forward, backward
        if node.op == "mul" and parts[0] and parts[1] and (ZERO in parts[0] or ZERO in parts[1]):
            (a, b), (c, d) = parts[0], parts[1]
            return a * c + b * d, a * d + b * c
        if node.op == "if" and parts[1] and parts[2]:
            forward, backward = (Expr("if", node.args[0], parts[1][i], parts[2][i]) for i in (0, 1))
            return forward, backward
        return None

    def _split_sum(self, node: Expr) -> Directions:
        added: list[Expr] = []
        taken: list[Expr] = []
        pending = [(node, added, taken)]
        while pending:
            term, same, other = pending.pop()
            if term.op in ("add", "sub"):
                pending.append((term.args[1], *((same, other) if term.op == "add" else (other, same))))
                pending.append((term.args[0], same, other))
            elif (part := self._split(term)) and part[0] is ZERO:
                other.append(part[1])
            else:
                same.append(term)
        opposed = bool(added and taken)
        parts = []
        for terms, order in ((added, 1), (taken, -1)):
            for term in terms:
                part = self._split(term)
                # Beside an explicit backward term, the T - B in kf*A*(T - B) - kr*B is a free pool.
                if opposed and (part is None or self._reads(part[0]) <= self._reads(part[1])):
                    part = (term, ZERO)
                if part is None:
                    return None
                parts.append(part[::order])
        return total(part[0] for part in parts), total(part[1] for part in parts)


def _never_negative(node: Expr, plain: list[bool]) -> bool:
    """Whether `node` cannot be negative, given in `plain` which of its operands cannot."""
    match node.op:
        case "symbol" | "mul" | "min" | "floor" | "ceil" | "trunc" | "tanh" | "atan":
            return all(plain)
        case "max":
            return any(plain)
        case "div" | "delay" | "rem":
            return plain[0]
        case "if":
            return plain[1] and plain[2]
        case "pow":
            return plain[0] or (node.args[1].op == "number" and node.args[1].value % 2 != 1)
    return node.op in ("abs", "exp", "cosh", "factorial", "lt", "le", "eq", "and", "or", "not")
