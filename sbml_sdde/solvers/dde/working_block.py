"""One run's copy of the kernel's block, and the parts of it that Python reads and sets."""

import numpy as np

from ...codegen.values import LANES
from ...network.numeric import Floats
from .dense_output import DenseOutput
from .kernel import SLACK
from .nordsieck import PEAK, SLOPE, TOLERANCE
from .setup import Setup


class WorkingBlock:
    def __init__(self, setup: Setup, atol: Floats) -> None:
        self._setup, self._count, self.block = setup, len(atol), setup.block.copy()
        self._vectors = setup.vectors(self.block)
        self.set_tolerances(atol)

    @property
    def slopes(self) -> Floats:
        return np.asarray(self._vectors[SLOPE, : self._count])

    @property
    def peaks(self) -> Floats:
        return np.asarray(self._vectors[PEAK, : self._count])

    @property
    def slack(self) -> Floats:
        """How far the stepper's error may carry each variable from zero."""
        return np.asarray(SLACK * self._vectors[TOLERANCE, : self._count])

    @property
    def state(self) -> Floats:
        return np.asarray(self.block[DenseOutput.inputs][: self._count])

    def set_tolerances(self, atol: Floats) -> None:
        self._vectors[TOLERANCE, : self._count] = atol
        if len(guarded := self._setup.layout.guarded):
            self.block[DenseOutput.inputs][self._setup.layout.width * LANES + 1 :][: len(guarded)] = (
                SLACK * atol[guarded]
            )

    def make_rows(self, count: int) -> None:
        if (lack := count - len(inputs := self.block[DenseOutput.inputs])) > 0:
            self.block.update({DenseOutput.inputs: np.append(inputs, np.zeros(lack))})
