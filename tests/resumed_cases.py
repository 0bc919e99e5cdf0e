"""Models that between them have every kind of thing that a path must remember when it stops."""

from typing import NamedTuple

import numpy as np
from builder import build

import sbml_sdde as sd

TIMES = np.linspace(0, 12, 13)


class Case(NamedTuple):
    model: sd.Model
    options: dict = {}  # noqa: RUF012


def pipeline(delay, **parts):
    """A decays into B after the delay, and has been doing so for ever if the history is constant."""
    return build(
        "make: => A; k",
        "R: A => B; A",
        "D: B => ; B / 2",
        species={"A": 300, "B": 300, "W": 0} | parts.pop("species", {}),
        parameters={"k": 600, "tau": 4.3} | parts.pop("parameters", {}),
        consuming={"R": delay},
        **parts,
    )


def ward(time, *more, **parts):
    """Patients stay for a time, unless something else takes them."""
    species = {"P": 900, "Out": 300, "Lost": 200}
    model = build(
        "enter: => P; k",
        "leave: P => Out; P",
        *more,
        species=species,
        parameters={"k": 300, "tau": 4.3},
        **parts,
    )
    return model.with_dwell("leave", time)


def gene(rate, **parts):
    parameters = {"k": 500, "tau": 2.6} | parts.pop("parameters", {})
    return build(f"R: => X; {rate}", "D: X => ; X", species={"X": 200}, parameters=parameters, **parts)


CONSTANT, LOSS = {"history": "constant"}, "lose: P => Lost; P / 5"
CASES = {
    "a fixed delay": Case(pipeline("tau")),
    "a delay longer than each run": Case(pipeline(9.7), CONSTANT),
    "a varying history": Case(pipeline(6.5), {"history": {"A": "400 + 30 * time"}}),
    "a random delay": Case(pipeline(sd.Gamma(3, "tau / 3")), CONSTANT),
    "a narrow random delay": Case(pipeline(sd.Uniform(3, 3.5))),
    "a long tail and a varying history": Case(
        pipeline(sd.LogNormal(1, 1)), {"history": {"A": "200 + 200 * exp(time)"}}
    ),
    "a random delay that takes nothing": Case(
        gene("k / (1 + X / 400)", delayed={"R": sd.Gamma(4, 1)}), CONSTANT
    ),
    "a via species": Case(
        pipeline("tau", species={"W": 1200}).with_delay("R", "tau", consuming=True, via="W")
    ),
    "a via species and a random delay": Case(
        pipeline("tau", species={"W": 1200}).with_delay("R", sd.Gamma(2, 2), consuming=True, via="W")
    ),
    "a dwell time": Case(ward("tau")),
    "a dwell time with losses": Case(ward("tau", LOSS)),
    "a long dwell time with losses": Case(ward(9.7, LOSS)),
    "a random dwell time with losses": Case(ward(sd.Gamma(4, "tau / 4"), LOSS)),
    "a dose into a dwell time": Case(ward(5.25, events=[{"when": "time >= 2.5", "set": {"P": "P + 700"}}])),
    "the past in a rate": Case(gene("k / (1 + delay(X, tau) / 300)")),
    "a lag that varies": Case(gene("k / (1 + delay(X, 1 + time / 3) / 300)")),
    "a rate that varies with time": Case(gene("k * (1.2 + sin(time))", delayed={"R": 1.5})),
    "a rate rule": Case(gene("k * V", parameters={"V": 1}, rates={"V": "X / 400 - V * V"}, delayed={"R": 2})),
    "a driven rate rule and its past": Case(
        gene("k * delay(V, tau)", parameters={"V": 1}, rates={"V": "2 + sin(time) - V"})
    ),
    "events at and after the stops": Case(
        gene(
            "k",
            events=[
                {"when": "time >= 3", "set": {"X": "X + 300"}},
                {"when": "time > 4", "set": {"X": "X + 200"}},
            ],
        )
    ),
    "a delayed event": Case(gene("k", events=[{"when": "time >= 2", "delay": 3.5, "set": {"k": 900}}])),
    "cells that differ": Case(pipeline("tau").with_variation({"k": sd.Gamma(100, 6)})),
    "a delay that differs by path": Case(pipeline("tau").with_variation({"tau": sd.Uniform(3, 6)}), CONSTANT),
}


def in_pieces(case, method, stops, **options):
    """By path, time and variable: the outputs at `TIMES` of a chain of runs that pause at the `stops`."""
    result, parts = None, []
    for start, end in zip([0, *stops], [*stops, TIMES[-1]], strict=True):
        times = TIMES[(start <= TIMES) & (end >= TIMES)]
        given = {"resume": result} if result else {"method": method, **case.options, **options}
        result = sd.simulate(case.model, start, times=np.union1d(times, [end]), **given)
        parts.append(by_path(result.paths.sel(time=times[(times > start) | (start == 0)])))
    return np.concatenate(parts, axis=1)


def unbroken(case, method, **options):
    return by_path(sd.simulate(case.model, times=TIMES, method=method, **case.options, **options).paths)


def by_path(paths):
    return paths.to_dataarray().values.transpose(1, 2, 0)
