"""The feedback loop from an empty history in other exact simulators, as their own users would write it."""

import time
import warnings
from contextlib import ExitStack

import numpy as np

from sbml_sdde.adapters.stochpy.job import Job
from sbml_sdde.adapters.stochpy.process import Process

_PSC = """
R1:
  $pool > X
  1000.0
R2:
  X > $pool
  X
R3:
  Y > $pool
  Y
R4:
  X + Y > {2}Y
  0.005*X*Y
R5:
  Y > X
  Y
X = 900
Y = 100
"""


def stochpy(method: str, end: float) -> tuple[float, float]:
    """Seconds for one path, and its last X. Not through the adapter's export, which adds helper reactions."""
    delays = {"R4": ("fixed", 0.5), "R5": ("fixed", 3.5)}
    job = Job(method, _PSC, ["X"], np.array([0, end]), delays=delays, non_consuming=["R4"])
    with ExitStack() as resources:
        path = Process(job, resources).load().ask((np.array([1], np.uint32), np.inf))
    return path.seconds, path.counts[0, -1]


def bioscrape(paths: int, end: float) -> tuple[float, list[float]]:
    """Seconds per path, and the last X of each. The queue has a cell for each 0.01 of time."""
    with warnings.catch_warnings(action="ignore"):
        from bioscrape import random, simulator, types

    def mass_action(k, species):
        return "massaction", {"k": k, "species": species}

    model = types.Model(
        species=["X", "Y"],
        reactions=[
            ([], ["X"], "massaction", {"k": 1000.0}),
            (["X"], [], "massaction", {"k": 1.0}),
            (["Y"], [], "massaction", {"k": 1.0}),
            ([], [], *mass_action(0.005, "X*Y"), "fixed", ["X"], ["Y"], {"delay": 0.5}),
            (["Y"], [], "massaction", {"k": 1.0}, "fixed", [], ["X"], {"delay": 3.5}),
        ],
        initial_condition_dict={"X": 900, "Y": 100},
    )
    random.py_seed_random(1)
    interface, times = simulator.ModelCSimInterface(model), np.linspace(0, end, 121)
    began, last = time.perf_counter(), []
    for _ in range(paths):
        queue = simulator.ArrayDelayQueue.setup_queue(5, 400, 0.01)
        run = simulator.DelaySSASimulator().py_delay_simulate(interface, queue, times)
        last.append(run.py_get_result()[-1, model.get_species_index("X")])
    return (time.perf_counter() - began) / paths, last
