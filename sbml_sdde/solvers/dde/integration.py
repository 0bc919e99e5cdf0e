"""One pass from start to end. Python only steps in when the kernel asks: to pause, for memory, or in trouble."""

import math
from typing import Any

import numpy as np

from ...codegen.generator import path_words
from ...codegen.values import LANES
from ...dynamics import events as engine
from ...dynamics.faults import FAILURE, Fault, explain, new_failure
from ...dynamics.problem import Problem
from ...errors import SimulationError
from ...network.numeric import Floats
from ..contract import Workers
from .breakpoints import enlarge_log
from .callbacks import DRIFT, ENGINE, JACOBIAN, Reader
from .corrector import Corrector
from .dense_output import SPARE_CURSORS, DenseOutput, make_room
from .kernel import SLACK, Kernel, Status, drift_alone, kernel
from .nordsieck import PEAK, SLOPE, TOLERANCE
from .setup import Setup
from .stepper import Stepper

_WORK_PER_PAUSE = 1e8
"""A few hundredths of a second."""
_STEPS_PER_PROGRESS_CHECK, _LEAST_PROGRESS = 500_000, 1e-3
_NEW_ORIGINS, _MOST_SETBACKS = 4, 20


class _OutOfSlots(Exception):
    """More executions of an event are pending than there is room for."""


def integrate(
    problem: Problem, setup: Setup, workers: Workers, atol: Floats, longest_step: float
) -> "Integration":
    slots = engine.FEWEST_SLOTS
    while True:
        try:
            return Integration(problem, setup, atol, longest_step, slots).run(workers)
        except _OutOfSlots:
            slots *= 4


