"""From the Python that StochPy's parser makes of a formula to SBML's infix notation."""

import ast
import re

from sbml_sdde.support.errors import ModelError

_BINARY = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "^"}
_COMPARISONS = {ast.Gt: "gt", ast.GtE: "geq", ast.Lt: "lt", ast.LtE: "leq", ast.Eq: "eq", ast.NotEq: "neq"}
_SAME = """exp sqrt ln log10 abs floor ceil pow root min max gt lt eq geq leq neq xor
sin cos tan sinh cosh tanh arcsin arccos arctan arcsinh arccosh arctanh"""
_FUNCTIONS = {name: name for name in _SAME.split()} | {
    "log": "ln",
    "ceiling": "ceil",
    "power": "pow",
    "ge": "geq",
    "le": "leq",
    "ne": "neq",
    "greater": "gt",
    "greater_equal": "geq",
    "less": "lt",
    "less_equal": "leq",
    "equal": "eq",
    "not_equal": "neq",
    "and_": "and",
    "or_": "or",
    "not_": "not",
}
_CONSTANTS = {"e": "exponentiale", "Infinity": "INF"}
_ID = re.compile(r"\bself\.(\w+)")
TIME = "_TIME_"


def ids_in(rate: str) -> list[str]:
    """Each as often as the rate reads it."""
    return _ID.findall(rate)


def infix(python: str, where: str) -> str:
    """The time is still called `TIME`, which no id can be mistaken for."""

    def text(node: ast.AST) -> str:
        match node:
            case ast.Constant(value=int() | float() as number):
                return repr(float(number))
            case (
                ast.Name(id=name)
                | ast.Subscript(value=ast.Name(id="self"), slice=ast.Constant(value=str() as name))
            ):
                return name
            case ast.Attribute(attr=name):
                return _CONSTANTS.get(name, name)
            case ast.UnaryOp(op=ast.Not(), operand=operand):
                return f"not({text(operand)})"
            case ast.BoolOp(op=sign, values=parts):
                return f"{type(sign).__name__.lower()}({', '.join(map(text, parts))})"
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
                return f"({'-' * isinstance(sign, ast.USub)}{text(operand)})"
            case ast.BinOp(left=left, op=sign, right=right) if type(sign) in _BINARY:
                return f"({text(left)} {_BINARY[type(sign)]} {text(right)})"
            case ast.Compare(left=left, ops=[sign], comparators=[right]) if type(sign) in _COMPARISONS:
                return f"{_COMPARISONS[type(sign)]}({text(left)}, {text(right)})"
            case ast.Compare(left=left, ops=[sign, *signs], comparators=[middle, *rest]) if signs:
                first, others = ast.Compare(left, [sign], [middle]), ast.Compare(middle, signs, rest)
                return f"and({text(first)}, {text(others)})"
            case ast.Call(func=ast.Name(id="log"), args=[argument]):  # Unlike math.log and numpy.log.
                return f"log10({text(argument)})"
            case ast.Call(func=function, args=arguments, keywords=[]) if text(function) in _FUNCTIONS:
                return f"{_FUNCTIONS[text(function)]}({', '.join(map(text, arguments))})"
        part = re.sub(r"self\['(\w+)'\]", r"\1", ast.unparse(node))
        raise ModelError(
            f"The {where} has '{part[:60]}', which SBML cannot say. Write it with plain arithmetic."
        )

    try:
        # An id may be one of Python's keywords, as `lambda` is.
        quoted = _ID.sub(r"self['\1']", " ".join(python.split()))
        return text(ast.parse(quoted, mode="eval").body)
    except (SyntaxError, RecursionError):
        raise ModelError(
            f"The {where} is {python.replace('self.', '')[:60]!r}, which is no formula. Mend it."
        ) from None
