"""Work on the user's executor: anything from `concurrent.futures`, or a Dask client."""

import pickle
import re
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, Future, wait
from itertools import islice
from typing import Any

import numpy as np

from ..solvers.shared.contract import Item, Out
from ..support.errors import ModelError, SimulationError

_WAITING_BYTES = 2**27
"""How much memory the results that wait for their turn may take."""
_AHEAD = (4, 4096)
"""The least and the greatest number of tasks that are submitted ahead, whatever their size."""


class ExecutorFailure(SimulationError):
    """The executor is at fault, not the model."""


def as_executor(executor: Any) -> Any:
    if hasattr(executor, "get_executor"):
        # Dask would take equal calls for one, and hash all their arguments to find out.
        return executor.get_executor(pure=False)
    if isinstance(executor, type) or not hasattr(executor, "submit"):
        raise ModelError(
            f"executor cannot be {executor!r}. Give a concurrent.futures executor, such as ProcessPoolExecutor(), "
            "or a Dask Client."
        )
    return executor


def with_checked_functions(history: Any, start: float) -> Any:
    """The history, with each function wrapped to fail if it gives other values on a worker than here.

    A process pool sends a function by name, and a worker's copy may read other globals than ours does now.
    """
    if not hasattr(history, "items"):
        return history
    return {name: _Checked(past, start) if callable(past) else past for name, past in history.items()}


class _Checked:
    """A history function that carries sample values from where it was made, and compares them at its first call."""

    def __init__(self, function: Callable[[float], float], start: float) -> None:
        self._function, self._start, self._is_checked = function, start, False
        self.__name__ = getattr(function, "__name__", type(function).__name__)
        self._expected = self._probes()

    def __call__(self, time: float) -> float:
        if not self._is_checked and not np.allclose(self._probes(), self._expected, 1e-12, 0, equal_nan=True):
            raise ExecutorFailure(
                f"The history function '{self.__name__}' gives other values on a worker than here. Start a new "
                "pool after changing what it reads, or give the history as a formula."
            )
        self._is_checked = True
        return self._function(time)

    def _probes(self) -> list[float]:
        values = []
        for ago in np.geomspace(1e-6, 1e6, 97).tolist():
            try:
                with np.errstate(all="ignore"):
                    values.append(float(np.asarray(self._function(self._start - ago)).item()))
            except Exception:  # A history need only work as far back as the delays reach.
                values.append(np.nan)
        return values


def remote_map(
    executor: Any, work: Callable[[Item], Out], items: Iterable[Item], size: float
) -> Iterator[Out]:
    """Yields the results of `work` on the executor, in order and each exactly once.

    `size` is that of one result in bytes, and limits how many tasks run ahead.
    """
    submitted = (executor.submit(work, item) for item in items)
    running: deque[Future[Out]] = deque()
    try:
        running.extend(islice(submitted, int(min(max(_WAITING_BYTES / size, _AHEAD[0]), _AHEAD[1]))))
        while running:
            while not wait([running[0]], timeout=0.1).done and not running[0].cancelled():
                pass
            result = running.popleft().result()
            running.extend(islice(submitted, 1))
            yield result
    except Exception as error:
        raise _explained(error) from error
    finally:
        for future in running:
            future.cancel()


def _explained(error: Exception) -> Exception:
    if isinstance(error, ModelError | SimulationError):
        return type(error)(*error.args)
    if isinstance(error, pickle.PicklingError) or re.search("pickle|local object", str(error)):
        return ModelError(
            f"The run cannot be sent to the executor ({error}). Give a history as a formula, or as a function "
            "that is defined at the top of a module."
        )
    remedy = "Check that it is still running, and that its workers have this release of sbml-sdde."
    if isinstance(error, BrokenExecutor):
        remedy = (
            'A worker died: it ran out of memory, or the script lacks an `if __name__ == "__main__":` guard. '
            "A Dask client repeats lost work; a process pool does not."
        )
    return ExecutorFailure(f"The executor failed ({type(error).__name__}: {error}). {remedy}")
