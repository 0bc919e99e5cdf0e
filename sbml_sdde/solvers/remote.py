"""Work on the user's executor: anything from `concurrent.futures`, or a Dask client."""

import pickle
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Future, wait
from itertools import islice
from typing import Any, TypeVar

from ..errors import ModelError, SimulationError

Item = TypeVar("Item")
Out = TypeVar("Out")

_WAITING_BYTES, _AHEAD = 2**27, (4, 4096)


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


def remote_map(
    executor: Any, work: Callable[[Item], Out], items: Iterable[Item], size: float
) -> Iterator[Out]:
    """Results in order, each exactly once. `size` is that of one in bytes, and limits how many run ahead."""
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
    if isinstance(error, pickle.PicklingError) or "pickle" in str(error).lower():
        return ModelError(
            f"The run cannot be sent to the executor ({error}). Give a history as a formula, or as a function "
            "that is defined at the top of a module."
        )
    lost = isinstance(error, BrokenExecutor | CancelledError) or type(error).__name__ == "KilledWorker"
    remedy = (
        "A worker may have run out of memory. A Dask client repeats lost work; a process pool does not."
        if lost
        else "Check that it is running, and that its workers have this release of sbml-sdde."
    )
    return ExecutorFailure(f"The executor failed ({type(error).__name__}: {error}). {remedy}")
