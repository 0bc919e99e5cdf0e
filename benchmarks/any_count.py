"""The hybrid and method="auto" against the exact solver, and without delays beside rebop and GillesPy2."""

import shutil
import sys
from functools import partial
from pathlib import Path

import numpy as np
import rivals
from measures import duration, errors, timed
from side_by_side import within
from speed import Table
from translation import Translation

import sbml_sdde as sd

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from few_molecules import MODELS

PATHS, POINTS, ROUNDS, SECONDS = 10_000, 101, 3, 2
LEAST = {"telegraph": 0.25, "gene_protein": 10, "her1": 3, "outbreak": 25, "virus": 40}
"""How many times as fast as the exact solver, with its lanes, the hybrid must be."""
WATCHED = {"telegraph": "M", "gene_protein": "P", "her1": "P", "outbreak": "R", "virus": "S"}


def ours(model: sd.Model, end: float, method: str, paths: int, **options: object) -> tuple[float, sd.Result]:
    """Seconds per path, with all but compiling."""
    options = {"seed": 1, "threads": 1, "progress": False} | options
    seconds, result = timed(lambda: sd.simulate(model, 0, end, POINTS, method=method, paths=paths, **options))
    return seconds / paths, result


def per_path(
    model: sd.Model, end: float, methods: list[str], rounds: int = ROUNDS
) -> tuple[dict[str, float], str]:
    """The best of interleaved rounds, and what "auto" chose."""
    chosen = ours(model, end, "auto", 1)[1].method
    paths = dict.fromkeys(methods, PATHS)
    for method in methods:
        ours(model, end, method, 1)
    if "exact" in methods:
        paths["exact"] = int(np.clip(SECONDS / ours(model, end, "exact", 16)[0], 100, PATHS))
    times = [
        {method: ours(model, end, method, paths[method])[0] for method in methods} for _ in range(rounds)
    ]
    return {method: min(one[method] for one in times) for method in methods}, chosen


def with_delays() -> bool:
    table = Table()
    for name, (build, end) in MODELS.items():
        seconds, chosen = per_path(build(), end, ["exact", "hybrid", "auto"])
        exact, hybrid = duration(seconds["exact"]), duration(seconds["hybrid"])
        table.ratio(
            f"`{name}`: hybrid ({hybrid}) against exact ({exact})",
            seconds["exact"] / seconds["hybrid"],
            least=LEAST[name],
        )
        table.ratio(
            f"Auto, which chose {chosen}, against the faster",
            seconds["auto"] / min(seconds["exact"], seconds["hybrid"]),
            most=1.5,
        )
    seconds, chosen = per_path(sd.example("feedback_loop"), 120, ["sdde", "auto"])
    table.ratio(
        f"`feedback_loop`: auto, which chose {chosen}, against the SDDE",
        seconds["auto"] / seconds["sdde"],
        most=1.5,
    )
    return table.missed


def without_delays() -> None:
    print(
        "\n| Model | Solver | Per path | Paths | Error of the mean | Error of the SD |\n|---|---|---|---|---|---|"
    )
    for name, (build, end) in MODELS.items():
        model, species = build(), WATCHED[name]
        for reaction in model.reactions:
            model = model.with_delay(reaction, 0, consuming=True)
        translation, times = Translation(model), np.linspace(0, end, POINTS)

        def own(
            method: str,
            paths: int,
            model: sd.Model = model,
            end: float = end,
            species: str = species,
            **options: object,
        ) -> tuple[float, np.ndarray]:
            seconds, result = ours(model, end, method, paths, select=species, **options)
            return seconds, result[species].values

        own("hybrid", 1)
        reference = within(10 * SECONDS, partial(own, "exact", seed=2, threads=None), 16, 4 * PATHS)[1]
        solvers = {
            "`hybrid`": own("hybrid", PATHS),
            "`exact`": within(SECONDS, partial(own, "exact"), 16, PATHS),
            "rebop": within(SECONDS, rivals.rebop(translation, times, species), 16, PATHS),
        }
        if shutil.which("g++"):
            solvers["TauHybrid"] = within(
                2 * SECONDS, rivals.tau_hybrid(translation, times, species), 8, PATHS
            )
        for index, (solver, (seconds, paths)) in enumerate(solvers.items()):
            found = errors(paths[:, POINTS // 2 :], reference[:, POINTS // 2 :])
            cells = [f"`{name}`" * (not index), solver, duration(seconds), f"{len(paths):,}"]
            print(
                f"| {' | '.join(cells + [f'{100 * a:+.1f} ± {100 * b:.1f}' for a, b in zip(*found, strict=True)])} |"
            )


def main() -> bool:
    missed = with_delays()
    without_delays()
    return missed
