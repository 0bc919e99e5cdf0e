"""What a method declares, what it is given, and what it must give back."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from ...codegen.state import State
from ...dynamics.problem import Problem
from ...network.numeric import Floats
from ...network.parts import Channel
from ...support.errors import ModelError

Item = TypeVar("Item")
Out = TypeVar("Out")
Tally = NDArray[np.int64]
TRIAL_SEED = 20_200_322
"""The seed of all trial runs, because what a method chooses by them must not depend on the user's seed."""
TRIAL_PATHS = 16
"""The paths of the SDDE's smallest trial. Larger ones have a multiple. The step that they choose must not depend on
the machine, so this is not the target's number of lanes.
"""
BATCH_MULTIPLE = 16
"""Batches of the SDDE and of resumed runs have a multiple of so many paths, which fills the default target's lanes.
The batches decide how the statistics round, so this too is the same for every target.
"""


class Batch(NamedTuple):
    """What a sampler returns for some consecutive paths."""

    values: Floats
    """The outputs by variable, time and path."""
    tally: Tally = np.zeros(0, np.int64)
    """Whatever the method counts. The tallies of all batches are summed for `Sampler.review`."""


def path_after_path(*parts: Floats) -> Floats:
    """The `Batch.values` of some paths in one array, in which the paths lie one after another in memory."""
    by_path = [part.transpose(2, 0, 1) for part in parts]
    return np.ascontiguousarray(np.concatenate(by_path) if len(parts) > 1 else by_path[0]).transpose(1, 2, 0)


class Particles(Protocol):
    """Paths that are taken from one output time to the next, while a filter chooses which of them go on."""

    steps: float = 0
    """How many steps the mean path took to the last time, if the method counts them path by path."""

    def advance(self, time: float, parents: NDArray[np.int64], random: np.random.Generator) -> Batch:
        """Replaces the paths by a copy of each of the `parents`, and takes those to the `time`.

        Each copy has all that its parent had under way, and random numbers of its own. `parents` must not fall.
        The first call begins a new path for each entry.
        """


class Sampler(Protocol):
    """A method that is ready to run one problem. All that it refuses outright, it has refused by now."""

    settings: Mapping[str, object]
    """The options that the sampler uses, including those that it chose itself."""
    batch: int = 1
    """How many paths to ask for at once. This must not depend on the threads or the machine."""
    least_piece: int | None = None
    """If there are fewer batches than threads, a batch may be sampled in pieces of at least so many paths.

    The values of such a sampler must lie `path_after_path`, as those of joined pieces do.
    """
    is_brief: bool = False
    """Whether a batch ends too soon to need a thread."""
    reason: str = ""
    """Why this is the method that runs, if it was chosen for the user."""
    effort: float = 0
    """Ranks plans by their cost. If two sets of values give different plans, the costlier is used for both."""
    plan: Any = True
    """What the sampler found out while preparing, such as its step, so that an executor's worker need not."""

    def sample(self, first: int, count: int) -> Batch:
        """Simulates `count` paths, numbered from `first`. Several threads may call this at once."""

    def sample_to_hand_over(self, first: int, count: int, earlier: State | None) -> tuple[Batch, State]:
        """Like `sample`, with the state from which a later run can resume. `earlier` is where these paths are now."""
        raise ModelError("This method cannot hand its paths over to a later run.")

    def particles(self, first: int) -> Particles:
        """Particles that begin as the paths from number `first` on."""
        raise ModelError("This method cannot stop its paths and copy them.")

    def review(self, tally: Tally, paths: int) -> Mapping[str, float]:
        """Warns of what the paths met. Returns by species the share of paths that met zero, if that is a concern."""
        return {}


class Workers(Protocol):
    """Where long work runs, so that the main thread stays free to receive Ctrl-C."""

    threads: int
    cancelled: NDArray[np.int64]
    """A flag that work in progress polls, and returns when it is not zero."""
    resources: ExitStack
    """What is to be released when the run ends."""

    def map(
        self, work: Callable[[Item], Out], items: Iterable[Item], *, brief: bool = False
    ) -> Iterator[Out]:
        """Applies `work` to each item, and yields the results in order. `brief` work stays on the caller's thread."""

    def check_in(self, label: str, done: float) -> None:
        """Shows the share that is `done`, and raises if cancelled.

        For work that runs in short slices, without `map`.
        """

    def announce(self, message: str) -> None:
        """Tells the user of a long wait."""

    def progress(
        self, label: str, unit: str, total: int | None = None
    ) -> AbstractContextManager[Callable[[int], object]]:
        """Opens a progress bar, and gives the function that advances it by a count."""


@dataclass(frozen=True)
class NoOptions:
    pass


@dataclass(frozen=True, eq=False)
class Method:
    """A simulation method: how to prepare its sampler, which options it takes, and what it can do."""

    prepare: Callable[[Problem, Any, Workers, Any], Sampler]
    """Makes the sampler from the problem, the options, the workers, and an earlier sampler's `plan` or None."""
    options: Any = NoOptions
    """A frozen dataclass of the options that this method owns, which checks their values."""
    exclusive: tuple[str, ...] = ()
    """The options that other methods refuse instead of ignoring, because they promise an accuracy."""
    deterministic: bool = False
    """Whether all paths would be the same, so that one is enough."""
    counts_molecules: bool = False
    """Whether the method's amounts are whole numbers of molecules."""
    resumes: tuple[str, ...] = ()
    """The names of the methods whose paths this one can take over."""
    takes_drawn_delay: Callable[[Problem, Channel], bool] = lambda problem, channel: False
    """Whether the kernel can give each path its own delay for a channel. If not, each path is prepared alone."""
    plan_for_choice: Callable[[str, str], Any] | None = None
    """For a method that chooses among others: the plan that makes it take the named one, for the given reason."""
    quick_up_to: float = 0
    """So many paths are seldom worth sharing out over an executor."""

    def options_from(self, given: Mapping[str, Any]) -> Any:
        """This method's checked options, picked from `given`, which may hold those of other methods too."""
        return self.options(**{name: given[name] for name in self.options.__match_args__ if name in given})
