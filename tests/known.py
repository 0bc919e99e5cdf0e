"""The feedback loop by an independent exact simulation: time, the means of X and Y, and their SDs."""

import numpy as np
from checks import assert_moments

FEEDBACK_LOOP = {
    "constant": [
        (2, 383.2, 425.4, 43.2, 32.7),
        (10, 457.7, 499.9, 46.3, 38.3),
        (30, 398.6, 595.6, 55.3, 47.2),
        (120, 402.5, 597.5, 56.4, 48.1),
    ],
    "empty": [(2, 656.1, 221.6, 43.4, 27.7), (10, 429.3, 457.6, 43.6, 36.2), (120, 402.7, 596.8, 56.7, 48.4)],
}


def assert_rows(result, rows):
    rows = np.array(rows)
    values = result.paths.sel(time=rows[:, 0]).to_dataarray().transpose("path", "time", "variable")
    assert_moments(values, rows[:, 1:3], rows[:, 3:], reference_paths=4000, rounding=0.05)
