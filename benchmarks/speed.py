"""The targets for speed and memory, as ratios measured in one run."""

import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import networks
import numpy as np
import numpy_solver
import rivals
from measures import c_program, duration, errors, timed

import sbml_sdde as sd
from sbml_sdde.solvers.sdde.kernel.loop import compile_kernel

PATHS, END, DT, ROUNDS = 20_480, 120, 0.01, 5
PATH_STEPS = PATHS * END / DT
LOOP = sd.example("feedback_loop")
QUIET = {"seed": 1, "threads": 1, "progress": False}


class Table:
    def __init__(self) -> None:
        self.missed = False
        print("| Measure | Result | Target |\n|---|---|---|")

    def add(self, measure: str, result: str, target: str = "", met: bool = True) -> None:
        self.missed |= not met
        print(f"| {measure} | {result} | {target}{'' if met else ' (missed)'} |")

    def ratio(self, measure: str, ratio: float, *, least: float = 0, most: float = 0) -> None:
        shown = f"{float(f'{ratio:.3g}'):,.7g} times"
        target = f"at least {least:,}" if least else f"at most {most}" if most else ""
        self.add(measure, shown, target, ratio >= least if least else ratio <= most or not most)


def run(model: sd.Model = LOOP, end: float = END, **options: object) -> sd.Result:
    return sd.simulate(model, 0, end, 121, **{"paths": PATHS, "keep": 10} | QUIET | options)


def best_times(works: dict) -> dict[str, float]:
    """Interleaved, so that a busy moment of the machine hits all alike. A number that one returns is its time."""
    rounds = [{name: timed(work) for name, work in works.items()} for _ in range(ROUNDS)]
    return {
        name: min(
            result if isinstance(result, float) else seconds
            for seconds, result in (one[name] for one in rounds)
        )
        for name in works
    }


def c_kernel(folder: str) -> dict:
    program = c_program("limit.c", folder, "-mprefer-vector-width=512", "-ffast-math")
    return {"c": lambda: float(program().split()[-1]) * PATH_STEPS / 1e9} if program else {}


def steps(table: Table) -> None:
    hes1 = sd.example("hes1")
    with tempfile.TemporaryDirectory() as folder:
        best = best_times(
            {
                "euler": lambda: run(theta=0, dt=DT),
                **c_kernel(folder),
                "two": lambda: run(theta=0, dt=DT, threads=2),
                "hes1": lambda: run(hes1, 10 * END, theta=0, dt=10 * DT),
                "corrected": lambda: run(dt=DT),
                "hes1 corrected": lambda: run(hes1, 10 * END, dt=10 * DT),
                "numpy": lambda: numpy_solver.feedback_loop(PATHS, END, DT),
            }
        )
    table.add("Euler, dt 0.01, per path and step", duration(best["euler"] / PATH_STEPS))
    against_c = "Its time against the hand-tuned C kernel"
    if "c" in best:
        table.ratio(against_c, best["euler"] / best["c"], most=1.1)
    else:
        table.add(against_c, "skipped: it needs gcc, and limit.c in SBML_SDDE_DATA")
    table.ratio("Two threads against one", best["euler"] / best["two"], least=1.8)
    table.ratio("Speed against NumPy across paths", best["numpy"] / best["euler"], least=5)
    table.ratio("An Euler step of Hes1 against the feedback loop's", best["hes1"] / best["euler"], most=2)
    table.ratio("The same for the default scheme", best["hes1 corrected"] / best["corrected"], most=2)


