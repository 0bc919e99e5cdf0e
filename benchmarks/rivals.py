"""Other simulators: on the feedback loop as their own users would write it, and on any translated model."""

import os
import re
import sys
import tempfile
import warnings
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack, chdir
from functools import partial

import numpy as np
from measures import timed
from translation import Translation

from sbml_sdde.adapters.stochpy.job import Job
from sbml_sdde.adapters.stochpy.process import Process
from sbml_sdde.network.delays import Fixed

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


def stochpy_loop(end: float) -> float:
    """Seconds for one path. Not through the adapter's export, which adds helper reactions."""
    delays = {"R4": Fixed(0.5), "R5": Fixed(3.5)}
    job = Job("DelayedNRM", _PSC, ["X"], np.array([0, end]), delays=delays, non_consuming=["R4"])
    with ExitStack() as resources:
        path = Process(resources).load(job).ask((np.array([1], np.uint32), np.inf))
    return path.seconds


def bioscrape_loop(paths: int, end: float) -> float:
    """Seconds per path, with its mass-action rates, which are its fastest."""
    reactions = [
        ([], ["X"], "massaction", {"k": 1000.0}),
        (["X"], [], "massaction", {"k": 1.0}),
        (["Y"], [], "massaction", {"k": 1.0}),
        ([], [], "massaction", {"k": 0.005, "species": "X*Y"}, "fixed", ["X"], ["Y"], {"delay": 0.5}),
        (["Y"], [], "massaction", {"k": 1.0}, "fixed", [], ["X"], {"delay": 3.5}),
    ]
    return _bioscrape({"X": 900, "Y": 100}, reactions, np.linspace(0, end, 121), 0.01, 3.5)(paths)[0]


def bioscrape(model: Translation, times: np.ndarray) -> Callable[[int], tuple[float, np.ndarray]]:
    def sides(change: dict[str, float]) -> list[list[str]]:
        return [
            [name for name, count in change.items() for _ in range(round(sign * count))] for sign in (-1, 1)
        ]

    reactions = [
        (
            *sides(now),
            "general",
            {"rate": rate},
            *(("fixed", *sides(later), {"delay": delay}) if delay else ()),
        )
        for rate, now, later, delay in model.channels
    ]
    delays = [delay for *_, delay in model.channels if delay] or [times[-1]]
    return _bioscrape(model.initial, reactions, times, min(delays) / 50, max(delays))


def _bioscrape(initial: dict, reactions: list, times: np.ndarray, cell: float, longest: float) -> Callable:
    """Its queue rounds completions to cells of time."""
    with warnings.catch_warnings(action="ignore"):
        from bioscrape import random, simulator, types

    model = types.Model(species=list(initial), reactions=reactions, initial_condition_dict=initial)
    interface, columns = (
        simulator.ModelCSimInterface(model),
        [model.get_species_index(name) for name in initial],
    )
    random.py_seed_random(1)

    def path() -> np.ndarray:
        queue = simulator.ArrayDelayQueue.setup_queue(len(reactions), round(longest / cell) + 50, cell)
        return (
            simulator.DelaySSASimulator()
            .py_delay_simulate(interface, queue, times)
            .py_get_result()[:, columns]
            .T
        )

    def sample(paths: int) -> tuple[float, np.ndarray]:
        seconds, values = timed(lambda: np.array([path() for _ in range(paths)]))
        return seconds / paths, values

    return sample


def jitcdde(model: Translation, times: np.ndarray) -> Callable[[], tuple[float, np.ndarray]]:
    """Compiles it. A call then gives the seconds for one path from a constant history, and that by time and species."""
    from jitcdde import jitcdde, t, y

    rows, drift = {name: row for row, name in enumerate(model.initial)}, [0] * len(model.initial)
    for rate, now, later, delay in model.channels:
        for change, lag in ((now, 0), (later, delay)):
            names = {
                name: y(rows[name], t - lag) if lag else y(rows[name]) for name in re.findall(r"x\d+", rate)
            }
            names |= {read: y(rows[name], t - lag - ago) for read, (name, ago) in model.reads.items()}
            for name, amount in change.items():
                drift[rows[name]] += amount * eval(rate, names)
    lags = {delay for *_, delay in model.channels if delay} | {ago for _, ago in model.reads.values()}
    solver = jitcdde(drift, delays=sorted(lags), verbose=False)
    # Its build would read the pyproject.toml of the working folder.
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        solver.compile_C(simplify=False, do_cse=False, extra_compile_args=["-O2", "-march=native", "-w"])

    def solve() -> tuple[float, np.ndarray]:
        solver.purge_past()
        solver.constant_past(list(model.initial.values()))
        atol = 1e-14 * max(model.initial.values())
        solver.set_integration_parameters(
            rtol=1e-9, atol=atol, min_step=1e-14, first_step=1e-6, max_step=min(lags)
        )
        solver.adjust_diff(1e-7)
        with warnings.catch_warnings(action="ignore"):
            seconds, values = timed(lambda: [solver.integrate(time) for time in times[1:]])
        return seconds, np.array([list(model.initial.values()), *values])

    return solve


def rebop(model: Translation, times: np.ndarray, species: str) -> Callable[[int], tuple[float, np.ndarray]]:
    """With its mass-action rates, which are its fastest, wherever no species is a factor twice."""
    from rebop import Gillespie

    solver, short = Gillespie(), model.names[species]
    for rate, change in model.undelayed():
        read = Counter(re.findall(r"x\d+", rate))
        left = read | Counter({name: round(-count) for name, count in change.items()})
        right = Counter({name: left[name] + round(change.get(name, 0)) for name in {*left, *change}})
        is_plain = "**" not in rate and max(read.values(), default=1) == 1
        law = eval(rate, dict.fromkeys(read, 1.0)) if is_plain else rate.replace("**", "^")
        solver.add_reaction(law, [*left.elements()], [*right.elements()])
    initial = {name: round(count) for name, count in model.initial.items()}

    def sample(paths: int) -> tuple[float, np.ndarray]:
        run = partial(solver.run, initial, times[-1], len(times) - 1, var_names=[short])
        seconds, values = timed(lambda: np.array([run(rng=seed)[short].values for seed in range(paths)]))
        return seconds / paths, values

    return sample


def tau_hybrid(
    model: Translation, times: np.ndarray, species: str
) -> Callable[[int], tuple[float, np.ndarray]]:
    """GillesPy2's compiled hybrid of tau-leaps and rate equations, at its default settings."""
    import gillespy2

    # GillesPy2 looks for SCons on the path, and then in the Python from which this environment was made.
    os.environ["PATH"] = os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"]])
    theirs = gillespy2.Model()
    theirs.add_species(
        [gillespy2.Species(name, round(count), mode="dynamic") for name, count in model.initial.items()]
    )
    for index, (rate, change) in enumerate(model.undelayed()):
        left, right = (
            {name: round(sign * by) for name, by in change.items() if sign * by > 0} for sign in (-1, 1)
        )
        theirs.add_reaction(gillespy2.Reaction(f"r{index}", left, right, propensity_function=rate))
    theirs.timespan(times)
    solver = gillespy2.TauHybridCSolver(theirs)

    def sample(paths: int) -> tuple[float, np.ndarray]:
        seconds, results = timed(lambda: solver.run(number_of_trajectories=paths, seed=1))
        return seconds / paths, np.array([one[model.names[species]] for one in results])

    return sample
