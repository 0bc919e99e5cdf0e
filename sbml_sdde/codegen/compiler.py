"""Running LLVM, in such a way that Ctrl-C need not wait for it.

A call into LLVM cannot be interrupted, and takes many seconds for a very large model. So it runs on a thread of its
own, which a caller that is interrupted leaves behind.
"""

import atexit
import ctypes
import os
import sys
import threading
from collections.abc import Callable
from concurrent.futures import CancelledError, Future, InvalidStateError, wait
from contextlib import suppress
from typing import Any, NamedTuple

from llvmlite import binding

THREAD = threading.local()
"""A thread that Ctrl-C does not reach may set `THREAD.cancelled` to an array. Once the first element is not zero, the
thread stops waiting for LLVM and raises `CancelledError`.
"""
_POLL_SECONDS = 0.05
_LLVM = threading.Lock()
"""Lets only one thread at a time compile."""


class MachineCode(NamedTuple):
    """The address of a compiled function, and the objects of LLVM that own its memory."""

    address: int
    engine: Any
    context: Any


_RETIRED: list[MachineCode] = []


def compile_function(assembly: str, name: str, processor: str, features: str) -> MachineCode:
    """Compiles a module of LLVM IR, for the sake of its function `name`. Pass the result to `retire` in the end."""
    future = Future[MachineCode]()

    def work() -> None:
        with _LLVM, suppress(InvalidStateError):  # Nobody wants the error of a cancelled future.
            try:
                _free_retired()
                code = _compile(assembly, name, processor, features, future.cancelled)
            except Exception as error:
                future.set_exception(error)
            else:
                _hand_over(code, future)

    try:
        try:
            threading.Thread(target=work, name="LLVM", daemon=True).start()
        except RuntimeError:  # The system allows no further thread.
            work()
        while not wait([future], _POLL_SECONDS).done:
            if getattr(THREAD, "cancelled", [0])[0]:
                raise CancelledError
        return future.result()
    finally:
        future.cancel()


def retire(code: MachineCode) -> None:
    """Has the next compilation free this code. Freeing it here would wait for any compilation that is under way."""
    _RETIRED.append(code)


def _hand_over(code: MachineCode, future: Future[MachineCode]) -> None:
    if future.set_running_or_notify_cancel():
        future.set_result(code)
    else:
        retire(code)


def _free_retired() -> None:
    while _RETIRED:
        code = _RETIRED.pop()
        # The engine's code lives in the context, so the engine must be freed first.
        code.engine.close()
        code.context.close()


def _compile(
    assembly: str, name: str, processor: str, features: str, is_cancelled: Callable[[], bool]
) -> MachineCode:
    if is_cancelled():
        raise CancelledError
    machine = binding.Target.from_default_triple().create_target_machine(processor, features, opt=2, jit=True)
    context = binding.create_context()
    module = binding.parse_assembly(assembly, context)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    _optimise(module, machine)
    engine = binding.create_mcjit_compiler(module, machine)
    engine.finalize_object()
    return MachineCode(engine.get_function_address(name), engine, context)


def _optimise(module: Any, machine: Any) -> None:
    """The code is already vectorised, so a short pipeline does as well as -O3 and takes far less time."""
    passes = binding.create_new_module_pass_manager()
    passes.add_sroa_pass()
    passes.add_instruction_combine_pass()
    passes.add_simplify_cfg_pass()
    passes.run(module, binding.create_pass_builder(machine, binding.create_pipeline_tuning_options(1)))


@atexit.register
def _exit_safely() -> None:
    """Keeps the end of the process from destroying LLVM's global objects under a compilation that was left behind.

    With the GNU C library, the process ends just before those destructors, once Python has shut down in full. It does
    the same after any `KeyboardInterrupt` that is not caught. Other systems wait for the compilation.
    """
    if _LLVM.locked():
        if sys.platform == "linux" and hasattr(library := ctypes.CDLL(None), "on_exit"):
            library.on_exit(library._exit, None)
        else:
            with _LLVM:
                pass


if hasattr(os, "register_at_fork"):
    # A child that is forked during a compilation would inherit locks that nobody is going to release.
    os.register_at_fork(before=_LLVM.acquire, after_in_parent=_LLVM.release, after_in_child=_LLVM.release)
