"""The exact solver in lanes: against its own paths one by one, a hand-written kernel, rebop and bioscrape."""

import math
import sys
import tempfile
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
import rivals
from measures import c_program, duration
from speed import QUIET, Table, best_times
from translation import Translation

import sbml_sdde as sd
from sbml_sdde.solvers.jump.exact import runner

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from dwelling import wards
from few_molecules import MODELS

POINTS = 101
RIVAL_PATHS = 16


def vilar() -> sd.Model:
    """The circadian oscillator of Vilar, Kueh, Barkai and Leibler (PNAS 99, 2002): 16 reactions, and no delay."""
    return sd.load(
        """species Da = 1, Dr = 1, BoundDa = 0, BoundDr = 0, Ma = 0, Mr = 0, A = 0, R = 0, C = 0
        Da + A => BoundDa; Da * A; BoundDa => Da + A; 50 * BoundDa
        Dr + A => BoundDr; Dr * A; BoundDr => Dr + A; 100 * BoundDr
        => Ma; 50 * Da; => Ma; 500 * BoundDa; => Mr; 0.01 * Dr; => Mr; 50 * BoundDr
        => A; 50 * Ma; => R; 5 * Mr; A + R => C; 2 * A * R; C => R; C
        Ma => ; 10 * Ma; Mr => ; 0.5 * Mr; A => ; A; R => ; 0.2 * R"""
    )


CASES = {
    "`telegraph`": (*MODELS["telegraph"], 50_000),
    "`gene_protein`": (*MODELS["gene_protein"], 128),
    "`her1`": (*MODELS["her1"], 256),
    "`outbreak`": (*MODELS["outbreak"], 256),
    "Feedback loop": (partial(sd.example, "feedback_loop"), 120, 64),
    "Epidemic with dwell times": (wards, 120, 256),
    "Vilar oscillator": (vilar, 200, 64),
}
"""Each model with the end of its run and its number of paths."""


def in_lanes(model: sd.Model, end: float, paths: int) -> None:
    sd.simulate(model, 0, end, POINTS, method="exact", paths=paths, **QUIET)


def one_by_one(model: sd.Model, end: float, paths: int) -> None:
    with patch.object(runner, "FEWEST_BUSY", math.inf):
        in_lanes(model, end, paths)


def rival_runs(name: str, model: sd.Model, end: float) -> dict:
    """For each rival that can run the model, a function that gives its seconds per path."""
    if "dwell" in name:
        return {}
    translation, times = Translation(model), np.linspace(0, end, POINTS)
    samplers = {"bioscrape": rivals.bioscrape(translation, times)}
    if not any(delay for *_, delay in translation.channels):
        samplers["rebop"] = rivals.rebop(translation, times, model.species[0])
    return {rival: lambda sample=sample: sample(RIVAL_PATHS)[0] for rival, sample in samplers.items()}


def against_c() -> bool:
    table, (build, end, paths) = Table(), CASES["`her1`"]
    measure = "`her1`: its time against the hand-written C kernel"
    with tempfile.TemporaryDirectory() as folder:
        if not (program := c_program("jumps.c", folder)):
            table.add(measure, "skipped: it needs gcc, and jumps.c in SBML_SDDE_DATA")
            return False
        best = best_times(
            {
                "ours": partial(in_lanes, build(), end, 4 * paths),
                "c": lambda: float(program().split(" ms a path")[0].split()[-1]) / 1e3,
            }
        )
    table.ratio(f"{measure} ({duration(best['c'])})", best["ours"] / (4 * paths) / best["c"], most=1.3)
    return table.missed


def main() -> bool:
    print("| Model | In lanes | One by one | bioscrape | rebop |\n|---|---|---|---|---|")
    for name, (build, end, paths) in CASES.items():
        model = build()
        own = {way: partial(way, model, end, paths) for way in (in_lanes, one_by_one)}
        best = best_times(own | rival_runs(name, model, end))
        ours = best[in_lanes] / paths
        others = best[one_by_one] / paths, best.get("bioscrape"), best.get("rebop")
        cells = [f"{duration(one)} ({one / ours:.3g})" if one else "" for one in others]
        print(f"| {' | '.join([name, duration(ours), *cells])} |")
    print()
    return against_c()
