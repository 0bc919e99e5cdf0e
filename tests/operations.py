"""How many operands each operation of a formula takes."""

BINARY = {"add", "sub", "mul", "div", "pow", "min", "max", "rem", "lt", "le", "eq", "and", "or"}
BINARY |= {"unless_zero"}


def arity(op):
    return 3 if op == "if" else 2 if op in BINARY else 1
