"""Redraws the three figures of Fatehi, Kyrychko and Blyuss into a folder, and prints docs/paper.md's tables."""

import sys
import warnings
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import sbml_sdde as sd
from sbml_sdde.analysis.comparing.pictures import draw_histograms

COLORS = {"sdde": "#0072b2", "exact": "#e69f00"}
SADDLE = 1127
"""X at the unstable steady state of the switch."""
SDDE_PATHS, EXACT_PATHS = 10_000, 2000


def panels(title: str) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(8.5, 6), layout="constrained")
    figure.suptitle(title, x=0.01, ha="left")
    return figure, list(figure.subplots(2, 2).flat)


def label(panel: Axes, title: str, variable: str) -> None:
    panel.set_title(title, loc="left", fontsize="small")
    panel.set(xlabel="time", ylabel=variable)
    panel.margins(x=0)
    panel.spines[["top", "right"]].set_visible(False)


def both(
    model: sd.Model, end: float, exact_paths: int = EXACT_PATHS, **options: object
) -> dict[str, sd.Result]:
    return {
        method: sd.simulate(model, 0, end, 301, method=method, paths=paths, seed=1, **options)
        for method, paths in (("sdde", SDDE_PATHS), ("exact", exact_paths))
    }


def histograms(axes: list[Axes], runs: dict[str, sd.Result]) -> None:
    draw_histograms(axes, {method: run["X"].values[:, -1] for method, run in runs.items()}, COLORS)
    for panel in axes:
        panel.set_xlabel(f"X at time {runs['sdde'].mean.index[-1]:g}")


def spaghetti(panel: Axes, run: sd.Result, method: str) -> None:
    panel.plot(run.mean.index, run["X"].values[:200].T, color=COLORS[method], alpha=0.25, linewidth=0.5)
    label(panel, f"{method}, 200 paths", "X")


def extinct(run: sd.Result) -> str:
    ends = run["X"].values[:, -1] < SADDLE
    return f"{ends.mean():.1%} ± {ends.std() / np.sqrt(ends.size):.1%}"


def feedback_loop() -> Figure:
    figure, axes = panels("The feedback loop, with tau4 = 0.5")
    print("| tau4 | X at time 120, SDDE | Exact | SDDE paths that met zero |\n|---|---|---|---|")
    for tau in (1, 0.5):
        model = sd.example("feedback_loop").with_values({"tau4": tau})
        runs = both(model, 120)
        cells = " | ".join(f"{run.mean['X'][120]:.1f} ± {run.sd['X'][120]:.1f}" for run in runs.values())
        print(f"| {tau} | {cells} | {runs['sdde'].met_zero.max():.0%} |")
    run = sd.simulate(model, 0, 120, 1201, paths=SDDE_PATHS, seed=1, keep=1)
    mean_field = sd.simulate(model, 0, 120, 1201, method="dde")
    for panel, name in zip(axes, "XY", strict=False):
        mean, spread = run.mean[name], run.sd[name]
        panel.fill_between(mean.index, mean - spread, mean + spread, alpha=0.25, label="mean ± SD")
        panel.plot(mean.index, run[name][0], color=COLORS["sdde"], linewidth=0.6, label="one path")
        panel.plot(mean_field.mean[name], "k", linewidth=1, label="dde")
        label(panel, f"sdde, {SDDE_PATHS:,} paths", name)
    axes[0].legend(frameon=False)
    histograms(axes[2:], runs)
    return figure


def switch() -> Figure:
    figure, axes = panels("The bistable switch")
    model = sd.example("bistable")
    for start, dashes in ((395, "-"), (392, "--")):
        run = sd.simulate(model.with_values({"Y": start}), 0, 3, 301, method="dde")
        axes[0].plot(run.mean["X"], "k", linestyle=dashes, label=f"Y starts at {start}")
    label(axes[0], "dde", "X")
    axes[0].legend(frameon=False)
    # A share near one half has the largest sampling error.
    runs = both(model, 3, exact_paths=SDDE_PATHS)
    spaghetti(axes[1], runs["sdde"], "sdde")
    histograms(axes[2:], runs)
    print("\n| Delays | History | Exact | Correlated noise | Independent noise |\n|---|---|---|---|---|")
    extinction_row("0.01, 0.03", model, 3, "constant", runs)
    return figure


def short_delays() -> Figure:
    figure, axes = panels("The switch with delays a tenth as long")
    model = sd.example("bistable").with_values({"tau3": 0.001, "tau4": 0.003})
    runs = both(model, 1.5)
    for panel, (method, run) in zip(axes, runs.items(), strict=False):
        spaghetti(panel, run, method)
    histograms(axes[2:], runs)
    extinction_row("0.001, 0.003", model, 1.5, "constant", runs)
    extinction_row("0.001, 0.003", model, 1.5, "empty", both(model, 1.5, history="empty"))
    return figure


def extinction_row(
    delays: str, model: sd.Model, end: float, history: str, runs: dict[str, sd.Result]
) -> None:
    as_paper = sd.simulate(model, 0, end, 2, paths=SDDE_PATHS, seed=1, history=history, noise="independent")
    print(f"| {delays} | {history} | {' | '.join(map(extinct, (runs['exact'], runs['sdde'], as_paper)))} |")


if __name__ == "__main__":
    # These models meet zero by design, and the tables say how the SDDE fares there.
    warnings.filterwarnings("ignore", ".*ran out of", sd.AccuracyWarning)
    for draw in (feedback_loop, switch, short_delays):
        draw().savefig(Path(sys.argv[1] if sys.argv[1:] else ".") / f"paper_{draw.__name__}.png", dpi=100)
