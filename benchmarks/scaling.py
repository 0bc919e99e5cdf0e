"""How the cost grows: with stiffness, with the size of a network, and with the completions that are pending."""

import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import networks
from measures import duration
from speed import QUIET, Table, best_times

import sbml_sdde as sd

FIRINGS = 1e7
_FIRST_RUN = """
import sys, time, sbml_sdde as sd
simulate, began = sd.simulate, time.perf_counter()
model, loaded = sd.load(sys.argv[1]), time.perf_counter()
simulate(model, 0, 2, paths=16, seed=1)
ended, peak = time.perf_counter(), open("/proc/self/status").read().split("VmHWM:")[1].split()[0]
print(loaded - began, ended - loaded, int(peak) * 1024 / 1e6)
"""


def stiffness(table: Table) -> None:
    speeds, paths = (1e-2, 1, 1e2, 1e4), 2000
    run = partial(sd.simulate, start=0, end=200, scheme="implicit", paths=paths, **QUIET)
    times = best_times({speed: partial(run, networks.dimer(speed)) for speed in speeds})
    table.add(
        "The dimer to time 200, per path, step choice included",
        duration(times[1] / paths),
        "under 1 ms",
        times[1] < 1e-3 * paths,
    )
    each = ", ".join(duration(times[speed] / paths) for speed in speeds)
    table.add(
        "The same with fastest rates of 5e3, 5e5, 5e7 and 5e9",
        each,
        "logarithmic",
        times[1e4] < 3 * times[1e-2],
    )
    run = partial(sd.simulate, start=0, end=2, points=11, scheme="implicit", paths=320, **QUIET)
    models = {size: networks.stiff_ring(size) for size in (100, 1000)}
    times = best_times({size: partial(run, model, dt=0.05) for size, model in models.items()})
    table.ratio("A stiff ring of 1,000 reactions against one of 100", times[1000] / times[100], most=15)


def large_models(table: Table) -> None:
    for size, most_seconds, most_memory in ((1000, 2, 400), (5000, 8, 1000)):
        with tempfile.TemporaryDirectory() as folder:
            networks.ring(size).save(path := Path(folder) / "ring.xml")
            runs = [
                subprocess.check_output([sys.executable, "-c", _FIRST_RUN, path]).split() for _ in range(2)
            ]
        loading, seconds, memory = (min(map(float, column)) for column in zip(*runs, strict=True))
        table.add(
            f"A first call for 16 paths of a ring of {size:,} reactions, after {duration(loading)} to read it",
            f"{duration(seconds)}, {memory:,.0f} MB",
            f"under {most_seconds} s and {most_memory:,} MB",
            seconds < most_seconds and memory < most_memory,
        )


def exact_jumps(table: Table) -> None:
    def per_jump(models: dict, jumps: float) -> list[float]:
        """Less what a run of no length takes."""
        run = partial(sd.simulate, start=0, points=121, method="exact", history="empty", paths=1, **QUIET)
        works = {
            (key, share): partial(run, model, end=share * end)
            for key, (model, end) in models.items()
            for share in (1e-9, 1)
        }
        times = best_times(works)
        return [(times[key, 1] - times[key, 1e-9]) / jumps for key in models]

    for name, delay in (("fixed", 1.0), ("gamma", sd.Gamma(2.5, 0.4))):
        models = {
            n: (networks.queue(n).with_delay("R0", delay, consuming=True), FIRINGS / n)
            for n in (1e1, 1e3, 1e6)
        }
        each = per_jump(models, 2 * FIRINGS)
        table.add(
            f"A jump of `exact` with 10, 1,000 and a million completions of a {name} delay pending",
            ", ".join(map(duration, each)),
            "within a factor of 2",
            max(each) < 2 * min(each),
        )
    # One reaction in five is delayed, and so counts twice.
    rings = {size: (networks.ring(size, history="empty"), FIRINGS / size / 5000) for size in (10, 100, 1000)}
    table.add(
        "The same in rings of 10, 100 and 1,000 reactions",
        ", ".join(map(duration, per_jump(rings, 1.2 * FIRINGS / 5))),
    )


def main() -> bool:
    table = Table()
    for section in (stiffness, large_models, exact_jumps):
        section(table)
    return table.missed
