"""What a table and a PEtab problem both come down to."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from ..model.model import Model
from ..tables.measurements import Measurements
from .courses.intrinsic_noise import IntrinsicNoise
from .optimise.bounds import Bounds, ParameterValues
from .optimise.priors import Prior


class FitTask(NamedTuple):
    """Everything that a fit needs to run, whether it was posed by a table or by a PEtab problem."""

    bounds: Bounds
    guess: ParameterValues
    """The values from which the first search starts: the model's own, or PEtab's nominal ones."""
    objective: Callable[[], Any]
    """Builds the objective. An executor is sent this function, because compiled code cannot be pickled."""
    fitted: Callable[[ParameterValues], Model]
    """Returns the user's model with the given values."""
    start: float = -math.inf
    """The time of the initial state. The experiments of a PEtab problem have their own."""
    priors: Mapping[str, Prior] = {}
    """The priors that a PEtab problem states."""
    table: Sequence[Measurements] = ()
    """The measurements of each group, for the check of tracked cells. Empty for a PEtab problem."""
    noise: IntrinsicNoise | None = None
    """The check of whether residuals are the model's own noise. None for a PEtab problem."""
