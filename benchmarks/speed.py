"""Speed and memory, as ratios measured in one run. Prints Markdown, and exits 1 if a target is missed.

The hand-tuned C kernel is compared if $SBML_SDDE_DATA/limit.c and a C compiler exist.
"""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy_solver

import sbml_sdde as sd
from sbml_sdde.codegen.machine import processor
from sbml_sdde.solvers.sdde.kernel import compile_kernel

PATHS, END, DT = 10_240, 120, 0.01
PATH_STEPS = PATHS * END / DT
ROUNDS = 3


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def build_c_kernel(folder: str) -> str | None:
    source, compiler = Path(os.environ.get("SBML_SDDE_DATA", ".")) / "limit.c", shutil.which("gcc")
    if not (source.exists() and compiler):
        return None
    flags = ["-O3", "-march=native", "-mprefer-vector-width=512", "-ffast-math"]
    subprocess.run([compiler, *flags, source, "-o", f"{folder}/limit", "-lm"], check=True)
    return f"{folder}/limit"


def compile_seconds(name: str) -> float:
    """A whole tiny run with an empty cache, so an upper bound."""
    model = sd.example(name).with_options(system_size=1000)
    compile_kernel.cache_clear()
    return seconds(lambda: sd.simulate(model, 0, 1e-3, 2, paths=1, dt=1e-3))


def peak_megabytes(paths: int) -> float:
    script = (
        "import resource, sbml_sdde as sd;"
        f"sd.simulate(sd.example('feedback_loop'), 0, 120, 121, paths={paths}, keep=10, progress=False);"
        "print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)"
    )
    peak = float(subprocess.check_output([sys.executable, "-c", script]))
    return peak / (1e6 if sys.platform == "darwin" else 1e3)


def main() -> int:
    # First, because a child's peak includes that of the process it was forked from.
    few, many = peak_megabytes(10_000), peak_megabytes(1_000_000)
    model = sd.example("feedback_loop")

    def native(**options: Any) -> sd.Result:
        return sd.simulate(
            model, 0, END, 121, paths=PATHS, seed=1, keep=10, threads=1, progress=False, **options
        )

    print(f"Processor: {processor()[0]}. One thread, best of {ROUNDS} interleaved rounds.\n")
    print(f"SD of X at the end: {native(theta=0, dt=DT).sd['X'][END]:.1f} here, ", end="")
    print(f"{numpy_solver.feedback_loop(PATHS, END, DT).std():.1f} by NumPy.\n")
    rounds: dict[str, list[float]] = {}
    with tempfile.TemporaryDirectory() as folder:
        c_kernel = build_c_kernel(folder)
        for _ in range(ROUNDS):
            times = {
                "native": seconds(lambda: native(theta=0, dt=DT)),
                "numpy": seconds(lambda: numpy_solver.feedback_loop(PATHS, END, DT)),
                "default": seconds(native),
                "compile": max(map(compile_seconds, ("feedback_loop", "bistable", "hes1"))),
            }
            if c_kernel:
                times["c"] = float(subprocess.check_output([c_kernel]).split()[-1]) * PATH_STEPS / 1e9
            for name, value in times.items():
                rounds.setdefault(name, []).append(value)
    best = {name: min(values) for name, values in rounds.items()}

    speedup = best["numpy"] / best["native"]
    rows = [
        ("Euler, dt 0.01, per path and step", f"{best['native'] / PATH_STEPS * 1e9:.1f} ns", "", True),
        ("Speed against NumPy across paths", f"{speedup:.1f} times", "at least 8", speedup >= 8),
    ]
    if "c" in best:
        ratio = best["native"] / best["c"]
        rows.append(
            ("Time against the hand-tuned C kernel", f"{ratio:.2f} times", "at most 2.5", ratio <= 2.5)
        )
    rows += [
        (
            "Default settings, per path, step choice included",
            f"{best['default'] / PATHS * 1e6:.0f} µs",
            "",
            True,
        ),
        (
            "Compiling the slowest of three examples",
            f"{best['compile']:.2f} s",
            "under 0.5",
            best["compile"] < 0.5,
        ),
        (
            "Peak memory, 10,000 and 1,000,000 paths, `keep=10`",
            f"{few:.0f} and {many:.0f} MB",
            "within 10%",
            many < 1.1 * few,
        ),
    ]
    print("| Measure | Result | Target |\n|---|---|---|")
    for measure, result, target, met in rows:
        print(f"| {measure} | {result} | {target}{'' if met else ' (missed)'} |")
    return 0 if all(met for *_, met in rows) else 1


if __name__ == "__main__":
    sys.exit(main())
