"""The benchmark. Prints the tables of docs/figures.md as Markdown, and exits 1 if a target is missed.

Name sections to run only those. $SBML_SDDE_DATA may hold limit.c, jumps.c, filter.c, data and biomodels/delay.
"""

import argparse
import os
import platform
import subprocess
import sys
import warnings

import accuracy
import any_count
import awkward_models
import cells_at_rest
import convergence
import costs
import deterministic
import exact
import experiments
import false_alarms
import fast_binding
import fitting
import interval_coverage
import petab_problems
import resuming
import scaling
import side_by_side
import speed
import tracked

import sbml_sdde as sd
from sbml_sdde.codegen.machine import host

SECTIONS = {
    "speed": speed.main,
    "exact": exact.main,
    "any-count": any_count.main,
    "fast-binding": fast_binding.main,
    "costs": costs.main,
    "awkward": awkward_models.main,
    "awkward-stiff": awkward_models.stiff,
    "experiments": experiments.main,
    "resuming": resuming.main,
    "fitting": fitting.main,
    "cells-at-rest": cells_at_rest.main,
    "petab": petab_problems.main,
    "tracked": tracked.main,
    "tracked-coverage": tracked.coverage,
    "coverage": interval_coverage.main,
    "deterministic": deterministic.main,
    "side-by-side": side_by_side.main,
    "accuracy": accuracy.main,
    "scaling": scaling.main,
    "false-alarms": false_alarms.main,
    "strong-orders": convergence.main,
}
WITH_BOTH_VECTORS = "speed", "exact"
"""On a processor with AVX-512, these sections run a second time without it."""


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(SECTIONS))
    names = parser.parse_args().sections or list(SECTIONS)
    if unknown := set(names) - set(SECTIONS):
        parser.error(f"there is no section {unknown.pop()}")
    sys.stdout.reconfigure(line_buffering=True)
    warnings.simplefilter("ignore", sd.AccuracyWarning)
    name, features, _ = host()
    print(
        f"{name}, {'with' if '+avx512f' in features else 'without'} AVX-512; Python {platform.python_version()}"
    )
    missed = False
    for name in names:
        print(f"\n## {name}\n")
        missed |= bool(SECTIONS[name]())
    if "+avx512f" in features and (again := [name for name in names if name in WITH_BOTH_VECTORS]):
        print()
        missed |= bool(
            subprocess.call([sys.executable, __file__, *again], env=os.environ | {"SBML_SDDE_AVX512": "0"})
        )
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
