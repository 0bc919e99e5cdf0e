"""Draws the README's picture of the SDDE, the hybrid and the exact solver on the her1 clock, into a folder."""

import sys
import warnings
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import sbml_sdde as sd

STYLES = {
    "exact": {"color": "#e69f00", "linewidth": 5, "alpha": 0.6},
    "hybrid": {"color": "#000000", "linewidth": 1.2},
    "sdde": {"color": "#0072b2", "linewidth": 1.2, "linestyle": "--"},
}
PATHS = {"exact": 4000, "hybrid": 10_000, "sdde": 256}
END = 300


def draw() -> Figure:
    figure = Figure(figsize=(9, 3), layout="constrained")
    course, spread = figure.subplots(1, 2, width_ratios=[2, 1])
    for method, style in STYLES.items():
        result = sd.simulate(
            sd.example("her1"), 0, END, 301, method=method, paths=PATHS[method], seed=1, select="P"
        )
        course.plot(result.mean["P"], label=method, **style)
        spread.plot(np.sort(result["P"][:, -1]), np.linspace(0, 1, PATHS[method]), **style)
    course.set(xlabel="minutes", ylabel="mean protein molecules", xlim=(0, END), ylim=0)
    course.set_title("The her1 clock, with two gene copies", loc="left")
    course.legend(frameon=False, ncols=3, loc="upper right")
    spread.set(xlabel="protein molecules", ylabel="share of cells with fewer", xlim=(0, 1500), ylim=(0, 1))
    spread.set_title(f"At {END} minutes", loc="left")
    for panel in (course, spread):
        panel.spines[["top", "right"]].set_visible(False)
    return figure


if __name__ == "__main__":
    warnings.filterwarnings(
        "ignore", category=sd.AccuracyWarning
    )  # The picture shows what the SDDE warns of.
    draw().savefig(Path(sys.argv[1] if sys.argv[1:] else ".") / "three_methods.png", dpi=100)