class Integration:
    def __init__(self, problem: Problem, setup: Setup, atol: Floats, longest_step: float, slots: int) -> None:
        self._problem, self._setup, self._count = problem, setup, len(atol)
        block = self._block = setup.block.copy()
        self.recorded = np.empty(
            (len(problem.system.states) + len(setup.equations.reported), len(problem.times))
        )
        """The states, then the reads of the past, by time."""
        fields: dict[Any, Any] = {
            Kernel.times: problem.times,
            Kernel.points: len(problem.times),
            Kernel.out: self.recorded,
        }
        if setup.equations.remembered:
            fields[DenseOutput.pieces] = np.empty(setup.layout.past_shape)
        if setup.lookups > setup.layout.lookups:
            fields[DenseOutput.cursors] = np.zeros(SPARE_CURSORS + setup.lookups, np.int64)
        if longest_step < math.inf:
            fields[Kernel.longest_step] = min(longest_step, block[Kernel.longest_step])
        if events := problem.system.events:
            given = engine.breakpoints(problem, [setup.switches]) | engine.new_memory(events, slots)
            fields |= {ENGINE[key]: value for key, value in (given | {FAILURE: new_failure()}).items()}
            fields[Reader.entropy] = path_words(problem.seed, 0, 1)[0, 2]
        block.update(fields)
        self._vectors, self._work = setup.vectors(block), setup.layout.work + 30 * setup.lookups
        self._set_tolerances(atol)
        self._setbacks, self._set_back_at, self._checked = 0, -math.inf, (0, problem.start)

    @property
    def peaks(self) -> Floats:
        return np.asarray(self._vectors[PEAK, : self._count])

    @property
    def slack(self) -> Floats:
        """How far the stepper's error may carry each variable from zero."""
        return np.asarray(SLACK * self._vectors[TOLERANCE, : self._count])

    def run(self, workers: Workers) -> "Integration":
        block, problem = self._block, self._problem
        while True:
            block.update({Stepper.until_pause: _WORK_PER_PAUSE // self._work + 1})
            block.run(kernel())
            if (status := block[Kernel.status]) == Status.DONE:
                return self
            time = block[Kernel.time]
            workers.check_in("Integrating", (time - problem.start) / problem.span)
            self._require_progress(time)
            if status == Status.PAST_FULL:
                make_room(block, time - self._setup.longest_lag)
            elif status == Status.LOG_FULL:
                enlarge_log(block)
            elif status == Status.NEEDS_JACOBIAN:
                self._add_jacobian()
            elif status == Status.STUCK:
                self._recover(time)
            elif status == Status.NO_WAY_ON:
                raise self._failure(
                    time, "the solution ends here, at a jump in a rate whose two sides both lead back to it"
                )
            elif status == Status.EVENT_FAULT:
                failure = block[ENGINE[FAILURE]]
                has_room = block[ENGINE[engine.SLOTS]] < engine.MOST_SLOTS
                raise (
                    _OutOfSlots
                    if failure[0] == Fault.EVENT_SLOTS and has_room
                    else explain(problem.system, *failure)
                )

    def _set_tolerances(self, atol: Floats) -> None:
        self._vectors[TOLERANCE, : self._count] = atol
        if len(guarded := self._setup.layout.guarded):
            self._block[DenseOutput.inputs][self._setup.layout.width * LANES + 1 :][: len(guarded)] = (
                SLACK * atol[guarded]
            )

    def _add_jacobian(self) -> None:
        (callback, elimination, _), block = self._setup.equations.jacobian, self._block
        self._make_rows(callback.rows)
        block.update(self._setup.jacobian_fields)
        block.update(
            {JACOBIAN.out: np.empty(callback.count), Corrector.factors: np.empty(len(elimination.places))}
        )
        self._work += 4 * len(elimination.places) + (elimination.operations + callback.operations) // 2

    def _make_rows(self, count: int) -> None:
        if (lack := count - len(inputs := self._block[DenseOutput.inputs])) > 0:
            self._block.update({DenseOutput.inputs: np.append(inputs, np.zeros(lack))})

    def _require_progress(self, time: float) -> None:
        steps, advance = self._block[Kernel.attempts] - self._checked[0], time - self._checked[1]
        if steps >= _STEPS_PER_PROGRESS_CHECK:
            if advance < _LEAST_PROGRESS * self._problem.span:
                raise self._failure(time, f"{steps:,} steps and events advanced by {advance:.3g}")
            self._checked = self._block[Kernel.attempts], time

    def _recover(self, time: float) -> None:
        """Prepares a fresh start after the steps have dwindled, unless that keeps happening in one place."""
        span, state = self._problem.span, self._state.copy()
        self._setbacks = self._setbacks + 1 if time - self._set_back_at < 1e-6 * span else 0
        self._set_back_at, ahead = time, max(1e-9 * span, self._setup.resolution)
        with np.errstate(all="ignore"):
            slope = self._drift(time, state)
            beyond = self._drift(time + ahead, state + ahead * slope)
            # Past a jump the drift is steady. At a pole or a blow-up it is both huge and changing.
            runaway = (np.abs(slope) * ahead > 1e-3 * np.abs(state)) & ~np.isclose(beyond, slope, 0.1, 0)
            runaway &= np.abs(state) >= self.peaks
            is_steady = np.isclose(self._drift(time + 2 * ahead, state + 2 * ahead * slope), beyond, 0.1, 0)
            # A transient may only be too brief beside the time since the origin. A new origin mends that.
            if (
                self._setbacks < _NEW_ORIGINS
                and np.isclose(self._drift(time + ahead, state), slope, 0.1, 0).all()
            ):
                self._start_afresh(time, state)
                return
            if self._setbacks > _MOST_SETBACKS or runaway.any() or not np.isfinite(beyond).all():
                leads = [0] if runaway.any() else [0, *(ahead * 10.0**power for power in range(6))]
                moved = {
                    time + lead: state + lead * np.nan_to_num(slope, posinf=0, neginf=0) for lead in leads
                }
                when = next((t for t, y in moved.items() if not np.isfinite(self._drift(t, y)).all()), time)
                self._state[:] = moved[when]
                raise self._failure(when, "the solution cannot be continued")
        # No step, however short, takes a variable near zero across a jump in its drift to a tinier tolerance.
        self._set_tolerances(np.maximum(self.slack / SLACK, 1e-3 * ahead * np.abs(beyond) * is_steady))
        self._start_afresh(time, state)

    def _start_afresh(self, time: float, state: Floats) -> None:
        self._state[:] = state
        self._block.update({Kernel.time: time, Kernel.is_under_way: 0, Stepper.first_step: math.inf})

    @property
    def _state(self) -> Floats:
        return np.asarray(self._block[DenseOutput.inputs][: self._count])

    def _drift(self, time: float, state: Floats) -> Floats:
        self._state[:] = state
        self._block.update({Kernel.time: time})
        self._block.run(drift_alone())
        return np.array(self._vectors[SLOPE, : self._count])

    def _failure(self, time: float, reason: str) -> SimulationError:
        """Names the reaction or variable that is not finite, or else the one that changes fastest."""
        equations, system, block = self._setup.equations, self._problem.system, self._block
        drifts = self._drift(time, self._state.copy())[: len(system.states)]
        callback = equations.evaluating([equations.forgiving(rate) for _, rate in equations.rates])
        self._make_rows(callback.rows)
        block.update(callback.fields(self._setup.at_start) | {DRIFT.out: (rates := np.empty(callback.count))})
        block.run(drift_alone())
        if not np.isfinite(rates).all():
            culprit = (
                f"the rate of reaction '{equations.rates[np.isfinite(rates).argmin()][0]}' is infinite or NaN"
            )
        else:
            state = self._state[: len(drifts)]
            with np.errstate(all="ignore"):
                speeds = np.where(
                    np.isfinite(drifts + state), np.abs(drifts) / (np.abs(state) + 1e-300), np.inf
                )
            row = int(speeds.argmax())
            what = system.describe_with_reactions(system.states[row])
            culprit = f"{what}, is {state[row]:.3g} and changes at a rate of {drifts[row]:.3g}"
        return SimulationError(
            f"At time {time:.6g} {culprit}: {reason}. Look for growth without bound, a division by zero, a root "
            "or logarithm of a negative number, a negative lag, or a piecewise rate that switches back and "
            "forth. If the model is sound, try another `rtol` or `atol`."
        )
