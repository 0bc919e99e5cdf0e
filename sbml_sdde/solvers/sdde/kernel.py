"""The compiled loop over blocks of paths and their steps."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial

from ...codegen.function import Array, Variable
from ...codegen.generator import SEED_WORDS
from ...codegen.machine import Compiled
from ...codegen.normals import draw
from ...codegen.values import BOOL, INT, REAL, Value, at_least, at_most, mul_add, where
from ...network.expression import Expr
from ..event_queue import EventQueue, Instant
from .commit import commit, commit_if_valid
from .delay_line import DelayLine
from .frame import Frame
from .noise import Noise
from .program import EXECUTIONS, Program
from .scheme import Step


@dataclass(frozen=True)
class Kernel:
    run: Compiled
    constants: tuple[Expr, ...]
    scratch_size: int


@lru_cache(maxsize=64)
def compile_kernel(program: Program) -> Kernel:
    frame = Frame(program)
    f, values = frame.f, frame.values
    with f.range(0, values["blocks"]) as block:
        generators = frame.arrays["seeds"] + SEED_WORDS * block
        with f.range(0, len(program.states)) as row:
            frame.state[row] = frame.arrays["initial"][row]
        frame.clear_debts()
        _fill_history(frame, generators + 2)
        events = _start_events(frame, generators + 2) if program.events else None
        step, point, switch, instant = (f.variable(f.constant(0, INT)) for _ in range(4))
        with f.forever() as leave_if:
            now = step.get()
            record = partial(_record_if_due, frame, now, point, block)
            if events:
                _settle_events(frame, events, now, instant, record)
            else:
                record()
            leave_if(point.get().equals(values["points"]) | (frame.arrays["stop"].polled() > 0))

            switches = frame.arrays["switch_steps"][switch.get()].equals(now)
            theta = where(switches, frame.arrays["switch_thetas"][switch.get()], values["theta"])
            switch.set(switch.get() + switches.to(INT))
            draw(generators, frame.arrays["normals"], values["pairs"], values["merged"])
            _take_step(frame, now, theta, block)
            step.set(now + 1)
    f.finish()
    return Kernel(Compiled(f), tuple(frame.formulas.constants), frame.scratch_size)


def _take_step(frame: Frame, step: Value, theta: Value, block: Value) -> None:
    """A small model first tries a plain step, which need keep nothing in registers for the rare cases."""
    f, done = frame.f, frame.f.variable(frame.f.constant(0, BOOL))
    if not (frame.loops.rolled or frame.program.spread or frame.program.traced):
        with f.when((frame.values["on_grid"] > 0) & ~frame.owes.get(), likely=True):
            done.set(commit_if_valid(frame, Step(frame, step, plain=True).propose(theta), step))
    with f.when(~done.get()):
        commit(frame, Step(frame, step).propose(theta), step, block)


def _fill_history(frame: Frame, generator: Array) -> None:
    """Fills each delay line with what was under way at the start."""
    f, count, noise = frame.f, len(frame.program.delayed), Noise(frame)
    excess = frame.allocate(count)
    with f.range(0, count) as number:
        excess[number] = 0
    with f.range(0, frame.values["spread_size"]) as index:
        frame.arrays["spread"][index] = 0
    with f.range(0, frame.values["history_steps"]) as slot:
        draw(generator, frame.arrays["normals"], f.constant((count + 1) // 2, INT), frame.values["merged"])
        with f.range(0, count) as number:
            line = DelayLine(frame, number)
            line.cursor[0] = 0
            with f.when(slot < line.length):
                # Of a known total, a binomial share of what is left falls due. Otherwise that is infinite.
                expected, left = (frame.arrays["history"][2 * (line.offset + slot) + k] for k in (0, 1))
                hazard = at_most(where(left > 0, expected / left, 0), 1)
                mean = mul_add(excess[number], hazard, expected)
                due = noise.added_to(mean, noise.of(mean * ((1 - hazard) * line.replays), number))
                line.slots[slot] = due = at_most(due, excess[number] + left)
                excess[number] += expected - due


def _start_events(frame: Frame, entropy: Array) -> EventQueue:
    program = frame.program
    frame.state[program.rows[EXECUTIONS]] = 0
    memory = frame.allocate(len(program.events) + 1)
    return EventQueue(frame.f, program.events, program.states[: program.species], memory, entropy)


def _settle_events(
    frame: Frame, events: EventQueue, step: Value, instant: Variable, record: Callable[[], None]
) -> None:
    """Tests the triggers at each instant that the last step passed over, then at its end and just after.

    So `time >= 5` acts before the output at 5, and `time > 5` after it.
    """
    f = frame.f
    side, clock = f.variable(f.constant(0, REAL)), f.variable(f.constant(-math.inf, REAL))
    with f.forever() as leave_if:
        passed = frame.arrays["instant_steps"][instant.get()].equals(step)
        time = where(passed, frame.arrays["instant_times"][instant.get()], frame.beside(step, side.get()))
        clock.set(at_least(time, clock.get()))
        now = _instant(frame, step, clock.get(), where(passed, time, frame.time(step)))
        frame.state[frame.program.rows[EXECUTIONS]] += events.settle(now)
        instant.set(instant.get() + passed.to(INT))
        with f.when(~passed):
            record()
            side.set(side.get() + 1)
        leave_if(side.get() > 1)


def _instant(frame: Frame, step: Value, clock: Value, time: Value) -> Instant:
    """Formulas read the `clock`, which may be just after the `time` that delays count from."""

    def assign(target: str, value: Value, lanes: Value) -> None:
        frame.state[frame.index[target]] = where(lanes, value, frame.state[frame.index[target]])

    return Instant(
        number=step,
        horizon=time + frame.values["nudge"] * frame.values["step"],
        after=lambda delay: time + delay,
        writer=lambda: frame.writer(frame.state, step, clock),
        assign=assign,
        fail_if=lambda lanes, fault, culprit: frame.fail_if(lanes, step, fault, culprit),
    )


def _record_if_due(frame: Frame, step: Value, point: Variable, block: Value) -> None:
    program, values = frame.program, frame.values
    with frame.f.when(step.equals(frame.arrays["checkpoints"][point.get()])):
        write = frame.writer(frame.state, step, frame.time(step))
        for read, formula in program.reads:
            frame.state[program.rows[read]] = write(formula)
        with frame.f.range(0, values["rows"]) as row:
            position = (row * values["points"] + point.get()) * values["blocks"] + block
            frame.arrays["out"][position] = frame.state[frame.arrays["recorded"][row]]
        point.set(point.get() + 1)
