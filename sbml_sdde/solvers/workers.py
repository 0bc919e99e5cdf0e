"""Threads that can be stopped at once, and a progress bar."""

import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from importlib.util import find_spec
from itertools import islice
from typing import Any, TypeVar

import numpy as np
import psutil
from tqdm import tqdm

from ..errors import ModelError

Item = TypeVar("Item")
Out = TypeVar("Out")

_QUIET_SECONDS = 1.0


class Workers:
    """All compiled code runs here, so that the main thread stays free to receive Ctrl-C."""

    def __init__(self, threads: int, progress: bool | None) -> None:
        self.threads, self._progress = threads, progress
        self.stop = np.zeros(1, np.int64)
        """Work in progress polls this, and returns when it is not zero."""
        self.reached: float | None = None
        """The share that is done of a single long piece of work, if it says."""
        self.resources = ExitStack()
        """Released at the end, before the threads are waited for."""
        self._pool = ThreadPoolExecutor(threads)
        self._bar: Any = None

    def __enter__(self) -> "Workers":
        return self

    def __exit__(self, *error: object) -> None:
        self.stop[0] = 1
        self.resources.close()
        self._pool.shutdown(cancel_futures=True)

    def map(self, work: Callable[[Item], Out], items: Iterable[Item]) -> Iterator[Out]:
        """Results in order. Only a few run ahead of the reader, so memory stays bounded."""
        submitted = (self._pool.submit(work, item) for item in items)
        running: deque[Future[Out]] = deque(islice(submitted, 2 * self.threads))
        while running:
            while not wait([running[0]], timeout=0.1).done:
                if self._bar is not None:
                    self._bar.update(
                        0 if self.reached is None else int(self.reached * self._bar.total) - self._bar.n
                    )
            result = running.popleft().result()
            running.extend(islice(submitted, 1))
            yield result

    def announce(self, message: str) -> None:
        """Tells of a long wait, even where no bar would be drawn."""
        if self._progress is not False:
            print(f"sbml-sdde: {message}", file=sys.stderr, flush=True)

    @contextmanager
    def progress(self, label: str, unit: str, total: int | None = None) -> Iterator[Callable[[int], object]]:
        """A function that advances a bar. Unless it was asked for, the bar only appears on a long wait."""
        self.reached = None
        in_notebook = "ipykernel" in sys.modules
        wanted = in_notebook or sys.stderr.isatty() if self._progress is None else self._progress
        bar: Any = tqdm
        if wanted and in_notebook and find_spec("ipywidgets"):
            from tqdm.notebook import tqdm as bar
        if not wanted:
            yield lambda count: None
            return
        delay = 0 if self._progress and total else _QUIET_SECONDS
        with bar(desc=label, unit=f" {unit}", total=total, delay=delay, miniters=0, leave=False) as self._bar:
            yield self._bar.update


def require_memory(size: float, purpose: str, remedy: str) -> None:
    available = psutil.virtual_memory().available
    if size > 0.8 * available:
        raise ModelError(
            f"{purpose} would take {size / 1e9:,.1f} GB of memory, and {available / 1e9:,.1f} GB are free. {remedy}"
        )
