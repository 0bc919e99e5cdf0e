"""From the text of flags to the arguments of the Python interface."""

import os
import re
import sys
from argparse import Namespace
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..model.catalogue import EXAMPLES
from ..model.model import Model, example, load
from ..sbml.infix import between_commas
from ..support.errors import ModelError, require_count, suggest
from .parser import number_or_text

_SHARED_OPTIONS = (
    *("start", "end", "points", "seed", "system_size"),
    *("noise", "form", "scheme", "theta", "dt", "rtol", "atol", "threads", "progress"),
)
_CONNECT_SECONDS = 10


@contextmanager
def executor_of(arguments: Namespace) -> Iterator[Any]:
    if arguments.scheduler is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise ModelError("--scheduler needs Dask. Run: pip install distributed") from None
    try:
        client = Client(arguments.scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, RuntimeError) as error:
        raise ModelError(
            f"No Dask scheduler answers at '{arguments.scheduler}' ({error}). Give the address that "
            "`dask scheduler` prints."
        ) from None
    with client:
        if not client.nthreads():
            print("sbml-sdde: the scheduler has no workers yet. Waiting for one.", file=sys.stderr)
        yield client


def grid_of(entries: Iterable[str]) -> dict[str, list[Any]]:
    grid: dict[str, list[Any]] = {}
    for name, text in pairs("--vary", entries).items():
        if ":" not in text:
            grid[name] = [number_or_text(part.strip()) for part in between_commas(text)]
            continue
        parts = text.removesuffix(":log").split(":")
        low, high, count = (number(name, part) for part in parts) if len(parts) == 3 else (0, 0, None)
        if count is None or (text.endswith(":log") and not low > 0 < high):
            raise ModelError(
                f"Cannot read --vary {name}={text}. Write LOW:HIGH:COUNT, or above zero LOW:HIGH:COUNT:log."
            )
        spacing = np.geomspace if text.endswith(":log") else np.linspace
        values = spacing(low, high, require_count(f"The count of '{name}'", count, 1))
        grid[name] = [float(f"{value:.14g}") for value in values]
    return grid


def bounds_of(entries: Iterable[str]) -> dict[str, tuple[float, float]]:
    bounds = {}
    for name, text in pairs("--bounds", entries).items():
        if len(parts := text.split(":")) != 2:
            raise ModelError(f"Cannot read --bounds {name}={text}. Write LOW:HIGH, such as {name}=1:40.")
        bounds[name] = number(name, parts[0]), number(name, parts[1])
    return bounds


def changes_model(arguments: Namespace) -> bool:
    flags = (
        "consuming",
        "non_consuming",
        "via",
        "dwell",
        "burst",
        "set",
        "variation",
        "event",
        "input",
        "interpolation",
    )
    return any(getattr(arguments, flag) for flag in flags)


def run_options(arguments: Namespace) -> dict[str, Any]:
    options = given(arguments, _SHARED_OPTIONS)
    if arguments.times:
        if arguments.end is not None or arguments.points is not None:
            raise ModelError("Give either --times, or --end and --points.")
        options["times"] = [number("--times", text) for text in listed(arguments.times)]
    if arguments.select:
        options["select"] = listed(arguments.select)
    return options | history_of(arguments)


def likelihood_options(arguments: Namespace) -> dict[str, Any]:
    """The options that `fit` and `log_likelihood` share."""
    names = ("method", "seed", "start", "system_size", "paths", "dt", "rtol", "atol", "threads", "progress")
    observables = pairs("--observable", arguments.observable)
    return (
        given(arguments, names)
        | history_of(arguments)
        | {"observables": observables, "tracked": arguments.tracked}
    )


def history_of(arguments: Namespace) -> dict[str, Any]:
    if not (history := arguments.history):
        return {}
    return {
        "history": history[0] if len(history) == 1 and "=" not in history[0] else pairs("--history", history)
    }


def numbers(flag: str, entries: Iterable[str]) -> dict[str, float]:
    return {name: number(name, text) for name, text in pairs(flag, entries).items()}


def listed(entries: Iterable[str]) -> list[str]:
    return [name.strip() for names in entries for name in between_commas(names) if name]


def model_of(arguments: Namespace) -> Model:
    source = arguments.model
    if os.path.isfile(source) or "." in source or os.sep in source:
        model = load(source)
    elif source in EXAMPLES:
        model = example(source)
    else:
        raise ModelError(f"'{source}' is neither a file nor an example. {suggest(source, EXAMPLES)}")
    if values := numbers("--set", arguments.set):
        model = model.with_values(values)
    consuming, via = pairs("--consuming", arguments.consuming), pairs("--via", arguments.via)
    dwelling = pairs("--dwell", arguments.dwell)
    for reaction in via.keys() - consuming.keys():
        raise ModelError(f"--via needs the reaction's delay as well. Add --consuming {reaction}=DELAY.")
    for reaction, delay in pairs(
        "--consuming, --non-consuming or --dwell",
        arguments.consuming + arguments.non_consuming + arguments.dwell,
    ).items():
        if reaction in dwelling:
            model = model.with_dwell(reaction, delay)
        else:
            model = model.with_delay(reaction, delay, consuming=reaction in consuming, via=via.get(reaction))
    for target, size in pairs("--burst", arguments.burst).items():
        reaction, colon, species = (part.strip() for part in target.partition(":"))
        if not colon:
            raise ModelError(
                f"--burst takes REACTION:SPECIES=SIZE, not '{target}={size}'. For example: 'make:M=poisson(5)'."
            )
        model = model.with_burst(reaction, species, size)
    return _with_experiment(model, arguments)


def _with_experiment(model: Model, arguments: Namespace) -> Model:
    if arguments.interpolation and not arguments.input:
        raise ModelError("--interpolation belongs to a table. Give --input ID=FILE as well.")
    for name, path in pairs("--input", arguments.input).items():
        model = model.with_input(name, path, **given(arguments, ["interpolation"]))
    if arguments.variation:
        model = model.with_variation(pairs("--variation", arguments.variation))
    for event in arguments.event:
        trigger, colon, assignments = event.partition(":")
        if not colon:
            raise ModelError(
                f"--event takes 'TRIGGER: ID = VALUE, ...', not '{event}'. For example: 'time >= 60: k = 0'."
            )
        changes = re.split(r"[,;](?=\s*[\w.\[\]]+\s*=(?!=))", assignments.rstrip(" ;"))
        model = model.with_event(
            trigger.strip().removeprefix("at "), pairs("--event, after its colon,", changes)
        )
    return model


def given(arguments: Namespace, names: Iterable[str]) -> dict[str, Any]:
    """Flags that were left out keep the defaults of the Python interface."""
    return {name: value for name in names if (value := getattr(arguments, name)) is not None}


def pairs(flag: str, entries: Iterable[str]) -> dict[str, str]:
    found = {}
    for entry in entries:
        name, equals, value = (part.strip() for part in entry.partition("="))
        if not (name and equals and value):
            raise ModelError(f"{flag} takes NAME=VALUE, not '{entry}'.")
        if name in found:
            raise ModelError(f"{flag} names '{name}' twice. Keep one.")
        found[name] = value
    return found


def number(name: str, text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise ModelError(f"The value of '{name}' is '{text}'. Give a number such as 3.5.") from None
