"""Ctrl-C does not wait for LLVM. A stage of the compiler is held up, so that no test depends on how long it takes."""

import _thread
import multiprocessing
import os
import platform
import signal
import subprocess
import sys
import threading
from functools import partial

import pytest
from kernels import elementwise

from sbml_sdde.codegen import compiler
from sbml_sdde.codegen.machine import Compiled, entry_point
from sbml_sdde.running.threads import Threads

GIVE_UP_SECONDS = 30


class HeldUp:
    """Work that presses Ctrl-C as it begins, and that goes on until it is released."""

    def __init__(self):
        self.released, self.has_ended = threading.Event(), False

    def __call__(self, *_):
        _thread.interrupt_main()
        self.released.wait(GIVE_UP_SECONDS)
        self.has_ended = True


@pytest.fixture
def held_up():
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield (work := HeldUp())
    work.released.set()
    signal.signal(signal.SIGINT, previous)


def doubled(number):
    return elementwise(lambda x: 2 * x, [number])[0]


def on_the_pool(work):
    with Threads(2, progress=False) as workers:
        return [*workers.map(work, [1, 2])]


@pytest.mark.parametrize("call", [partial(doubled, 1), partial(on_the_pool, doubled)], ids=["main", "pool"])
def test_ctrl_c_leaves_a_compilation_behind_and_the_next_one_works(call, held_up, monkeypatch):
    threads = set(threading.enumerate())
    with monkeypatch.context() as patch:
        patch.setattr(compiler, "_optimise", held_up)
        with pytest.raises(KeyboardInterrupt):
            call()
    for thread in set(threading.enumerate()) - threads:
        if not thread.daemon:  # Python joins these before it exits.
            thread.join()
    assert not held_up.has_ended
    held_up.released.set()
    assert doubled(21) == 42


def test_ctrl_c_does_not_wait_for_a_thread_that_is_busy_in_python(held_up):
    with pytest.raises(KeyboardInterrupt), Threads(1, progress=False) as workers:
        next(workers.map(held_up, [1]))
    assert not held_up.has_ended


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_process_that_is_forked_after_ctrl_c_can_compile(held_up, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(compiler, "_optimise", held_up)
        with pytest.raises(KeyboardInterrupt):
            doubled(1)
    threading.Timer(0.3, held_up.released.set).start()
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(doubled, [21]).get(GIVE_UP_SECONDS) == 42


EXIT_WHILE_COMPILING = """
import _thread, ctypes, signal, sys, threading

import sbml_sdde as sd
from sbml_sdde.codegen import compiler

def never_ending(*_):
    # This stands for the destructors of LLVM's globals, which can crash a compilation that is under way.
    library = ctypes.CDLL(None)
    library.on_exit(library.abort, None)
    _thread.interrupt_main()
    threading.Event().wait()

signal.signal(signal.SIGINT, signal.default_int_handler)
compiler._optimise = never_ending
try:
    sd.simulate(sd.example("telegraph"), 0, 1, method="hybrid")
except KeyboardInterrupt:
    print("interrupted")
    sys.exit(3)
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="other systems wait for the compilation")
def test_a_program_exits_with_its_own_status_and_output_during_a_compilation():
    command = [sys.executable, "-c", EXIT_WHILE_COMPILING]
    ended = subprocess.run(command, capture_output=True, text=True, timeout=4 * GIVE_UP_SECONDS)
    assert (ended.returncode, ended.stdout, ended.stderr) == (3, "interrupted\n", "")


def test_an_error_of_llvm_reaches_the_caller():
    with pytest.raises(RuntimeError, match="LLVM IR"):
        Compiled(entry_point())  # It was never finished.
    assert doubled(21) == 42
