"""The result that a run is to resume: the options that it passes on, and the state in which its paths ended."""

import math
from collections.abc import Callable, Mapping
from functools import wraps
from inspect import signature
from typing import Any, ParamSpec

import numpy as np

from ..model.model import system_of
from ..network.sizes import molecules_per_unit
from ..results.record import RunRecord
from ..results.result import Result, record_of, resumption_of
from ..solvers.shared.contract import Workers
from ..support.errors import ModelError, require_count, withheld_warnings
from ..support.histories import had_python_function
from ..version import VERSION
from .methods import find_method
from .resuming import Ending
from .run import prepare

_Arguments = ParamSpec("_Arguments")
_OWN_TO_A_RUN = ("start", "end", "points", "times", "resume")
"""The options that a resumed run never inherits."""
_KEPT = ("history", "system_size", "noise")
"""The options that a resumed run must not change, because they give the paths' state its meaning."""


def with_options_of_resumed(simulate: Callable[_Arguments, Result]) -> Callable[_Arguments, Result]:
    """Decorates `simulate`, so that with `resume` the arguments that a caller leaves out are the earlier run's."""
    parameters = signature(simulate)

    @wraps(simulate)
    def call(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> Result:
        if (earlier := options.get("resume")) is None:
            return simulate(*arguments, **options)
        given = {
            name: value
            for name, value in parameters.bind(*arguments, **options).arguments.items()
            if value is not None
        }
        inherited = inherited_options(earlier)
        if given.get("method", inherited["method"]) != inherited["method"]:
            inherited = {
                name: value for name, value in inherited.items() if name not in ("rtol", "atol", "dt")
            }
        return simulate(**inherited | given)  # type: ignore[call-arg]

    return call


def inherited_options(earlier: object) -> dict[str, Any]:
    """The options that a resumed run takes from `earlier`. A step, scheme or method that was chosen is chosen anew."""
    if not isinstance(earlier, Result):
        raise ModelError(
            f"resume must be the result of an earlier run, from `simulate` or `load_result`, not {earlier!r}."
        )
    record = record_of(earlier)
    if earlier.method == "posterior":
        raise ModelError(
            "A prediction has measurements, not paths to resume. Ask `predict` for the later times too."
        )
    return {**_as_run(earlier), **record.asked_for, "start": record.times.item(-1)}


def origin_of(earlier: Result) -> float:
    """The time at which a result's paths first started, which is before its own start if it resumed them."""
    ending = resumption_of(earlier).ending
    return float(ending.lineage.origin if ending else earlier.options["start"])


def ending_of(earlier: Result, workers: Workers, executor: Any) -> Ending:
    """The state in which a result's paths ended, with their lineage.

    A run keeps no state unless it has resumed another. So the first `resume` repeats the run, and remembers its end.
    """
    resumption, record = resumption_of(earlier), record_of(earlier)
    if resumption.ending is None:
        options = _as_run(earlier)
        _require_repeatable(record, options)
        start, times = record.options["start"], record.times.copy()
        with withheld_warnings():
            run = prepare(
                earlier.model,
                start,
                times,
                workers,
                keep=0,
                executor=executor,
                hands_over=True,
                **options,
            )
            again = run.finish("Repeating the earlier run")[0]
        _require_same_numbers(record, record_of(again))
        resumption.ending = resumption_of(again).ending
    ending: Ending = resumption.ending
    return ending


def require_continuation(earlier: Result, start: float, method: str, options: Mapping[str, Any]) -> float:
    """The earlier run's end, to the last digit. Raises `ModelError` for a start or an option that does not fit."""
    record, before = record_of(earlier), _as_run(earlier)
    if not math.isclose(
        start, end := record.times.item(-1), rel_tol=1e-12, abs_tol=1e-12 * (end - record.options["start"])
    ):
        raise ModelError(
            f"The paths to resume end at time {end:.12g}, but start is {start:.12g}. Give start={end:.12g}."
        )
    if earlier.method not in find_method(method).resumes:
        can_resume = find_method(earlier.method).resumes
        remedy = "Leave `method` out." if can_resume else 'Run the earlier part with method="exact".'
        raise ModelError(f'method="{method}" cannot resume paths of method="{earlier.method}". {remedy}')
    if (
        not find_method(method).deterministic
        and require_count("paths", options["paths"], 1) > before["paths"]
    ):
        raise ModelError(
            f"There are only {before['paths']:,} paths to resume. Give the earlier run more `paths`."
        )
    size = molecules_per_unit(system_of(earlier.model), options["system_size"])
    for name in _KEPT:
        if name in before and (size if name == "system_size" else options[name]) != before[name]:
            raise ModelError(
                f"A resumed run must keep the {name} of the earlier one, {before[name]!r}. Leave `{name}` out."
            )
    return float(end)


def _as_run(earlier: Result) -> dict[str, Any]:
    """The options that repeat the earlier run, except for its times."""
    options = {name: value for name, value in earlier.options.items() if name not in _OWN_TO_A_RUN}
    history = resumption_of(earlier).history
    return {"seed": 0} | options | ({} if history is None else {"history": history})


def _require_repeatable(record: RunRecord, options: Mapping[str, Any]) -> None:
    remedy = "Run it again in this program, and resume from that result."
    if "resume" in record.options:
        raise ModelError(
            f"The result to resume had itself resumed a run, which a file does not hold. {remedy}"
        )
    if had_python_function(options["history"]):
        raise ModelError(
            f"The result to resume had a Python function as its history, which a file does not hold. {remedy}"
        )


def _require_same_numbers(record: RunRecord, again: RunRecord) -> None:
    """Raises `ModelError` unless the repeated run gives the recorded means and SDs.

    The deterministic solver keeps small values more carefully when it repeats a run, so it may differ a little.
    """
    share = 1e-9
    if find_method(record.options["method"]).deterministic:
        share = math.sqrt(record.options["rtol"]) + 1e-3
    scale = abs(np.nan_to_num(record.mean, posinf=0, neginf=0)).max(axis=1, keepdims=True)
    with np.errstate(invalid="ignore"):
        differs = any(
            ((abs(ours - theirs) > share * scale) | (np.isnan(ours) != np.isnan(theirs))).any()
            for ours, theirs in ((record.mean, again.mean), (record.sd, again.sd))
        )
    if differs:
        cause = (
            f"It is from sbml-sdde {record.version}, and this is {VERSION}"
            if record.version != VERSION
            else "It may be from another processor, or hang on its tolerances"
        )
        raise ModelError(
            f"The result to resume cannot be repeated from its seed: the same options now give other numbers. {cause}. "
            "Run it again in this program, and resume from that result."
        )
