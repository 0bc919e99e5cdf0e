"""Delayed production with decay: its model, its closed form, and the intervals that the closed form gives."""

import numpy as np
import pandas
from builder import build
from scipy import optimize, stats

import sbml_sdde as sd

PULSE = build("make: => X; k", "decay: X => ; g*X", species={"X": 0}, parameters={"k": 1, "g": 1, "tau": 1})
PULSE = PULSE.with_delay("make", "tau", consuming=False)
PULSE_BOUNDS = {"tau": (0.1, 10), "k": (0.1, 1000), "g": (0.01, 10)}
TRUTH = {"tau": 2.5, "k": 20, "g": 0.4}
_TIMES, _SD = np.linspace(0.75, 15, 20), 2


def rise(times, tau=TRUTH["tau"], k=TRUTH["k"], g=TRUTH["g"]):
    return k / g * (1 - np.exp(-g * np.maximum(times - tau, 0)))


def noisy_courses(count):
    return rise(_TIMES) + np.random.default_rng(0).normal(0, _SD, (count, len(_TIMES)))


def fitted_intervals(course, has_sd, seed):
    data = pandas.DataFrame({"time": _TIMES, "X": course} | ({"X-sd": _SD} if has_sd else {}))
    return sd.fit(PULSE, data, PULSE_BOUNDS, seed=seed, starts=3, progress=False).intervals


def profile_score(course, has_sd, **held):
    """By the closed form: below 1 where the held value is inside the 95% interval, and 1 at the interval's ends."""

    def squares(held):
        free = [name for name in TRUTH if name not in held]
        # The delay has a local minimum between each two times of measurement.
        starts = [TRUTH | {"tau": tau} for tau in ((1.9, 2.5, 3.3) if "tau" in free else [held["tau"]])]
        return 2 * min(
            optimize.least_squares(
                lambda x: rise(_TIMES, **held, **dict(zip(free, x, strict=True))) - course,
                [start[name] for name in free],
                method="lm",
            ).cost
            for start in starts
        )

    least, freedom = squares({}), len(_TIMES) - len(TRUTH)
    limit = _SD**2 * stats.chi2.ppf(0.95, 1) if has_sd else least / freedom * stats.f.ppf(0.95, 1, freedom)
    return (squares(held) - least) / limit
