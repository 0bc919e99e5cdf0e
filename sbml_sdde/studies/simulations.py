"""A SED-ML simulation as the options of `simulate`."""

import os
from inspect import signature
from typing import Any

import numpy as np

from ..running.options import output_times
from ..running.simulate import simulate
from ..sedml.vocabulary import ALGORITHMS, PARAMETERS, kisao
from ..solvers.dde.solution import TIGHTEST_RTOL
from ..support.errors import ModelError, require_choice, require_count, warn
from ..version import VERSION
from .document import Document, described

_FAMILIES = {
    "dde": (
        19, 20, 30, 31, 32, 33, 64, 71, 86, 87, 88, 89, 90, 91, 93, 94, 232, 233, 234, 261, 276, 279, 280, 283, 288,
        289, 290, 296, 297, 299, 301, 302, 303, 304, 305, 314, 318, 321, 355, 356, 364, 367, 377, 378, 379, 380,
        381, 382, 383, 384, 432, 433, 434, 435, 436, 496, 535, 536, 537, 544, 560, 587, 607, 609, 612, 668, 672,
        694, 699,
    ),
    "exact": (3, 15, 27, 29, 38, 51, 241, 319, 329, 331, 333, 586, 606, 610),
    "hybrid": (39, 40, 45, 46, 48, 74, 81, 82, 84, 330, 351, 352, 524, 561, 562, 563, 575),
    "sdde": (286, 287, 564, 566, 697),
}  # fmt: skip
"""By method, the terms of KiSAO that it stands in for: solvers of ODEs, exact methods, leaps, and solvers of SDEs."""
_NOT_FROM_A_FILE = ("model", "keep", "threads", "executor", "progress", "resume")


def options_of(document: Document, simulation: Any) -> dict[str, Any]:
    """SED-ML's own attributes win over the annotation, so that an edit to them counts."""
    if (kind := simulation.getElementName()) not in ("uniformTimeCourse", "oneStep"):
        raise ModelError(f"The {described(simulation)} cannot be run. Use a time course or a steady state.")
    noted, algorithm = document.annotation(simulation), simulation.getAlgorithm()
    options = dict(noted.get("options", {}))
    for name in options:
        allowed = [one for one in signature(simulate).parameters if one not in _NOT_FROM_A_FILE]
        require_choice(f"An option of the {described(simulation)}", name, allowed)
    if noted.get("version", VERSION) != VERSION:
        warn(
            f"The archive's results are from sbml-sdde {noted['version']}, and this is {VERSION}. Its seed may give "
            "other paths now, from the same distribution."
        )
    term = _term(algorithm) if algorithm else ALGORITHMS["dde"]
    if "method" not in options or ALGORITHMS.get(options["method"], 0) != term:
        options["method"] = _method(term, simulation)
    options |= _parameters(algorithm, options["method"])
    if kind == "oneStep":
        return options | {"start": 0.0, "times": np.array([simulation.getStep()])}
    stated = {name: options.pop(name) for name in ("start", "end", "points", "times") if name in options}
    return options | _times(simulation, stated)


def _is_strict() -> bool:
    return os.environ.get("ALGORITHM_SUBSTITUTION_POLICY", "").upper() in ("NONE", "SAME_METHOD")


def _term(element: Any) -> int:
    digits = element.getKisaoID()[len("KISAO:") :]
    return int(digits) if digits.isdecimal() else -1


def _method(term: int, simulation: Any) -> str:
    method = next((name for name, terms in _FAMILIES.items() if term in terms), None)
    if method is None or (_is_strict() and term != ALGORITHMS[method]):
        own = ", ".join(f"{kisao(ALGORITHMS[name])} for {name}" for name in _FAMILIES)
        raise ModelError(
            f"The {described(simulation)} has the algorithm '{simulation.getAlgorithm().getKisaoID()}', "
            f"which {'the substitution policy rules out' if method else 'no method here can stand in for'}. Use {own}."
        )
    return method


def _parameters(algorithm: Any, method: str) -> dict[str, Any]:
    """The algorithm's parameters as options. What tunes another solver, such as its most steps, is left out."""
    names = {
        term: name for name, term in PARAMETERS.items() if method == "dde" or name not in ("rtol", "atol")
    }
    options: dict[str, Any] = {}
    for parameter in algorithm.getListOfAlgorithmParameters() if algorithm else ():
        if name := names.get(_term(parameter)):
            text = parameter.getValue().strip()
            try:
                options[name] = int(text) if text.isdecimal() else float(text)
            except ValueError:
                raise ModelError(
                    f"The algorithm's parameter {kisao(PARAMETERS[name])} is {text!r}. Give a number."
                ) from None
        elif _is_strict():
            raise ModelError(
                f"The algorithm's parameter '{parameter.getKisaoID()}' has no meaning for {method}. Remove it, or "
                "unset ALGORITHM_SUBSTITUTION_POLICY."
            )
    if options.get("rtol", 0) > 0:  # Other tools accept a tolerance that is tighter than any solver can keep.
        options["rtol"] = max(options["rtol"], TIGHTEST_RTOL)
    # Other tools write a step of zero, and a negative seed, to leave the choice open.
    return {name: value for name, value in options.items() if value > 0 or (name == "seed" and value == 0)}


def _times(course: Any, noted: dict[str, Any]) -> dict[str, Any]:
    """The `noted` times may be uneven, and have all digits. They hold as long as the course has not been edited."""
    start, first, last = course.getInitialTime(), course.getOutputStartTime(), course.getOutputEndTime()
    steps = require_count(f"The number of steps of the {described(course)}", course.getNumberOfSteps(), 0)
    if noted.keys() >= {"start", "end", "points"}:
        origin, times = output_times(noted["start"], noted["end"], noted["points"], noted.get("times"))
        if len(times) == steps + 1 and np.allclose(
            [origin, times[0], times[-1]], [start, first, last], 1e-14, 0
        ):
            return {"start": origin, "times": times}
    if not start <= first <= last or start == last or (first == last) != (steps == 0):
        raise ModelError(
            f"The {described(course)} starts at {start:g}, and reports from {first:g} to {last:g} in {steps} "
            "steps. Give times in that order, and one step or more."
        )
    return {
        "start": start,
        "times": output_times(first, last, steps + 1, None)[1] if steps else np.array([last]),
    }
