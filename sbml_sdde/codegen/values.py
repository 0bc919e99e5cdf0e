"""LLVM values with Python's operators, so that generated code reads as mathematics.

A value is a scalar or a vector with one lane per path. Scalars and Python numbers widen as needed.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from llvmlite import ir

Type = Any
REAL, SINGLE = ir.DoubleType(), ir.FloatType()
INT, INT32, BOOL = ir.IntType(64), ir.IntType(32), ir.IntType(1)


class Lanes(NamedTuple):
    """A vector type that is as wide as the target of the code that uses it. An `ir.VectorType` has its own width."""

    element: Type


REALS, SINGLES, INTS = Lanes(REAL), Lanes(SINGLE), Lanes(INT)


def llvm_type(builder: Any, type: Type) -> Type:
    """The type in the code that `builder` writes, where `Lanes` have the width of the target."""
    return ir.VectorType(type.element, builder.module.target.lanes) if isinstance(type, Lanes) else type


def _operator(real: str, integer: str, *, reflected: bool = False) -> Callable[[Value, Operand], Value]:
    def apply(self: Value, other: Operand) -> Value:
        a, b = matched(other, self) if reflected else matched(self, other)
        return self.wrap(getattr(self.builder, real if a.is_real else integer)(a.raw, b.raw))

    return apply


def _comparison(sign: str) -> Callable[[Value, Operand], Value]:
    def apply(self: Value, other: Operand) -> Value:
        a, b = matched(self, other)
        compare = self.builder.fcmp_ordered if a.is_real else self.builder.icmp_signed
        return self.wrap(compare(sign, a.raw, b.raw))

    return apply


class Value:
    """A number, or a vector of them, that exists only when the generated code runs. Its operators write that
    code.
    """

    def __init__(self, builder: Any, raw: Any) -> None:
        self.builder, self._raw = builder, raw
        self.type: Type = raw.type
        self.is_vector = isinstance(raw.type, ir.VectorType)
        self.lanes: int = raw.type.count if self.is_vector else 0
        """The width of a vector. A scalar has no lanes."""
        self.element: Type = raw.type.element if self.is_vector else raw.type
        self.is_real = not isinstance(self.element, ir.IntType)

    __add__, __radd__ = _operator("fadd", "add"), _operator("fadd", "add", reflected=True)
    __sub__, __rsub__ = _operator("fsub", "sub"), _operator("fsub", "sub", reflected=True)
    __mul__, __rmul__ = _operator("fmul", "mul"), _operator("fmul", "mul", reflected=True)
    __truediv__, __rtruediv__ = _operator("fdiv", "sdiv"), _operator("fdiv", "sdiv", reflected=True)
    __mod__ = _operator("frem", "srem")
    __and__, __or__, __xor__ = _operator("", "and_"), _operator("", "or_"), _operator("", "xor")
    __lshift__ = _operator("", "shl")
    __rshift__ = _operator("", "ashr")
    unsigned_shift = _operator("", "lshr")
    __lt__, __le__, __gt__, __ge__ = map(_comparison, ("<", "<=", ">", ">="))
    equals = _comparison("==")

    def __neg__(self) -> Value:
        return self.wrap(self.builder.fneg(self.raw)) if self.is_real else 0 - self

    def __invert__(self) -> Value:
        return self ^ -1

    def __abs__(self) -> Value:
        return intrinsic("fabs", self)

    def __bool__(self) -> bool:
        raise TypeError("A generated value is only known at run time: use `where` or `Function.when`.")

    @property
    def raw(self) -> Any:
        return self._raw

    def wrap(self, raw: Any) -> Value:
        return Value(self.builder, raw)

    def shaped(self, element: Type) -> Type:
        """The type with this value's lanes and another element."""
        return ir.VectorType(element, self.lanes) if self.is_vector else element

    def widened(self, lanes: int | None = None) -> Value:
        """This scalar repeated in so many lanes, by default those of the target. A vector stays as it is."""
        if self.is_vector:
            return self
        lanes = lanes or self.builder.module.target.lanes
        blank = ir.Constant(ir.VectorType(self.type, lanes), ir.Undefined)
        first, zeros = (
            self.builder.insert_element(blank, self.raw, INT32(0)),
            ir.VectorType(INT32, lanes)(None),
        )
        return self.wrap(self.builder.shuffle_vector(first, blank, zeros))

    def to(self, element: Type) -> Value:
        """This value converted to another element type. A condition becomes 1 or 0."""
        if isinstance(element, ir.IntType):
            narrower = not self.is_real and element.width < self.element.width
            how = (
                "fptosi"
                if self.is_real
                else "trunc"
                if narrower
                else "zext"
                if self.element == BOOL
                else "sext"
            )
        elif self.is_real:
            how = "fpext" if element == REAL else "fptrunc"
        else:
            how = "uitofp" if self.element == BOOL else "sitofp"
        return self.wrap(getattr(self.builder, how)(self.raw, self.shaped(element)))

    def bits_as(self, element: Type) -> Value:
        return self.wrap(self.builder.bitcast(self.raw, self.shaped(element)))

    def halves(self) -> tuple[Value, Value]:
        """The two 32-bit words of each 64-bit lane, in memory order."""
        words = self.builder.bitcast(self.raw, ir.VectorType(INT32, 2 * self.lanes))
        first, second = (self.shaped(INT32)(list(range(i, 2 * self.lanes, 2))) for i in (0, 1))
        shuffle = self.builder.shuffle_vector
        return self.wrap(shuffle(words, words, first)), self.wrap(shuffle(words, words, second))

    def moved_up(self, first: float) -> Value:
        """This vector with each lane moved to the next, and `first` in the first lane."""
        order = self.shaped(INT32)([self.lanes, *range(self.lanes - 1)])
        return self.wrap(
            self.builder.shuffle_vector(self.raw, constant(self.builder, first, self.type).raw, order)
        )

    def any(self) -> Value:
        return ~self._mask().equals(0) if self.is_vector else self

    def count(self) -> Value:
        """The number of lanes in which this condition is true."""
        return intrinsic("ctpop", self._mask()).to(INT)

    def bits(self) -> Value:
        """This condition as a whole number, with a bit for each lane."""
        return self.wrap(self.builder.zext(self._mask().raw, INT))

    def _mask(self) -> Value:
        return self.wrap(self.builder.bitcast(self.raw, ir.IntType(self.lanes)))

    def largest(self) -> Value:
        """The largest lane of a vector of whole numbers."""
        name, module = f"llvm.vector.reduce.smax.v{self.lanes}{self.element}", self.builder.module
        callee = module.globals.get(name) or ir.Function(
            module, ir.FunctionType(self.element, [self.type]), name
        )
        return self.wrap(self.builder.call(callee, [self.raw]))

    def lane(self, index: int) -> Value:
        return self.wrap(self.builder.extract_element(self.raw, INT32(index))) if self.is_vector else self


