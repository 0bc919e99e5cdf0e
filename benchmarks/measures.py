"""Times, and errors against exact paths."""

import os
import shutil
import subprocess
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from sbml_sdde.codegen.machine import host

DATA = Path(os.environ.get("SBML_SDDE_DATA", "."))
_GROUPS = 20


def timed(work: Callable[[], object]) -> tuple[float, object]:
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def c_program(name: str, folder: str, *flags: str) -> Callable[..., str] | None:
    """Builds a C program in `DATA` for the vectors that our kernels use. A call runs it, and gives what it prints."""
    source, compiler, program = DATA / name, shutil.which("gcc"), f"{folder}/program"
    if not (source.exists() and compiler):
        return None
    without = ["-mno-avx512f"] * ("+avx512f" not in host().features)
    subprocess.run(
        [compiler, "-O3", "-march=native", *without, *flags, source, "-o", program, "-lm"], check=True
    )
    return lambda *words: subprocess.check_output([program, *map(str, words)], text=True)


def duration(seconds: float) -> str:
    unit, size = next(
        pair for pair in (("s", 1), ("ms", 1e-3), ("µs", 1e-6), ("ns", 0)) if seconds >= pair[1]
    )
    return f"{float(f'{seconds / (size or 1e-9):.3g}'):,g} {unit}"


def errors(paths: np.ndarray, exact: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The error of the mean and of the SD as shares of the exact SD, and their standard errors by the jackknife.

    Both arrays are by path and anything else, which is pooled.
    """

    def measure(one: np.ndarray, other: np.ndarray) -> np.ndarray:
        variance = other.var(axis=0, ddof=1).mean()
        spread = one.var(axis=0, ddof=1).mean() if len(one) > 1 else np.nan
        return np.array([(one.mean() - other.mean()) / np.sqrt(variance), np.sqrt(spread / variance) - 1])

    def variance(values: np.ndarray, of: Callable[[np.ndarray], np.ndarray]) -> np.ndarray | float:
        groups = np.array_split(np.arange(len(values)), min(_GROUPS, len(values)))
        if len(groups) < 3:
            return 0.0
        return np.var([of(np.delete(values, group, 0)) for group in groups], axis=0) * (len(groups) - 1)

    noise = variance(paths, lambda rest: measure(rest, exact)) + variance(
        exact, lambda rest: measure(paths, rest)
    )
    return measure(paths, exact), np.sqrt(noise)
