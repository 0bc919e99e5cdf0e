"""Runs work on a fit's objective, on threads or an executor. No result depends on where it runs."""

import math
import secrets
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any, Generic, TypeVar

from threadpoolctl import threadpool_limits

from ...network.numeric import Floats
from ...running.executors import as_executor, remote_map
from ...running.threads import Threads
from ...solvers.shared.contract import Item, Out
from ...support.errors import Message, warn, withheld_warnings
from .objective import SearchPoint

AnyObjective = TypeVar("AnyObjective")
_WORKER_CACHE = threading.local()
"""The objective that an executor's worker built last, with the token of the fit that it belongs to."""


class ObjectiveRunner(Generic[AnyObjective]):
    def __init__(
        self, build: Callable[[], AnyObjective], workers: Threads, executor: Any = None, *, warns: bool = True
    ) -> None:
        """An executor's workers `build` their own objective, since compiled code cannot be sent.

        Unless it `warns`, the warnings of building are withheld, as for an objective that has been built before.
        """
        # On matrices as small as a fit's, the threads of the linear algebra library only spin.
        workers.resources.enter_context(threadpool_limits(1, "blas"))
        with nullcontext() if warns else withheld_warnings():
            self.objective, self.workers = build(), workers
        self.is_brief = False
        """Whether the objective is too quick for threads to help."""
        self._remote = partial(_on_worker, build, secrets.token_hex())
        self._executor = None if executor is None else as_executor(executor)
        self._best_deviance, self._noting = math.inf, threading.Lock()

    def note(
        self, points: Iterable[SearchPoint], measure: str = "log-likelihood", *, afresh: bool = False
    ) -> None:
        """Keeps the best point so far, for the progress bar and for Ctrl-C. Any thread may call it.

        `measure` says what minus half a deviance is. `afresh` forgets earlier points, whose deviances do not compare.
        """
        with self._noting:
            self._best_deviance = math.inf if afresh else self._best_deviance
            for vector, deviance in points:
                if deviance < self._best_deviance:
                    self._best_deviance, height = deviance, f"{measure} {-deviance / 2:.6g}"
                    self.workers.last_words = partial(_best_in_words, self.objective, vector, height)
                    self.workers.remark(f"best {height}")

    def run_locally(self, work: Callable[[], Out]) -> Out:
        """Runs `work` in this process, on another thread so that Ctrl-C still arrives. Its warnings reach the
        caller.
        """

        def noted(_: object) -> tuple[Out, list[Message]]:
            with withheld_warnings() as doubts:
                return work(), doubts

        outcome, doubts = next(self.workers.map(noted, [None]))
        for doubt in doubts:
            warn(doubt)
        return outcome

    def map(self, label: str, work: Callable[[AnyObjective, Item], Out], items: Iterable[Item]) -> list[Out]:
        """Returns `work(objective, item)` for each item, in order. `label` names the progress bar."""
        tasks, results = list(items), []
        with self.workers.progress(label, "tasks", len(tasks)) as advance:
            for outcome in self.outcomes(work, tasks):
                results.append(outcome)
                advance(1)
        return results

    def outcomes(self, work: Callable[[AnyObjective, Item], Out], tasks: Sequence[Item]) -> Iterator[Out]:
        """Like `map`, but one by one and without a progress bar."""
        if self._executor is None:
            return self.workers.map(partial(work, self.objective), tasks, brief=self.is_brief)
        return remote_map(self._executor, partial(self._remote, work), tasks, size=1)


def _best_in_words(objective: Any, vector: Floats, height: str) -> str:
    return f"Interrupted. The best values so far ({height}) are\n{objective.bounds.values(vector)!a}"


def _on_worker(
    build: Callable[[], AnyObjective], token: str, work: Callable[[AnyObjective, Item], Out], item: Item
) -> Out:
    if getattr(_WORKER_CACHE, "token", None) != token:
        with withheld_warnings():
            _WORKER_CACHE.objective, _WORKER_CACHE.token = build(), token
    return work(_WORKER_CACHE.objective, item)
