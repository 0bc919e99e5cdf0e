"""Fits of a two-state gene to 2,000 cells at rest, beside its exact likelihood from the master equation."""

import sys
import time
import warnings
from pathlib import Path

import numpy as np
from measures import duration
from speed import Table

import sbml_sdde as sd

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import telegraph

GENE = {"on": 0.05, "off": 0.1, "k": 2, "tau": 12, "g": 0.05}
BOUNDS = {"on": (5e-4, 5), "off": (5e-4, 5), "k": (0.05, 50)}
CASES = {
    "Slow promoter, two peaks": ({"on": 0.005, "off": 0.0075, "k": 1.5}, 1, False),
    "Short bursts": ({"on": 0.02, "off": 0.35, "k": 2.5}, 1, False),
    "Fast promoter": ({"on": 0.25, "off": 0.4, "k": 3}, 1, False),
    "60% detected": ({"on": 0.025, "off": 0.06}, 0.6, False),
    "Nascent and mature, with the delay unknown": ({}, 1, True),
}
"""The truth where it differs from `GENE`, the chance of detection, and whether nascent RNA is counted."""
CELLS, SEEDS = 2000, 3


def fit_case(table: Table, name: str, changes: dict[str, float], detection: float, has_nascent: bool) -> None:
    truth, bounds = GENE | changes, BOUNDS | ({"tau": (1, 60)} if has_nascent else {})
    cells = telegraph.cells([np.inf], truth, 1, CELLS).drop(columns=[] if has_nascent else "N")
    cells["M"] = np.random.default_rng(1).binomial(cells["M"], detection)
    best, errors, height = telegraph.exact_fit(cells, truth, bounds, detection)
    model = telegraph.gene(**truth | dict.fromkeys(bounds, 1))
    observables = {"M": f"binomial(M, {detection})"} if detection < 1 else None
    fits, seconds = [], []
    for seed in range(SEEDS):
        start = time.process_time()
        fits.append(
            sd.fit(
                model,
                cells,
                bounds,
                observables=observables,
                method="exact",
                seed=seed,
                threads=1,
                progress=False,
            )
        )
        seconds.append(time.process_time() - start)
    furthest = max((abs(np.log([*fit.values.values()]) - best) / errors).max() for fit in fits)
    aics = np.array([fit.aic for fit in fits]) - 2 * (len(bounds) - height)
    table.add(f"{name}: furthest from the exact estimate", f"{furthest:.2f} SE", "under 1", furthest < 1)
    table.add("Its AIC: range over the seeds", f"{np.ptp(aics):.2f}", "under 2", np.ptp(aics) < 2)
    table.add(
        "Its AIC: furthest from the exact one", f"{abs(aics).max():.2f}", "under 2", abs(aics).max() < 2
    )
    table.add("Its slowest fit, in processor time", duration(max(seconds)), "under 60 s", max(seconds) < 60)


def main() -> bool:
    table = Table()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sd.AccuracyWarning)  # Short bursts leave some intervals open.
        for name, case in CASES.items():
            fit_case(table, name, *case)
    return table.missed


if __name__ == "__main__":
    sys.exit(main())
