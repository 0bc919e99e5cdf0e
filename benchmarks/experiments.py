"""What dwell times, variation and input tables cost."""

import sys
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from measures import duration, timed
from speed import Table

import sbml_sdde as sd

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from dwelling import wards

ROUNDS = 5


def per_path(runs: list[tuple[sd.Model, str, int]], end: float, points: int) -> list[float]:
    """The best of interleaved rounds, with all but compiling. Each run is a model, a method and its paths."""
    calls = [
        partial(
            sd.simulate, model, 0, end, points, method=method, paths=paths, seed=1, threads=1, progress=False
        )
        for model, method, paths in runs
    ]
    seconds = np.min([[timed(call)[0] for call in calls] for _ in range(ROUNDS)], axis=0)
    return (seconds / [paths for *_, paths in runs]).tolist()


def first_call(rows: int, attempt: int) -> float:
    """Each attempt has a formula of its own, so that nothing is compiled already."""
    times = np.linspace(0, 100, rows)
    model = sd.load(f"species X = 200; k = 0; make: => X; k; decay: X => ; {1 + 1 / (rows + attempt)} * X")
    driven = model.with_input("k", pd.Series(200 + 50 * np.sin(times / 7), times))
    return timed(lambda: sd.simulate(driven, paths=16, seed=1))[0]


def main() -> bool:
    table = Table()
    for points, least in ((2, 3), (101, 3), (451, 0)):
        exact, hybrid = per_path([(wards(), "exact", 200), (wards(), "hybrid", 10_000)], 45, points)
        what = f"Wards, {points} output times: hybrid ({duration(hybrid)}) against exact ({duration(exact)})"
        table.ratio(what, exact / hybrid, **({"least": least} if least else {}))
    plain = sd.example("feedback_loop")
    for names in (["b"], ["a", "b", "c", "d", "X"]):
        varied = plain.with_variation({name: sd.Gamma(1600, f"{name} / 1600") for name in names})
        alike, differing = per_path([(plain, "sdde", 10_000), (varied, "sdde", 10_000)], 120, 121)
        what = (
            f"Feedback loop by the SDDE: variation of {', '.join(names)} ({duration(differing)}) against none"
        )
        table.ratio(what, differing / alike, most=1.5)
    short, long = np.min(
        [[first_call(rows, attempt) for rows in (10, 20_000)] for attempt in range(ROUNDS)], axis=0
    )
    table.ratio(
        f"First call with a table of 20,000 rows ({duration(long)}) against one of 10", long / short, most=1.3
    )
    hes1, grid = sd.example("hes1"), {"tau": np.linspace(5, 40, 10), "h": np.linspace(2, 9, 10)}
    calls = partial(sd.scan_stability, hes1, grid, progress=False), partial(sd.linearize, hes1)
    scan, alone = np.min([[timed(call)[0] for call in calls] for _ in range(ROUNDS)], axis=0)
    what = f"Hes1: a point of `scan_stability`, where `linearize` takes {duration(alone)}"
    table.add(what, duration(scan / 100), "at most 20 ms", scan / 100 <= 0.02)
    return table.missed
