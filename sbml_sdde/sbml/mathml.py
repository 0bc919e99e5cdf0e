"""From libSBML's syntax trees to formulas."""

import math
import re
from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from functools import reduce
from itertools import pairwise
from typing import Any

import libsbml

from ..distributions.entry import LAWS
from ..network.draws import draw, law_of, replacing_draws
from ..network.expression import ONE, TIME, ZERO, Expr, Fold, looked_up, number, substituting, symbol
from ..network.table import Table
from ..support.errors import Concern, Message, ModelError, suggest, warn
from .document import reclaim_syntax_trees
from .portable_draws import portable_draw
from .xml import MAX_DEPTH, Element, fragment, require_modest_formula

Scope = Mapping[str, Expr]

_DEEPEST_FORMULA = MAX_DEPTH - 7
"""The other levels lead from <sbml> to the <math> of an event's assignment."""
_AVOGADRO = 6.02214179e23  # The value that the SBML specification fixes.
_CONSTANTS = {
    libsbml.AST_CONSTANT_E: number(math.e),
    libsbml.AST_CONSTANT_PI: number(math.pi),
    libsbml.AST_CONSTANT_TRUE: ONE,
    libsbml.AST_CONSTANT_FALSE: ZERO,
    libsbml.AST_NAME_AVOGADRO: number(_AVOGADRO),
    libsbml.AST_NAME_TIME: TIME,
}
_DRAWS = {
    kind: name.rpartition("_")[2].lower()
    for name, kind in vars(libsbml).items()
    if name.startswith("AST_DISTRIB_")
}


def _plain(op: str) -> Callable[..., Expr]:
    return lambda *args: Expr(op, *args)


def _not(x: Expr) -> Expr:
    return Expr("not", x)


def _chained(op: str, empty: Expr) -> Callable[..., Expr]:
    return lambda *args: reduce(_plain(op), args) if args else empty


def _logical(pair: Callable[[Expr, Expr], Expr], empty: Expr) -> Callable[..., Expr]:
    return lambda *args: reduce(pair, args, empty)


def _relation(holds: Callable[[Expr, Expr], Expr]) -> Callable[..., Expr]:
    return lambda *args: _chained("and", ONE)(*(holds(a, b) for a, b in pairwise(args)))


def _piecewise(*args: Expr) -> Expr:
    result = args[-1] if len(args) % 2 else number(math.nan)
    for value, condition in reversed(list(zip(args[::2], args[1::2], strict=False))):
        result = Expr("if", condition, value, result)
    return result


def _log(base: Expr, x: Expr) -> Expr:
    return Expr("log10", x) if base is number(10) else Expr("log", x) / Expr("log", base)


def _root(degree: Expr, x: Expr) -> Expr:
    exponent = number(1 / degree.value) if degree.op == "number" and degree.value else ONE / degree
    odd = Expr("eq", Expr("abs", Expr("rem", degree, number(2))), ONE)
    if degree is number(2):
        return Expr("pow", x, exponent)
    return Expr(
        "if", Expr("and", odd, Expr("lt", x, ZERO)), -Expr("pow", -x, exponent), Expr("pow", x, exponent)
    )


