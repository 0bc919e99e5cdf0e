"""Threads that can be stopped at once, and a progress bar."""

import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from functools import cached_property
from importlib.util import find_spec
from itertools import islice
from typing import Any

import numpy as np
from tqdm import tqdm

from ..codegen.compiler import THREAD
from ..solvers.shared.contract import Item, Out, Workers
from ..support.errors import ModelError, SimulationError, require_count

WORTH_A_THREAD = 2e-3
"""The seconds that a run must take to gain from threads. A shorter one is mostly Python, which they only slow down."""
_QUIET_SECONDS = 1.0
"""How long work goes on before a progress bar appears unasked."""
_PATIENCE_SECONDS = 0.5
"""How long Ctrl-C waits for the threads. Compiled code stops far sooner, but Python that writes a large kernel does
not. Such a thread ends by itself when it comes to compile.
"""


class Threads(Workers):
    """The workers of one call: a pool of threads, which is started on first use and cancelled on exit."""

    def __init__(self, threads: int | None, progress: bool | None) -> None:
        if progress not in (None, True, False):
            raise ModelError(f"progress must be True, False or None, not {progress!r}.")
        self.threads = _processors() if threads is None else require_count("threads", threads, 1)
        self.cancelled, self.resources = np.zeros(1, np.int64), ExitStack()
        self._progress = progress
        self._bar: Any = None
        self._unfinished: set[Future[Any]] = set()
        self._remark = ""
        self.last_words: Callable[[], str] | None = None
        """Gives what is to be printed after Ctrl-C, so that the work so far is not lost."""

    def __enter__(self) -> "Threads":
        return self

    def __exit__(self, kind: object, *details: object) -> None:
        self.cancelled[0] = 1
        self.resources.close()
        if kind is KeyboardInterrupt and self.last_words:
            print(f"sbml-sdde: {self.last_words()}", file=sys.stderr, flush=True)
        if "_pool" in vars(self):
            self._pool.shutdown(wait=False, cancel_futures=True)
            patience = _PATIENCE_SECONDS if kind is KeyboardInterrupt else None
            if not wait(self._unfinished.copy(), patience).not_done:
                self._pool.shutdown()

    @cached_property
    def _pool(self) -> ThreadPoolExecutor:
        """Its threads know the flag `cancelled`, so a whole run that is one of its tasks polls that too."""
        return ThreadPoolExecutor(
            self.threads, initializer=setattr, initargs=(THREAD, "cancelled", self.cancelled)
        )

    def map(
        self, work: Callable[[Item], Out], items: Iterable[Item], *, brief: bool = False
    ) -> Iterator[Out]:
        """Yields the results in order. Only a few items run ahead of the reader, so memory stays bounded."""
        if brief:
            yield from map(work, items)
            return
        submitted = (self._submit(work, item) for item in items)
        running: deque[Future[Out]] = deque(islice(submitted, 2 * self.threads))
        while running:
            while not wait([running[0]], timeout=0.1).done:
                if self._bar is not None:
                    self._bar.update(0)
            result = running.popleft().result()
            running.extend(islice(submitted, 1))
            yield result

    def _submit(self, work: Callable[[Item], Out], item: Item) -> Future[Out]:
        try:
            future = self._pool.submit(work, item)
        except RuntimeError as error:
            raise ModelError(
                f"No further thread can be started ({error}), for lack of memory or by a limit of the system. "
                "Lower `threads` or `keep`."
            ) from None
        self._unfinished.add(future)
        future.add_done_callback(self._unfinished.discard)
        return future

    def check_in(self, label: str, done: float) -> None:
        if getattr(THREAD, "cancelled", self.cancelled)[0]:
            raise CancelledError
        if self._bar is None:  # Only now, because a bar takes longer to make than most such work.
            self.resources.enter_context(self.progress(label, "%", 100))
        if self._bar is not None:
            self._bar.update(int(100 * done) - self._bar.n)

    def announce(self, message: str) -> None:
        """Prints to standard error unless `progress` is False, so even where no bar would be drawn."""
        if self._progress is not False:
            print(f"sbml-sdde: {message}", file=sys.stderr, flush=True)

    def remark(self, text: str) -> None:
        """Shows `text` at the end of the progress bar, from now on. Any thread may call it."""
        self._remark = text
        if (bar := self._bar) is not None:
            bar.set_postfix_str(text, refresh=False)
            if threading.current_thread() is threading.main_thread():
                bar.update(0)

    @contextmanager
    def progress(self, label: str, unit: str, total: int | None = None) -> Iterator[Callable[[int], object]]:
        """Opens a progress bar. Unless the user asked for one, it only appears on a long wait."""
        in_notebook = "ipykernel" in sys.modules
        wanted = in_notebook or sys.stderr.isatty() if self._progress is None else self._progress
        bar: Any = tqdm
        if wanted and in_notebook and find_spec("ipywidgets"):
            from tqdm.notebook import tqdm as bar
        if not wanted:
            yield lambda count: None
            return
        delay = 0 if self._progress and total else _QUIET_SECONDS
        look = {"desc": label, "unit": f" {unit}", "postfix": self._remark, "leave": False}
        with bar(total=total, delay=delay, miniters=0, **look) as self._bar:
            yield self._bar.update


class OneTask(Threads):
    """For a run that is one of many tasks: it stays on its thread, shows nothing, and ends with the others."""

    def __init__(self) -> None:
        super().__init__(1, progress=False)
        self.cancelled = getattr(THREAD, "cancelled", self.cancelled)
        self.check_in("", 0)

    def __exit__(self, *error: object) -> None:
        self.resources.close()

    def map(
        self, work: Callable[[Item], Out], items: Iterable[Item], *, brief: bool = False
    ) -> Iterator[Out]:
        return map(work, items)

    def check_in(self, label: str, done: float) -> None:
        if self.cancelled[0]:
            raise CancelledError


class LimitedTask(OneTask):
    """Ends a run that checks in too often. Counting its work and not seconds keeps the result repeatable."""

    def __init__(self, most_check_ins: int, complaint: str) -> None:
        """`complaint` is the message of the error. The check-in with which every task begins counts too."""
        self._left, self._complaint = most_check_ins, complaint
        self.done = 0.0
        """The share of its span that the run had covered at the last check-in."""
        super().__init__()

    def check_in(self, label: str, done: float) -> None:
        super().check_in(label, done)
        self._left, self.done = self._left - 1, done
        if self._left < 0:
            raise SimulationError(self._complaint)


def _processors() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
