"""Every solver on every model: its time per path on one thread, and its error against the exact solver."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, partial

import loops
import networks
import numpy as np
import rivals
from measures import DATA, duration, errors, timed
from translation import Translation

import sbml_sdde as sd
from sbml_sdde.running.options import output_times
from sbml_sdde.running.run import prepare
from sbml_sdde.running.threads import Threads

POINTS = 21
SECONDS, REFERENCE_SECONDS = 2, 20
BIOSCRAPE_WORK, STOCHPY_WORK, STOCHPY_PATHS = 1e7, 1e5, 12


@dataclass(frozen=True)
class Case:
    name: str
    model: sd.Model
    end: float
    dt: float
    """For the Euler loops."""
    watched: tuple[str, ...]


def cases() -> Iterator[Case]:
    yield Case("Feedback loop", sd.example("feedback_loop"), 120, 0.01, ("X",))
    yield Case("Bistable", sd.example("bistable"), 1, 0.0001, ("X",))
    yield Case("Hes1", sd.example("hes1"), 720, 0.1, ("P",))
    if (path := DATA / "biomodels" / "delay" / "BIOMD0000000024.xml").exists():
        # Its concentrations lie near 1 to 20. This size makes them 100 to 2,000 molecules.
        model = sd.load(path)
        yield Case(
            "Scheper 1999",
            model.with_options(system_size=100 / model.value("compartment_0000004")),
            120,
            0.02,
            ("P",),
        )
    for size in (10, 100, 1000):
        yield Case(f"Ring of {size:,}", model := networks.ring(size), 2, 0.005, model.species)


def ours(
    case: Case, method: str, paths: int, end: float, history: str, **options: object
) -> tuple[float, np.ndarray]:
    """Seconds per path without preparation, and the watched paths by path, species and time."""
    settings = {
        "seed": 1,
        "history": history,
        "select": case.watched,
        "paths": paths,
        "keep": paths,
    } | options
    with Threads(settings.pop("threads", 1), progress=False) as workers:
        run = prepare(
            case.model, *output_times(0, end, POINTS, None), workers, method=method, executor=None, **settings
        )
        result, seconds_per_path = run.finish("")
    return seconds_per_path, result.paths.to_dataarray().values.transpose(1, 0, 2)


def within(seconds: float, sample: Callable[[int], tuple], first: int, most: int) -> tuple[float, np.ndarray]:
    """As many paths as fit the time, by the pace of the first few."""
    return sample(int(np.clip(seconds / sample(first)[0], first, most)))


@cache
def reference(case: Case, end: float, history: str) -> np.ndarray:
    sample = partial(ours, case, "exact", end=end, history=history, seed=2, threads=None)
    return within(REFERENCE_SECONDS, sample, 4, 2_000_000 // POINTS // len(case.watched))[1]


def scaled_up(case: Case, firings: float, sample: Callable[[float], tuple]) -> tuple:
    """For a slow solver: runs from an empty history for about so many firings, and scales its time to the whole."""
    options = {"method": "dde", "history": "empty", "select": case.model.reactions}
    rates = sd.simulate(case.model, 0, case.end, 2001, **options).mean.abs().sum(axis=1)
    fired = np.append(0, np.cumsum(rates.values[:-1])) * case.end / 2000
    end = float(np.interp(firings, fired, rates.index))
    seconds, paths = sample(end)
    if end == case.end:
        return "empty history", seconds, paths, end, "empty"
    setup = sample(1e-9 * end)[0]
    seconds = setup + (seconds - setup) * fired[-1] / firings
    return f"empty history; scaled up from time {end:.2g}", seconds, paths, end, "empty"


def solvers(case: Case) -> Iterator[tuple[str, str, float, np.ndarray, float, str]]:
    """Name, remark, seconds per path, paths, end and history."""
    model, times, usual = Translation(case.model), np.linspace(0, case.end, POINTS), (case.end, "constant")
    rows, most = (
        [list(model.names).index(name) for name in case.watched],
        2_000_000 // POINTS // len(model.names),
    )

    def loop(paths: int, *, vectorised: bool) -> tuple[float, np.ndarray]:
        seconds, values = timed(lambda: loops.euler(model, times, case.dt, paths, vectorised=vectorised))
        return seconds / paths, values[:, rows]

    for method, first in (("sdde", 16), ("exact", 3)):
        yield (
            f"`{method}`",
            "",
            *within(SECONDS, partial(ours, case, method, end=case.end, history="constant"), first, most),
            *usual,
        )
    yield (
        "NumPy across paths",
        "",
        *loop(min(most, 10_000) * (10 if len(rows) > 100 else 1), vectorised=True),
        *usual,
    )
    yield "Python loop", "", *within(SECONDS, partial(loop, vectorised=False), 3, most), *usual

    def bioscrape(end: float) -> tuple[float, np.ndarray]:
        sample = rivals.bioscrape(model, np.linspace(0, end, POINTS))
        seconds, values = within(SECONDS, sample, 3, 1000)
        return seconds, values[:, rows]

    if not model.reads:
        # The cost of their firings grows with the network.
        size = max(len(model.channels), 10)
        yield "bioscrape", *scaled_up(case, BIOSCRAPE_WORK / size, bioscrape)
        for method in ("nrm", "direct"):
            sample = partial(
                ours, case, f"stochpy-{method}", STOCHPY_PATHS if size < 1000 else 3, history="empty"
            )
            yield f"StochPy, {method}", *scaled_up(case, max(STOCHPY_WORK / size, 1000), sample)
    yield "`dde`", "", *[ours(case, "dde", 1, *usual) for _ in range(2)][-1], *usual


def main() -> None:
    print(
        "| Model | Solver | Per path | Paths | Error of the mean | Error of the SD | |\n|---|---|---|---|---|---|---|"
    )
    for case in cases():
        for index, (solver, remark, seconds, paths, end, history) in enumerate(solvers(case)):
            found = errors(*(one[..., POINTS // 2 :] for one in (paths, reference(case, end, history))))
            mean, sd_ = (
                "" if np.isnan(a) else f"{100 * a:+.1f} ± {100 * b:.1f}" for a, b in zip(*found, strict=True)
            )
            cells = [case.name * (not index), solver, duration(seconds), f"{len(paths):,}", mean, sd_, remark]
            print(f"| {' | '.join(cells)} |")
