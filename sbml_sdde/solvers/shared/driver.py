"""The one driver of all kernels: start some paths, advance them to a time, copy them, and hand them to a later run.

A kernel returns to Python when it has reached its last output time, or with a fault. Many faults only ask for more
memory. The driver has the method mend them, and then lets the kernel go on or try again.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from enum import Enum, IntEnum
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from ...codegen.function import Function, Scalar, subroutine, written
from ...codegen.generator import SEED_WORDS, path_words
from ...codegen.machine import Target, entry_point
from ...codegen.state import Record, State
from ...codegen.values import INT, Value
from ...dynamics.faults import CANCELLED, has_failed
from ...dynamics.problem import Problem
from ...network.numeric import Floats
from .contract import Batch, Particles, Sampler

UNITS = Scalar(INT)
"""How many *units* one call of a kernel runs. A unit is a path, or a block of paths that share vectors."""
PHASE = Scalar(INT)
"""The `Phase` that the paths of a call are in."""
RESEEDS = Scalar(INT)
"""Whether paths that come from a state seed their generators anew, rather than carry on with them."""

Call = TypeVar("Call")


class Phase(IntEnum):
    """Where the state comes from with which a kernel is called."""

    BEGIN = 0
    """The kernel makes the state, from the model's initial values and its history."""
    RESUME = 1
    """An earlier run has handed the state over. That run may have had other values, and another step."""
    GO_ON = 2
    """This kernel left the state, at an earlier output time."""


class Remedy(Enum):
    """What the driver does after a fault has been mended."""

    GO_ON = "the kernel stopped in good order, and goes on from there"
    AGAIN = "the kernel's memory is spoilt, so the leg starts over"


class Leg(NamedTuple):
    """What one call of the driver does: it takes some paths from where they are to the last of some times."""

    paths: range
    """The numbers of the paths, which decide their random numbers where a run begins or resumes."""
    times: Floats
    phase: Phase
    state: State | None
    keeps_state: bool
    """Whether the final state is wanted. If not, completions that are due after the problem's end may be dropped,
    and paths that do not begin from a `state` take turns with one memory.
    """
    new_seeds: NDArray[np.int64] | None = None
    """By path, the words with which copies of one path seed their generators anew, so that they part."""

    def seeds(self, seed: int) -> NDArray[np.int64]:
        """The kernel's argument `SEEDS`, in a run with this seed."""
        return (
            path_words(seed, self.paths.start, len(self.paths)) if self.new_seeds is None else self.new_seeds
        )

    @property
    def has_own_memory(self) -> bool:
        """Whether each path needs a memory of its own."""
        return self.keeps_state or self.state is not None


