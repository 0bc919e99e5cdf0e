"""The propensities of all channels, in a tree of sums: changing one and drawing one both take logarithmic time.

For a rate that changes between jumps, the tree holds a bound over the current look-ahead.
"""

from ....codegen.formulas import factorising, with_own_functions
from ....codegen.state import Field
from ....codegen.values import INT, REAL, Value, is_finite, where
from ....dynamics.faults import Fault
from ....network.bounds import bounding
from ....network.expression import ONE, Expr, containing
from .path_code import PathCode, tree_leaves
from .program import GROUP, JumpProgram
from .race import running_sums

_TREE, _PROPENSITIES, _SUMS = Field("tree of sums"), Field("propensities"), Field("sums within groups")


def entry_formulas(program: JumpProgram, channels: range) -> list[Expr]:
    """What the tree holds for each channel: its rate, or for a timed channel a bound on the rate's size.

    A model that suits lanes has its constant factors gathered, and functions that lanes compute to the same digits.
    """
    entries, factors = [], factorising(containing(program.rows.__contains__))
    bounds = bounding(program.moving)
    for channel in channels:
        entry = program.propensities[channel]
        if channel in program.timed:
            entry = Expr("max", *(Expr("abs", end) for end in bounds(entry)))
        elif program.suits_lanes:
            factor, rest = factors(entry)
            entry = rest if factor is ONE else factor if rest is ONE else Expr("mul", factor, rest)
        entries.append(with_own_functions(entry, program.reads_jumps) if program.suits_lanes else entry)
    return entries


class Propensities:
    """Writes the code that updates the tree and draws from it. Each leaf is the sum of one group of channels."""

    def __init__(self, path: PathCode) -> None:
        self._path, self._program = path, path.program
        self._timed = set(path.program.timed)
        self._leaves = tree_leaves(len(self._program.groups))
        self._tree = path.array(_TREE, 2 * self._leaves)
        self._propensities = path.array(_PROPENSITIES, GROUP * self._leaves)
        self._sums = path.array(_SUMS, GROUP * self._leaves)

    def total(self) -> Value:
        return self._tree[1]

    def refresh(self, group: Value) -> None:
        """Recomputes one group's propensities, and the sums above it."""
        f, program = self._path.f, self._program
        for number in f.cases(group, len(program.groups)):
            channels = program.groups[number]
            entries = self._entries(channels)
            sums = running_sums(map(abs, entries))
            for channel, entry, total in zip(channels, entries, sums, strict=True):
                self._propensities[channel], self._sums[channel] = entry, total
            self._tree[self._leaves + number] = sums[-1]
        node = group + self._leaves
        for _ in range(self._leaves.bit_length() - 1):
            self._tree[node >> 1] = self._tree[node] + self._tree[node ^ 1]
            node = node >> 1

    def _entries(self, channels: range) -> list[Value]:
        return [*map(self._path.writer(), entry_formulas(self._program, channels))]

    def pick(self, target: Value) -> tuple[Value, Value]:
        """The channel at a point below the total, and its entry.

        Rounding may put the point beyond all channels of its group. The entry is zero then, and nothing must fire.
        """
        node = self._path.f.constant(1, INT)
        for _ in range(self._leaves.bit_length() - 1):
            left = self._tree[node * 2]
            beyond = target >= left
            target, node = where(beyond, target - left, target), node * 2 + beyond.to(INT)
        channel = first = (node - self._leaves) * GROUP
        for offset in range(min(GROUP, len(self._program.propensities)) - 1):
            # Sums past the last channel stay zero.
            reached = self._sums[first + offset]
            passed = reached <= target
            if len(self._program.propensities) > GROUP:
                passed &= first + offset < len(self._program.propensities) - 1
            channel = channel + passed.to(INT)
        return channel, where(target < self._tree[node], self._propensities[channel], 0)

    def current(self, timed: Value) -> Value:
        """The rate of one of the program's timed channels, right now."""

        def write(path: PathCode, timed: Value) -> Value:
            program, rate = path.program, path.f.variable(path.f.constant(0, REAL))
            for number in path.f.cases(timed, len(program.timed)):
                rate.set(path.writer()(program.propensities[program.timed[number]]))
            return rate.get()

        return self._path.call("current_rate", write, REAL, timed)

    def fail_at_culprit(self) -> None:
        """Fails with the first rate that is not finite, or else with the one at which the sum overflows."""
        path = self._path
        total = path.f.variable(path.f.constant(0, REAL))
        with path.f.range(0, len(self._program.propensities)) as channel:
            total.set(total.get() + abs(self._propensities[channel]))
            path.fail_if(~is_finite(2 * total.get()), Fault.RATE, channel)
