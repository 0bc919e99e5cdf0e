"""When the steps dwindle or crawl: a way on where there is one, and otherwise an error that names the cause."""

import math

import numpy as np

from ...dynamics.problem import Problem
from ...network.numeric import Floats
from ...support.errors import SimulationError
from .callbacks import DRIFT_SLOT
from .kernel import SLACK_IN_TOLERANCES, DdeKernel, drift_alone
from .relative_control import SMALLEST
from .setup import Setup
from .stepper import MOST_FAILURES, Stepper
from .working_block import WorkingBlock

_STEPS_PER_PROGRESS_CHECK = 500_000
"""How many attempted steps lie between two checks of progress."""
_LEAST_PROGRESS = 1e-3
"""The share of the run that the steps between two checks must cover."""
_NEW_ORIGINS = 4
"""How many setbacks in one place may be met by a plain fresh start, before tolerances are raised."""
_MOST_SETBACKS = 20
"""After so many setbacks in one place the run fails. A *setback* is a return of the kernel as stuck."""


class Rescue:
    """Examines the drift from Python where the kernel is stuck or slow, and restarts it or explains the failure."""

    def __init__(self, problem: Problem, setup: Setup, work: WorkingBlock) -> None:
        self._problem, self._setup, self._work, self._block = problem, setup, work, work.block
        self._setbacks, self._set_back_at = 0, -math.inf
        self._checked, self._was_slow, self._must_hop = (0, problem.start), False, False

    def get_unstuck(self, time: float) -> None:
        must_hop, self._must_hop = self._must_hop, False
        (self._hop_over_threshold if must_hop else self._recover)(time)

    def require_progress(self, time: float) -> None:
        """Raises if the steps crawl. In a model with thresholds, a hop over one is tried first."""
        steps, advance = self._block[DdeKernel.attempts] - self._checked[0], time - self._checked[1]
        if steps < _STEPS_PER_PROGRESS_CHECK:
            return
        self._checked, is_slow = (
            (self._block[DdeKernel.attempts], time),
            advance < _LEAST_PROGRESS * self._problem.span,
        )
        if is_slow and (self._was_slow or not self._setup.equations.thresholds):
            raise self.failure(time, f"{steps:,} steps and events advanced by {advance:.3g}")
        self._was_slow = self._must_hop = is_slow
        if is_slow:  # The kernel then returns as stuck, with the last good state.
            self._block.update({Stepper.failures: MOST_FAILURES + 1})

    def _recover(self, time: float) -> None:
        """Prepares a fresh start after the steps have dwindled, unless that keeps happening in one place."""
        span, state = self._problem.span, self._work.state.copy()
        self._setbacks = self._setbacks + 1 if time - self._set_back_at < 1e-6 * span else 0
        self._set_back_at, ahead = time, max(1e-9 * span, self._setup.resolution)
        with np.errstate(all="ignore"):
            slope = self._drift(time, state)
            beyond = self._drift(time + ahead, state + ahead * slope)
            # Past a jump the drift is steady. At a pole or a blow-up it is both huge and changing.
            runaway = (np.abs(slope) * ahead > 1e-3 * np.abs(state)) & ~np.isclose(beyond, slope, 0.1, 0)
            runaway &= np.abs(state) >= self._work.peaks
            is_steady = np.isclose(self._drift(time + 2 * ahead, state + 2 * ahead * slope), beyond, 0.1, 0)
            meets_jump = (is_steady & ~np.isclose(beyond, slope, 0.1, 0)).any()
            is_timeless = np.isclose(self._drift(time + ahead, state), slope, 0.1, 0).all()
            # A transient may only be too brief beside the time since the origin. A fresh start resets that time.
            if self._setbacks < _NEW_ORIGINS and is_timeless and not meets_jump:
                self._start_afresh(time, state)
                return
            if self._setbacks > _MOST_SETBACKS or runaway.any() or not np.isfinite(beyond).all():
                leads = [0] if runaway.any() else [0, *(ahead * 10.0**power for power in range(6))]
                moved = {
                    time + lead: state + lead * np.nan_to_num(slope, posinf=0, neginf=0) for lead in leads
                }
                when = next((t for t, y in moved.items() if not np.isfinite(self._drift(t, y)).all()), time)
                self._work.state[:] = moved[when]
                raise self.failure(when, "the solution cannot be continued")
        # No step, however short, takes a variable near zero across a jump in its drift to a tinier tolerance.
        self._work.set_tolerances(
            np.maximum(self._work.slack / SLACK_IN_TOLERANCES, 1e-3 * ahead * np.abs(beyond) * is_steady)
        )
        self._start_afresh(time, state)

    def _hop_over_threshold(self, time: float) -> None:
        """Takes one tiny Euler step to where the drift changes.

        Steps that are short enough for the drift's jump at a threshold can be too short to move a large variable across
        it.
        """
        state = self._work.state.copy()
        slope = self._drift(time, state)
        for lead in self._problem.span * np.logspace(-15, -8, 8):
            if not np.allclose(self._drift(time + lead, state + lead * slope), slope, 1e-3, 0):
                break
        self._start_afresh(time + lead, state + lead * slope)

    def _start_afresh(self, time: float, state: Floats) -> None:
        self._work.state[:] = state
        self._block.update({DdeKernel.time: time, DdeKernel.is_under_way: 0, Stepper.first_step: math.inf})

    def _drift(self, time: float, state: Floats) -> Floats:
        self._work.state[:] = state
        self._block.update({DdeKernel.time: time})
        self._block.run(drift_alone())
        return self._work.slopes.copy()

    def failure(self, time: float, reason: str) -> SimulationError:
        """Names the reaction or variable that is not finite, or else the one that changes fastest."""
        equations, system, block = self._setup.equations, self._problem.system, self._block
        drifts = self._drift(time, self._work.state.copy())[: len(system.states)]
        callback = equations.evaluating([equations.guard_domains(rate) for _, rate in equations.rates])
        self._work.make_rows(callback.rows)
        block.update(
            callback.fields(self._setup.at_start) | {DRIFT_SLOT.out: (rates := np.empty(callback.count))}
        )
        block.run(drift_alone())
        if not np.isfinite(rates).all():
            culprit = (
                f"the rate of reaction '{equations.rates[np.isfinite(rates).argmin()][0]}' is infinite or NaN"
            )
        else:
            state = self._work.state[: len(drifts)]
            with np.errstate(all="ignore"):
                speeds = np.where(
                    np.isfinite(drifts + state), np.abs(drifts) / (np.abs(state) + 1e-300), np.inf
                )
            row = int(speeds.argmax())
            what = system.describe_with_reactions(system.states[row])
            culprit = f"{what}, is {state[row]:.3g} and changes at a rate of {drifts[row]:.3g}"
        for row in np.flatnonzero(self._work.have_regrown[: len(system.states)])[:1]:
            reason += (
                f". The cause may be that '{system.states[row]}' has grown from below {SMALLEST:g}, where its true "
                "size is lost"
            )
        return SimulationError(
            f"At time {time:.6g} {culprit}: {reason}. Look for growth without bound, a division by zero, a root "
            "or logarithm of a negative number, a negative lag, or a piecewise rate that switches back and "
            "forth. If the model is sound, try another `rtol` or `atol`."
        )
