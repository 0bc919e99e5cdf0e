"""What the implicit scheme can do in one rung: a part of a step, whose length each lane chooses for itself."""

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
from ..kernel.block_code import NORMALS, SYSTEM_SIZE, BlockCode
from ..kernel.clock import SPAN, Interval, Moment
from ..kernel.noise import fresh_noise
from ..kernel.proposal import Drift, Proposal, delayed_channels, due_for_bursts
from .linearisation import Linearisation

_MOST_SHARES = 8
"""A short rung that expects under one firing gets at most this many times its share of the step's variance."""
_FAST_RELAXATIONS = 300
"""A species counts as fast if the run lasts more than so many of its relaxation times."""


class RungExtent(NamedTuple):
    """The length of one rung in each lane, and its place in the step."""

    length: Value
    share: Value
    """The length as a share of what is left of the step."""
    of_step: Value
    """The length as a share of the whole step, or of its part between stops."""
    of_elapsed: Value
    """The length over the time that the step has covered so far. Infinite, except for the ladder's shrinking
    rungs.
    """
    end: Moment
    key: Value
    """The seed of the rung's random numbers."""


class RungTotals:
    """What the rungs of a step have added up to so far, and what is left for them to share."""

    def __init__(self, code: BlockCode, interval: Interval, matrices: Linearisation) -> None:
        self._code, self._interval, self._matrices, program = code, interval, matrices, code.program
        lines, self.normal_count = len(program.delayed), program.normals(scattered=True)
        self.state, self.due, self.normals = (
            code.allocate(code.state_size),
            code.allocate(lines),
            code.allocate(self.normal_count).viewed_as(SINGLES),
        )
        self.size = matrices.moves + matrices.terms + 3 * lines
        self.sums = code.allocate(self.size)
        with code.f.range(0, self.size) as place:
            self.sums[place] = 0
        with code.f.range(0, matrices.states) as row:
            self.state[row] = code.state[row]
        with code.f.range(0, self.normal_count) as index:
            self.normals[index] = code.f[NORMALS][index]
        for one in delayed_channels(code, interval):
            self.due[one.number] = one.line.due()

    def parts(self, sums: Array) -> tuple[Array, Array, Array, Array]:
        """Splits an array of sums into four views.

        These are the moves, the expected firings as in a `Drift`, and by delay line what completes at once
        and the scatter of its starts.
        """
        lines, expected = len(self._code.program.delayed), sums + self._matrices.moves
        return (
            sums,
            expected,
            expected + (self._matrices.terms + lines),
            expected + (self._matrices.terms + 2 * lines),
        )

    def drift(self, expected: Array) -> Drift:
        amounts = self._code.program.stoichiometries
        return Drift(
            expected,
            {amount: self._matrices.stoichiometries.deferred(place) for amount, place in amounts.items()},
        )

    def proposal(self) -> Proposal:
        counts, expected, at_once, scatter = self.parts(self.sums)
        early = self._code.allocate(len(self._code.program.delayed))
        for one in delayed_channels(self._code, self._interval):
            counts[one.start + 1] = one.line.due() + at_once[one.number]
            early[one.number] = one.line.divide(counts[one.start], partial(scatter.__getitem__, one.number))[
                1
            ]
        recovers = self._code.allocate(self._code.program.species)
        with self._code.f.range(0, self._code.program.species) as row:
            recovers[row] = (self._matrices.own_rates[row] * self._code.f[SPAN] > _FAST_RELAXATIONS).to(REAL)
        return Proposal(
            self.state, self.drift(expected), counts, at_once, early, self._interval, False, recovers
        )


