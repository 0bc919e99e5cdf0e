"""How often the 95% intervals of fits hold the truth, on models with a closed form."""

import sys
from pathlib import Path

import numpy as np
from scipy import stats
from speed import Table

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import counter
import pulse

COURSES, FITTED_COURSES, SETS_OF_CELLS = 2000, 100, 60


def add_coverage(table: Table, what: str, covered: int, count: int, share: float = 0.95) -> None:
    low, high = stats.binom.interval(0.999, count, share)
    table.add(
        f"{what}: of {count:,} intervals, with the truth",
        f"{covered:,}",
        f"{low:,.0f} to {high:,.0f}",
        low <= covered <= high,
    )


def time_courses(table: Table, *, has_sd: bool) -> None:
    """100 fits would hide an error of several points. So each must have the verdict of the closed form, which is
    quick enough to be judged on 2,000."""
    title, courses = f"Delayed rise, SD {'stated' if has_sd else 'estimated'}", pulse.noisy_courses(COURSES)
    fits = [pulse.fitted_intervals(one, has_sd, seed) for seed, one in enumerate(courses[:FITTED_COURSES])]
    differing = 0
    for name, truth in pulse.TRUTH.items():
        scores = np.array([pulse.profile_score(one, has_sd, **{name: truth}) for one in courses])
        add_coverage(table, f"{title}, {name} by the closed form", np.sum(scores < 1), COURSES)
        for intervals, score in zip(fits, scores, strict=False):
            low, high = intervals[name]
            differing += (low <= truth <= high) != (score < 1) and abs(score - 1) >= 0.02
    table.add(
        f"{title}: intervals of {len(fits)} fits with another verdict", str(differing), "0", not differing
    )


def main() -> bool:
    table = Table()
    for has_sd in (True, False):
        time_courses(table, has_sd=has_sd)
    intervals = [counter.interval_of_rate(counter.counted(seed, 100), seed) for seed in range(SETS_OF_CELLS)]
    covered = sum(low < counter.RATE < high for low, high in intervals)
    add_coverage(table, "Poisson counts in 100 cells", covered, SETS_OF_CELLS)
    return table.missed