Operand = Value | float


def constant(builder: Any, number: float, type: Type) -> Value:
    type = llvm_type(builder, type)
    element = type.element if isinstance(type, ir.VectorType) else type
    scalar = ir.Constant(element, int(number) if isinstance(element, ir.IntType) else float(number))
    return Value(builder, scalar if element is type else _Splat(type, scalar))


class _Splat(ir.Constant):  # type: ignore[misc]
    """A constant with one number in every lane. Spelling each lane out would take most of the time spent
    writing code.
    """

    def __init__(self, type: Type, scalar: Any) -> None:
        self.type, self.constant = type, scalar

    def _get_reference(self) -> str:
        return f"splat ({self.constant})"


def by_lane(builder: Any, numbers: Sequence[float], element: Type) -> Value:
    """A constant vector with a lane for each number."""
    return Value(
        builder,
        ir.VectorType(element, len(numbers))([constant(builder, one, element).raw for one in numbers]),
    )


def matched(*operands: Operand, lanes: int = 0) -> list[Value]:
    """The operands converted to one type, which is a vector if any operand is, or if `lanes` asks for one."""
    values = [operand for operand in operands if isinstance(operand, Value)]
    lanes = lanes or max(value.lanes for value in values)
    type = ir.VectorType(values[0].element, lanes) if lanes else values[0].element
    return [as_type(values[0].builder, one, type) for one in operands]


def as_type(builder: Any, value: Operand, type: Type) -> Value:
    """Makes a Python number a constant of an LLVM type, and widens a scalar if that type is a vector."""
    if not isinstance(value, Value):
        return constant(builder, value, type)
    return value.widened(type.count) if isinstance(type, ir.VectorType) else value


def where(condition: Value, a: Operand, b: Operand) -> Value:
    """`a` in the lanes where the condition holds and `b` elsewhere, like NumPy's `where`. Both are evaluated."""
    if not isinstance(a, Value) and not isinstance(b, Value):
        a = constant(condition.builder, a, REAL)
    a, b = matched(a, b, lanes=condition.lanes)
    return a.wrap(a.builder.select(condition.raw, a.raw, b.raw))


def external(name: str, *operands: Value) -> Value:
    """Calls a function from outside the module, whose result has the type of its first operand."""
    module, type = operands[0].builder.module, operands[0].type
    callee = module.globals.get(name) or ir.Function(
        module, ir.FunctionType(type, [operand.type for operand in operands]), name
    )
    return operands[0].wrap(operands[0].builder.call(callee, [operand.raw for operand in operands]))


def intrinsic(name: str, *operands: Operand) -> Value:
    """Calls the LLVM intrinsic of that name, such as `fabs`, in the variant for the operands' type."""
    values = matched(*operands)
    width = f"v{values[0].lanes}" if values[0].is_vector else ""
    return external(f"llvm.{name}.{width}{values[0].element.intrinsic_name}", *values)


def per_lane(compute: Callable[..., Value], *args: Value) -> Value:
    """Applies a function of scalars to each lane of the arguments."""
    if not (lanes := max(arg.lanes for arg in args)):
        return compute(*args)
    scalars = [compute(*(arg.lane(index) for arg in args)) for index in range(lanes)]
    vector = ir.Constant(ir.VectorType(scalars[0].type, lanes), ir.Undefined)
    for index, scalar in enumerate(scalars):
        vector = scalar.builder.insert_element(vector, scalar.raw, INT32(index))
    return scalars[0].wrap(vector)


def mul_add(a: Operand, b: Operand, c: Operand) -> Value:
    """a * b + c, in one instruction where the processor has it."""
    return intrinsic("fmuladd", a, b, c)


def sqrt(x: Value) -> Value:
    return intrinsic("sqrt", x)


def at_least(x: Value, bound: Operand) -> Value:
    """The larger of the two; NaN in `x` stays NaN."""
    return where(x < bound, bound, x)


def at_most(x: Value, bound: Operand) -> Value:
    return where(x > bound, bound, x)


def is_finite(x: Value) -> Value:
    return abs(x) < float("inf")


def polynomial(x: Value, coefficients: Sequence[Operand]) -> Value:
    """The polynomial at x by Horner's rule. The coefficients are in rising order."""
    result = mul_add(x, coefficients[-1], coefficients[-2])
    for coefficient in coefficients[-3::-1]:
        result = mul_add(result, x, coefficient)
    return result
