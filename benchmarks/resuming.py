"""What it costs to resume paths, and to give each path a delay of its own."""

from functools import partial
from statistics import median

from experiments import per_path
from measures import duration, timed
from speed import Table

import sbml_sdde as sd

LOOP = sd.example("feedback_loop")
SPREAD = LOOP.with_delay("R5", sd.Gamma(4, "tau5 / 4"), consuming=True)
PATHS = {"dde": 1, "sdde": 256, "hybrid": 64, "exact": 16, "auto": 256}


def chain(model: sd.Model, method: str, runs: int) -> None:
    """Each run lasts one unit of time, and every other one has another rate of production."""
    result = sd.simulate(
        model, 0, 1, 11, method=method, paths=PATHS[method], seed=1, threads=1, progress=False
    )
    models = model, model.with_values({"b": 1.05 * model.value("b")})
    for start in range(1, runs + 1):
        result = sd.simulate(
            models[start % 2], start, start + 1, 11, resume=result, threads=1, progress=False
        )


def chains(table: Table) -> None:
    for name, model in (("fixed delays", LOOP), ("a gamma delay", SPREAD)):
        for method in PATHS:
            short = min(timed(partial(chain, model, method, 20))[0] for _ in range(3))
            long = timed(partial(chain, model, method, 200))[0]
            what = (
                f"Feedback loop with {name} by {method}: 200 resumes ({duration(long / 200)} each) against 20"
            )
            table.ratio(what, long / short, most=13)


def drawn_delays(table: Table) -> None:
    shaped = LOOP.with_delay("R5", sd.Gamma("tau5 * 8 / 7", 0.875), consuming=True)
    cases = [
        ("a fixed delay", LOOP, "tau5", {"sdde": 10_000, "hybrid": 500, "exact": 20}),
        ("the scale of a gamma delay", SPREAD, "tau5", {"sdde": 100, "hybrid": 200, "exact": 10}),
        ("its shape", shaped, "tau5", {"sdde": 100, "hybrid": 100, "exact": 10}),
    ]
    for what, plain, name, methods in cases:
        varied = plain.with_variation({name: sd.Gamma(100, f"{name} / 100")})
        for method, paths in methods.items():
            alike, differing = per_path([(plain, method, paths), (varied, method, paths)], 120, 121)
            target = {"most": 3} if what == "a fixed delay" else {}
            table.ratio(
                f"Variation of {what} by {method} ({duration(differing)}) against none",
                differing / alike,
                **target,
            )


def tellurium_calls(table: Table) -> None:
    """Each call changes a rate, and carries one path on for a unit of time."""
    import tellurium

    from sbml_sdde.adapters import tellurium as plugin

    plugin.install()
    for call in ("simulate", "gillespie"):
        runner, seconds = tellurium.loadSBMLModel(LOOP.sbml), []
        for start in range(500):
            runner["b"] = 1000 + 50 * (start % 2)
            seconds.append(timed(partial(getattr(runner, call), start, start + 1, 11))[0])
        early, late = median(seconds[10:60]), median(seconds[-50:])
        table.ratio(
            f"Tellurium's `{call}`: the 500th call ({duration(late)}) against the 35th",
            late / early,
            most=1.3,
        )
    plugin.uninstall()


def main() -> bool:
    table = Table()
    chains(table)
    drawn_delays(table)
    tellurium_calls(table)
    return table.missed
