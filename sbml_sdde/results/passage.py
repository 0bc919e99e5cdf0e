"""When paths first reach a level."""

import numpy as np

from ..network.numeric import Floats


def first_passage(times: Floats, paths: Floats, level: float) -> Floats:
    """When each first reaches the level from below, on a straight line between two times. NaN if it never does."""
    reached, rows = paths >= level, np.arange(len(paths))
    after = reached.argmax(axis=1)
    before = np.maximum(after - 1, 0)
    with np.errstate(all="ignore"):
        share = np.nan_to_num(
            (paths[rows, after] - level) / (paths[rows, after] - paths[rows, before]), posinf=0
        )
    return np.where(reached.any(axis=1), times[after] - share * (times[after] - times[before]), np.nan)
