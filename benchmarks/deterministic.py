"""A repeated `method="dde"` beside libRoadRunner and JiTCDDE, at equal tolerances and in interleaved rounds."""

import gc
import itertools
import shutil
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import psutil
import rivals
import side_by_side
from measures import DATA, duration, timed
from translation import Translation

import sbml_sdde as sd
from sbml_sdde.model.model import network_of

ROUNDS, END, POINTS = 7, 100, 101
TOLERANCES = ((1e-6, 1e-12), (1e-9, 1e-12))


def best_of(*timers: Callable[[], float], rounds: int = ROUNDS) -> np.ndarray:
    return np.min([[timer() for timer in timers] for _ in range(rounds)], axis=0)


def seconds_of(work: Callable[[], object]) -> Callable[[], float]:
    return lambda: timed(work)[0]


def with_new_values(model: sd.Model, run: Callable[[sd.Model], object]) -> Callable[[], float]:
    """As in a fit: each call has a copy of the model that nothing has been prepared for."""
    network = network_of(model)
    name = next(
        name
        for name, formula in network.initial.items()
        if name in network.settable and formula.op == "number"
    )
    values = {name: model.value(name)}
    return seconds_of(lambda: run(model.with_values(values)))


def against_roadrunner(path: Path) -> list[float]:
    """Ours, ours with new values and theirs at each tolerance; the two first calls, with loading; and ours at its
    default tolerances, which also follow small amounts where they matter.
    """
    import roadrunner

    roadrunner.Logger.disableLogging()
    loading, runner = timed(lambda: roadrunner.RoadRunner(str(path)))
    runner.integrator.maximum_num_steps = 200_000
    reading, model = timed(lambda: sd.load(path))
    names = [
        *runner.model.getFloatingSpeciesIds(),
        *runner.getRateRuleIds(),
    ] or runner.model.getGlobalParameterIds()
    runner.timeCourseSelections, times, firsts = (names := [*dict.fromkeys(names)]), [], None

    def theirs() -> float:
        runner.resetAll()
        return timed(lambda: runner.simulate(0, END, POINTS))[0]

    for rtol, atol in TOLERANCES:
        runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = rtol, atol
        run = partial(
            sd.simulate, start=0, end=END, points=POINTS, method="dde", select=names, rtol=rtol, atol=atol
        )
        ours = seconds_of(partial(run, model))
        firsts = firsts or [reading + ours(), loading + theirs()]
        times += [*best_of(ours, with_new_values(model, run), theirs)]
    return [*times, *firsts, *best_of(seconds_of(partial(run, model, rtol=None, atol=None)))]


def plain_biomodels() -> bool:
    rows = []
    for path in sorted((DATA / "biomodels" / "plain").glob("*.xml")):
        try:
            rows.append(against_roadrunner(path))
        except (RuntimeError, sd.ModelError):  # One of the two cannot read or run it.
            continue
    if not rows:
        print("BioModels: skipped, because SBML_SDDE_DATA has none.")
        return False
    times, missed = np.array(rows), False
    print(f"| {len(rows)} BioModels, median | `dde` | libRoadRunner | Median ratio | `dde` is faster on |")
    print("|---" * 5 + "|")
    labels = [f"`rtol` {rtol:g}{what}" for rtol, _ in TOLERANCES for what in ("", ", new values")]
    for label, (ours, theirs) in zip(
        [*labels, "Our defaults, against its `rtol` 1e-9", "First call"],
        [(0, 2), (1, 2), (3, 5), (4, 5), (8, 5), (6, 7)],
        strict=True,
    ):
        ratios = times[:, ours] / times[:, theirs]
        medians = " | ".join(duration(np.median(times[:, column])) for column in (ours, theirs))
        print(f"| {label} | {medians} | {np.median(ratios):.2f} | {(ratios < 1).sum()} |")
        missed |= ours in (0, 3) and np.median(ratios) > 1
    return missed


def delayed_models() -> bool:
    print("| Model | `dde` | With new values | JiTCDDE | Times as fast | Gap | First calls |")
    print("|---" * 7 + "|")
    missed = False
    for case in side_by_side.cases():
        model, times = Translation(case.model), np.linspace(0, case.end, side_by_side.POINTS)
        atol = 1e-14 * max(model.initial.values())
        run = partial(
            sd.simulate, start=0, end=case.end, points=len(times), method="dde", history="constant", atol=atol
        )
        first, result = timed(partial(run, case.model))
        compiling, solve = timed(partial(rivals.jitcdde, model, times))
        seconds, values = solve()
        gap = np.abs(values - result.mean[list(model.names)].values).max() / np.abs(values).max()
        ours = seconds_of(partial(run, case.model))
        # Each is timed twice in a row, because the other leaves the caches cold.
        timers = ours, ours, with_new_values(case.model, run), *[lambda solve=solve: solve()[0]] * 2
        best = best_of(*timers, rounds=ROUNDS if seconds > 0.1 else 4 * ROUNDS)
        mine, theirs = min(best[:2]), min(best[3:])
        cells = [*map(duration, (mine, best[2], theirs)), f"{theirs / mine:.3g}", f"{gap:.0e}"]
        print(
            f"| {case.name} | {' | '.join(cells)} | {duration(first)} and {duration(compiling + seconds)} |"
        )
        missed |= theirs < 3 * mine
    return missed


def repeated_runs() -> bool:
    model, process = sd.example("feedback_loop"), psutil.Process()
    delays = itertools.cycle(np.linspace(3, 4, 97).tolist())

    def memory_after(runs: int) -> float:
        for _ in range(runs):
            sd.simulate(model.with_values({"tau5": next(delays)}), 0, 120, method="dde")
        gc.collect()
        return process.memory_info().rss

    growth = -(memory_after(500) - memory_after(5000)) / 1e6
    print(f"Memory grows by {growth:.1f} MB in 5,000 runs.")
    for end in (1e3, 3e4):
        scan = partial(sd.scan, sd.example("her1"), {"P": np.linspace(50, 150, 60)}, 0, end, method="dde")
        one, two = best_of(*(seconds_of(partial(scan, threads=threads)) for threads in (1, 2)), rounds=3)
        print(
            f"A scan of 60 points of {duration(one / 60)} each is {one / two:.2f} times as fast on two threads."
        )
    return growth > 5 or one / two < 1.6


def main() -> bool:
    missed = plain_biomodels()
    print()
    if shutil.which("gcc"):
        missed |= delayed_models()
    print()
    return repeated_runs() or missed