class Runner(ABC, Generic[Call]):
    """A compiled kernel, bound to one problem. A `Call` is whatever it needs for a leg: arguments and memory."""

    problem: Problem

    def start(self, paths: range, earlier: State | None = None) -> State:
        """The paths at the problem's start. If it resumes a run, `earlier` may say from which states."""
        leg = self.first_leg(paths, np.array([self.problem.start], float), earlier, keeps_state=True)
        return self._state(self._run(leg))

    def advance(self, state: State, times: Floats) -> tuple[Batch, State]:
        """The outputs at the next of the problem's output times, and the state at the last of those."""
        call = self._run(Leg(range(state.paths), times, Phase.GO_ON, state, keeps_state=True))
        return self.batch(call), self._state(call)

    def branch(self, earlier: Call, parents: NDArray[np.int64], leg: Leg) -> Call:
        """Runs a leg whose paths are copies of the `parents` in a finished call. That call is spent afterwards."""
        return self._run(leg._replace(state=self._state(earlier).copy(parents)))

    def mean_steps(self, call: Call) -> float:
        """How many steps the mean path of a finished leg took, if the kernel counts them path by path."""
        return 0

    def sample(self, paths: range) -> Batch:
        """All outputs, for paths that nobody is going to resume."""
        return self.batch(self._run(self.first_leg(paths, self.problem.times)))

    def sample_to_hand_over(self, paths: range, earlier: State | None = None) -> tuple[Batch, State]:
        """All outputs, and the state from which a later run can resume."""
        call = self._run(self.first_leg(paths, self.problem.times, earlier, keeps_state=True))
        return self.batch(call), self.handed_over(call)

    def first_leg(
        self, paths: range, times: Floats, earlier: State | None = None, *, keeps_state: bool = False
    ) -> Leg:
        """The leg from the problem's start, where paths either begin or resume an earlier run."""
        if not (resumed := self.problem.resumed):
            return Leg(paths, times, Phase.BEGIN, None, keeps_state)
        # Trial runs may want more paths than there are, and then use each several times.
        state = earlier or resumed.state.copy(np.array(paths) % resumed.state.paths)
        return Leg(paths, times, Phase.RESUME, state, keeps_state)

    def drive(self, prepare: Callable[[], Call]) -> Call:
        """Runs the kernel to the end of the leg for which `prepare` makes a fresh call."""
        call = prepare()
        while fault := self._execute(call):
            if self._mend(fault, call) is Remedy.AGAIN:
                call = prepare()
        return call

    def _run(self, leg: Leg) -> Call:
        return self.drive(lambda: self._prepare(leg))

    @abstractmethod
    def _prepare(self, leg: Leg) -> Call:
        """Lays out memory for the leg, with a copy of its state."""

    @abstractmethod
    def _execute(self, call: Call) -> int:
        """Calls the kernel. Returns its fault, which is zero at the end of the leg."""

    @abstractmethod
    def _mend(self, fault: int, call: Call) -> Remedy:
        """Removes the cause of a fault, and says how to go on. Raises `SimulationError` if there is no remedy."""

    @abstractmethod
    def batch(self, call: Call) -> Batch:
        """The problem's outputs in a finished leg."""

    @abstractmethod
    def _state(self, call: Call) -> State:
        """The state after a finished leg."""

    @abstractmethod
    def handed_over(self, call: Call) -> State:
        """The state at the problem's end, in terms that do not depend on this runner's step or memory."""


class _KernelParticles(Particles, Generic[Call]):
    def __init__(self, runner: Runner[Call], first: int) -> None:
        self._runner, self._first = runner, first
        self._call: Call | None = None

    def advance(self, time: float, parents: NDArray[np.int64], random: np.random.Generator) -> Batch:
        runner, times, paths = self._runner, np.array([time]), range(self._first, self._first + len(parents))
        if self._call is None:
            self._call = runner._run(runner.first_leg(paths, times, keeps_state=True))
        else:
            seeds = random.bit_generator.random_raw((len(paths), SEED_WORDS)).view(np.int64)
            self._call = runner.branch(self._call, parents, Leg(paths, times, Phase.GO_ON, None, True, seeds))
        self.steps = runner.mean_steps(self._call)
        return runner.batch(self._call)


class KernelSampler(Sampler):
    """A sampler whose paths come from a `Runner`."""

    runner: Runner[Any]

    def sample(self, first: int, count: int) -> Batch:
        return self.runner.sample(range(first, first + count))

    def sample_to_hand_over(self, first: int, count: int, earlier: State | None) -> tuple[Batch, State]:
        return self.runner.sample_to_hand_over(range(first, first + count), earlier)

    def particles(self, first: int) -> Particles:
        return _KernelParticles(self.runner, first)


def for_each_unit(write: Callable[[Function, Value], None], target: Target | None = None) -> Function:
    """The entry point of a kernel, from the code for one unit with its number. It stops at a fault or at Ctrl-C."""
    f = entry_point(target)
    with f.range(0, f[UNITS]) as unit:
        for key in written(f, "unit", write, None, unit).arguments:
            if isinstance(key, Record):
                f.supplied[key] = f[key] + unit * f[key.stride]
        subroutine(f, "unit", write, None, unit)
        f.return_if(has_failed(f) | (f[CANCELLED].polled() > 0), likely=False)
    f.finish()
    return f