class Rung:
    """One attempt at a trapezoid step, which changes nothing until `take` adds it to the totals.

    The firings, which respond to the state, are kept by channel and rate rule. The noise and the due
    completions do not respond, and are kept by move in `_given`.
    """

    def __init__(
        self,
        code: BlockCode,
        interval: Interval,
        matrices: Linearisation,
        totals: RungTotals,
        extent: RungExtent,
        propensities: Array,
    ) -> None:
        self._code, self._f, self._interval = code, code.f, interval
        self._matrices, self._totals, self._extent, self._at_start = matrices, totals, extent, propensities
        self._sums = code.allocate(totals.size)
        self._moves, self._firings, self._at_once, self._scatter = totals.parts(self._sums)
        self._given, self._at_end = code.allocate(matrices.moves), code.allocate(matrices.terms)
        self.change, self._scaled = code.allocate(matrices.states), code.allocate(matrices.states)
        self._due, self._fresh = code.allocate(len(code.program.delayed)), self._new_normals()
        with self._f.range(0, matrices.states) as row:
            self.change[row] = 0
        with self._f.range(0, matrices.moves) as move:
            self._given[move] = 0
        for one in delayed_channels(code, interval):
            self._given[one.start + 1] = self._due[one.number] = totals.due[one.number] * extent.share
        matrices.factorise(extent.length / 2)

    def expect_firings_at_start(self) -> None:
        with self._f.range(0, self._matrices.terms) as term:
            self._firings[term] = self._at_start[term] * self._extent.length

    def expect_firings_by_trapezoid(self) -> None:
        """Averages the propensities at the rung's start and at its end, as far as `solve` has found that end."""
        with self._f.range(0, self._matrices.states) as row:
            self._scaled[row] = self._totals.state[row] + self.change[row]
        self._matrices.propensities(self._scaled, self._extent.end, self._at_end)
        with self._f.range(0, self._matrices.terms) as term:
            self._firings[term] = (self._at_start[term] + self._at_end[term]) * (self._extent.length / 2)

    def solve(self) -> Array:
        """One step of Newton's method, in which the firings respond to the change that they make.

        Returns what this step has added to `change`.
        """
        matrices, increment = self._matrices, self._code.allocate(self._matrices.states)
        self._count_moves()
        with self._f.range(0, matrices.states) as row:
            increment[row] = -self.change[row]
        matrices.add_change(increment, self._moves)
        matrices.solve(increment)
        with self._f.range(0, matrices.states) as row:
            self.change[row] += increment[row]
            self._scaled[row] = increment[row] * (self._extent.length / 2)
        matrices.add_response(self._firings, self._scaled)
        return increment

    def add_noise(self) -> None:
        """Adds the noise for the firings that are expected so far.

        The rung takes its share of the step's normals along a Brownian bridge, and of its completions like a
        binomial.
        """
        code, program, totals, given = self._code, self._code.program, self._totals, self._given
        share, rest = (sqrt(part.to(SINGLE)) for part in (self._extent.share, 1 - self._extent.share))
        with self._f.range(0, totals.normal_count) as index:
            self._f[NORMALS][index] = mul_add(totals.normals[index], share, self._fresh[index] * rest)
            self._fresh[index] = mul_add(totals.normals[index], rest, self._fresh[index] * -share)
        variances = self._variances()
        for one in delayed_channels(code, self._interval):
            due, expected, completion = (
                self._due[one.number],
                variances[one.channel],
                one.number + program.first_completion,
            )
            self._firings[completion] = variances[completion] = due + one.line.expected_at_once(expected)
            self._at_once[one.number] = self._scatter[one.number] = 0
            if one.process is not None:
                if program.has_delayed_bursts:
                    variances[completion] += due_for_bursts(code, one) * self._extent.of_step - due
                bridge = (
                    amplitude(due * (1 - self._extent.share), self._f[SYSTEM_SIZE])
                    * self._fresh[one.number + totals.normal_count]
                )
                self._due[one.number] = due = code.plus_noise(due, bridge.to(REAL))
                starts, scatter = (
                    code.plus_noise(0, code.noise(expected, one.process + first))
                    for first in (program.fresh_processes, program.normals(scattered=False))
                )
                self._scatter[one.number], self._at_once[one.number] = (
                    scatter,
                    one.line.scatter_at_once(scatter),
                )
                given[one.start] = starts
                given[one.start + 1] = due + one.line.expected_at_once(starts) + self._at_once[one.number]
        for number, molecules in fresh_noise(code, totals.drift(variances)):
            given[number] = code.plus_noise(code.carried[number] * self._extent.of_step, molecules)

    def unusable_rates(self) -> Iterator[tuple[Value, Value]]:
        """Loops over the channels, with the lanes in which a rate is infinite or NaN."""
        for rates in (self._at_start, self._at_end):
            with self._f.range(0, len(self._code.program.channels)) as channel:
                yield channel, ~is_finite(rates[channel])

    def take(self, lanes: Value) -> None:
        """Accepts the rung in these lanes, by adding it to the totals."""
        f, totals, state = self._f, self._totals, self._scaled
        self._count_moves()
        with f.range(0, self._matrices.states) as row:
            state[row] = totals.state[row]
        self._matrices.add_change(state, self._moves, exactly=True)
        with f.range(0, self._matrices.states) as row:
            totals.state[row] = where(lanes, state[row], totals.state[row])
        for one in delayed_channels(self._code, self._interval):
            self._at_once[one.number] += one.line.expected_at_once(self._moves[one.start])
            totals.due[one.number] -= where(lanes, self._due[one.number], 0)
        with f.range(0, totals.size) as place:
            totals.sums[place] += where(lanes, self._sums[place], 0)
        with f.range(0, totals.normal_count) as index:
            totals.normals[index] = where(lanes, self._fresh[index], totals.normals[index])

    def _variances(self) -> Array:
        """The variance of each channel's noise, which is normally its expected firings.

        Noise must not feed on itself in a fast species that is nearly always empty. So a short rung that
        expects less than one firing gets at most a few times its share of the step's firings so far.
        """
        variances = self._code.allocate(self._matrices.terms + len(self._code.program.delayed))
        so_far, molecule = self._totals.parts(self._totals.sums)[1], 1 / self._f[SYSTEM_SIZE]
        with self._f.range(0, len(self._code.program.channels)) as channel:
            expected, share = abs(self._firings[channel]), abs(so_far[channel]) * self._extent.of_elapsed
            variances[channel] = where(expected < molecule, at_most(expected, _MOST_SHARES * share), expected)
        return variances

    def _count_moves(self) -> None:
        with self._f.range(0, self._matrices.moves) as move:
            self._moves[move] = self._given[move]
        self._matrices.add_moves(self._moves, self._firings)

    def _new_normals(self) -> Array:
        pairs = (self._totals.normal_count + len(self._code.program.delayed) + 1) // 2
        generator, normals = (
            self._code.allocate(2).viewed_as(INTS),
            self._code.allocate(pairs).viewed_as(SINGLES),
        )
        generator[0] = mixed(self._extent.key)
        generator[1] = mixed(generator[0])
        draw(generator, normals, self._f.constant(pairs, INT), self._f.constant(1, INT))
        return normals
