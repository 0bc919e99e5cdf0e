"""What a scheme can do in one step. Storage, loops over tables and delay lines stay behind it."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

from ....codegen.function import Index, Scalar
from ....codegen.loops import Readable, Store
from ....codegen.values import Value, at_least, is_finite, mul_add
from ....dynamics.faults import Fault, abort_if
from ....network.expression import ONE
from ..implicit.ladder import Ladder
from .block_code import BlockCode
from .clock import Interval, Moment
from .noise import fresh_noise
from .proposal import (
    DelayedChannel,
    Drift,
    Proposal,
    added,
    delayed_channels,
    directions,
    due_for_bursts,
    scaled,
)


class Noise(NamedTuple):
    """The random part of one step's firings."""

    fresh: Store
    """The noise along each direction, plus what the rule at zero carried over from the last step."""
    replayed: Store
    """By delay line, the noise of its starts in molecules. It comes back when they complete."""
    variance: Readable
    """The expected firings for which the noise was drawn."""


class Step:
    """The operations in which a scheme is written, for one step or the part of one between stops."""

    def __init__(self, code: BlockCode, interval: Interval, *, fast: bool = False) -> None:
        """With `fast`, the caller promises that no stop splits the step, that the rule at zero has left nothing to
        make up from the last step, and that every delay is a whole number of steps.
        """
        self.state, self.start, self.end = code.state, interval.start, interval.end
        self._code, self._program, self._loops, self._interval = code, code.program, code.loops, interval
        self._delayed, self._is_fast = partial(delayed_channels, code, interval, fast=fast), fast
        self._counts = code.loops.store(len(code.program.moves))

    def expected_firings(self, state: Store, at: Moment) -> Drift:
        """The propensities and rate rules in a state, times the length of the step.

        For `delay()`, the past then leads up to this state, until the next call.
        """
        code, program = self._code, self._program
        write = code.writer(state, at)
        expected = self._loops.store(program.first_completion + len(program.delayed))
        for number, value in code.rates_times(self._interval.length, state, write):
            if program.traced:
                is_channel = code.integer(number) < len(program.channels)
                abort_if(code.f, ~is_finite(value) & is_channel, Fault.RATE, number, self.start.time)
            expected[number] = value
        for one in self._delayed():
            if one.process is None or program.has_delayed_bursts:
                due = one.line.due() if one.process is None else due_for_bursts(code, one)
                arriving = due + one.line.expected_at_once(expected[one.channel])
                expected[one.number + program.first_completion] = arriving
        return Drift(expected, {amount: write(amount) for amount in program.stoichiometries})

    def noise(self, drift: Drift) -> Noise:
        """This step's normals, each times the square root of the firings that `drift` expects."""
        code, program = self._code, self._program
        fresh, replayed = self._loops.store(len(program.directions)), self._loops.store(len(program.delayed))
        for number, molecules in fresh_noise(code, drift):
            fresh[number] = code.plus_noise(-0.0 if self._is_fast else code.carried[number], molecules)
        for one in self._delayed():
            if one.process is not None:
                replayed[one.number] = code.noise(
                    drift.expected[one.channel], one.process + program.fresh_processes
                )
        return Noise(fresh, replayed, drift.expected)

    def weighted_mean(self, first: Drift, second: Drift, weight: Scalar) -> Drift:
        """(1 - weight) first + weight second"""
        share, varies = self._code.f[weight], self._code.formulas.varies
        amounts = {
            amount: mul_add(second.stoichiometry[amount] - value, share, value) if varies(amount) else value
            for amount, value in first.stoichiometry.items()
        }
        return Drift(_WeightedMean(first.expected, second.expected, share), amounts)

    def predict(self, drift: Drift, noise: Noise) -> Store:
        """The state after these firings, cut off at zero. The cut breaks conservation, so use it only to read
        rates.
        """
        state = self._code.new_state()
        for one in self._delayed():
            self._counts[one.start] = fired = self._fired(one, drift, noise)
            self._counts[one.start + 1] = one.line.due() + one.line.expected_at_once(fired)
        for row, is_amount, value in self._moved(drift, noise):
            state[row] = at_least(value, 0) if is_amount else value
        return state

    def propose(self, drift: Drift, noise: Noise) -> Proposal:
        """The step with these firings. `commit` then applies the rule at zero, and fills the delay lines."""
        state = self._loops.store(len(self._program.states))
        at_once, early = (self._loops.store(len(self._program.delayed)) for _ in range(2))
        for one in self._delayed():
            fired = self._fired(one, drift, noise)
            scatter = None if one.process is None else partial(self._scatter, noise, one.channel, one.process)
            at_once[one.number], early[one.number] = one.line.divide(fired, scatter)
            self._counts[one.start], self._counts[one.start + 1] = fired, one.line.due() + at_once[one.number]
        for row, _, value in self._moved(drift, noise):
            state[row] = value
        return Proposal(state, drift, self._counts, at_once, early, self._interval, self._is_fast)

    def ladder(self) -> Ladder:
        """The step as a sequence of rungs, for the implicit scheme."""
        return Ladder(self._code, self._interval)

    def _fired(self, one: DelayedChannel, drift: Drift, noise: Noise) -> Value:
        expected = drift.expected[one.channel]
        return (
            expected if one.process is None else self._code.plus_noise(expected, noise.replayed[one.number])
        )

    def _scatter(self, noise: Noise, channel: Index, process: Index) -> Value:
        """The noise with which a channel's starts are shared between two steps, for a delay off the grid."""
        normal = process + self._program.normals(scattered=False)
        return self._code.plus_noise(0, self._code.noise(noise.variance[channel], normal))

    def _moved(self, drift: Drift, noise: Noise) -> Iterator[tuple[Index, bool, Value]]:
        """Yields each row of the state, whether it is an amount, and its value after the step.

        The caller must have set `_counts` for the starts and completions of the delay lines.
        """
        program, counts = self._program, self._counts
        for number, _, members in directions(self._code, drift):
            means = [scaled(one.factor, one.expected) for one in members if one.is_immediate]
            counts[number] = added([*means, noise.fresh[number]])
        amounts = self._loops.store(len(program.stoichiometries))
        for amount, position in program.stoichiometries.items():
            amounts[position] = drift.stoichiometry[amount]

        terms: list[list[int]] = [[] for _ in program.states]
        for move, change in enumerate(program.moves):
            for name, amount in change:
                terms[self._code.index[name]] += [program.stoichiometries[amount], move]
        for rule, (name, _) in enumerate(program.rate_rules, len(program.channels)):
            terms[self._code.index[name]] += [program.stoichiometries[ONE], rule]
        items = ((row < program.species, (row, *found)) for row, found in enumerate(terms))
        for is_amount, (row, *found) in self._loops.over(items):
            value, source = self.state[row], counts if is_amount else drift.expected
            for factor, place in zip(found[::2], found[1::2], strict=True):
                value = mul_add(source[place], amounts[factor], value)
            yield row, is_amount, value


class _WeightedMean:
    """(1 - share) first + share second, computed where it is read. That spares a large model a pass over its
    channels.
    """

    def __init__(self, first: Readable, second: Readable, share: Value) -> None:
        self._first, self._second, self._share = first, second, share

    def __getitem__(self, index: Index) -> Value:
        first = self._first[index]
        return mul_add(self._second[index] - first, self._share, first)
