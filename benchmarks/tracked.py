"""Fits of tracked series and posteriors: their speed, their agreement with exact answers, and their coverage.

Given a folder, it draws the picture of the tutorial on forecasts.
"""

import re
import sys
import tempfile
import time
import tracemalloc
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
from fitting import fit_stat5
from interval_coverage import add_coverage
from measures import DATA, c_program, duration, timed
from speed import Table

import sbml_sdde as sd
from sbml_sdde.fitting.optimise.bounds import Bounds
from sbml_sdde.fitting.table_task import table_task

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import tracked_cases as cases

TRACKED = {"tracked": True, "progress": False}
PARTICLES, ROUNDS, REPEATS = 1000, 10, 30
NASCENT_BOUNDS = {"on": (0.01, 10), "off": (0.01, 10), "rho": (0.5, 50), "tau": (0.2, 10)}
NASCENT_MAXIMUM = {"on": (0.283, 0.026), "off": (0.510, 0.057), "rho": (6.08, 0.21), "tau": (1.539, 0.045)}
"""The exact likelihood's maximum for `nascent_traces.csv`, with standard errors."""
DATA_SETS = 100


def influenza_filter(table: Table) -> None:
    """The time for one sampling error is in proportion to the time of a filter times its variance."""
    options = dict.fromkeys(("dt", "system_size", "history", "paths")) | {"method": "exact", "seed": 1}
    task = table_task(
        cases.INFLUENZA,
        cases.IN_BED,
        Bounds(None, may_be_empty=True),
        cases.SEEN_IN_BED,
        0,
        options,
        tracked=True,
    )
    likelihood, nothing, streams = task.objective(), np.empty(0), iter(range(10**6))
    recipe = likelihood.plans(nothing).as_filter(PARTICLES)

    def filters() -> list[float]:
        return [likelihood.estimate(nothing, recipe, next(streams)).log_likelihood for _ in range(REPEATS)]

    with tempfile.TemporaryDirectory() as folder:
        if not (program := c_program("filter.c", folder)):
            table.add("The filter against C", "skipped: it needs gcc, and filter.c in SBML_SDDE_DATA")
            return
        rounds = [
            (*timed(filters), float(program(2, 1.5, 3, PARTICLES, REPEATS).split()[2]) / 1e3)
            for _ in range(ROUNDS)
        ]
        their_sd = float(program(2, 1.5, 3, PARTICLES, ROUNDS * REPEATS).split()[1])
    ours, values, theirs = zip(*rounds, strict=True)
    seconds, our_sd = min(ours) / REPEATS, np.std(values, ddof=1)
    table.ratio(
        f"Influenza, {PARTICLES:,} particles: {duration(seconds)} with an SD of {our_sd:.3f}, against filter.c's "
        f"{duration(min(theirs))} and {their_sd:.3f}. The time for the same error",
        seconds * our_sd**2 / (min(theirs) * their_sd**2),
        most=1,
    )


def memory(table: Table) -> None:
    def peak(times: int) -> int:
        signals = cases.nascent_signals(1, times, 1, on=0.3, off=0.5, rho=6, tau=1.6)
        data, seen = cases.as_table(range(1, times + 1), signals), {"signal": "normal(N, 1)"}
        tracemalloc.start()
        sd.log_likelihood(
            cases.NASCENT, data, observables=seen, method="exact", paths=10_000, seed=1, threads=1, **TRACKED
        )
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    _, short, long = map(peak, (20, 20, 2000))
    table.ratio(
        f"Peak memory of 10,000 particles ({short / 1e6:.0f} MB): 2,000 times against 20",
        long / short,
        most=1.2,
    )


def fit_hes1(data: object, seed: int, **options: object) -> sd.Fit:
    wrong, seen = cases.HES1.with_values({"tau": 30, "h": 2, "mu": 0.1}), {"signal": "normal(P, 60)"}
    return sd.fit(
        wrong, data, cases.HES1_BOUNDS, observables=seen, start=-1000, seed=seed, **TRACKED, **options
    )


def add_time(table: Table, measure: str, seconds: float, most: float) -> None:
    table.add(measure, duration(seconds), f"under {most} s", seconds < most)


