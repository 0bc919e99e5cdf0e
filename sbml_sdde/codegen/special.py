"""SciPy's special functions, called from generated code through the entry points that SciPy offers to Cython."""

import ctypes
from functools import cache

import scipy
from llvmlite import binding

from .values import INT32, Value, external


def special(name: str, *args: Value) -> Value:
    """Calls SciPy's function of that name. The extra last argument is Cython's own flag to skip dispatch."""
    return external(_linked(name, len(args)), *args, args[0].wrap(INT32(0)))


@cache
def _linked(name: str, arity: int) -> str:
    """Tells LLVM's linker where the function is in this process, and returns the symbol that stands for it."""
    from scipy.special import cython_special

    wanted = f"double ({'double, ' * arity}int __pyx_skip_dispatch)".encode()
    has = ctypes.PYFUNCTYPE(ctypes.c_int, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_IsValid", ctypes.pythonapi)
    )
    pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", ctypes.pythonapi)
    )
    for key, capsule in cython_special.__pyx_capi__.items():
        # A function that accepts several types has a numbered variant for each.
        if key.removeprefix("__pyx_fuse_").lstrip("0123456789_") == name and has(capsule, wanted):
            binding.add_symbol(symbol := f"sbml_sdde_{name}", pointer(capsule, wanted))
            return symbol
    raise ImportError(
        f"SciPy {scipy.__version__} offers compiled code no function '{name}'. Upgrade sbml-sdde."
    )
