"""One step of the predictor-corrector scheme."""

from collections.abc import Iterator, Sequence
from functools import partial

from ...codegen.values import Value, at_least, is_finite, mul_add
from ...derivation.changes import StateChange
from ...network.expression import ONE, Expr
from ...network.parts import combine
from ..faults import Fault
from .delay_line import DelayLine
from .frame import Frame
from .moves import Drift, Move, Proposal, Queue
from .noise import Noise, added, times
from .spread_line import SpreadLine


class Step:
    def __init__(self, frame: Frame, step: Value) -> None:
        self._frame, self._program, self._step, self._park = frame, frame.program, step, frame.park
        self._state = frame.load_state()
        spread = {channel: n for n, channel in enumerate(self._program.spread)}
        self._lines = {
            channel: SpreadLine(frame, n, spread[channel], step) if channel in spread else DelayLine(frame, n)
            for n, channel in enumerate(self._program.delayed)
        }
        self._due = {channel: self._park(line.due()) for channel, line in self._lines.items()}
        self._noise = noise = Noise(frame)

        self._drift = drift = self._drift_at(self._state, step, side=1)
        fresh = noise.fresh(partial(self._expected, drift), drift.stoichiometry)
        self._fresh = [
            self._park(noise.added_to(frame.arrays["owed"][n], kick)) for n, kick in enumerate(fresh)
        ]
        self._replayed = {
            channel: self._park(noise.of(drift.firings[channel], self._program.fresh_processes + n))
            for n, channel in enumerate(self._program.replayed)
        }

    def propose(self, theta: Value) -> Proposal:
        drift = self._drift
        if self._program.corrects:
            drift = self._drift_at(self._predicted(), self._step + 1, side=-1, blend=(drift, theta))
        queues = [self._queue(channel, drift) for channel in self._lines]
        moves = self._undelayed_moves(drift)
        ends = [Move(queue.channel.now, queue.fired) for queue in queues]
        ends += [Move(queue.channel.later, self._park(queue.due + queue.at_once)) for queue in queues]
        state = [self._park(value) for value in self._moved(moves + ends, drift)]
        return Proposal(state, moves, queues, drift.stoichiometry, partial(self._expected, drift))

    def _predicted(self) -> list[Value]:
        moves = self._undelayed_moves(self._drift)
        for index, line in self._lines.items():
            channel, fired = self._program.channels[index], self._fired(index, self._drift)
            completed = self._park(self._due[index] + line.expected_at_once(fired))
            moves += [Move(channel.now, fired), Move(channel.later, completed)]
        state = enumerate(self._moved(moves, self._drift))
        return [self._park(at_least(x, 0) if row < self._program.species else x) for row, x in state]

    def _drift_at(
        self, state: Sequence[Value], step: Value, side: float, blend: tuple[Drift, Value] | None = None
    ) -> Drift:
        """With `blend`, the weighted mean of an earlier drift and this one."""
        frame, program = self._frame, self._program
        write = frame.writer(state, step, side)
        earlier, theta = blend or (None, 0.0)

        def weighted(new: Value, old: Value | None) -> Value:
            return new if old is None else mul_add(new - old, theta, old)

        def per_step(rate: Expr) -> Value:
            constant, varying = frame.formulas.factors(rate)
            return (write(varying) * (write(constant) * frame.values["step"])).widened()

        firings, growth, amounts = [], [], {}
        for n, channel in enumerate(program.channels):
            expected = per_step(channel.rate)
            if program.traced:
                frame.fail_if(~is_finite(expected), self._step, Fault.RATE, n)
            firings.append(self._park(weighted(expected, earlier.firings[n] if earlier else None)))
            for _, amount in channel.now + channel.later + combine(channel.now + channel.later):
                if amount not in amounts:
                    old = earlier.stoichiometry(amount) if earlier and amount.op != "number" else None
                    amounts[amount] = weighted(write(amount), old)
        for n, (_, rule) in enumerate(program.rate_rules):
            growth.append(self._park(weighted(per_step(rule), earlier.growth[n] if earlier else None)))
        return Drift(firings, growth, amounts.__getitem__)

    def _expected(self, drift: Drift, row: StateChange) -> Value:
        firings = drift.firings[row.channel]
        if not row.completion:
            return firings
        return self._due[row.channel] + self._lines[row.channel].expected_at_once(firings)

    def _fired(self, channel: int, drift: Drift) -> Value:
        expected = drift.firings[channel]
        return (
            self._park(self._noise.added_to(expected, self._replayed[channel]))
            if channel in self._replayed
            else expected
        )

    def _queue(self, channel: int, drift: Drift) -> Queue:
        def scatter() -> Value:
            process = self._program.normals(bridged=False) + self._program.replayed.index(channel)
            return self._noise.added_to(0, self._noise.of(self._drift.firings[channel], process))

        line, fired = self._lines[channel], self._fired(channel, drift)
        shares = map(self._park, line.divide(fired, scatter if channel in self._replayed else None))
        return Queue(self._program.channels[channel], line, self._due[channel], fired, *shares)

    def _undelayed_moves(self, drift: Drift) -> list[Move]:
        moves = []
        for direction, noise in zip(self._program.directions, self._fresh, strict=True):
            means = [times(c, drift.firings[row.channel]) for c, row in direction.members if not row.delayed]
            moves.append(Move(direction.change, self._park(added([*means, noise]))))
        return moves

    def _moved(self, moves: Sequence[Move], drift: Drift) -> Iterator[Value]:
        terms: dict[str, list[tuple[Expr, Value]]] = {name: [] for name in self._program.states}
        for change, count in moves:
            for name, amount in change:
                terms[name].append((amount, count))
        for (name, _), growth in zip(self._program.rate_rules, drift.growth, strict=True):
            terms[name].append((ONE, growth))
        for value, row in zip(self._state, terms.values(), strict=True):
            for amount, count in row:
                value += count if amount is ONE else drift.stoichiometry(amount) * count
            yield value