def whole_fits(table: Table) -> None:
    if not (folder := DATA / "data").is_dir():
        table.add("Hes1 and nascent RNA", "skipped: they need data in SBML_SDDE_DATA")
        return
    seconds, fit = timed(lambda: fit_hes1(folder / "hes1_traces.csv", 1))
    low, high = fit.intervals["tau"]
    add_time(
        table, f"`hes1_traces.csv`: a delay of {fit.values['tau']:.1f} ({low:.1f} to {high:.1f})", seconds, 20
    )
    wrong, seen = cases.NASCENT.with_values(dict.fromkeys(NASCENT_BOUNDS, 1)), {"signal": "normal(N, 1)"}
    seconds, fit = timed(
        lambda: sd.fit(
            wrong, folder / "nascent_traces.csv", NASCENT_BOUNDS, observables=seen, seed=1, **TRACKED
        )
    )
    add_time(table, "`nascent_traces.csv`", seconds, 120)
    furthest = max(abs(fit.values[name] - value) / error for name, (value, error) in NASCENT_MAXIMUM.items())
    table.add("Its furthest estimate from the exact maximum", f"{furthest:.2f} SE", "under 1", furthest < 1)
    widths = [
        np.ptp(fit.intervals[name]) / (2 * 1.96 * error) for name, (_, error) in NASCENT_MAXIMUM.items()
    ]
    is_met = 0.8 <= min(widths) <= max(widths) <= 1.25
    table.add(
        "Its intervals against the exact ones",
        f"{min(widths):.2f} to {max(widths):.2f} times",
        "0.8 to 1.25",
        is_met,
    )


def posteriors(table: Table) -> None:
    began = time.perf_counter()
    fit = sd.fit(
        cases.INFLUENZA,
        cases.IN_BED,
        cases.INFLUENZA_BOUNDS,
        observables=cases.SEEN_IN_BED,
        seed=1,
        **TRACKED,
    )
    posterior = fit.posterior(progress=False)
    ends = ", ".join(
        f"{name} {one.value:.2f} ({one.low:.2f} to {one.high:.2f})"
        for name, one in posterior.table.iterrows()
    )
    add_time(table, f"Influenza, its fit and its posterior: {ends}", time.perf_counter() - began, 120)
    seconds, _ = timed(lambda: fit_stat5().posterior(progress=False))
    add_time(table, "STAT5, its fit and its posterior", seconds, 30)


def main() -> bool:
    table = Table()
    for part in (influenza_filter, memory, whole_fits, posteriors):
        part(table)
    return table.missed


def hes1_covers(task: tuple[int, int]) -> list[bool]:
    cells, seed = task
    with warnings.catch_warnings(action="ignore"):
        fit = fit_hes1(cases.hes1_traces(cells, seed), seed, threads=1)
    return [low <= cases.HES1.value(name) <= high for name, (low, high) in fit.intervals.items()]


def forecast_covers(seed: int) -> list[bool]:
    """One cell whose rate is drawn from the prior is fitted for 12 times, and forecast 1 and 5 times further."""
    random = np.random.default_rng(seed)
    values = {"on": 0.3, "off": 0.5, "rho": np.exp(random.uniform(np.log(2), np.log(20))), "tau": 1.6}
    (signal,) = cases.nascent_signals(1, 17, seed, **values)
    options = {
        "observables": {"signal": "normal(N, 1)"},
        "method": "exact",
        "seed": seed,
        "starts": 6,
        "threads": 1,
    }
    with warnings.catch_warnings(action="ignore"):
        fit = sd.fit(
            cases.NASCENT, cases.as_table(range(1, 13), [signal[:12]]), {"rho": (2, 20)}, **options, **TRACKED
        )
        forecast = fit.posterior(steps=150, threads=1, progress=False).predict(
            [13, 17], threads=1, progress=False
        )
    low, high = (forecast.quantile(share)["signal"].values for share in (0.05, 0.95))
    return [*((low < signal[[12, 16]]) & (signal[[12, 16]] < high))]


def coverage() -> bool:
    table = Table()
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        for cells in (1, 30):
            covers = np.array([*pool.map(hes1_covers, [(cells, seed) for seed in range(DATA_SETS)])])
            for name, count in zip(cases.HES1_BOUNDS, covers.sum(axis=0), strict=True):
                add_coverage(table, f"Hes1, {cells} tracked, {name}", count, DATA_SETS)
        covers = np.array([*pool.map(forecast_covers, range(DATA_SETS))])
        for ahead, count in zip((1, 5), covers.sum(axis=0), strict=True):
            add_coverage(table, f"Nascent RNA, 90% bands {ahead} times ahead", count, DATA_SETS, 0.9)
    return table.missed


if __name__ == "__main__":
    tutorial, names = (Path(__file__).parents[1] / "docs" / "tutorial-forecast.md").read_text(), {}
    exec("".join(re.findall(r"```python\n(.*?)```", tutorial, re.DOTALL)), names)
    names["figure"].savefig(Path(sys.argv[1]) / "forecast.png", dpi=90)
