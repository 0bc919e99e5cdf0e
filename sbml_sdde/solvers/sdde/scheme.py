"""One step of the predictor-corrector scheme."""

from collections.abc import Iterator
from functools import partial

from ...codegen.function import Index
from ...codegen.loops import Store
from ...codegen.values import Value, at_least, is_finite, mul_add
from ...network.expression import ONE
from ..faults import Fault
from .frame import Frame
from .moves import Drift, Proposal, Queue, directions, queues
from .noise import Noise, added, fresh_noise, times


class Step:
    def __init__(self, frame: Frame, step: Value, *, plain: bool = False) -> None:
        """A plain step has no debts to pay, and every delay on the grid."""
        self._queues, self._plain = partial(queues, frame, step, plain=plain), plain
        self._frame, self._program, self._loops, self._step = frame, frame.program, frame.loops, step
        program, self._noise = frame.program, Noise(frame)
        self._state = frame.rate_inputs()
        for row in self._loops.range(0, len(program.states)):
            self._state[row] = frame.state[row]
        self._due, self._replayed = (self._loops.store(len(program.delayed)) for _ in range(2))
        for queue in self._queues():
            self._due[queue.number] = queue.line.due()

        self._drift = drift = self._drift_at(self._state, step, side=1)
        self._fresh = self._loops.store(len(program.directions))
        for number, kick in fresh_noise(frame, drift):
            self._fresh[number] = self._noise.added_to(-0.0 if plain else frame.arrays["owed"][number], kick)
        for queue in self._queues():
            if queue.process is not None:
                process = queue.process + program.fresh_processes
                self._replayed[queue.number] = self._noise.of(drift.expected[queue.channel], process)
        self._counts = self._loops.store(len(program.directions) + 2 * len(program.delayed))

    def propose(self, theta: Value) -> Proposal:
        program, drift, counts = self._program, self._drift, self._counts
        state = self._frame.rate_inputs()
        if program.corrects:
            self._predict(state)
            drift = self._drift_at(state, self._step + 1, side=-1, blend=(drift, theta))
        at_once, early = (self._loops.store(len(program.delayed)) for _ in range(2))
        for queue in self._queues():
            fired, number = self._fired(queue, drift), queue.number
            scatter = None if queue.process is None else partial(self._scatter, queue.channel, queue.process)
            at_once[number], early[number] = queue.line.divide(fired, scatter)
            counts[queue.start], counts[queue.start + 1] = fired, self._due[number] + at_once[number]
        for row, _, value in self._moved(drift):
            state[row] = value
        return Proposal(state, drift, counts, self._due, at_once, early, self._plain)

    def _predict(self, state: Store) -> None:
        for queue in self._queues():
            self._counts[queue.start] = fired = self._fired(queue, self._drift)
            self._counts[queue.start + 1] = self._due[queue.number] + queue.line.expected_at_once(fired)
        for row, is_amount, value in self._moved(self._drift):
            state[row] = at_least(value, 0) if is_amount else value

    def _drift_at(
        self, state: Store, step: Value, side: float, blend: tuple[Drift, Value] | None = None
    ) -> Drift:
        """With `blend`, the weighted mean of an earlier drift and this one."""
        frame, program = self._frame, self._program
        write, (earlier, theta) = frame.writer(state, step, frame.beside(step, side)), blend or (None, 0.0)
        expected = self._loops.store(program.first_completion + len(program.delayed))
        for number, value in frame.per_step(state, write):
            if program.traced:
                is_channel = frame.integer(number) < len(program.channels)
                frame.fail_if(~is_finite(value) & is_channel, self._step, Fault.RATE, number)
            old = earlier.expected[number] if earlier else None
            expected[number] = value if old is None else mul_add(value - old, theta, old)
        for queue in self._queues():
            if queue.process is None:
                arriving = self._due[queue.number] + queue.line.expected_at_once(expected[queue.channel])
                expected[queue.number + program.first_completion] = arriving
        amounts = {amount: write(amount) for amount in program.amounts}
        if earlier:
            for amount, old in earlier.stoichiometry.items():
                if frame.formulas.varies(amount):
                    amounts[amount] = mul_add(amounts[amount] - old, theta, old)
        return Drift(expected, amounts)

    def _fired(self, queue: Queue, drift: Drift) -> Value:
        expected = drift.expected[queue.channel]
        return (
            expected
            if queue.process is None
            else self._noise.added_to(expected, self._replayed[queue.number])
        )

    def _scatter(self, channel: Index, process: Index) -> Value:
        noise = self._noise.of(self._drift.expected[channel], process + self._program.normals(bridged=False))
        return self._noise.added_to(0, noise)

    def _moved(self, drift: Drift) -> Iterator[tuple[Index, bool, Value]]:
        """Each row, whether it is an amount, and its value after the step. The delay lines' counts must be set."""
        program, counts = self._program, self._counts
        for number, _, members in directions(self._frame, drift):
            means = [times(one.factor, one.expected) for one in members if not one.delayed]
            counts[number] = added([*means, self._fresh[number]])
        amounts = self._loops.store(len(program.amounts))
        for amount, position in program.amounts.items():
            amounts[position] = drift.stoichiometry[amount]

        terms: list[list[int]] = [[] for _ in program.states]
        for move, change in enumerate(program.moves):
            for name, amount in change:
                terms[self._frame.index[name]] += [program.amounts[amount], move]
        for rule, (name, _) in enumerate(program.rate_rules, len(program.channels)):
            terms[self._frame.index[name]] += [program.amounts[ONE], rule]
        items = ((row < program.species, (row, *found)) for row, found in enumerate(terms))
        for is_amount, (row, *found) in self._loops.over(items):
            value, source = self._state[row], counts if is_amount else drift.expected
            for factor, place in zip(found[::2], found[1::2], strict=True):
                value = mul_add(source[place], amounts[factor], value)
            yield row, is_amount, value
