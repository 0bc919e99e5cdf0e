"""Compiling a generated function for this processor, and calling it."""

import ctypes
import os
import re
import weakref
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np
from llvmlite import binding, ir
from numpy.typing import NDArray

from .compiler import compile_function, retire
from .function import Buffer, Function, Scalar
from .values import INT, REAL, SINGLE, Type

_DTYPES: dict[Type, type] = {REAL: np.float64, SINGLE: np.float32, INT: np.int64}
_SCALARS: dict[Type, Any] = {REAL: ctypes.c_double, INT: ctypes.c_int64}
_NO_BYTES: Any = ctypes.c_char * 0
_NO_VECTORS = np.empty((0, 0))


class Target(NamedTuple):
    """What a kernel is written and compiled for."""

    processor: str
    features: str
    lanes: int
    """The width of the types `REALS`, `SINGLES` and `INTS`: how many paths a kernel in lanes runs at once."""


@cache
def host(lanes: int = 16) -> Target:
    """The processor of this machine."""
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    try:
        features = binding.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    if os.environ.get("SBML_SDDE_AVX512") == "0":
        features = re.sub(r"\+(?=avx512|avx10|evex512)", "-", features)
    return Target(binding.get_host_cpu_name(), features, lanes)


def entry_point(target: Target | None = None) -> Function:
    """The function of a new module that Python will call. The default target is the `host`."""
    module = ir.Module()
    module.target = target or host()
    module.operations = {}  # By name, the writers of the operations that only this module's formulas have.
    return Function(module, "entry")


@dataclass(frozen=True, eq=False)
class _Callee(Scalar):
    """The address of other compiled code, which `Compiled` passes by itself. This key keeps that code alive."""

    code: "Compiled"


class Compiled:
    """Machine code that runs without the GIL."""

    def __init__(self, function: Function) -> None:
        self.target: Target = function.raw.module.target
        self._callees = {key: key.code.address for key in function.arguments if isinstance(key, _Callee)}
        self._dtypes = {
            key: np.dtype(_DTYPES[getattr(key.element, "element", key.element)])
            if isinstance(key, Buffer)
            else None
            for key in function.arguments
        }
        code = compile_function(
            str(function.raw.module), function.raw.name, self.target.processor, self.target.features
        )
        weakref.finalize(self, retire, code).atexit = False
        self.address: int = code.address
        types = (ctypes.c_void_p if isinstance(key, Buffer) else _SCALARS[key.type] for key in self._dtypes)
        self.call = ctypes.CFUNCTYPE(None, *types)(self.address)
        """The bare C function. It takes plain numbers and addresses, in the order of the function's
        arguments.
        """

    @property
    def arguments(self) -> Iterable[Scalar | Buffer]:
        return self._dtypes.keys()

    def call_from(self, f: Function) -> None:
        """Writes a call of this code into another module."""
        given = [f[key].raw for key in self.arguments]
        type = ir.FunctionType(ir.VoidType(), [one.type for one in given])
        f.builder.call(f.builder.inttoptr(f[self._as_callee].raw, type.as_pointer()), given)

    @cached_property
    def _as_callee(self) -> Scalar:
        return _Callee(INT, self)

    def __call__(self, arguments: Mapping[Any, Any]) -> None:
        """Runs the code, with a value for each of its `Scalar` and `Buffer` arguments."""
        if self._callees:
            arguments = {**arguments, **self._callees}
        given = [arguments[key] for key in self._dtypes]
        size = sum(one.size for one in given if type(one) is Workspace)
        workspace = vectors(size, self.target.lanes) if size else _NO_VECTORS
        free = address_of(workspace, workspace.dtype)
        for place, (one, dtype) in enumerate(zip(given, self._dtypes.values(), strict=True)):
            if type(one) is Workspace:
                given[place], free = free, free + one.size * workspace.strides[0]
            elif dtype is not None:
                given[place] = address_of(one, dtype)
        self.call(*given)


class Workspace(NamedTuple):
    """Stands for a buffer of so many zeroed vectors, which each call gets to itself."""

    size: int


def vectors(count: int, lanes: int) -> NDArray[np.float64]:
    """Zeroed vectors that start on a cache line."""
    memory = np.zeros(count * lanes + 8)
    offset = -address_of(memory, memory.dtype) % 64 // 8
    return memory[offset : offset + count * lanes].reshape(count, lanes)


def address_of(array: NDArray[Any], dtype: np.dtype[Any]) -> int:
    if array.dtype != dtype or not array.flags.c_contiguous:
        raise TypeError(f"Compiled code needs a contiguous array of {dtype}.")
    try:
        # This is three times as fast as `array.ctypes.data`, but needs a writable array.
        return ctypes.addressof(_NO_BYTES.from_buffer(array))
    except (TypeError, ValueError):
        return array.ctypes.data
