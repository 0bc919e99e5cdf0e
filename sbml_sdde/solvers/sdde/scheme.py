"""One step of the predictor-corrector scheme."""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, reduce

from ...codegen.values import INT, Value, at_least, at_most, intrinsic, is_finite, mul_add, where
from ...derivation.changes import StateChange
from ...network.expression import ONE, Expr
from ...network.parts import Change
from .delay_line import DelayLine
from .faults import Fault
from .frame import Frame
from .limiter import Claim, limit
from .noise import Noise, added, times

# Rates are read just inside the step, so a switch on the grid acts from exactly that time.
NUDGE = 1e-7
_INFINITY_BITS = 0x7FF << 52

Move = tuple[Change, Value]
"""A state change, and how many times it happens."""


@dataclass(frozen=True)
class _Drift:
    """What a step would bring at the rates of one state."""

    firings: list[Value]
    growth: list[Value]
    stoichiometry: Callable[[Expr], Value]


@dataclass(frozen=True)
class _Queue:
    """A delayed channel's part in a step."""

    channel: int
    line: DelayLine
    due: Value
    fired: Value
    at_once: Value
    early: Value


class Step:
    def __init__(self, frame: Frame, step: Value) -> None:
        self._frame, self._program, self._step = frame, frame.program, step
        self._state = frame.load_state()
        self._lines = {channel: DelayLine(frame, n) for n, channel in enumerate(self._program.delayed)}
        self._due = {channel: line.due() for channel, line in self._lines.items()}
        self._noise = Noise(frame)

        self._drift = drift = self._drift_at(self._state, step, NUDGE)
        fresh = self._noise.fresh(self._expected, drift.stoichiometry)
        self._owed = frame.arrays["owed"]
        self._fresh = [self._noise.added_to(self._owed[n], noise) for n, noise in enumerate(fresh)]
        self._replayed = {
            channel: self._noise.of(drift.firings[channel], self._program.fresh_processes + n)
            for n, channel in enumerate(self._program.replayed)
        }

    def take(self, theta: Value) -> None:
        drift = self._drift
        if self._program.corrects:
            drift = _blend(drift, self._drift_at(self._predicted(), self._step + 1, -NUDGE), theta)
        queues = [self._queue(channel, drift) for channel in self._lines]
        moves = self._undelayed_moves(drift)
        ends = [move for q in queues for move in self._ends(q.channel, q.fired, q.due + q.at_once)]
        proposed = self._moved(moves + ends, drift)

        # As unsigned integers, negative numbers, infinity and NaN all lie beyond the valid amounts.
        signed = proposed[self._program.species :] + [q.fired for q in queues if not self._channel_now(q)]
        watched = [*proposed[: self._program.species], *map(abs, signed)]
        if not watched:
            return
        worst = reduce(partial(intrinsic, "umax"), (value.widened().bits_as(INT) for value in watched))
        troubled = intrinsic("umin", worst, _INFINITY_BITS).equals(_INFINITY_BITS)
        with self._frame.f.either(troubled.any(), likely=False) as (trouble, all_well):
            with trouble:
                self._require_finite(proposed, queues)
                self._commit_limited(proposed, moves, queues, drift, troubled)
            with all_well:
                self._commit(proposed)
                for n in range(len(moves)):
                    self._owed[n] = 0
                for queue in queues:
                    queue.line.advance(queue.fired - queue.at_once, queue.early)

    def _drift_at(self, state: Sequence[Value], step: Value, nudge: float) -> _Drift:
        write, length = self._frame.writer(state, step, nudge), self._frame.values["step"]
        firings = []
        for channel in self._program.channels:
            constant, varying = self._frame.formulas.factors(channel.rate)
            firings.append((write(varying) * (write(constant) * length)).widened())
        if self._program.traced:
            for index, expected in enumerate(firings):
                self._frame.fail_if(~is_finite(expected), self._step, Fault.RATE, index)
        # Written now, because a writer's results can only be reused in the branch that made them.
        amounts = {a: write(a) for c in self._program.channels for _, a in c.now + c.later}
        return _Drift(
            firings, [write(rule) * length for _, rule in self._program.rate_rules], amounts.__getitem__
        )

    def _expected(self, row: StateChange) -> Value:
        firings = self._drift.firings[row.channel]
        if not row.completion:
            return firings
        return self._due[row.channel] + self._lines[row.channel].expected_at_once(firings)

    def _fired(self, channel: int, drift: _Drift) -> Value:
        expected = drift.firings[channel]
        return self._noise.added_to(expected, self._replayed[channel]) if self._replayed else expected

    def _predicted(self) -> list[Value]:
        moves = self._undelayed_moves(self._drift)
        for channel, line in self._lines.items():
            fired = self._fired(channel, self._drift)
            moves += self._ends(channel, fired, self._due[channel] + line.expected_at_once(fired))
        state = self._moved(moves, self._drift)
        return [at_least(x, 0) if row < self._program.species else x for row, x in enumerate(state)]

    def _queue(self, channel: int, drift: _Drift) -> _Queue:
        def scatter() -> Value:
            process = self._program.normals(bridged=False) + self._program.replayed.index(channel)
            return self._noise.added_to(0, self._noise.of(self._drift.firings[channel], process))

        line, fired = self._lines[channel], self._fired(channel, drift)
        shares = line.divide(fired, scatter if self._replayed else None)
        return _Queue(channel, line, self._due[channel], fired, *shares)

    def _undelayed_moves(self, drift: _Drift) -> list[Move]:
        moves = []
        for direction, noise in zip(self._program.directions, self._fresh, strict=True):
            means = [times(c, drift.firings[row.channel]) for c, row in direction.members if not row.delayed]
            moves.append((direction.change, added([*means, noise])))
        return moves

    def _ends(self, channel: int, started: Value, completed: Value) -> list[Move]:
        return [
            (self._program.channels[channel].now, started),
            (self._program.channels[channel].later, completed),
        ]

    def _channel_now(self, queue: _Queue) -> Change:
        return self._program.channels[queue.channel].now

    def _changes(self, move: Move, drift: _Drift) -> dict[int, Value]:
        change, count = move
        index = self._frame.index
        return {index[name]: count if a is ONE else drift.stoichiometry(a) * count for name, a in change}

    def _moved(self, moves: Sequence[Move], drift: _Drift) -> list[Value]:
        state = list(self._state)
        for move in moves:
            for row, change in self._changes(move, drift).items():
                state[row] += change
        for (name, _), growth in zip(self._program.rate_rules, drift.growth, strict=True):
            state[self._frame.index[name]] += growth
        return state

    def _commit(self, state: Sequence[Value]) -> None:
        for row, value in enumerate(state):
            self._frame.state[row] = value

    def _require_finite(self, proposed: Sequence[Value], queues: Sequence[_Queue]) -> None:
        if self._program.traced:
            for row, value in enumerate(proposed):
                self._frame.fail_if(~is_finite(value), self._step, Fault.VARIABLE, row)
        finite = map(is_finite, [*proposed, *(queue.fired for queue in queues)])
        self._frame.fail_if(~reduce(operator.and_, finite), self._step, Fault.NOT_FINITE)

    def _commit_limited(
        self, proposed: list[Value], moves: list[Move], queues: list[_Queue], drift: _Drift, overdrawn: Value
    ) -> None:
        against = [
            _share_against(count, [times(c, self._expected(row)) for c, row in direction.members])
            for direction, (_, count) in zip(self._program.directions, moves, strict=True)
        ]
        claims = [
            Claim(self._changes(move, drift), share > 0) for move, share in zip(moves, against, strict=True)
        ]
        for queue in queues:
            start, end = self._ends(queue.channel, queue.fired - queue.at_once, queue.due)
            # What starts and completes within the step is one move, so its two ends stay equal.
            ends = [self._changes((change, queue.at_once), drift) for change, _ in (start, end)]
            both = {row: added([part[row] for part in ends if row in part]) for row in ends[0] | ends[1]}
            claims += [Claim(self._changes(move, drift), move[1] < 0) for move in (start, end)]
            claims.append(Claim(both, queue.at_once < 0))
        scales, amounts = limit(self._frame, claims, overdrawn)

        species = self._program.species
        self._commit(
            [where(overdrawn, amounts[row], proposed[row]) for row in range(species)] + proposed[species:]
        )
        for n, (_, count) in enumerate(moves):
            self._owed[n] = count * (1 - scales[n]) * against[n]
        for n, queue in enumerate(queues):
            started, completed, through = (scales[len(moves) + 3 * n + k] for k in range(3))
            withheld = queue.due * (1 - completed)
            if not self._program.channels[queue.channel].consuming:
                withheld = at_most(withheld, 0)
            if not self._channel_now(queue):
                withheld += at_most(queue.at_once * (1 - through), 0)
            queue.line.advance((queue.fired - queue.at_once) * started, queue.early * started, withheld)


def _share_against(count: Value, expected: Sequence[Value]) -> Value:
    """How far a move runs against its reactions, from 0 to 1.

    Such a move is noise taking back firings that were counted too early. Dropping what is withheld from
    it would create molecules, the more the shorter the step, so that part is owed to the next step.
    """
    against = where(count < 0, added(expected), -added(expected))
    return where(against > 0, against / added([abs(part) for part in expected]), 0)


def _blend(old: _Drift, new: _Drift, theta: Value) -> _Drift:
    def between(a: Value, b: Value) -> Value:
        return mul_add(b - a, theta, a)

    def stoichiometry(amount: Expr) -> Value:
        before, after = old.stoichiometry(amount), new.stoichiometry(amount)
        return before if amount.op == "number" else between(before, after)

    return _Drift(
        list(map(between, old.firings, new.firings)),
        list(map(between, old.growth, new.growth)),
        stoichiometry,
    )
