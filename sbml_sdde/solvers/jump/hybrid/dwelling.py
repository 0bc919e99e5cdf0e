"""Dwelling species under leaps. Their molecules wait in packets as well as in queues, and come and go in bulk."""

from collections.abc import Sequence

from ....codegen.function import Array, Variable
from ....codegen.state import Field
from ....codegen.values import BOOL, INT, REAL, Value, at_least, at_most, where
from ..core.dwelling import Pools
from ..core.path_code import PathCode
from ..core.queues import Queues
from .delay_line import HybridDelayLine, Starts
from .draws import Draws
from .leap_state import LeapState, summed

_WORTH_A_PACKET = 100
"""The fewest molecules that enter a stage as one dose, rather than one by one."""
_RISK = Field("risk in the last leap")
"""By pool, the share of its molecules that the last leap took."""
_LOST = Field("lost in this leap")
"""By species, the molecules that have been found to be among those which the present leap takes."""


class LeapingPools(Pools):
    """Extends the exact solver's pools to the molecules that leaps bring, complete and take."""

    def __init__(self, path: PathCode) -> None:
        super().__init__(path)
        self._leap, self._risk = LeapState(path), path.array(_RISK, len(self._pools))
        self._lost = path.array(_LOST, path.program.species)

    def was_taken(self, queue: Value, time: Value) -> Value:
        """Draws whether the leap has already taken the molecule that is due from a queue.

        This is needed because a leap books its removals only at its end.
        """
        f, leap, program = self._f, self._leap, self._leap.program
        is_taken, began = f.variable(f.constant(False, BOOL)), leap.began.get()
        for number, (pool, removals) in enumerate(zip(self._pools, program.removals, strict=True)):
            for line in pool.queues if removals else ():
                with f.when(
                    (queue.equals(line) | queue.equals(line + len(program.delayed))) & leap.is_under_way()
                ):
                    # The prediction holds the firings of half of the leap.
                    halves = 2 * (time - began) / (leap.planned_end.get() - began)
                    expected = halves * summed(leap, removals, leap.predicted)
                    chance = Draws(self._path).exponential_and_uniform()[0]
                    with f.when(chance * at_least(self._path.memory[pool.row], 1) < expected):
                        is_taken.set(f.constant(True, BOOL))
                        self.held[number] -= 1
                        self._lost[pool.row] += 1
        return is_taken.get()

    def thin_first_half(self) -> None:
        """Removes about half of what the leap takes from each pool, before its completions and entries.

        `balance_all` removes the rest after them. So a molecule that completes or enters within the leap is at risk
        for about half of it.
        """
        f, leap = self._f, self._leap
        for number, (pool, removals) in enumerate(zip(self._pools, leap.program.removals, strict=True)):
            if removals:
                taken, held = summed(leap, removals, leap.firings), self.held[number]
                mean = at_least(held + leap.ahead[pool.row], 1)
                self._risk[number] = at_least(taken / mean, 0)
                with f.when(taken > 0):
                    share = at_most(self._first_part(pool.queues) * held / mean, 1)
                    self.remove(
                        f.constant(number, INT), at_most(Draws(self._path).binomial(taken, share), held)
                    )

    def _first_part(self, lines: Sequence[int]) -> Value:
        """The share of the leap that comes before the mean completion from, or entry into, these lines.

        It is a half, or more if the rate of completions rises.
        """
        leap, entries = self._leap, dict(self._leap.program.entries)
        weighted_slopes, count = self._f.constant(0, REAL), self._f.constant(1e-9, REAL)
        for line in lines:
            move = leap.program.channels + line
            weighted_slopes += leap.predicted[move] * leap.slopes[move]
            count += leap.predicted[move] + abs(summed(leap, entries[line], leap.predicted))
        return 0.5 + weighted_slopes / (6 * count)

    def enter_stages(self, began: Value, slopes: Array) -> Array:
        """Starts the dwell times of the molecules that the leap's moves have just brought.

        Returns by delay line how many of those molecules have completed already.
        """
        f, leap, program = self._f, self._leap, self._leap.program
        early, entries = leap.filled(len(program.delayed), 0), dict(program.entries)
        leaning = f.local(len(program.moves))
        for move in {move for moves in entries.values() for move, _ in moves}:
            leaning[move] = leap.firings[move] * slopes[move]
        for number, pool in enumerate(self._pools):
            for line in pool.queues:
                entering = at_least(summed(leap, entries[line], leap.firings), 0)
                # A dose that the line cannot take is left to `balance`.
                is_taken = (began < self._path.now) | HybridDelayLine(self._path, program, line).takes_doses
                entering = where(is_taken, entering, 0) if len(pool.queues) == 1 else entering
                self.held[number] += entering - leap.firings[program.channels + line]
                with f.when(entering > 0):
                    # More of the later entries have survived.
                    slope = summed(leap, entries[line], leaning) / entering + self._risk[number] / 2
                    early[line] = self._start(line, Starts(began, entering, at_most(slope, 1)))
        return early

    def balance_all(self) -> None:
        for number, pool in enumerate(self._pools):
            self._lost[pool.row] = 0
            self.balance(self._f.constant(number, INT), self._f.constant(pool.queues[0], INT))

    def _start(self, line: int, starts: Starts) -> Value:
        waiting = HybridDelayLine(self._path, self._leap.program, line)
        return (waiting.start_distributed if self._leap.program.distributed[line] else waiting.start_fixed)(
            starts
        )

    def _count(self, row: Value) -> Value:
        """A species' true count, without the leap's prediction and without the molecules found to be taken."""
        return self._path.memory[row] - self._leap.ahead[row] - self._lost[row]

    def _enter(self, queue: Value, count: Value) -> None:
        """Starts the dwell times of new molecules. Many at once, as an event brings between leaps, enter as a dose."""
        f, now, singly = self._f, self._path.now, self._f.variable(count)
        lines = [pool.queues[0] for pool in self._pools] if self._path.program.events else []
        for line in lines:
            is_packet = (count >= _WORTH_A_PACKET) & HybridDelayLine(
                self._path, self._leap.program, line
            ).takes_doses
            with f.when(queue.equals(line) & is_packet & ~self._leap.is_under_way()):
                singly.set(self._start(line, Starts(now, count, f.constant(0, REAL))))
                self._leap.end_now()  # Only a new plan knows when the dose completes.
        super()._enter(queue, singly.get())

    def _remove(self, queues: Sequence[int], among: Value, count: Value) -> None:
        """Removes `count` of `among` molecules at random. Each queue and packet in turn gives its hypergeometric
        share.
        """
        f, program, heaps, draws = self._f, self._leap.program, Queues(self._path), Draws(self._path)
        others, left = f.variable(among), f.variable(count)

        def share_of(size: Value) -> Value:
            taken = where(
                size < others.get(),
                draws.hypergeometric(left.get(), at_most(size, others.get()), others.get()),
                left.get(),
            )
            others.set(others.get() - size)
            left.set(left.get() - taken)
            return taken

        def thin_packet(packet: Variable) -> None:
            with f.when((left.get() > 0) & (packet.get() > 0)):
                packet.set(packet.get() - share_of(packet.get()))

        table = f.table([*queues])
        with f.range(0, len(queues)) as stage:
            with f.range(0, 2) as from_packets:
                queue = table[stage] + from_packets * len(program.delayed)
                with f.when((left.get() > 0) & (heaps.length(queue) > 0)):
                    size = heaps.length(queue).to(REAL)
                    self._remove_from_heap(queue, share_of(size))
            for packet in HybridDelayLine(self._path, program, table[stage]).counts():
                thin_packet(packet)

    def _remove_from_heap(self, queue: Value, count: Value) -> None:
        heaps = Queues(self._path)
        with self._f.range(0, count.to(INT)):
            place = Draws(self._path).exponential_and_uniform()[1] * heaps.length(queue).to(REAL)
            heaps.remove(queue, place.to(INT))