_ANY_NUMBER = range(10**9)
_FUNCTIONS: dict[int, tuple[Sequence[int], Callable[..., Expr]]] = {
    libsbml.AST_PLUS: (_ANY_NUMBER, _chained("add", ZERO)),
    libsbml.AST_TIMES: (_ANY_NUMBER, _chained("mul", ONE)),
    libsbml.AST_MINUS: ((1, 2), lambda a, b=None: -a if b is None else Expr("sub", a, b)),
    libsbml.AST_DIVIDE: ((2,), _plain("div")),
    libsbml.AST_POWER: ((2,), _plain("pow")),
    libsbml.AST_FUNCTION_POWER: ((2,), _plain("pow")),
    libsbml.AST_FUNCTION_ROOT: ((1, 2), lambda *args: _root(*(number(2), *args)[-2:])),
    libsbml.AST_FUNCTION_LOG: ((1, 2), lambda *args: _log(*(number(10), *args)[-2:])),
    libsbml.AST_FUNCTION_LN: ((1,), _plain("log")),
    libsbml.AST_FUNCTION_CEILING: ((1,), _plain("ceil")),
    libsbml.AST_FUNCTION_MIN: (_ANY_NUMBER[1:], _chained("min", ZERO)),
    libsbml.AST_FUNCTION_MAX: (_ANY_NUMBER[1:], _chained("max", ZERO)),
    libsbml.AST_FUNCTION_REM: ((2,), _plain("rem")),
    libsbml.AST_FUNCTION_QUOTIENT: ((2,), lambda a, b: Expr("trunc", Expr("div", a, b))),
    libsbml.AST_FUNCTION_PIECEWISE: (_ANY_NUMBER, _piecewise),
    libsbml.AST_FUNCTION_DELAY: ((2,), _plain("delay")),
    libsbml.AST_FUNCTION_RATE_OF: ((1,), _plain("rate_of")),
    libsbml.AST_LOGICAL_AND: (_ANY_NUMBER, _logical(_plain("and"), ONE)),
    libsbml.AST_LOGICAL_OR: (_ANY_NUMBER, _logical(_plain("or"), ZERO)),
    libsbml.AST_LOGICAL_XOR: (_ANY_NUMBER, _logical(lambda a, b: _not(Expr("eq", _not(a), _not(b))), ZERO)),
    libsbml.AST_LOGICAL_NOT: ((1,), _not),
    libsbml.AST_LOGICAL_IMPLIES: ((2,), lambda a, b: Expr("or", _not(a), b)),
    libsbml.AST_RELATIONAL_EQ: (_ANY_NUMBER, _relation(_plain("eq"))),
    libsbml.AST_RELATIONAL_NEQ: ((2,), lambda a, b: _not(Expr("eq", a, b))),
    libsbml.AST_RELATIONAL_LT: (_ANY_NUMBER, _relation(_plain("lt"))),
    libsbml.AST_RELATIONAL_LEQ: (_ANY_NUMBER, _relation(_plain("le"))),
    libsbml.AST_RELATIONAL_GT: (_ANY_NUMBER, _relation(lambda a, b: Expr("lt", b, a))),
    libsbml.AST_RELATIONAL_GEQ: (_ANY_NUMBER, _relation(lambda a, b: Expr("le", b, a))),
}


def _unary_functions() -> Iterator[tuple[str, Callable[..., Expr]]]:
    for op in ("abs", "exp", "floor", "factorial"):
        yield op, _plain(op)
    for base, reciprocal in (("sin", "csc"), ("cos", "sec"), ("tan", "cot")):
        for h in ("", "h"):
            yield base + h, _plain(base + h)
            yield f"arc{base}{h}", _plain(f"a{base}{h}")
            yield reciprocal + h, lambda x, op=base + h: ONE / Expr(op, x)
            yield f"arc{reciprocal}{h}", lambda x, op=f"a{base}{h}": Expr(op, ONE / x)


_FUNCTIONS |= {getattr(libsbml, f"AST_FUNCTION_{name.upper()}"): ((1,), f) for name, f in _unary_functions()}


