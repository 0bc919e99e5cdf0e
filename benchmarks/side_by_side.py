"""The stochastic solvers on each model: their times per path on one thread, and the SDDE's error."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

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
BIOSCRAPE_WORK, STOCHPY_WORK = 1e7, 1e5


@dataclass(frozen=True)
class Case:
    name: str
    model: sd.Model
    end: float
    dt: float
    """For the Euler loop."""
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


def scaled_up(case: Case, firings: float, seconds_to: Callable[[float], float]) -> str:
    """For a slow solver: runs from an empty history for about so many firings, and scales its time to the whole."""
    options = {"method": "dde", "history": "empty", "select": case.model.reactions}
    rates = sd.simulate(case.model, 0, case.end, 2001, **options).mean.abs().sum(axis=1)
    fired = np.append(0, np.cumsum(rates.values[:-1])) * case.end / 2000
    end = float(np.interp(firings, fired, rates.index))
    if end == case.end:
        return duration(seconds_to(end))
    setup = seconds_to(1e-9 * end)
    return duration(setup + (seconds_to(end) - setup) * fired[-1] / firings) + "*"


def row(case: Case) -> list[str]:
    model, most = Translation(case.model), 2_000_000 // POINTS // len(case.model.species)
    run = partial(ours, case, end=case.end, history="constant")
    sdde, paths = within(SECONDS, partial(run, "sdde"), 16, most)
    exact, reference = within(REFERENCE_SECONDS, partial(run, "exact", seed=2), 4, most)
    count = max(min(most, 10_000), 950)
    numpy = timed(lambda: loops.euler(model, np.linspace(0, case.end, POINTS), case.dt, count))[0] / count

    def bioscrape(end: float) -> float:
        return within(SECONDS, rivals.bioscrape(model, np.linspace(0, end, POINTS)), 3, 1000)[0]

    def stochpy(end: float) -> float:
        return ours(case, "stochpy-nrm", 3, end, "empty")[0]

    size, slow = max(len(model.channels), 10), ["", ""]
    if not model.reads:  # The cost of their firings grows with the network.
        slow = [
            scaled_up(case, BIOSCRAPE_WORK / size, bioscrape),
            scaled_up(case, max(STOCHPY_WORK / size, 1000), stochpy),
        ]
    found = zip(*errors(paths[..., POINTS // 2 :], reference[..., POINTS // 2 :]), strict=True)
    return [
        case.name,
        *map(duration, (sdde, exact, numpy)),
        *slow,
        *(f"{100 * a:+.1f} ± {100 * b:.1f}" for a, b in found),
    ]


def main() -> None:
    print("| Model | `sdde` | `exact` | NumPy | bioscrape | StochPy | Error of the SDDE's mean | Of its SD |")
    print("|---" * 8 + "|")
    for case in cases():
        print(f"| {' | '.join(row(case))} |")
