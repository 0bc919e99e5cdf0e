"""Cells that count arrivals at a constant rate, which are Poisson."""

import numpy as np
import pandas
from builder import build

import sbml_sdde as sd

COUNTER = build("make: => X; k", species={"X": 0}, parameters={"k": 1})
RATE = 4


def counted(seed, count=200):
    return pandas.DataFrame({"time": 2, "X": np.random.default_rng(seed).poisson(2 * RATE, count)})


def interval_of_rate(cells, seed):
    options = {"method": "exact", "starts": 6, "paths": 2000, "progress": False}
    return sd.fit(COUNTER, cells, {"k": (1, 20)}, seed=seed, **options).intervals["k"]
