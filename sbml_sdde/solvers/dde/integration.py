"""One pass from start to end with SciPy's steppers, stopping at breakpoints and events."""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy.integrate import BDF

from ...network.numeric import Floats
from ..contract import Workers
from .breakpoints import Breakpoints
from .equations import MeanField
from .events import Events
from .lsoda import Lsoda
from .root_finding import EchoFinder, RootFinder, States

_FEWEST_STEPS = 500
_STEPS_PER_PROGRESS_CHECK = 200_000
_LEAST_PROGRESS = 1e-3
_STEPS_PER_LAP = 10_000
_MOST_SETBACKS = 20
_MOST_FUTILE_SWITCHES = 100
_SLACK = 1e3
"""How many tolerances the stepper's error may add up to."""

Step = tuple[float, float, States]
"""Its start and end, and the inputs by time in between."""


class Interrupted(Exception):
    """The run was stopped from outside."""


class Integration:
    def __init__(
        self, equations: MeanField, workers: Workers, rtol: float, atol: Floats, longest_step: float
    ) -> None:
        self._equations, self._workers = equations, workers
        self._rtol, self._atol = rtol, atol
        problem = self._problem = equations.problem
        self._span = problem.span
        self._resolution = 256 * math.ulp(max(abs(problem.start), abs(problem.end)))
        self._longest_step = min(longest_step, self._span / equations.forcing.resolving_steps(_FEWEST_STEPS))
        self._inputs, self.past = equations.initial_inputs(), equations.new_dense_output()
        self._inputs[equations.slack] = self.slack[equations.guarded]
        equations.note_signs(self._inputs, self._inputs)
        self._drift = equations.drift.bound(self._inputs, self.past)
        self._breakpoints = Breakpoints(equations.forcing.switches.tolist(), equations.lags, self._resolution)
        self._events = Events(equations, self._inputs, self.past) if problem.system.events else None
        self._thresholds = (
            RootFinder(equations, equations.thresholds, self.past) if equations.thresholds else None
        )
        self._echoes = (
            EchoFinder(equations, self.past, self._breakpoints.sharp) if equations.moving_lags else None
        )

        self.recorded = np.empty((len(problem.times), len(self._inputs)))
        """The inputs at each output time."""
        self.peaks = np.abs(self._inputs[: equations.continuous])
        self._first_step, self._setbacks, self._set_back_at = 0.0, 0, -math.inf
        self._points_done, self._steps_done, self._checked_at = 0, 0, problem.start
        self._futile_switches, self._last_switch = 0, (-math.inf, self.peaks)

    @property
    def slack(self) -> Floats:
        """How far the stepper's error may carry each variable from zero."""
        return _SLACK * self._atol

    def run(self) -> None:
        time, end = self._problem.start, self._problem.end
        self._breakpoints.add_jump(time)
        self.past.restart(time, self._inputs)
        while True:
            if self._events and self._events.settle(time):
                self._breakpoints.add_jump(time)
            self.past.restart(time, self._inputs)
            self._record(np.nextafter(time, math.inf), _constant(self._inputs))
            if time >= end:
                return
            due = self._events.next_due() if self._events else end
            time = self._advance(time, min(self._breakpoints.next_after(time), due, end))

    def _advance(self, time: float, bound: float) -> float:
        """Goes on to `bound`, or to an earlier time that needs a fresh start. Leaves the state there."""
        for start, end, states in self._steps(time, bound):
            self.past.add_step(start, end, states)
            if end < bound:
                self._breakpoints.note_step(start, end - start)
            window = self._skipped_window(start, end, states)
            change = (
                self._events.first_change(start, end if window is None else window, states)
                if self._events
                else None
            )
            change = window if change is None else change
            time = end if change is None else change
            self._record(time, states)
            self._check_progress(time)
            if change is not None or end >= bound or self._breakpoints.upcoming() < bound:
                self._inputs[:] = states(np.array([time]))[0]
                break
        return time

    def _skipped_window(self, start: float, end: float, states: States) -> float | None:
        """Error control finds one jump in a step, but not two that cancel. Returns a time to start afresh."""
        if end - start < self._resolution:
            return None
        times = self._echoes.first_changes(start, end, states, 1) if self._echoes else []
        switches = self._thresholds.count_changes(start, end, states) if self._thresholds else 0
        if times or switches:
            self._require_way_on(end, states)
        if self._thresholds and switches > 1:
            times += self._thresholds.first_changes(start, end, states, 2)[:-1]
        return min(times, default=None)

    def _require_way_on(self, time: float, states: States) -> None:
        """Where both sides of a switch lead back to it the solution ends, and steps only cross and recross it."""
        inputs, (then, before) = states(np.array([time]))[0], self._last_switch
        state, near = inputs[: len(before)], min(_SLACK * self._rtol, 1e-5)
        moved = np.abs(state - before) > near * self.peaks + self.slack
        self._futile_switches = (
            0 if time - then > near * self._span or moved.any() else self._futile_switches + 1
        )
        self._last_switch = time, state
        if self._futile_switches > _MOST_FUTILE_SWITCHES:
            reason = "the solution ends here, at a jump in a rate whose two sides both lead back to it"
            raise self._equations.failure(time, inputs, self.past, reason)

    def _steps(self, time: float, bound: float) -> Iterator[Step]:
        count, kept = self._equations.continuous, self._inputs.copy()
        held = _constant(kept)
        if not count or bound - time <= self._resolution:
            while time < bound:
                start, time = time, min(time + self._longest_step, bound)
                yield start, time, held
            return

        # Rates are read just inside the interval, so a jump at either end is seen from the right side.
        earliest, latest = time + self._resolution / 4, bound - self._resolution / 4
        inputs, history_end = self._inputs, self._equations.history_end

        def drift(t: float, y: Floats) -> Floats:
            t = min(max(t, earliest), latest)
            inputs[:count] = y
            self._equations.set_completions(inputs, t, self.past)
            return self._drift(t)

        longest = (
            min(self._longest_step, self._equations.history_step)
            if time < history_end
            else self._longest_step
        )
        state = inputs[:count].copy()
        # LSODA is quick and switches to a stiff method itself. BDF also backs away from a trial step into NaN.
        for stepper in (Lsoda, BDF):
            if not (np.isfinite(state).all() and np.isfinite(drift(time, state)).all()):
                break
            # Left to itself, a stepper starts so timidly that frequent events would take most of the time.
            first = min(10 * self._first_step, bound - time, longest) or None
            solver = stepper(
                drift,
                time,
                state,
                bound,
                first_step=first,
                max_step=longest,
                rtol=self._rtol,
                atol=self._atol,
            )
            self._first_step, lap = 0.0, time
            for taken in itertools.count(1):
                if not _take_step(solver):
                    break
                self._first_step = self._first_step or solver.t - time
                start, time, state = time, float(solver.t), solver.y
                np.maximum(self.peaks, np.abs(state), out=self.peaks)
                yield start, time, _dense(solver, held)
                self._equations.note_signs(kept, state)
                inputs[self._equations.positive] = kept[self._equations.positive]
                if stepper is Lsoda and taken % _STEPS_PER_LAP == 0:
                    # Now and then LSODA fails to notice stiffness, and crawls.
                    if time - lap < 1e-4 * self._span:
                        break
                    lap = time
        self._recover(time, state, drift)

    def _recover(self, time: float, state: Floats, drift: Callable[[float, Floats], Floats]) -> None:
        """Prepares a fresh start after both steppers gave up, unless that keeps happening in one place."""
        self._setbacks = self._setbacks + 1 if time - self._set_back_at < 1e-6 * self._span else 0
        self._set_back_at, self._first_step = time, 0.0
        ahead = max(1e-9 * self._span, self._resolution)
        with np.errstate(all="ignore"):
            slope = drift(time, state)
            beyond = drift(time + ahead, state + ahead * slope)
            # Past a jump the drift is steady. At a pole or a blow-up it is both huge and changing.
            runaway = (np.abs(slope) * ahead > 1e-3 * np.abs(state)) & ~np.isclose(beyond, slope, 0.1, 0)
            runaway &= np.abs(state) >= self.peaks
            if self._setbacks > _MOST_SETBACKS or runaway.any() or not np.isfinite(beyond).all():
                leads = [0] if runaway.any() else [0, *(ahead * 10.0**power for power in range(6))]
                moved = {
                    time + lead: state + lead * np.nan_to_num(slope, posinf=0, neginf=0) for lead in leads
                }
                when = next((t for t, y in moved.items() if not np.isfinite(drift(t, y)).all()), time)
                drift(when, moved[when])
                raise self._equations.failure(
                    when + self._resolution / 4, self._inputs, self.past, "the solution cannot be continued"
                )
        # No step, however short, takes a variable near zero across a jump in its drift to a tinier tolerance.
        self._atol = np.maximum(self._atol, 1e-3 * ahead * np.abs(beyond))
        self._inputs[: len(state)] = state
        self._inputs[self._equations.slack] = self.slack[self._equations.guarded]

    def _record(self, before: float, states: States) -> None:
        times, done = self._problem.times, self._points_done
        if done < len(times) and times[done] < before:
            self._points_done = int(np.searchsorted(times, before))
            self.recorded[done : self._points_done] = states(times[done : self._points_done])

    def _check_progress(self, time: float) -> None:
        self._workers.reached = (time - self._problem.start) / self._span
        if self._workers.cancelled[0]:
            raise Interrupted
        self._steps_done += 1
        if self._steps_done % _STEPS_PER_PROGRESS_CHECK == 0:
            if time - self._checked_at < _LEAST_PROGRESS * self._span:
                reason = f"{_STEPS_PER_PROGRESS_CHECK:,} steps and events advanced by {time - self._checked_at:.3g}"
                raise self._equations.failure(time, self._inputs, self.past, reason)
            self._checked_at = time


def _constant(inputs: Floats) -> States:
    return lambda times: inputs[None].repeat(len(times), axis=0)


def _take_step(solver: Any) -> bool:
    before = solver.t
    try:
        solver.step()
    except ValueError:  # SciPy's linear algebra refuses a Jacobian with NaN.
        return False
    return bool(solver.status != "failed" and solver.t > before and math.isfinite(solver.y.sum()))


def _dense(solver: Any, held: States) -> States:
    """Builds the interpolant on first use: most steps never need it."""
    interpolant: list[Any] = []

    def states(times: Floats) -> Floats:
        if not interpolant:
            interpolant.append(solver.dense_output())
        values = held(times)
        values[:, : solver.n] = interpolant[0](times).T
        return values

    return states
