"""Generated functions: arguments, memory and control flow."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, overload

from llvmlite import ir

from .values import (
    BOOL,
    INT,
    INT32,
    REAL,
    Operand,
    Type,
    Value,
    as_type,
    constant,
    external,
    llvm_type,
    matched,
    mul_add,
    where,
)

Index = Value | int


@dataclass(frozen=True, eq=False)
class Scalar:
    """A number that Python passes to generated code. The module that gives it meaning declares it."""

    type: Type


@dataclass(frozen=True, eq=False)
class Buffer:
    """An array that Python passes to generated code, declared like a `Scalar`. No two of one call may
    overlap.
    """

    element: Type


class Array:
    """A pointer in generated code. Indexing writes a load or a store, and adding an offset gives another
    pointer.
    """

    def __init__(self, builder: Any, raw: Any, element: Type) -> None:
        self.builder, self.raw, self.element = builder, raw, element

    @staticmethod
    def at(address: Value, element: Type) -> Array:
        """The memory at an address that the code has as a whole number."""
        builder, element = address.builder, llvm_type(address.builder, element)
        return Array(builder, builder.inttoptr(address.raw, element.as_pointer()), element)

    def __add__(self, offset: Index) -> Array:
        if isinstance(offset, int) and not offset:
            return self
        index = offset.raw if isinstance(offset, Value) else INT(offset)
        return Array(self.builder, self.builder.gep(self.raw, [index], inbounds=True), self.element)

    def __getitem__(self, index: Index, /) -> Value:
        return Value(self.builder, self.builder.load((self + index).raw, align=4))

    def __setitem__(self, index: Index, value: Operand) -> None:
        self.builder.store(as_type(self.builder, value, self.element).raw, (self + index).raw, align=4)

    @property
    def address(self) -> Value:
        return Value(self.builder, self.builder.ptrtoint(self.raw, INT))

    def deferred(self, index: int) -> Value:
        """An element that is loaded at each use, and so takes up no register in between."""
        return _Deferred(self, index)

    def viewed_as(self, element: Type) -> Array:
        element = llvm_type(self.builder, element)
        return Array(self.builder, self.builder.bitcast(self.raw, element.as_pointer()), element)

    def prefetch(self, offset: int) -> None:
        """Asks the processor to fetch an element into its cache. The element need not exist."""
        builder, hints = self.builder, [INT32(0), INT32(3), INT32(1)]
        pointer = builder.gep(self.raw, [INT(offset)])
        pointer = builder.bitcast(pointer, ir.IntType(8).as_pointer())
        type = ir.FunctionType(ir.VoidType(), [one.type for one in (pointer, *hints)])
        name = "llvm.prefetch.p0"
        builder.call(
            builder.module.globals.get(name) or ir.Function(builder.module, type, name), [pointer, *hints]
        )

    def polled(self) -> Value:
        """The first element, read anew each time because another thread may write it."""
        return Value(self.builder, self.builder.load_atomic(self.raw, "monotonic", 8))


class _Deferred(Value):
    def __init__(self, array: Array, index: int) -> None:
        super().__init__(array.builder, ir.Constant(array.element, ir.Undefined))
        self._array, self._index = array, index

    @property
    def raw(self) -> Any:
        return self._array[self._index].raw


class Variable:
    """A value that changes across branches and loops."""

    def __init__(self, cell: Array) -> None:
        self._cell = cell

    def get(self) -> Value:
        return self._cell[0]

    def set(self, value: Operand) -> None:
        self._cell[0] = value


class Function:
    """A function being written. Call `finish` at its end.

    `f[KEY]` reads a `Scalar` or a `Buffer`, and so makes it an argument of this function and of those that
    call it.
    """

    def __init__(self, module: Any, name: str, returns: Type | None = None) -> None:
        self.raw = ir.Function(module, ir.FunctionType(returns or ir.VoidType(), []), name)
        self.raw.written_by = self
        self.lanes: int = module.target.lanes
        self.raw.attributes.add("nounwind")
        # Otherwise vectors are spilled across cache lines.
        self.raw.attributes.alignstack = 64
        self._locals = ir.IRBuilder(self.raw.append_basic_block())
        self.builder = ir.IRBuilder(self.raw.append_basic_block())
        self._locals.position_before(self._locals.branch(self.builder.block))
        self.arguments: dict[Scalar | Buffer, Value | Array] = {}
        self.supplied: dict[Scalar | Buffer, Value | Array] = {}
        """The scalars and buffers that the function computes for itself, and so needs no argument for."""

    @overload
    def __getitem__(self, key: Scalar) -> Value: ...
    @overload
    def __getitem__(self, key: Buffer) -> Array: ...
    def __getitem__(self, key: Scalar | Buffer) -> Value | Array:
        if key in self.supplied:
            return self.supplied[key]
        if key not in self.arguments:
            type = llvm_type(self.builder, key.type if isinstance(key, Scalar) else key.element)
            raw = ir.Argument(self.raw, type if isinstance(key, Scalar) else type.as_pointer())
            self.raw.args += (raw,)
            self.raw.ftype.args += (raw.type,)
            if isinstance(key, Buffer):
                raw.add_attribute("noalias")
            self.arguments[key] = (
                Value(self.builder, raw) if isinstance(key, Scalar) else Array(self.builder, raw, type)
            )
        return self.arguments[key]

    def constant(self, number: float, type: Type) -> Value:
        return constant(self.builder, number, type)

    def variable(self, initial: Value) -> Variable:
        variable = Variable(Array(self.builder, self._locals.alloca(initial.type), initial.type))
        variable.set(initial)
        return variable

    def local(self, size: int, element: Type = REAL) -> Array:
        """Memory for one call. If every index is known when the code is written, it ends up in registers."""
        type = ir.ArrayType(llvm_type(self.builder, element), max(size, 1))
        return Array(self.builder, self._locals.alloca(type), type).viewed_as(element)

    def table(self, entries: list[int], element: Type = INT) -> Array:
        """A constant array of whole numbers that are known when the code is written."""
        type, form = ir.ArrayType(element, len(entries)), "i64 {:d}" if element == INT else "double {:d}.0"
        data = ir.GlobalVariable(self.raw.module, type, self.raw.module.get_unique_name("table"))
        data.initializer = ir.FormattedConstant(type, f"[{', '.join(map(form.format, entries))}]")
        data.global_constant, data.linkage = True, "private"
        return Array(self.builder, data, type).viewed_as(element)

    @contextmanager
    def when(self, condition: Value, *, likely: bool | None = None) -> Iterator[None]:
        with self.builder.if_then(condition.raw, likely):
            yield

    @contextmanager
    def either(self, condition: Value, *, likely: bool | None = None) -> Iterator[tuple[Any, Any]]:
        """Two context managers: the branch where `condition` holds, and the other."""
        with self.builder.if_else(condition.raw, likely) as branches:
            yield branches

    @contextmanager
    def forever(self) -> Iterator[Callable[[Value], None]]:
        """A loop, with a function that leaves it if its argument is true."""
        top, after = self.raw.append_basic_block(), self.raw.append_basic_block()

        def leave_if(condition: Value) -> None:
            rest = self.raw.append_basic_block()
            self.builder.cbranch(condition.raw, after, rest)
            self.builder.position_at_end(rest)

        self.builder.branch(top)
        self.builder.position_at_end(top)
        yield leave_if
        self.builder.branch(top)
        self.builder.position_at_end(after)

    @contextmanager
    def range(self, start: Index, stop: Index) -> Iterator[Value]:
        counter = self.variable(as_type(self.builder, start, INT))
        with self.forever() as leave_if:
            index = counter.get()
            leave_if(index >= stop)
            yield index
            counter.set(index + 1)

    @contextmanager
    def descending(self, start: Index, stop: Index) -> Iterator[Value]:
        """Loops over the numbers of `range(start, stop)`, the last one first."""
        counter = self.variable(as_type(self.builder, stop, INT))
        with self.forever() as leave_if:
            index = counter.get() - 1
            leave_if(index < start)
            yield index
            counter.set(index)

    @contextmanager
    def set_bits(self, bits: Value) -> Iterator[Value]:
        """Loops over the places of the bits that are set, the lowest first."""
        left = self.variable(bits)
        with self.forever() as leave_if:
            leave_if(left.get().equals(0))
            yield external("llvm.cttz.i64", left.get(), self.constant(True, BOOL))
            left.set(left.get() & (left.get() - 1))

    def cases(self, selector: Value, count: int) -> Iterator[int]:
        """A switch: the code written for each yielded number runs when `selector` has that value.

        The selector must be below `count`.
        """
        if count < 2:
            yield from range(count)
            return
        after = self.raw.append_basic_block()
        switch = self.builder.switch(selector.raw, after)
        for number in range(count):
            block = self.raw.append_basic_block()
            switch.add_case(INT(number), block)
            self.builder.position_at_end(block)
            yield number
            self.builder.branch(after)
        self.builder.position_at_end(after)

    def return_if(self, condition: Value, result: Value | None = None, *, likely: bool | None = None) -> None:
        with self.when(condition, likely=likely):
            self.finish(result)

    def finish(self, result: Value | None = None) -> None:
        """Return from the function."""
        if result is None:
            self.builder.ret_void()
        else:
            self.builder.ret(result.raw)


def subroutine(
    caller: Any, name: str, write: Callable[..., Value | None], returns: Type | None, *given: Value | Array
) -> Value:
    """Calls the function of that name, and has `write` write it if the module does not have it yet.

    `write` receives the new `Function` and its parameters, one for each of `given`. `caller` is a function, a
    value or an array: anything with the builder of the calling code.
    """
    builder, callee = caller.builder, written(caller, name, write, returns, *given)
    shared = [builder.function.written_by[key] for key in [*callee.arguments][len(given) :]]
    return Value(builder, builder.call(callee.raw, [one.raw for one in (*given, *shared)]))


def written(
    caller: Any, name: str, write: Callable[..., Value | None], returns: Type | None, *given: Value | Array
) -> Function:
    """The function that `subroutine` would call."""
    module = caller.builder.module
    if name not in module.globals:
        f = Function(module, name, llvm_type(caller.builder, returns))
        f.raw.linkage = "internal"
        own = (f[Scalar(one.type)] if isinstance(one, Value) else f[Buffer(one.element)] for one in given)
        f.finish(write(f, *own))
    function: Function = module.globals[name].written_by
    return function


def stored_polynomial(f: Function, x: Value, coefficients: Array, degree: Value) -> Value:
    """Horner's rule for a degree that is only known at run time. The coefficients are in rising order."""
    value = f.variable(matched(coefficients[degree], x)[0])
    with f.descending(0, degree) as term:
        value.set(mul_add(value.get(), x, coefficients[term]))
    return value.get()


def last_up_to(f: Function, value: Value, table: Array, count: Value, stride: Index = 1) -> Value:
    """By bisection, the index of the last entry of a rising table that is not above `value`, or else 0."""
    low, high = f.variable(f.constant(0, INT)), f.variable(count)
    with f.forever() as leave_if:
        leave_if(high.get() - low.get() <= 1)
        middle = (low.get() + high.get()) >> 1
        reached = table[middle * stride] <= value
        low.set(where(reached, middle, low.get()))
        high.set(where(reached, high.get(), middle))
    return low.get()
