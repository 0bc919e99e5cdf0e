"""What the implicit scheme can do in one rung: a part of a step, whose length each lane has to itself."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

from ....codegen.function import Array
from ....codegen.generator import mixed
from ....codegen.normals import amplitude, draw
from ....codegen.values import (
    INT,
    INTS,
    REAL,
    SINGLE,
    SINGLES,
    Value,
    at_most,
    is_finite,
    mul_add,
    sqrt,
    where,
)
from ..kernel.clock import SPAN, Interval, Moment
from ..kernel.frame import NORMALS, SYSTEM_SIZE, BlockCode
from ..kernel.noise import fresh_noise
from ..kernel.proposal import Drift, Proposal, delayed_channels
from .linearisation import Linearisation

_MOST_SHARES = 8
_FAST = 300
"""A fast species relaxes so many times in a run."""


class Stretch(NamedTuple):
    length: Value
    share: Value
    """Of what is left of the step."""
    of_step: Value
    of_elapsed: Value
    """Infinite, unless it is one of the shrinking rungs."""
    end: Moment
    key: Value
    """It decides the random numbers."""


class Totals:
    """What the rungs of a step have added up to so far, and what is left for them to share."""

    def __init__(self, frame: BlockCode, interval: Interval, matrices: Linearisation) -> None:
        self._frame, self._interval, self._matrices, program = frame, interval, matrices, frame.program
        lines, self.normal_count = len(program.delayed), program.normals(scattered=True)
        self.state, self.due, self.normals = (
            frame.allocate(frame.state_size),
            frame.allocate(lines),
            frame.allocate(self.normal_count).viewed_as(SINGLES),
        )
        self.size = matrices.moves + matrices.terms + 3 * lines
        self.sums = frame.allocate(self.size)
        with frame.f.range(0, self.size) as place:
            self.sums[place] = 0
        with frame.f.range(0, matrices.states) as row:
            self.state[row] = frame.state[row]
        with frame.f.range(0, self.normal_count) as index:
            self.normals[index] = frame.f[NORMALS][index]
        for one in delayed_channels(frame, interval):
            self.due[one.number] = one.line.due()

    def parts(self, sums: Array) -> tuple[Array, Array, Array, Array]:
        """The moves; the firings, as in a `Drift`; and by delay line, what completes at once and its scatter."""
        lines, expected = len(self._frame.program.delayed), sums + self._matrices.moves
        return (
            sums,
            expected,
            expected + (self._matrices.terms + lines),
            expected + (self._matrices.terms + 2 * lines),
        )

    def drift(self, expected: Array) -> Drift:
        amounts = self._frame.program.stoichiometries
        return Drift(
            expected,
            {amount: self._matrices.stoichiometries.deferred(place) for amount, place in amounts.items()},
        )

    def proposal(self) -> Proposal:
        counts, expected, at_once, scatter = self.parts(self.sums)
        early = self._frame.allocate(len(self._frame.program.delayed))
        for one in delayed_channels(self._frame, self._interval):
            counts[one.start + 1] = one.line.due() + at_once[one.number]
            early[one.number] = one.line.divide(counts[one.start], partial(scatter.__getitem__, one.number))[
                1
            ]
        recovers = self._frame.allocate(self._frame.program.species)
        with self._frame.f.range(0, self._frame.program.species) as row:
            recovers[row] = (self._matrices.own_rates[row] * self._frame.f[SPAN] > _FAST).to(REAL)
        return Proposal(
            self.state, self.drift(expected), counts, at_once, early, self._interval, False, recovers
        )


class Rung:
    """Its firings are kept by channel and rate rule, apart from the moves that do not depend on the state."""

    def __init__(
        self,
        frame: BlockCode,
        interval: Interval,
        matrices: Linearisation,
        totals: Totals,
        stretch: Stretch,
        propensities: Array,
    ) -> None:
        self._frame, self._f, self._interval = frame, frame.f, interval
        self._matrices, self._totals, self._stretch, self._at_start = matrices, totals, stretch, propensities
        self._sums = frame.allocate(totals.size)
        self._moves, self._firings, self._at_once, self._scatter = totals.parts(self._sums)
        self._given, self._at_end = frame.allocate(matrices.moves), frame.allocate(matrices.terms)
        self.change, self._scaled = frame.allocate(matrices.states), frame.allocate(matrices.states)
        self._due, self._fresh = frame.allocate(len(frame.program.delayed)), self._new_normals()
        with self._f.range(0, matrices.states) as row:
            self.change[row] = 0
        with self._f.range(0, matrices.moves) as move:
            self._given[move] = 0
        for one in delayed_channels(frame, interval):
            self._given[one.start + 1] = self._due[one.number] = totals.due[one.number] * stretch.share
        matrices.factorise(stretch.length / 2)

    def expect_firings_at_start(self) -> None:
        with self._f.range(0, self._matrices.terms) as term:
            self._firings[term] = self._at_start[term] * self._stretch.length

    def expect_firings_by_trapezoid(self) -> None:
        """With the state as far as it is solved for."""
        with self._f.range(0, self._matrices.states) as row:
            self._scaled[row] = self._totals.state[row] + self.change[row]
        self._matrices.propensities(self._scaled, self._stretch.end, self._at_end)
        with self._f.range(0, self._matrices.terms) as term:
            self._firings[term] = (self._at_start[term] + self._at_end[term]) * (self._stretch.length / 2)

    def solve(self) -> Array:
        """One step of Newton's method: the firings respond to the change that they make. Returns its increase."""
        matrices, increment = self._matrices, self._frame.allocate(self._matrices.states)
        self._count_moves()
        with self._f.range(0, matrices.states) as row:
            increment[row] = -self.change[row]
        matrices.add_change(increment, self._moves)
        matrices.solve(increment)
        with self._f.range(0, matrices.states) as row:
            self.change[row] += increment[row]
            self._scaled[row] = increment[row] * (self._stretch.length / 2)
        matrices.add_response(self._firings, self._scaled)
        return increment

    def add_noise(self) -> None:
        """For the firings that are expected by now. Normals and completions are this rung's share of the step's."""
        frame, program, totals, given = self._frame, self._frame.program, self._totals, self._given
        share, rest = (sqrt(part.to(SINGLE)) for part in (self._stretch.share, 1 - self._stretch.share))
        with self._f.range(0, totals.normal_count) as index:
            self._f[NORMALS][index] = mul_add(totals.normals[index], share, self._fresh[index] * rest)
            self._fresh[index] = mul_add(totals.normals[index], rest, self._fresh[index] * -share)
        variances = self._variances()
        for one in delayed_channels(frame, self._interval):
            due, expected, completion = (
                self._due[one.number],
                variances[one.channel],
                one.number + program.first_completion,
            )
            self._firings[completion] = variances[completion] = due + one.line.expected_at_once(expected)
            self._at_once[one.number] = self._scatter[one.number] = 0
            if one.process is not None:
                bridge = (
                    amplitude(due * (1 - self._stretch.share), self._f[SYSTEM_SIZE])
                    * self._fresh[one.number + totals.normal_count]
                )
                self._due[one.number] = due = frame.plus_noise(due, bridge.to(REAL))
                starts, scatter = (
                    frame.plus_noise(0, frame.noise(expected, one.process + first))
                    for first in (program.fresh_processes, program.normals(scattered=False))
                )
                self._scatter[one.number], self._at_once[one.number] = (
                    scatter,
                    one.line.scatter_at_once(scatter),
                )
                given[one.start] = starts
                given[one.start + 1] = due + one.line.expected_at_once(starts) + self._at_once[one.number]
        for number, molecules in fresh_noise(frame, totals.drift(variances)):
            given[number] = frame.plus_noise(frame.carried[number] * self._stretch.of_step, molecules)

    def unusable_rates(self) -> Iterator[tuple[Value, Value]]:
        """Loops over the channels, with the lanes in which a rate is infinite or NaN."""
        for rates in (self._at_start, self._at_end):
            with self._f.range(0, len(self._frame.program.channels)) as channel:
                yield channel, ~is_finite(rates[channel])

    def take(self, lanes: Value) -> None:
        """Adds it to the totals there."""
        f, totals, state = self._f, self._totals, self._scaled
        self._count_moves()
        with f.range(0, self._matrices.states) as row:
            state[row] = totals.state[row]
        self._matrices.add_change(state, self._moves, exactly=True)
        with f.range(0, self._matrices.states) as row:
            totals.state[row] = where(lanes, state[row], totals.state[row])
        for one in delayed_channels(self._frame, self._interval):
            self._at_once[one.number] += one.line.expected_at_once(self._moves[one.start])
            totals.due[one.number] -= where(lanes, self._due[one.number], 0)
        with f.range(0, totals.size) as place:
            totals.sums[place] += where(lanes, self._sums[place], 0)
        with f.range(0, totals.normal_count) as index:
            totals.normals[index] = where(lanes, self._fresh[index], totals.normals[index])

    def _variances(self) -> Array:
        """The expected firings. But noise must not feed on itself in a fast species that is nearly always empty.

        So where a short rung expects less than one firing, it gets little more than its share of the step's.
        """
        variances = self._frame.allocate(self._matrices.terms + len(self._frame.program.delayed))
        so_far, molecule = self._totals.parts(self._totals.sums)[1], 1 / self._f[SYSTEM_SIZE]
        with self._f.range(0, len(self._frame.program.channels)) as channel:
            expected, share = abs(self._firings[channel]), abs(so_far[channel]) * self._stretch.of_elapsed
            variances[channel] = where(expected < molecule, at_most(expected, _MOST_SHARES * share), expected)
        return variances

    def _count_moves(self) -> None:
        with self._f.range(0, self._matrices.moves) as move:
            self._moves[move] = self._given[move]
        self._matrices.add_moves(self._moves, self._firings)

    def _new_normals(self) -> Array:
        pairs = (self._totals.normal_count + len(self._frame.program.delayed) + 1) // 2
        generator, normals = (
            self._frame.allocate(2).viewed_as(INTS),
            self._frame.allocate(pairs).viewed_as(SINGLES),
        )
        generator[0] = mixed(self._stretch.key)
        generator[1] = mixed(generator[0])
        draw(generator, normals, self._f.constant(pairs, INT), self._f.constant(1, INT))
        return normals