def defaults(table: Table) -> None:
    gamma = LOOP.with_delay("R5", sd.Gamma(2.5, 1.4), consuming=True)
    best = best_times(
        {
            "sdde": lambda: run(history="empty"),
            "gamma": lambda: run(gamma, history="empty"),
            "exact": lambda: run(history="empty", method="exact", paths=64),
            "bioscrape": lambda: rivals.bioscrape_loop(20, END),
        }
    )
    ours, exact, stochpy = best["sdde"] / PATHS, best["exact"] / 64, rivals.stochpy_loop(END)
    samples = (
        run(history="empty", keep=None),
        run(history="empty", method="exact", paths=2000, keep=None, threads=None),
    )
    (_, error), (_, noise) = errors(*(one["X"].values[:, 60:] for one in samples))
    table.add("Default settings, per path, step choice included", duration(ours))
    table.add("Its SD against exact", f"{error:+.1%} ± {noise:.1%}", "within 2%", abs(error) <= 0.02)
    table.ratio(f"Its speed against StochPy's NRM ({duration(stochpy)})", stochpy / ours, least=500_000)
    table.ratio(
        f"Its speed against bioscrape ({duration(best['bioscrape'])})", best["bioscrape"] / ours, least=2500
    )
    table.ratio("Its time with a consuming gamma delay of shape 2.5", best["gamma"] / best["sdde"], most=10)
    table.add("The exact solver, per path", duration(exact))
    table.ratio("Its speed against StochPy's NRM", stochpy / exact, least=500)
    table.ratio("Its speed against bioscrape", best["bioscrape"] / exact, least=4)


def growth(table: Table) -> None:
    compiling, stepping = [], []
    for size in (10, 100, 1000):
        model, paths = networks.ring(size), 32_000 // size
        compile_kernel.cache_clear()
        compiling.append(timed(lambda model=model: run(model, 1.2, paths=1, dt=0.01))[0])
        best = best_times(
            {end: lambda m=model, e=end, n=paths: run(m, e, paths=n, dt=0.01) for end in (1.2, 37.2)}
        )
        # The trial that checks a given step runs 16 more paths.
        stepping.append((best[37.2] - best[1.2]) / 3600 / (paths + 16) / size)
    sizes = "10, 100 and 1,000 reactions"
    table.add(
        f"Compiling and preparing {sizes}",
        ", ".join(map(duration, compiling)),
        "under 5 s",
        max(compiling) < 5,
    )
    table.add(
        f"Per step and reaction, {sizes}",
        ", ".join(map(duration, stepping)),
        "within a factor of 2",
        max(stepping) < 2 * min(stepping),
    )


def repeats(table: Table) -> None:
    def calls(offset: float) -> None:
        for delay in np.arange(50) * 0.05 + 2 + offset:
            _ = sd.simulate(LOOP.with_values({"tau5": delay}), 0, END, 121, paths=16, dt=0.05, seed=1).mean

    for offset, where in ((0, "on"), (0.013, "off")):
        model = LOOP.with_values({"tau5": 3.5 + offset})
        best = best_times(
            {"calls": partial(calls, offset), "kernel": partial(run, model, paths=3200, dt=0.05)}
        )
        call, kernel = best["calls"] / 50, best["kernel"] / 200
        table.ratio(
            f"A new delay {where} the grid and the mean of 16 paths ({duration(call)}) against their steps alone",
            call / kernel,
            most=3,
        )
    ring = networks.ring(1000)
    seconds = best_times({0: lambda: ring.with_values({ring.species[0]: 5})})[0]
    table.add("`with_values` on 1,000 reactions", duration(seconds), "under 10 ms", seconds < 0.01)


def processes(table: Table) -> None:
    command = [str(Path(sys.executable).with_name("sbml-sdde"))]
    script = (
        "import psutil, sbml_sdde as sd, threading, time\n"
        "work = threading.Thread(target=lambda: sd.simulate(sd.example('feedback_loop'), paths=10**6, keep=10))\n"
        "work.start(); peak = 0\n"
        "while work.is_alive(): peak = max(peak, psutil.Process().memory_info().rss); time.sleep(0.02)\n"
        "print(peak)"
    )
    peak = float(subprocess.check_output([sys.executable, "-c", script])) / 1e6
    table.add("Peak memory, a million paths, `keep=10`", f"{peak:.0f} MB", "under 500 MB", peak < 500)
    for flags, most in (("run feedback_loop --paths 10000", 4), ("--help", 0.3)):
        whole = best_times(
            {0: lambda f=flags: subprocess.run(command + f.split(), capture_output=True, check=True)}
        )[0]
        table.add(f"`sbml-sdde {flags}`", duration(whole), f"under {most} s", whole < most)


def main() -> bool:
    table = Table()
    for section in (steps, defaults, growth, repeats, processes):
        section(table)
    return table.missed
