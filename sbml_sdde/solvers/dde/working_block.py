"""One run's copy of the kernel's block, and the parts of it that Python reads and sets."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...network.numeric import Floats
from .block import PER_VECTOR
from .dense_output import DdeDenseOutput
from .kernel import SLACK_IN_TOLERANCES, DdeKernel
from .nordsieck import ATOL, DEPTH, GROWTH, PEAK, SLOPE, TRICKLE, TROUGH, Nordsieck
from .relative_control import control_fields
from .setup import Setup
from .stepper import Stepper

Mask = NDArray[np.bool_]
_MOST_GROWTH = 4
"""The factors of e by which a small variable may grow unfollowed. An error that grows less stays near the tolerance."""


class Tolerances(NamedTuple):
    """How one run controls its errors."""

    absolute: Floats
    relative: float
    depths: Floats | float | None = None
    """How far down `RelativeControl` watches or `follows` each variable. None turns that control off."""
    follows: bool = False
    shortens_tails: bool = False
    """Whether to cut the tails of random delays shorter, to see whether the result hangs on them."""
    most_steps: float = math.inf
    longest_step: float = math.inf


class WorkingBlock:
    """A copy of a `Setup`'s block with one run's tolerances. Its array properties are indexed by variable."""

    def __init__(self, setup: Setup, tolerances: Tolerances, times: Floats) -> None:
        atol, rtol, depths, follows, shortens_tails, *_ = tolerances
        self._setup, self._count, self.block = setup, len(atol), setup.block.copy()
        self.block.update(setup.fields_of_run(times))
        self._vectors = setup.vectors(self.block)
        self.set_tolerances(atol)
        if depths is not None:
            self.block.update(control_fields(rtol, self.block[Stepper.span], follows=follows))
            self._vectors[DEPTH, : self._count] = depths
        if shortens_tails:
            self.block.update(setup.with_shorter_tails)

    @property
    def steps(self) -> int:
        return int(self.block[DdeKernel.attempts])

    @property
    def slopes(self) -> Floats:
        return np.asarray(self._vectors[SLOPE, : self._count])

    @property
    def peaks(self) -> Floats:
        return np.asarray(self._vectors[PEAK, : self._count])

    @property
    def troughs(self) -> Floats:
        """The least size of each variable, leaving out a first quick rise from zero."""
        return np.asarray(np.minimum(self._vectors[TROUGH, : self._count], self.peaks))

    @property
    def have_regrown(self) -> Mask:
        """The variables that have grown while the run could not keep their relative accuracy."""
        return np.asarray(self._vectors[GROWTH, : self._count] > _MOST_GROWTH)

    @property
    def have_sunk(self) -> Mask:
        """The variables that have decayed below their depths, and so have a trickle."""
        return np.asarray(self._vectors[TRICKLE, : self._count] != 0)

    @property
    def depths(self) -> Floats:
        return np.asarray(self._vectors[DEPTH, : self._count])

    @property
    def slack(self) -> Floats:
        """How far the stepper's error may carry each variable from zero."""
        return np.asarray(SLACK_IN_TOLERANCES * self._vectors[ATOL, : self._count])

    @property
    def state(self) -> Floats:
        return np.asarray(self.block[DdeDenseOutput.inputs][: self._count])

    def set_tolerances(self, atol: Floats) -> None:
        self._vectors[ATOL, : self._count] = atol
        if len(guarded := self._setup.layout.guarded):
            self.block[DdeDenseOutput.inputs][self._setup.layout.width * PER_VECTOR + 1 :][: len(guarded)] = (
                SLACK_IN_TOLERANCES * atol[guarded]
            )

    def make_rows(self, count: int) -> None:
        """Lengthens the inputs to `count` rows, for a callback that is installed late."""
        if (lack := count - len(inputs := self.block[DdeDenseOutput.inputs])) > 0:
            before = -self.block[Nordsieck.first_part] * PER_VECTOR
            whole = inputs.base if before else inputs  # Any sensitivities lie just before the inputs.
            self.block.update({DdeDenseOutput.inputs: np.append(whole, np.zeros(lack))[before:]})
