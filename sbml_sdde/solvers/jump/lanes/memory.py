"""What the lanes hold of their paths, and how one lane's path looks to the code in `core`."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ....codegen.function import Array, Function, Index
from ....codegen.state import FIELDS
from ....codegen.values import INT, REAL, Lanes, Operand, Type, Value
from ....network.expression import Expr
from ..core.kernel import JumpKernel
from ..core.path_code import PathCode
from ..core.queues import Queues
from ..core.rings import ENTRIES
from .plan import LanePlan

WIDTH = 8
"""How many lanes a vector has."""
LANES = 4 * WIDTH
"""How many paths are in flight. They fill several vectors, so the processor has work while one waits for a result."""
_FOR_CHORES = FIELDS, ENTRIES
"""The memories of a path that its chores need."""


class Columns:
    """Some numbers for each lane. A column has one of those numbers for all lanes."""

    def __init__(self, memory: Array, count: int) -> None:
        self._memory, self.count = memory, count

    def part(self, first: Index, count: int = 1, element: Type = REAL) -> "Columns":
        return Columns((self._memory + first * LANES).viewed_as(element), count)

    def of_lane(self, lane: Value) -> Array:
        """One lane's numbers, by column."""
        return _Strided(self._memory + lane, LANES)

    def of_vector(self, vector: Value) -> Array:
        """The numbers of the lanes that make up one vector, by column."""
        return _Strided(self._memory.viewed_as(Lanes(self._memory.element)) + vector, LANES // WIDTH)


class _Strided(Array):
    """An array whose elements lie some places apart."""

    def __init__(self, first: Array, stride: int) -> None:
        super().__init__(first.builder, first.raw, first.element)
        self._first, self._stride = first, stride

    def __add__(self, offset: Index) -> Array:
        return self._first + offset * self._stride


class Positions:
    """All that a step changes. There are two of these: a round reads the one, and writes the other."""

    def __init__(self, columns: Columns) -> None:
        self.time, self.clock = columns.part(0), columns.part(1)
        self.generator, self.rows = columns.part(2, 2, INT), columns.part(4, columns.count - 4)

    @staticmethod
    def size(rows: int) -> int:
        return 4 + rows


class LaneMemory:
    """The columns of all lanes. The rest of each path stays in the memory that the kernel in `core` uses."""

    def __init__(
        self, f: Function, plan: LanePlan, kernel: JumpKernel, constants: dict[Expr, int], lasting: int
    ) -> None:
        """`lasting` counts the lasting parts of the step's formulas."""
        self.f, self.plan, self.kernel, self.constants = f, plan, kernel, constants
        self.rows = len(plan.program.states) + len(plan.program.lagged_copies)
        self.all: list[Columns] = []
        """All columns, in the pieces in which they were made."""
        self._positions, self._present = (
            self._new(2 * Positions.size(self.rows)),
            f.variable(f.constant(0, INT)),
        )
        self.share, self.clock, self.generator = self._new(), self._new(), self._new(2, INT)
        """What `draw_firing` gives, and the generator after it. They count only if this round's step is a firing."""
        self.sums, self.least = self._new(len(plan.program.propensities)), self._new()
        """The `running_sums` of each group of channels, and the least of all propensities."""
        self.due = self._new(plan.program.rings)
        """By queue, when it is next due."""
        self.lasting, self.triggers = self._new(lasting), self._new(len(plan.triggers))
        """The values of the lasting parts and of the triggers when the path joined its lane."""
        self.queue = {chore: self._new(element=INT) for chore in plan.queues_by_chore if chore.only_queue < 0}
        """For each chore that has several queues, the one at which this round's step needs it."""
        self.lend_from = self._new()
        """A step at this time or later needs the kernel in `core`."""
        self.output, self.next_output = self._new(element=INT), self._new()
        """The index and the time of the next output."""
        self.number = self._new(element=INT)
        """The path's number in this call."""
        self.joined, self.joined_at = self._new(element=INT), self._new()
        """The round and the time at which the path joined its lane."""
        self.slot = self._new(element=INT)
        """Which of the lanes' memories the path uses, unless it has its own."""
        self._addresses = self._new(len(_FOR_CHORES), INT)

    def _new(self, count: int = 1, element: Type = REAL) -> Columns:
        memory = self.f.local(count * LANES // WIDTH, Lanes(element)).viewed_as(element)
        # An idle lane in a busy vector computes too, and must not read what was never written.
        with self.f.range(0, count * LANES) as index:
            memory[index] = 0
        self.all.append(Columns(memory, count))
        return self.all[-1]

    @property
    def before(self) -> Positions:
        return Positions(self._positions.part(self._present.get(), Positions.size(self.rows)))

    @property
    def after(self) -> Positions:
        size = Positions.size(self.rows)
        return Positions(self._positions.part(size - self._present.get(), size))

    def end_round(self) -> None:
        self._present.set(Positions.size(self.rows) - self._present.get())

    def note_memories(self, lane: Value) -> None:
        """Notes where the lane's path has its memories, which the function must be supplying."""
        for column, key in enumerate(_FOR_CHORES):
            self._addresses.of_lane(lane)[column] = self.f[key].address

    @contextmanager
    def path(self, lane: Value) -> Iterator["LanePath"]:
        """The path in one lane, as it is after this round's step."""
        addresses = self._addresses.of_lane(lane)
        memories = {key: Array.at(addresses[column], key.element) for column, key in enumerate(_FOR_CHORES)}
        with supplying(self.f, memories):
            yield LanePath(self, lane)


@contextmanager
def supplying(f: Function, arguments: dict[Any, Any]) -> Iterator[None]:
    """Has code use these values for some scalars and buffers."""
    earlier, f.supplied = f.supplied, f.supplied | arguments
    yield
    f.supplied = earlier


class LanePath(PathCode):
    """A path whose time and generator are in its lane."""

    def __init__(self, lanes: LaneMemory, lane: Value) -> None:
        super().__init__(lanes.f, lanes.plan.program, lanes.kernel.layout, lanes.constants, lambda *_: None)
        self.lanes, self.lane = lanes, lane

    @property
    def now(self) -> Value:
        return self.lanes.after.time.of_lane(self.lane)[0]

    @property
    def generator(self) -> Array:
        return self.lanes.after.generator.of_lane(self.lane)


class LaneQueues(Queues):
    """Queues of one known kind, of a path whose lane has the times at which they are due."""

    def __init__(self, path: LanePath, *, is_heap: bool) -> None:
        super().__init__(path)
        self._is_heap, self._lane_due = is_heap, path.lanes.due.of_lane(path.lane)

    def due(self, queue: Value) -> Value:
        return self._lane_due[queue]

    def set_due(self, queue: Value, time: Operand) -> None:
        self._lane_due[queue] = time

    def _kinds(self, queue: Value) -> Iterator[bool]:
        yield self._is_heap
