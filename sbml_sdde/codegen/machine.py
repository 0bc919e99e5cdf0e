"""Compiling a generated function for this processor, and calling it."""

import ctypes
import os
import re
import threading
from collections.abc import Callable, Iterable, Mapping
from functools import cache, partial
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numpy.typing import DTypeLike, NDArray

from .function import Function, Pointer
from .values import INT, LANES, REAL, SINGLE, Type

_DTYPES: dict[Type, type] = {REAL: np.float64, SINGLE: np.float32, INT: np.int64}
_SCALARS: dict[Type, Any] = {REAL: ctypes.c_double, INT: ctypes.c_int64}
_LLVM = threading.Lock()


def entry_point(parameters: Mapping[str, Type | Pointer]) -> Function:
    """The function of a new module that Python will call."""
    return Function(ir.Module(), "entry", parameters)


@cache
def processor() -> tuple[str, str]:
    """The name and the features of the processor to compile for."""
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    try:
        features = binding.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    if os.environ.get("SBML_SDDE_AVX512") == "0":
        features = re.sub(r"\+(?=avx512|avx10|evex512)", "-", features)
    return binding.get_host_cpu_name(), features


class Compiled:
    """Machine code that takes its arguments by keyword and runs without the GIL."""

    def __init__(self, function: Function) -> None:
        self._dtypes = {
            name: _DTYPES[getattr(one.element, "element", one.element)] if isinstance(one, Pointer) else None
            for name, one in function.parameters.items()
        }
        with _LLVM:
            name, features = processor()
            target = binding.Target.from_default_triple()
            machine = target.create_target_machine(name, features, opt=2, jit=True)
            self._context = binding.create_context()
            module = binding.parse_assembly(str(function.module), self._context)
            module.triple, module.data_layout = machine.triple, str(machine.target_data)
            module.verify()
            _optimise(module, machine)
            self._engine = binding.create_mcjit_compiler(module, machine)
            self._engine.finalize_object()
            address = self._engine.get_function_address(function.name)
        types: Iterable[Any] = (
            ctypes.c_void_p if isinstance(one, Pointer) else _SCALARS[one]
            for one in function.parameters.values()
        )
        self._call = ctypes.CFUNCTYPE(None, *types)(address)

    def __call__(self, **arguments: Any) -> None:
        self.bind(**arguments)()

    def bind(self, **arguments: Any) -> Callable[[], None]:
        """A call with these arguments. The caller must keep the arrays alive."""
        passed = [
            _address(arguments[name], dtype) if dtype else arguments[name]
            for name, dtype in self._dtypes.items()
        ]
        return partial(self._call, *passed)

    def __del__(self) -> None:
        # The code lives in the context, so it has to go first.
        self._engine = None


def vectors(count: int, dtype: DTypeLike = np.float64) -> NDArray[Any]:
    """Zeroed vectors that start on a cache line."""
    size = count * LANES * np.dtype(dtype).itemsize
    memory = np.zeros(size + 64, np.uint8)
    offset = -memory.ctypes.data % 64
    return memory[offset : offset + size].view(dtype).reshape(count, LANES)


def _address(array: NDArray[Any], dtype: type) -> int:
    if array.dtype != dtype or not array.flags.c_contiguous:
        raise TypeError(f"Compiled code needs a contiguous array of {dtype.__name__}.")
    return array.ctypes.data


def _optimise(module: Any, machine: Any) -> None:
    """The code is already vectorised, so a short pipeline does as well as -O3 and takes far less time."""
    passes = binding.create_new_module_pass_manager()
    passes.add_sroa_pass()
    passes.add_instruction_combine_pass()
    passes.add_simplify_cfg_pass()
    passes.run(module, binding.create_pass_builder(machine, binding.create_pipeline_tuning_options(1)))
