"""Generated functions: arguments, memory and control flow."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from llvmlite import ir

from .values import INT, Operand, Type, Value, constant

Index = Value | int


@dataclass(frozen=True)
class Pointer:
    """The type of an array argument. No two arrays of one call may overlap."""

    element: Type


class Array:
    def __init__(self, builder: Any, raw: Any, element: Type) -> None:
        self.builder, self.raw, self.element = builder, raw, element

    def __add__(self, offset: Index) -> Array:
        if isinstance(offset, int) and not offset:
            return self
        index = offset.raw if isinstance(offset, Value) else INT(offset)
        return Array(self.builder, self.builder.gep(self.raw, [index], inbounds=True), self.element)

    def __getitem__(self, index: Index, /) -> Value:
        return Value(self.builder, self.builder.load((self + index).raw, align=4))

    def __setitem__(self, index: Index, value: Operand) -> None:
        self.builder.store(_as_type(self.builder, value, self.element).raw, (self + index).raw, align=4)

    def deferred(self, index: int) -> Value:
        """An element that is loaded at each use, and so takes up no register in between."""
        return _Deferred(self, index)

    def viewed_as(self, element: Type) -> Array:
        return Array(self.builder, self.builder.bitcast(self.raw, element.as_pointer()), element)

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
    """A function being written. Call `finish` at its end."""

    def __init__(
        self, module: Any, name: str, parameters: Mapping[str, Type | Pointer], returns: Type | None = None
    ) -> None:
        self.module, self.name, self.parameters = module, name, dict(parameters)
        types = [one.element.as_pointer() if isinstance(one, Pointer) else one for one in parameters.values()]
        self.raw = ir.Function(module, ir.FunctionType(returns or ir.VoidType(), types), name)
        self.raw.attributes.add("nounwind")
        # Otherwise vectors are spilled across cache lines.
        self.raw.attributes.alignstack = 64
        self._locals = ir.IRBuilder(self.raw.append_basic_block())
        self.builder = ir.IRBuilder(self.raw.append_basic_block())
        self._locals.position_before(self._locals.branch(self.builder.block))
        self.values: dict[str, Value] = {}
        self.arrays: dict[str, Array] = {}
        for (key, type), argument in zip(parameters.items(), self.raw.args, strict=True):
            if isinstance(type, Pointer):
                argument.add_attribute("noalias")
                self.arrays[key] = Array(self.builder, argument, type.element)
            else:
                self.values[key] = Value(self.builder, argument)

    def constant(self, number: float, type: Type) -> Value:
        return constant(self.builder, number, type)

    def variable(self, initial: Value) -> Variable:
        variable = Variable(Array(self.builder, self._locals.alloca(initial.type), initial.type))
        variable.set(initial)
        return variable

    def table(self, entries: list[int]) -> Array:
        """Integers that are fixed at compile time."""
        type = ir.ArrayType(INT, len(entries))
        data = ir.GlobalVariable(self.module, type, self.module.get_unique_name("table"))
        data.initializer = ir.FormattedConstant(type, f"[{', '.join(f'i64 {entry}' for entry in entries)}]")
        data.global_constant, data.linkage = True, "private"
        return Array(self.builder, data, type).viewed_as(INT)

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
        counter = self.variable(_as_type(self.builder, start, INT))
        with self.forever() as leave_if:
            index = counter.get()
            leave_if(index >= stop)
            yield index
            counter.set(index + 1)

    def cases(self, selector: Value, count: int) -> Iterator[int]:
        """What is written for each number runs when `selector` has that value, which must be below `count`."""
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

    def finish(self, result: Value | None = None) -> None:
        """Return from the function."""
        if result is None:
            self.builder.ret_void()
        else:
            self.builder.ret(result.raw)


def subroutine(
    name: str,
    write: Callable[[Function], Value | None],
    returns: Type | None = None,
    /,
    **arguments: Value | Array,
) -> Value:
    """Calls a function of the same module, which `write` fills in when it is first needed."""
    builder = next(iter(arguments.values())).builder
    if name not in builder.module.globals:
        types = {
            key: Pointer(one.element) if isinstance(one, Array) else one.type
            for key, one in arguments.items()
        }
        function = Function(builder.module, name, types, returns)
        function.raw.linkage = "internal"
        function.finish(write(function))
    return Value(builder, builder.call(builder.module.globals[name], [one.raw for one in arguments.values()]))


def _as_type(builder: Any, value: Operand, type: Type) -> Value:
    if not isinstance(value, Value):
        return constant(builder, value, type)
    return value.widened() if isinstance(type, ir.VectorType) else value
