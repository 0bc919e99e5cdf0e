"""SciPy's LSODA, made safe on threads and in long series of runs."""

import threading
from contextlib import AbstractContextManager, nullcontext, suppress

import scipy
from scipy.integrate import LSODA

_HAS_GLOBAL_STATE = tuple(map(int, scipy.__version__.split(".")[:2])) < (1, 17)
_IN_USE = threading.Lock()


def one_at_a_time() -> AbstractContextManager[object]:
    """Hold it while a stepper is in use: before SciPy 1.17, all of them share one Fortran workspace."""
    return _IN_USE if _HAS_GLOBAL_STATE else nullcontext()


class Lsoda(LSODA):  # type: ignore[misc]
    def __del__(self) -> None:
        # From 1.17 SciPy never lets go of these arrays, so they are emptied.
        with suppress(AttributeError):
            integrator = self._lsoda_solver._integrator
            for workspace in (integrator.rwork, integrator.iwork):
                workspace.resize(0, refcheck=False)