class MathReader:
    """Reads formulas, writing out calls of the model's function definitions."""

    def __init__(self, definitions: Mapping[str, Any], tables: Mapping[str, Table] = {}) -> None:
        """`tables` stand for the functions of those names."""
        self._definitions = definitions
        self._portable = {
            name: known for name, one in definitions.items() if (known := portable_draw(name, one.getMath()))
        }
        self._bodies: dict[str, tuple[list[Expr], Expr]] = {}
        for name, table in tables.items():
            self._bodies[name] = [time := symbol(f"argument of {name}")], looked_up(table, "value", time)
        self._being_read: set[str] = set()
        self._draws = 0
        self._further_draws: Mapping[str, int] = {}

    def read(self, tree: Any, scope: Scope, where: str, *, may_draw: bool = False) -> Expr:
        """`where` names the formula's place in messages: "the kinetic law of reaction 'R1'"."""
        draws = self._draws
        convert = Fold[_Tree, Expr](
            lambda node, args: self._convert(node.tree, args, scope, where), _Tree.children
        )
        formula = convert(_Tree(tree))
        if self._draws > draws and not may_draw:
            raise ModelError(
                f"{_capitalised(where)} has a random draw of the SBML package 'distrib', which has a meaning only at "
                "one moment. Draw a parameter in an initial assignment or an event, and use that here."
            )
        return formula

    def parse(self, text: str, scope: Scope, where: str) -> Expr:
        if re.fullmatch(r"\d+\.?\d*(e[-+]?\d+)?", text, re.ASCII):
            return number(float(text))  # libSBML can be off in the last place.
        return self.read(parse_infix(text, scope, self._definitions, where), scope, where)

    def parse_with_draws(self, text: str, scope: Scope, where: str, further: Mapping[str, int]) -> Expr:
        """Like `parse`, with SBML's draws and some `further` ones, each with the number of its arguments."""
        self._further_draws = {
            name: count for name, count in further.items() if name not in self._definitions
        }
        try:
            return self.read(parse_infix(text, scope, self._definitions, where), scope, where, may_draw=True)
        finally:
            self._further_draws = {}

    def _convert(self, tree: Any, args: list[Expr], scope: Scope, where: str) -> Expr:
        kind, name = tree.getType(), tree.getName()
        if kind in _CONSTANTS:
            return _CONSTANTS[kind]
        if kind == libsbml.AST_REAL_E and math.isfinite(tree.getMantissa()):
            # libSBML multiplies by a power of ten, which is off in the last place.
            digits, _, shift = f"{tree.getMantissa()!r}".partition("e")
            return number(float(f"{digits}e{tree.getExponent() + int(shift or 0)}"))
        if tree.isNumber():
            return number(tree.getValue())
        if kind == libsbml.AST_NAME:
            if name not in scope:
                hint = "Did you mean 'time'?" if name in ("t", "Time", "TIME") else suggest(name, scope)
                raise ModelError(
                    Message(f"{_capitalised(where)} uses the unknown id '{name}'. {hint}", Concern.UNKNOWN_ID)
                )
            return scope[name]
        if kind == libsbml.AST_FUNCTION and (known := self._portable.get(name)):
            _require_arity(name, (len(known.parameters),), args, where)
            given = dict(zip(known.parameters, args, strict=True))
            return self.read(parse_infix(known.meant, given, (), where), given, where, may_draw=True)
        if kind == libsbml.AST_FUNCTION and name in self._further_draws:
            _require_arity(name, (self._further_draws[name],), args, where)
            return self._draw(name, args)
        if kind == libsbml.AST_FUNCTION:
            parameters, body = self._function(name, where)
            _require_arity(name, (len(parameters),), args, where)
            if self._draws:  # Each call draws for itself.
                body = replacing_draws(lambda node: self._draw(law_of(node) or "", node.args))(body)
            return substituting(dict(zip(parameters, args, strict=True)))(body)
        if law := _DRAWS.get(kind):
            args = [ZERO, *args] if law in ("cauchy", "laplace") and len(args) % 2 else args
            _require_arity(law, LAWS[law].arities(), args, where)
            return self._draw(law, args)
        if kind not in _FUNCTIONS:
            raise ModelError(
                f"{_capitalised(where)} uses '{name}', which is not supported. Rewrite it without."
            )
        arities, build = _FUNCTIONS[kind]
        _require_arity(name or tree.getOperatorName(), arities, args, where)
        formula = build(*args)
        if formula.op == "pow" and law_of(args[0]) == "exponential" and args[0].args == (ONE,):
            return draw("weibull", args[1:], int(args[0].value))  # Its mean is not the power of the mean.
        return formula

    def _draw(self, law: str, args: Sequence[Expr]) -> Expr:
        self._draws += 1
        return draw(law, args, self._draws)

    def _function(self, name: str, where: str) -> tuple[list[Expr], Expr]:
        if name in self._bodies:
            return self._bodies[name]
        if name not in self._definitions:
            known = [*self._definitions, *self._further_draws, *(LAWS if self._further_draws else ())]
            hint = suggest(name, known) if known else "Use SBML's functions, or define it."
            raise ModelError(f"{_capitalised(where)} calls the unknown function '{name}'. {hint}")
        definition = self._definitions[name]
        if name in self._being_read or len(self._being_read) > 100:
            raise ModelError(
                f"Function '{name}' calls itself or is nested over 100 calls deep. Write it out."
            )
        if definition.getBody() is None:
            raise ModelError(f"Function '{name}' is called in {where} but has no formula. Give it one.")
        if "sbml.org/annotations/distribution" in definition.getAnnotationString():
            warn(
                f"Function '{name}' is annotated as a random draw. The annotation is not supported, so its "
                "formula is used, which draws nothing."
            )
        arguments = [definition.getArgument(i).getName() for i in range(definition.getNumArguments())]
        scope = {argument: symbol(f"argument {i} of {name}") for i, argument in enumerate(arguments)}
        self._being_read.add(name)
        self._bodies[name] = (
            list(scope.values()),
            self.read(definition.getBody(), scope, f"function '{name}'", may_draw=True),
        )
        self._being_read.remove(name)
        return self._bodies[name]


