"""A block of named numbers and arrays, which Python and separately compiled functions share.

Such a function takes the block as its only argument. So it can call one that is compiled later, and return to
Python and go on where it was. A `Part` declares fields as class attributes, and its code reads and sets them.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping
from functools import wraps
from typing import Any, Self, overload

import numpy as np
from llvmlite import ir
from numpy.typing import NDArray

from .function import Array, Buffer, Function, subroutine
from .machine import Compiled, address_of
from .values import INT, REAL, Operand, Type, Value

_BLOCK, _SIZE = Buffer(INT), 128
_places = itertools.count()


class Part:
    """Writes code that works on the block."""

    def __init__(self, f: Function) -> None:
        self.f, self.block = f, f[_BLOCK]

    def call(self, address: Value) -> None:
        """Calls the compiled function there."""
        type = ir.FunctionType(ir.VoidType(), [self.block.raw.type])
        self.f.builder.call(self.f.builder.inttoptr(address.raw, type.as_pointer()), [self.block.raw])


class _Field:
    def __init__(self, type: Type = REAL) -> None:
        self.type, self.place = type, next(_places)
        assert self.place < _SIZE


class Number(_Field):
    def of(self, f: Function) -> Value:
        return f[_BLOCK].viewed_as(self.type)[self.place]

    @overload
    def __get__(self, part: None, owner: type) -> Self: ...
    @overload
    def __get__(self, part: Part, owner: type) -> Value: ...
    def __get__(self, part: Part | None, owner: type) -> Self | Value:
        return self if part is None else self.of(part.f)

    def __set__(self, part: Part, value: Operand) -> None:
        part.block.viewed_as(self.type)[self.place] = value


class Memory(_Field):
    def of(self, f: Function) -> Array:
        return Array(
            f.builder, f.builder.inttoptr(f[_BLOCK][self.place].raw, self.type.as_pointer()), self.type
        )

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
    """As Python sees it. It keeps its arrays alive, and a copy shares them."""

    def __init__(self, original: Block | None = None) -> None:
        self._words: NDArray[np.int64] = original._words.copy() if original else np.zeros(_SIZE, np.int64)
        self._reals = self._words.view(float)
        self._arrays: dict[Memory, NDArray[Any]] = dict(original._arrays) if original else {}

    def __getitem__(self, field: Number | Memory) -> Any:
        if isinstance(field, Memory):
            return self._arrays[field]
        return (self._words if field.type is INT else self._reals).item(field.place)

    def update(self, values: Mapping[Any, Any]) -> None:
        for field, value in values.items():
            if type(field) is Memory:
                self._arrays[field] = value
                self._words[field.place] = address_of(value, _INTS if field.type is INT else _REALS)
            else:
                (self._words if field.type is INT else self._reals)[field.place] = value

    def run(self, code: Compiled) -> None:
        code({_BLOCK: self._words})


_INTS, _REALS = np.dtype(np.int64), np.dtype(float)
