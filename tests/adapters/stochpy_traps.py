"""Runs StochPy as its own users would, on the cases that the adapter steers around. Prints JSON last."""

import json
import os
import sys
from pathlib import Path

import numpy as np

sys.modules["matplotlib"] = None
import stochpy  # noqa: E402


def run(psc, delays, end, non_consuming=None, method="DelayedDirect", **options):
    name = f"model{len(os.listdir())}.psc"
    Path(name).write_text(psc)
    model = stochpy.SSA(method, name, os.getcwd(), IsInteractive=False, **options)
    model.SetDelayParameters(delays, nonconsuming_reactions=non_consuming)
    model.DoDelayedStochSim(mode="time", end=end)
    return model


def last(model):
    return dict(zip(model.SSA.species_names, model.SSA.sim_output[-1][1:], strict=False))


np.random.seed(1)
BIRTH = "R1:\n $pool > X\n 1000.0\nX = 0\n"
plain = run(BIRTH, {"R1": ("fixed", 1e-3)}, 1)
labelled = run("FIX: F\nR1:\n $pool > X\n F\n!F twice = 2*X\nX = 0\nF = 7\ntwice = 0\n", {}, 5)
catalysed = "R1:\n G > G + M\n 100.0*G\nR2:\n G > $pool\n 1.0e9*G*Z\nR3:\n W > Z\n 1.0e9*W\n"
catalysed += "G = 1\nM = 0\nZ = 0\nW = 1\n"
timed = "R1:\n A > B\n 0.001*A\nA = 1000\nB = 0\nC = 0\nR2:\n C > $pool\n 0.0\nEvent: E, _TIME_ >= 1.0, 0 {\nC = 1\n}\n"
found = {
    "replaced": run("R1:\n $pool > X\n k*k2\nX = 0\nk = 3.0\nk2 = 500.0\n", {}, 0.01).SSA.parse.propensities[
        0
    ],
    "seeded": [last(run(BIRTH, {}, 1, IsSeed=True))["X"] for _ in range(3)],
    "catalysed": last(run(catalysed, {"R1": ("fixed", 2), "R3": ("fixed", 1)}, 4, ["R1"]))["M"],
    "timed": [last(run(timed, {"R1": ("fixed", 100)}, 50))["B"] for _ in range(3)],
    "labelled": last(labelled),
    "rows": len(plain.SSA.sim_output),
}
print("\n" + json.dumps(found))
