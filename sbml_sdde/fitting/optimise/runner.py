"""Runs work on a fit's objective, on threads or an executor. No result depends on where it runs."""

import secrets
import threading
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, Generic, TypeVar

from ...running.executors import as_executor, remote_map
from ...solvers.shared.contract import Item, Out, Workers
from ...support.errors import Message, warn, withheld_warnings

AnyObjective = TypeVar("AnyObjective")
_WORKER_CACHE = threading.local()
"""The objective that an executor's worker built last, with the token of the fit that it belongs to."""


class ObjectiveRunner(Generic[AnyObjective]):
    def __init__(self, build: Callable[[], AnyObjective], workers: Workers, executor: Any = None) -> None:
        """An executor's workers `build` their own objective, since compiled code cannot be sent."""
        self.objective, self.workers = build(), workers
        self.is_brief = False
        """Whether the objective is too quick for threads to help."""
        self._remote = partial(_on_worker, build, secrets.token_hex())
        self._executor = None if executor is None else as_executor(executor)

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
        tasks: Sequence[Item] = list(items)
        if self._executor is None:
            outcomes = self.workers.map(partial(work, self.objective), tasks, brief=self.is_brief)
        else:
            outcomes = remote_map(self._executor, partial(self._remote, work), tasks, size=1)
        results = []
        with self.workers.progress(label, "tasks", len(tasks)) as advance:
            for outcome in outcomes:
                results.append(outcome)
                advance(1)
        return results


def _on_worker(
    build: Callable[[], AnyObjective], token: str, work: Callable[[AnyObjective, Item], Out], item: Item
) -> Out:
    if getattr(_WORKER_CACHE, "token", None) != token:
        with withheld_warnings():
            _WORKER_CACHE.objective, _WORKER_CACHE.token = build(), token
    return work(_WORKER_CACHE.objective, item)
