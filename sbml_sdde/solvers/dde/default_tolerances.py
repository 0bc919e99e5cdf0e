"""Solving without `atol`: each variable gets its own, and keeps its relative accuracy wherever that can matter later.

The first run watches the variables that become small. Most only decay, and that run stands. If one grows back, or a
formula magnifies it, the run is repeated and follows them all. Where even that may fail, a third run checks it.

`relative_control` defines *watch*, *follow*, *depth* and *trickle*, and `magnifiers` what it is to magnify.
"""

import math
from collections.abc import Callable

import numpy as np

from ...dynamics.problem import Problem
from ...network.numeric import Floats
from ...support.errors import SimulationError, listing, warn
from .integration import Integration
from .magnifiers import Magnifiers, magnifiers_of
from .relative_control import SMALLEST
from .setup import Setup
from .working_block import Mask, Tolerances

_HEADROOM = 1e-5
"""A variable this much smaller than its assumed size still gets the full relative tolerance."""
_LOW = 0.01 * _HEADROOM
"""Below this share of its size, a variable has lost digits that the user expects."""
_LOOSER = 10
"""How many times looser the checking run's tolerances are than those of the run that it checks."""


def absolute_tolerances(sizes: Floats, rtol: float) -> Floats:
    return _HEADROOM * rtol * sizes


class DefaultTolerances:
    """Decides which runs to make when no `atol` is given. `attempt` makes one run with the given tolerances."""

    def __init__(
        self,
        problem: Problem,
        setup: Setup,
        attempt: Callable[[Tolerances], Integration],
        *,
        relative_outputs: bool,
        leniency: float,
    ) -> None:
        self._problem, self._setup, self._attempt = problem, setup, attempt
        self._relative_outputs, self._leniency = relative_outputs, leniency
        self._sizes, self._is_integrated = setup.sizes, setup.layout.is_integrated
        self._most_steps = math.inf
        """With more steps than this, a run that follows is taken to be chasing rounding errors."""
        self._count = len(problem.system.states)

    def solve(self) -> Integration:
        """The run to report. Values that only a trickle holds above zero are reported as zero."""
        run = self._best_run()
        for row in run.have_sunk[: self._count].nonzero()[0]:
            run.recorded[row, abs(run.recorded[row]) < run.depths[row]] = 0
        return run

    def _best_run(self) -> Integration:
        try:
            run = self._watching()
        except SimulationError:  # The error of a small variable may have been the cause.
            return self._checked(self._following(), self._is_integrated)
        peaks, self._most_steps = run.peaks, 30 * run.steps + 1e6
        if (overestimated := (peaks > 0) & (peaks < _LOW * self._sizes) & self._is_integrated).any():
            self._sizes = np.where(
                overestimated, np.maximum(peaks / math.sqrt(_HEADROOM), 1e-250), self._sizes
            )
            run = self._unless_it_fails(self._watching, overestimated) or run
        at_stake = run.have_regrown & self._is_integrated
        if not at_stake.any():
            # Nobody knows yet what a run that resumes this one will make of a small value.
            at_stake = self._low(run) if self._problem.hands_over else self._magnified_while_low(run)
        if not at_stake.any():
            return run
        followed = self._unless_it_fails(self._following, at_stake)
        return self._checked(followed, at_stake) if followed else run

    def _watching(self) -> Integration:
        atol = absolute_tolerances(self._sizes, self._setup.rtol)
        return self._attempt(Tolerances(atol, self._setup.rtol, depths=atol / 100))

    def _following(self) -> Integration:
        atol = absolute_tolerances(self._sizes, self._setup.rtol)
        return self._attempt(
            Tolerances(atol, self._setup.rtol, SMALLEST, follows=True, most_steps=self._most_steps)
        )

    def _following_otherwise(self) -> Integration:
        """A run that follows with other tolerances, depths and tails, to show if a result hangs on those choices."""
        rtol, depths = _LOOSER * self._setup.rtol, SMALLEST * np.geomspace(1e10, 1e30, len(self._sizes))
        atol = absolute_tolerances(self._sizes, rtol)
        return self._attempt(
            Tolerances(atol, rtol, depths, follows=True, shortens_tails=True, most_steps=self._most_steps)
        )

    def _unless_it_fails(self, run: Callable[[], Integration], at_stake: Mask) -> Integration | None:
        """The result of `run`; or, if that fails, None and a warning about the variables `at_stake`."""
        try:
            return run()
        except SimulationError:
            warn(
                f"The values of {self._listing(at_stake)} are too small to be followed to `rtol`. "
                "They may be rounding errors."
            )
            return None

    def _low(self, run: Integration) -> Mask:
        """Which of the system's variables have been so small that they lost digits."""
        count, recorded = self._count, abs(run.recorded[: self._count])
        least = np.minimum(run.troughs[:count], recorded.min(axis=1, where=recorded > 0, initial=math.inf))
        return np.asarray(
            (least < _LOW * self._sizes[:count]) & (run.peaks > 0)[:count] & self._is_integrated[:count]
        )

    def _magnified_while_low(self, run: Integration) -> Mask:
        """The variables that have lost digits, and that a formula reads in such a way that those digits matter."""
        if not (low := self._low(run)).any():
            return low
        count, at_start, end = self._count, self._setup.at_start, self._problem.end
        floors, troughs, peaks = (
            _HEADROOM / self._leniency * self._sizes[:count],
            run.troughs[:count],
            run.peaks[:count],
        )
        magnified = self._magnifiers.near_zero(low, floors, troughs, end, at_start)
        return magnified | self._magnifiers.by_later_factors(low, troughs, peaks, end, at_start)

    @property
    def _magnifiers(self) -> Magnifiers:
        return magnifiers_of(
            self._problem.system, tuple(self._problem.outputs.values()), self._relative_outputs
        )

    def _checked(self, run: Integration, at_stake: Mask) -> Integration:
        """Warns if the result hangs on a value that no tolerance can keep.

        That is one below `SMALLEST`, one that only the far tail of a random delay sustains, or the small difference
        between what has entered a delay and what has left it.
        """
        count, has_past = self._count, bool(self._setup.equations.remembered)
        doubtful = self._low(run) if has_past else run.have_sunk[:count]
        if not (has_past or run.have_regrown.any() or self._magnifiers.undefined_without(doubtful).any()):
            return run
        if check := self._unless_it_fails(self._following_otherwise, at_stake):
            ours, theirs = run.recorded[:count], check.recorded[:count]
            share = max(0.01, math.sqrt(self._setup.rtol) * _LOOSER)
            in_outputs = self._magnifiers.undefined_without(doubtful, only_outputs=True)
            negligible = (
                np.where(run.have_regrown, 1e40 * SMALLEST, 1e-3 * share * run.peaks)[:count] * ~in_outputs
            )
            if (differs := abs(ours - theirs) > share * abs(ours) + negligible[:, None]).any():
                warn(
                    f"The values of {self._listing(differs.any(axis=1))} cannot be trusted from time "
                    f"{self._problem.times[differs.any(axis=0)][0]:g} on, because {self._listing(at_stake)} became too "
                    "small to be followed. If so little means none, add an event that sets it to zero."
                )
        return run

    def _listing(self, chosen: Mask) -> str:
        """The variables that delays add are named only if none of the model's own is `chosen`."""
        rows = np.flatnonzero(chosen[: self._count] if chosen[: self._count].any() else chosen)
        return listing(self._setup.equations.states[row] for row in rows)
