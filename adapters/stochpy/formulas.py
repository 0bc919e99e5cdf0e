"""From the Python that StochPy's parser makes of a formula to SBML's infix notation."""

import ast

from sbml_sdde.errors import ModelError

_BINARY = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "^"}
_COMPARISONS = {ast.Gt: "gt", ast.GtE: "geq", ast.Lt: "lt", ast.LtE: "leq", ast.Eq: "eq", ast.NotEq: "neq"}
_SAME = "exp sqrt log10 abs floor ceil pow sin cos tan sinh cosh tanh arcsin arccos arctan gt lt eq min max"
_FUNCTIONS = {name: name for name in _SAME.split()} | {
    "log": "ln",
    "power": "pow",
    "ge": "geq",
    "le": "leq",
    "ne": "neq",
    "geq": "geq",
    "leq": "leq",
    "and_": "and",
    "or_": "or",
    "not_": "not",
}
TIME = "_TIME_"


def infix(python: str, where: str) -> str:
    """The time is still called `TIME`, which no id can be mistaken for."""

    def text(node: ast.AST) -> str:
        match node:
            case ast.Constant(value=int() | float() as number):
                return repr(float(number))
            case ast.Name(id=name) | ast.Attribute(attr=name):
                return name
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
                return f"({'-' * isinstance(sign, ast.USub)}{text(operand)})"
            case ast.BinOp(left=left, op=sign, right=right) if type(sign) in _BINARY:
                return f"({text(left)} {_BINARY[type(sign)]} {text(right)})"
            case ast.Compare(left=left, ops=[sign], comparators=[right]) if type(sign) in _COMPARISONS:
                return f"{_COMPARISONS[type(sign)]}({text(left)}, {text(right)})"
            case ast.Call(func=function, args=arguments, keywords=[]) if text(function) in _FUNCTIONS:
                return f"{_FUNCTIONS[text(function)]}({', '.join(map(text, arguments))})"
        part = ast.unparse(node).replace("self.", "")
        raise ModelError(
            f"The {where} has '{part[:60]}', which SBML cannot say. Write it with plain arithmetic."
        )

    try:
        return text(ast.parse(python.strip(), mode="eval").body)
    except (SyntaxError, RecursionError):
        raise ModelError(
            f"The {where} is {python.replace('self.', '')[:60]!r}, which is no formula. Mend it."
        ) from None
