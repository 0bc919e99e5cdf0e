"""What each command does."""

import os
import sys
from argparse import Namespace
from collections.abc import Callable, Iterable
from typing import Any

from ..catalogue import EXAMPLES, example_text
from ..errors import ModelError, suggest
from ..model import Model, example, load

_SHARED_OPTIONS = (
    *("start", "end", "points", "seed", "system_size"),
    *("noise", "form", "theta", "dt", "rtol", "atol", "threads", "progress"),
)
_SAMPLE_PATHS = 3


def run(arguments: Namespace) -> None:
    from ..results.result import record_of
    from ..results.storage import csv_table, require_result_path
    from ..solvers.simulate import simulate

    for path in arguments.out:
        require_result_path(path)
    save_plots = _plot_saver(arguments.plot)
    if arguments.overlay_dde and not arguments.plot:
        raise ModelError("--overlay-dde adds to a plot. Give --plot FILE as well.")

    options = _run_options(arguments) | _given(arguments, ("paths", "method", "keep"))
    if not any(path.lower().endswith(".nc") for path in arguments.out):
        options.setdefault("keep", _SAMPLE_PATHS)
    model = _model(arguments)
    result = simulate(model, **options)

    for path in arguments.out:
        result.save(path)
    if arguments.plot:
        shared = {
            key: options[key] for key in ("start", "end", "points", "history", "select") if key in options
        }
        overlay = simulate(model, method="dde", **shared) if arguments.overlay_dde else None
        save_plots(result.plot(samples=_SAMPLE_PATHS, overlay=overlay))
    written = [*arguments.out, *arguments.plot]
    used = ", ".join(
        f"{key} {result.options[key]:{'.4g' if key == 'dt' else 'd'}}"
        for key in ("paths", "seed", "dt")
        if key in result.options
    )
    print(f"{model.id}: {used}" + (f"; wrote {', '.join(written)}" if written else ""), file=sys.stderr)
    if not arguments.out:
        sys.stdout.write(csv_table(record_of(result)))


def compare(arguments: Namespace) -> int:
    from ..analysis.compare import compare
    from ..analysis.comparison import require_report_path

    for path in arguments.out:
        require_report_path(path)
    save_plots, options = _plot_saver(arguments.plot), _run_options(arguments)
    if arguments.methods:
        options["methods"] = _listed(arguments.methods)
    if paths := _listed(arguments.paths or []):
        if any("=" in entry for entry in paths):
            options["paths"] = _numbers("--paths", paths)
        else:
            counts = [_number("--paths", text) for text in paths]
            options["paths"] = counts if counts[1:] else counts[0]
    report = compare(_model(arguments), **options)

    for path in arguments.out:
        report.save(path)
    if arguments.plot:
        save_plots(report.plot())
    _print_text(report)
    if written := [*arguments.out, *arguments.plot]:
        print(f"wrote {', '.join(written)}", file=sys.stderr)
    return 0 if report.agrees else 1


def linearize(arguments: Namespace) -> None:
    from ..analysis.linearize import linearize

    save_plots, guess = _plot_saver(arguments.plot), _numbers("--guess", _listed(arguments.guess or []))
    linear = linearize(
        _model(arguments), guess or None, system_size=arguments.system_size, **_history(arguments)
    )
    _print_text(linear)
    if arguments.plot:
        save_plots(linear.plot())


def derive(arguments: Namespace) -> None:
    from ..derivation import equations

    derived = equations.derive(_model(arguments), **_given(arguments, ("noise", "form")))
    print(derived.latex() if arguments.latex else derived)


def annotate(arguments: Namespace) -> None:
    options = _given(arguments, ("history", "system_size"))
    if not (options or arguments.consuming or arguments.non_consuming or arguments.set or arguments.via):
        raise ModelError("There is nothing to write. Give --consuming or --non-consuming REACTION=DELAY.")
    model = _model(arguments).with_options(**options)
    for path in arguments.out:
        model.save(path)
    if not arguments.out:
        _print_document(model.sbml)


def examples(arguments: Namespace) -> None:
    if arguments.name:
        _print_document(example_text(arguments.name))
        return
    for name, summary in EXAMPLES.items():
        print(f"{name:{max(map(len, EXAMPLES))}}  {summary}")


def _plot_saver(paths: list[str]) -> Callable[[Any], None]:
    """Checks the paths now, so that no run is lost to a misspelt one."""
    if not paths:
        return lambda figure: None
    os.environ["MPLBACKEND"] = "agg"
    from ..results.plots import require_picture_path, save_picture

    def save(figure: Any) -> None:
        for path in paths:
            save_picture(figure, path)

    for path in paths:
        require_picture_path(path)
    return save


def _run_options(arguments: Namespace) -> dict[str, Any]:
    options = _given(arguments, _SHARED_OPTIONS)
    if arguments.select:
        options["select"] = _listed(arguments.select)
    return options | _history(arguments)


def _history(arguments: Namespace) -> dict[str, Any]:
    if not (history := arguments.history):
        return {}
    return {
        "history": history[0] if len(history) == 1 and "=" not in history[0] else _pairs("--history", history)
    }


def _numbers(flag: str, entries: Iterable[str]) -> dict[str, float]:
    return {name: _number(name, text) for name, text in _pairs(flag, entries).items()}


def _print_text(text: object) -> None:
    encoding = sys.stdout.encoding or "utf-8"
    print(str(text).encode(encoding, "replace").decode(encoding))


def _listed(entries: Iterable[str]) -> list[str]:
    return [name.strip() for names in entries for name in names.split(",") if name]


def _print_document(text: str) -> None:
    """As UTF-8, which the document declares, whatever the terminal's encoding."""
    sys.stdout.buffer.write(text.encode())


def _model(arguments: Namespace) -> Model:
    source = arguments.model
    if os.path.isfile(source) or "." in source or os.sep in source:
        model = load(source)
    elif source in EXAMPLES:
        model = example(source)
    else:
        raise ModelError(f"'{source}' is neither a file nor an example. {suggest(source, EXAMPLES)}")
    if values := _numbers("--set", arguments.set):
        model = model.with_values(values)
    consuming, via = _pairs("--consuming", arguments.consuming), _pairs("--via", arguments.via)
    for reaction in via.keys() - consuming.keys():
        raise ModelError(f"--via needs the reaction's delay as well. Add --consuming {reaction}=DELAY.")
    for reaction, delay in _pairs(
        "--consuming or --non-consuming", arguments.consuming + arguments.non_consuming
    ).items():
        model = model.with_delay(reaction, delay, consuming=reaction in consuming, via=via.get(reaction))
    return model


def _given(arguments: Namespace, names: Iterable[str]) -> dict[str, Any]:
    """Flags that were left out keep the defaults of the Python interface."""
    return {name: value for name in names if (value := getattr(arguments, name)) is not None}


def _pairs(flag: str, entries: Iterable[str]) -> dict[str, str]:
    pairs = {}
    for entry in entries:
        name, equals, value = (part.strip() for part in entry.partition("="))
        if not (name and equals and value):
            raise ModelError(f"{flag} takes NAME=VALUE, not '{entry}'.")
        if name in pairs:
            raise ModelError(f"{flag} names '{name}' twice. Keep one.")
        pairs[name] = value
    return pairs


def _number(name: str, text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise ModelError(f"The value of '{name}' is '{text}'. Give a number such as 3.5.") from None
