"""SciPy's special functions, called from generated code. They are the ones that it offers to Cython."""

import ctypes
from functools import cache

import scipy
from llvmlite import ir

from .values import INT, INT32, REAL, Value


def special(name: str, *args: Value) -> Value:
    """Each takes one more argument, which is Cython's own."""
    builder, type = args[0].builder, ir.FunctionType(REAL, [REAL] * len(args) + [INT32])
    function = builder.inttoptr(INT(_address(name, len(args))), type.as_pointer())
    return args[0].wrap(builder.call(function, [*(arg.raw for arg in args), INT32(0)]))


@cache
def _address(name: str, arity: int) -> int:
    from scipy.special import cython_special

    wanted = f"double ({'double, ' * arity}int __pyx_skip_dispatch)".encode()
    has = ctypes.PYFUNCTYPE(ctypes.c_int, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_IsValid", ctypes.pythonapi)
    )
    pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", ctypes.pythonapi)
    )
    for key, capsule in cython_special.__pyx_capi__.items():
        # One that takes several types has a numbered variant for each.
        if key.removeprefix("__pyx_fuse_").lstrip("0123456789_") == name and has(capsule, wanted):
            return int(pointer(capsule, wanted))
    raise ImportError(
        f"SciPy {scipy.__version__} offers compiled code no function '{name}'. Upgrade sbml-sdde."
    )
