"""Dwelling species under leaps. Their molecules wait in packets as well as in queues, and come and go in bulk."""

from collections.abc import Sequence

from ....codegen.function import Array, Index, Variable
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
        if not program.thinned:
            return super().was_taken(queue, time)
        is_taken, began = f.variable(f.constant(False, BOOL)), leap.began.get()
        thinned = {
            line: number
            for number, pool in enumerate(self._pools)
            if program.removals[number]
            for line in pool.queues
        }
        # Each line has two queues. The fast loop also asks after a start, with a `queue` that is negative.
        by_line = [thinned.get(line, -1) for line in range(len(program.delayed))]
        number = f.table([-1] * program.channels + 2 * by_line)[program.channels + queue]
        with f.when((number >= 0) & leap.is_under_way()):
            # The prediction holds the firings of half of the leap.
            halves = 2 * (time - began) / (leap.planned_end.get() - began)
            expected = halves * summed(leap, program.removals, number, leap.predicted)
            chance = Draws(self._path).exponential_and_uniform()[0]
            row = f.table([pool.row for pool in self._pools])[number]
            with f.when(chance * at_least(self._path.memory[row], 1) < expected):
                is_taken.set(f.constant(True, BOOL))
                self.held[number] -= 1
                self._lost[row] += 1
        return is_taken.get()

    def thin_first_half(self) -> None:
        """Removes about half of what the leap takes from each pool, before its completions and entries.

        `balance_all` removes the rest after them. So a molecule that completes or enters within the leap is at risk
        for about half of it.
        """
        f, leap, removals = self._f, self._leap, self._leap.program.removals
        thinned = (
            (None, [number, pool.row, *pool.queues])
            for number, pool in enumerate(self._pools)
            if removals[number]
        )
        for _, (number, row, *lines) in leap.loops.over(thinned):
            taken, held = summed(leap, removals, number, leap.firings), self.held[number]
            mean = at_least(held + leap.ahead[row], 1)
            self._risk[number] = at_least(taken / mean, 0)
            with f.when(taken > 0):
                share = at_most(self._first_part(lines) * held / mean, 1)
                self.remove(leap.integer(number), at_most(Draws(self._path).binomial(taken, share), held))

    def _first_part(self, lines: Sequence[Index]) -> Value:
        """The share of the leap that comes before the mean completion from, or entry into, these lines.

        It is a half, or more if the rate of completions rises.
        """
        leap = self._leap
        weighted_slopes, count = self._f.constant(0, REAL), self._f.constant(1e-9, REAL)
        for line in lines:
            move = leap.program.channels + line
            weighted_slopes += leap.predicted[move] * leap.slopes[move]
            count += leap.predicted[move] + abs(leap.entering(line, leap.predicted))
        return 0.5 + weighted_slopes / (6 * count)

    def enter_stages(self, began: Value, slopes: Array) -> Array:
        """Starts the dwell times of the molecules that the leap's moves have just brought.

        Returns by delay line how many of those molecules have completed already.
        """
        f, leap, program = self._f, self._leap, self._leap.program
        early, leaning = leap.filled(len(program.delayed), 0), f.local(len(program.moves))
        for move in leap.each({move for moves in program.entries for move, _ in moves}):
            leaning[move] = leap.firings[move] * slopes[move]
        stages = (
            ((program.distributed[line], len(pool.queues) == 1), [number, line])
            for number, pool in enumerate(self._pools)
            for line in pool.queues
        )
        for (is_distributed, is_only_stage), (number, line) in leap.loops.over(stages):
            waiting = HybridDelayLine(self._path, program, line)
            entering = at_least(leap.entering(line, leap.firings, leap.made), 0)
            if is_only_stage:  # A dose that the line cannot take is left to `balance`.
                entering = where((began < self._path.now) | waiting.takes_doses, entering, 0)
            self.held[number] += entering - leap.firings[program.channels + line]
            with f.when(entering > 0):
                # More of the later entries have survived.
                slope = leap.entering(line, leaning) / entering + self._risk[number] / 2
                early[line] = waiting.start(
                    Starts(began, entering, at_least(at_most(slope, 1), -1)), is_distributed
                )
        return early

    def balance_all(self) -> None:
        pools = ((None, [number, pool.row, pool.queues[0]]) for number, pool in enumerate(self._pools))
        for _, (number, row, queue) in self._leap.loops.over(pools):
            self._lost[row] = 0
            self.balance(self._leap.integer(number), self._leap.integer(queue))

    def _count(self, row: Value) -> Value:
        """A species' true count, without the leap's prediction and without the molecules found to be taken."""
        return self._path.memory[row] - self._leap.ahead[row] - self._lost[row]

    def _enter(self, queue: Value, count: Value) -> None:
        """Starts the dwell times of new molecules. Many at once, as an event brings between leaps, enter as a dose."""
        f, leap, singly = self._f, self._leap, self._f.variable(count)
        if leap.program.events:
            lines = ((leap.program.distributed[pool.queues[0]], pool.queues[:1]) for pool in self._pools)
            with f.when((count >= _WORTH_A_PACKET) & ~leap.is_under_way()):
                for is_distributed, (line,) in leap.loops.over(lines):
                    waiting = HybridDelayLine(self._path, leap.program, line)
                    with f.when(queue.equals(line) & waiting.takes_doses):
                        dose = Starts(self._path.now, count, f.constant(0, REAL))
                        singly.set(waiting.start(dose, is_distributed))
                        leap.end_now()  # Only a new plan knows when the dose completes.
        super()._enter(queue, singly.get())

    def _remove(self, queues: Sequence[int], among: Value, count: Value) -> None:
        def write(path: PathCode, lines: Array, *given: Value) -> None:
            LeapingPools(path)._remove_from_lines(lines, *given)

        stages = self._f.constant(len(queues), INT)
        self._path.call("remove_from_lines", write, None, self._f.table([*queues]), stages, among, count)

    def _remove_from_lines(self, lines: Array, stages: Value, among: Value, count: Value) -> None:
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

        with f.range(0, stages) as stage:
            with f.range(0, 2) as from_packets:
                queue = lines[stage] + from_packets * len(program.delayed)
                with f.when((left.get() > 0) & (heaps.length(queue) > 0)):
                    size = heaps.length(queue).to(REAL)
                    self._remove_from_heap(queue, share_of(size))
            for packet in HybridDelayLine(self._path, program, lines[stage]).counts():
                thin_packet(packet)

    def _remove_from_heap(self, queue: Value, count: Value) -> None:
        heaps = Queues(self._path)
        with self._f.range(0, count.to(INT)):
            place = Draws(self._path).exponential_and_uniform()[1] * heaps.length(queue).to(REAL)
            heaps.remove(queue, place.to(INT))