def parse_infix(text: str, ids: Container[str], functions: Container[str], where: str) -> Any:
    """libSBML's tree for SBML's infix notation. Ids win over built-in names such as `time` or `pi`."""
    require_modest_formula(text, _capitalised(where))
    reclaim_syntax_trees()
    names = libsbml.Model(3, 2)
    for word in set(re.findall(r"[A-Za-z_]\w*", text)):
        if word in ids:
            names.createParameter().setId(word)
        elif word in functions:
            names.createFunctionDefinition().setId(word)
    settings = libsbml.L3ParserSettings()
    settings.setModel(names)
    settings.setParseUnits(False)
    settings.setParseLog(libsbml.L3P_PARSE_LOG_AS_ERROR)
    tree = libsbml.parseL3FormulaWithSettings(text, settings) if text.isascii() else None
    if tree is None:
        if re.fullmatch(r"\s*\d+,\d+\s*", text):
            remedy = f"Did you mean '{text.strip().replace(',', '.')}'?"
        elif "**" in text:
            remedy = "Write a power with ^."
        elif re.search(r"\s(and|or)\s", text, re.IGNORECASE):
            remedy = "Write && for and, and || for or."
        elif re.search(r"(?<![<>=!])=(?!=)", text):
            remedy = "To compare, write >=, <= or ==."
        elif text.startswith("<function"):
            remedy = "A saved result keeps only the name of a function: pass the function again."
        elif re.search(r"\blog\s*\(", text):
            remedy = "If it has log(x), write ln(x) or log10(x)."
        else:
            remedy = "Write a number such as 3.5 or a formula such as 2 * tau, without units."
        raise ModelError(f"{_capitalised(where)} is '{text}', which is not a number or formula. {remedy}")
    return tree


def as_mathml(tree: Any, where: str) -> Element:
    """The <math> of a syntax tree, if that leaves a document within the limit on nesting."""

    def levels(node: _Tree, below: list[int]) -> int:
        """The operands of <piecewise> are each within a <piece>."""
        return 1 + int(node.tree.isPiecewise()) + max(below, default=0)

    if Fold[_Tree, int](levels, _Tree.children)(_Tree(tree)) > _DEEPEST_FORMULA:
        raise ModelError(
            f"{_capitalised(where)} is nested past the limit of {_DEEPEST_FORMULA} levels. Write it with fewer "
            "brackets and differences within each other, or break it up with assignment rules."
        )
    return fragment(libsbml.writeMathMLToString(tree))


class _Tree:
    """Gives libSBML's nodes an identity: it hands out a new wrapper on every access."""

    def __init__(self, tree: Any) -> None:
        self.tree = tree

    def children(self) -> list["_Tree"]:
        return [_Tree(self.tree.getChild(i)) for i in range(self.tree.getNumChildren())]


def _require_arity(name: str, arities: Sequence[int], args: list[Expr], where: str) -> None:
    if len(args) not in arities:
        taken = " or ".join(map(str, arities)) if len(arities) < 3 else "one or more"
        raise ModelError(f"{_capitalised(where)} gives '{name}' {len(args)} arguments. It takes {taken}.")


def _capitalised(text: str) -> str:
    return text[0].upper() + text[1:]
