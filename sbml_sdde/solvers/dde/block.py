"""The fields of the deterministic solver, which its kernel and each model's callbacks share as one *block*.

The kernel is compiled once for all models. So the block is its only argument, and holds the addresses of the arrays
and of the callbacks beside the numbers. A `Part` declares fields as class attributes, and its code reads and sets them.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping
from functools import wraps
from typing import Any, Self, overload

import numpy as np
from llvmlite import ir
from numpy.typing import NDArray

from ...codegen.function import Array, Function, subroutine
from ...codegen.machine import Compiled, address_of
from ...codegen.state import FIELDS, Field, Layout
from ...codegen.values import INT, REAL, Operand, Type, Value

PER_VECTOR = 16
"""How many variables the kernel handles at once: its target has a lane for each. States are padded to a multiple."""
_LAYOUT = Layout()
_INTS, _REALS = np.dtype(np.int64), np.dtype(float)


class Part:
    """A writer of one part of the kernel's code. Its fields live in the block, so an instance is cheap to make."""

    def __init__(self, f: Function) -> None:
        self.f, self.block = f, f[FIELDS].viewed_as(INT)

    def call(self, address: Value) -> None:
        """Calls the compiled function at `address`, with the block as its argument."""
        type = ir.FunctionType(ir.VoidType(), [self.block.raw.type])
        self.f.builder.call(self.f.builder.inttoptr(address.raw, type.as_pointer()), [self.block.raw])


class _Declared:
    """A field of the block, one word long. Declared as an attribute of a class, it takes that attribute's name."""

    def __init__(self, type: Type = REAL, name: str = "") -> None:
        self.type = type
        if name:
            self.place = _LAYOUT.place(Field(name, type), 1)

    def __set_name__(self, owner: type, name: str) -> None:
        self.place = _LAYOUT.place(Field(f"{owner.__name__}.{name}", self.type), 1)


class Number(_Declared):
    """A field that holds one number. On a `Part` it is that number in compiled code; on the class, a key of `Block`."""

    def of(self, f: Function) -> Value:
        return f[FIELDS].viewed_as(self.type)[self.place]

    @overload
    def __get__(self, part: None, owner: type) -> Self: ...
    @overload
    def __get__(self, part: Part, owner: type) -> Value: ...
    def __get__(self, part: Part | None, owner: type) -> Self | Value:
        return self if part is None else self.of(part.f)

    def __set__(self, part: Part, value: Operand) -> None:
        part.block.viewed_as(self.type)[self.place] = value


class Memory(_Declared):
    """A field that holds the address of an array."""

    def of(self, f: Function) -> Array:
        return Array.at(f[FIELDS].viewed_as(INT)[self.place], self.type)

    @overload
    def __get__(self, part: None, owner: type) -> Self: ...
    @overload
    def __get__(self, part: Part, owner: type) -> Array: ...
    def __get__(self, part: Part | None, owner: type) -> Self | Array:
        return self if part is None else self.of(part.f)

    def __set__(self, part: Part, array: Array) -> None:
        part.block[self.place] = Value(part.f.builder, part.f.builder.ptrtoint(array.raw, INT))


def routine(returns: Type | None = None) -> Callable[[Callable[..., Value | None]], Callable[..., Value]]:
    """Makes a method of a `Part` a function of its own, which is written once however often it is used."""

    def decorate(write: Callable[..., Value | None]) -> Callable[..., Value]:
        @wraps(write)
        def call(part: Part, *given: Value | Array) -> Value:
            return subroutine(
                part.f, write.__qualname__, lambda f, *values: write(type(part)(f), *values), returns, *given
            )

        return call

    return decorate


class Block:
    """The block as Python sees it, with the arrays that it points to, which it keeps alive.

    A copy shares those arrays, except for the `working` ones, which the kernel changes.
    """

    def __init__(self, working: Mapping[Any, NDArray[Any]]) -> None:
        """`working` has the initial contents of the arrays that each copy needs for itself."""
        self._words, self._arrays = np.zeros(_LAYOUT.size, np.int64), dict[Memory, NDArray[Any]]()
        sizes = [-(-array.size // PER_VECTOR) for array in working.values()]
        firsts = [PER_VECTOR * first for first in itertools.accumulate(sizes, initial=0)]
        self._parts = {
            field: slice(first, first + array.size)
            for (field, array), first in zip(working.items(), firsts, strict=False)
        }
        self._is_working = np.zeros(_LAYOUT.size, np.int64)
        self._memory, self._base = np.zeros(firsts[-1]), 0
        for field, part in self._parts.items():
            self._words[field.place], self._is_working[field.place] = 8 * part.start, 1
            self[field][:] = working[field].ravel()

    def copy(self) -> Block:
        """A block with its own working arrays. Only a copy can run, because the original has offsets for addresses."""
        block = object.__new__(Block)
        block._parts, block._arrays, block._is_working = self._parts, self._arrays.copy(), self._is_working
        block._memory, block._base = _aligned_copy(self._memory)
        block._words = self._words + self._is_working * (block._base - self._base)
        return block

    def __getitem__(self, field: Number | Memory) -> Any:
        if type(field) is Number:
            return (self._words if field.type is INT else self._words.view(_REALS)).item(field.place)
        assert isinstance(field, Memory)
        if field in self._arrays:
            return self._arrays[field]
        part = self._memory[self._parts[field]]
        return part.view(_INTS) if field.type is INT else part

    def update(self, values: Mapping[Any, Any]) -> None:
        for field, value in values.items():
            if type(field) is Memory:
                self._arrays[field] = value
                self._words[field.place] = address_of(value, _INTS if field.type is INT else _REALS)
            else:
                (self._words if field.type is INT else self._words.view(_REALS))[field.place] = value

    def run(self, code: Compiled) -> None:
        code.call(address_of(self._words, _INTS))


def _aligned_copy(memory: NDArray[Any]) -> tuple[NDArray[Any], int]:
    """A copy of `memory` that starts on a cache line, and the copy's address."""
    room = np.empty(memory.size + 8)
    address = address_of(room, _REALS)
    copy = room[-address % 64 // 8 :][: memory.size]
    copy[:] = memory
    return copy, address + -address % 64
