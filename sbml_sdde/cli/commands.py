"""What each command does."""

import os
import sys
from argparse import Namespace
from collections.abc import Callable
from typing import Any

from ..model.catalogue import EXAMPLES, example_text
from ..model.model import system_of
from ..model.overview import Overview
from ..sbml.glossary import titled
from ..support.errors import ModelError, quietly, within_memory
from ..support.files import (
    replacing,
    require_not_an_output,
    require_report_path,
    require_writable,
    writing_to,
)
from .arguments import (
    bounds_of,
    changes_model,
    executor_of,
    given,
    grid_of,
    history_of,
    likelihood_options,
    listed,
    model_of,
    number,
    numbers,
    pairs,
    run_options,
)

_SAMPLE_PATHS = 3


@within_memory("Lower --keep, --paths or --points, or --select less.")
def execute(arguments: Namespace) -> int | None:
    """Runs the command that was named, which may write over no file that it reads."""
    outputs = [path for flag in ("out", "plot", "posterior") for path in getattr(arguments, flag, None) or ()]
    with writing_to(outputs, editing=arguments.model if arguments.command == "annotate" else None):
        for source in [
            *pairs("--input", getattr(arguments, "input", [])).values(),
            getattr(arguments, "data", None),
            getattr(arguments, "resume", None),
            getattr(arguments, "overlay", None),
        ]:
            if source:
                require_not_an_output(source)
        status: int | None = globals()[arguments.command.replace("-", "_")](arguments)
    return status


def info(arguments: Namespace) -> None:
    model = model_of(arguments).with_options(system_size=arguments.system_size)
    _print_document(Overview(system_of(model), model.sbml).text() + "\n")


def run(arguments: Namespace) -> None:
    from ..results.result import load_result, record_of
    from ..results.storage import csv_table, is_archive, require_result_path
    from ..running.simulate import simulate
    from ..sedml.writing import require_repeatable
    from .readouts import readout_of

    for path in arguments.out:
        require_result_path(path)
    save_plots = _plot_saver(arguments.plot)
    for flag in ("band", "overlay_dde", "overlay"):
        if getattr(arguments, flag) and not arguments.plot:
            raise ModelError(f"--{flag.replace('_', '-')} adds to a plot. Give --plot FILE as well.")
    if arguments.overlay_dde and arguments.overlay:
        raise ModelError("A plot takes one overlay. Leave out --overlay or --overlay-dde.")
    if arguments.overlay_dde and arguments.resume:
        raise ModelError("--overlay-dde cannot follow paths that are resumed. Leave one of the two out.")

    options = run_options(arguments) | given(arguments, ("paths", "method", "keep"))
    options |= {"resume": load_result(arguments.resume)} if arguments.resume else {}
    if any(map(is_archive, arguments.out)):
        require_repeatable(options)
    model = model_of(arguments)
    readout = readout_of(arguments, model)
    if not (
        readout
        or arguments.band == "quantiles"
        or any(path.lower().endswith((".nc", ".omex")) for path in arguments.out)
    ):
        options.setdefault("keep", _SAMPLE_PATHS)
    with executor_of(arguments) as executor:
        result = simulate(model, executor=executor, **options)

    for path in arguments.out:
        result.save(path)
    if arguments.plot:
        shared = {
            key: options[key]
            for key in ("start", "end", "points", "times", "history", "select")
            if key in options
        }
        overlay = simulate(model, method="dde", **shared) if arguments.overlay_dde else arguments.overlay
        save_plots(result.plot(samples=_SAMPLE_PATHS, overlay=overlay, **given(arguments, ["band"])))
    written = [*arguments.out, *arguments.plot]
    used = ", ".join(
        f"{key} {result.options[key]:{'.4g' if key == 'dt' else 'd'}}"
        for key in ("paths", "seed", "dt")
        if key in result.options
    )
    if result.reason:
        print(record_of(result).reason_as_sentence("In this run"), file=sys.stderr)
    wrote = f"; wrote {', '.join(written)}" if written else ""
    print(f"{titled(model.id)}: {used}, method {result.method}{wrote}", file=sys.stderr)
    if readout:
        _print_document(readout(result))
    elif not arguments.out:
        _print_document(csv_table(record_of(result)))


def compare(arguments: Namespace) -> int:
    from ..analysis.comparing.compare import compare

    for path in arguments.out:
        require_report_path(path)
    save_plots, options = _plot_saver(arguments.plot), run_options(arguments)
    if arguments.methods:
        options["methods"] = listed(arguments.methods)
    if paths := listed(arguments.paths or []):
        if any("=" in entry for entry in paths):
            options["paths"] = numbers("--paths", paths)
        else:
            counts = [number("--paths", text) for text in paths]
            options["paths"] = counts if counts[1:] else counts[0]
    with executor_of(arguments) as executor:
        report = compare(model_of(arguments), executor=executor, **options)

    for path in arguments.out:
        report.save(path)
    if arguments.plot:
        save_plots(report.plot())
    print(report)
    if written := [*arguments.out, *arguments.plot]:
        print(f"wrote {', '.join(written)}", file=sys.stderr)
    return 0 if report.agrees else 1


def scan(arguments: Namespace) -> None:
    from ..analysis.scan import scan
    from ..analysis.scan_files import save_scan, scan_table
    from ..analysis.scan_stability import scan_stability
    from ..results.storage import require_result_path
    from ..running.options import given_or_drawn

    for path in arguments.out:
        require_result_path(path, may_be_archive=not arguments.stability)
    save_plots, axes = _plot_saver(arguments.plot), grid_of(arguments.vary)
    if arguments.plot and sum(len(values) > 1 for values in axes.values()) > 2:
        raise ModelError(
            "--plot draws a scan over one or two ids. Leave it out, or fix the others with --set."
        )
    model, options = model_of(arguments), run_options(arguments) | given(arguments, ("paths", "method"))
    options |= {"rhythm": True} if arguments.rhythm else {}
    if arguments.stability:
        for name in sorted({*options, *given(arguments, ["scheduler"])} - {"history", "progress"}):
            raise ModelError(
                f"--stability simulates nothing, so it has no --{name.replace('_', '-')}. Leave that out."
            )
        grid = scan_stability(
            model, axes, numbers("--guess", listed(arguments.guess or [])) or None, **options
        )
        how = f"{int((grid['growth'] < 0).sum())} stable"
    elif arguments.guess:
        raise ModelError("--guess is for a steady state. Give --stability as well.")
    else:
        options["seed"] = given_or_drawn(arguments.seed)
        with executor_of(arguments) as executor:
            grid, how = scan(model, axes, executor=executor, **options), f"seed {options['seed']}"
    for path in arguments.out:
        save_scan(grid, path)
    if arguments.plot:
        from ..analysis.scan_plots import plot_scan

        save_plots(plot_scan(grid))
    written = [*arguments.out, *arguments.plot]
    summary = f"{titled(model.id)}: {grid['doubts'].size} grid points, {how}"
    if options.get("method") == "auto":
        summary += f", by {' and '.join(sorted(set(grid['method'].values.ravel()) - {''}))}"
    print(summary + (f"; wrote {', '.join(written)}" if written else ""), file=sys.stderr)
    if not arguments.out:
        _print_document(scan_table(grid))


def sensitivity(arguments: Namespace) -> None:
    from ..fitting.sensitivity.sensitivity import sensitivity
    from ..results.storage import require_result_path, write_dataset
    from ..running.options import given_or_drawn

    for path in arguments.out:
        require_result_path(path, may_be_archive=False)
    save_plots, model = _plot_saver(arguments.plot), model_of(arguments)
    options = (
        run_options(arguments)
        | given(arguments, ("paths", "method"))
        | {"seed": given_or_drawn(arguments.seed)}
    )
    with executor_of(arguments) as executor:
        found = sensitivity(model, listed(arguments.parameters), executor=executor, **options)

    table = found.to_dataframe(found["mean"].dims)[["value", *found.data_vars]].to_csv(lineterminator="\n")
    comments = "".join(f"# {key}: {text}\n" for key, text in found.attrs.items() if key != "sbml")
    for path in arguments.out:
        with replacing(path) as scratch:
            if path.lower().endswith(".nc"):
                write_dataset(found, scratch)
            else:
                scratch.write_text(table + comments, encoding="utf-8", newline="\n")
    if arguments.plot:
        from ..fitting.sensitivity.plot import plot_sensitivity

        save_plots(plot_sensitivity(found))
    written = [*arguments.out, *arguments.plot]
    wrote = f"; wrote {', '.join(written)}" if written else ""
    print(f"{titled(model.id)}: seed {options['seed']}{wrote}", file=sys.stderr)
    if not arguments.out:
        _print_document(table)


def fit(arguments: Namespace) -> None:
    from ..fitting.fit import fit
    from ..fitting.petab.problem import is_petab

    models = [path for path in arguments.out if path.lower().endswith((".xml", ".sbml", ".xml.gz"))]
    for path in arguments.out:
        (require_writable if path in models else require_report_path)(path)
    save_plots = _plot_saver(arguments.plot)
    if not is_petab(arguments.model) and not (arguments.data and arguments.bounds):
        raise ModelError(
            "Give a table and bounds: sbml-sdde fit MODEL DATA --bounds tau=1:40. Or give a PEtab .yaml file."
        )
    model, options = (
        _model_or_problem(arguments),
        likelihood_options(arguments) | given(arguments, ["starts"]),
    )
    options |= {} if arguments.profiles is None else {"profiles": listed(arguments.profiles)}
    bounds, write_posterior = bounds_of(arguments.bounds or []) or None, _posterior_writer(arguments)
    with executor_of(arguments) as executor, quietly():  # The reports have the doubts.
        found = fit(model, arguments.data, bounds, executor=executor, **options)
        # The fit is out before the posterior begins, so that nothing is lost if that is interrupted.
        print(found, flush=True)
        for path in arguments.out:
            (found.model if path in models else found).save(path)
        if arguments.plot:
            save_plots(found.plot())
        if arguments.posterior is not None:
            write_posterior(found, executor)
    if written := [*arguments.out, *arguments.plot, *(arguments.posterior or ())]:
        print(f"wrote {', '.join(written)}", file=sys.stderr)


def _posterior_writer(arguments: Namespace) -> Callable[[Any, Any], None]:
    """Checks files and priors before the fit. The function then samples a fit's posterior, prints and saves it."""
    from ..fitting.optimise.bounds import Bounds
    from ..fitting.posterior.joint_prior import read_priors
    from ..fitting.posterior.posterior import require_posterior_path

    priors, paths = pairs("--prior", arguments.prior), arguments.posterior or []
    if priors and arguments.posterior is None:
        raise ModelError("--prior belongs to a posterior. Add --posterior.")
    if arguments.bounds and priors:
        read_priors(priors, Bounds(bounds_of(arguments.bounds)))
    pictures = [path for path in paths if path.lower().endswith((".png", ".pdf", ".svg"))]
    save_plots, files = _plot_saver(pictures), [path for path in paths if path not in pictures]
    for path in files:
        require_posterior_path(path)

    def write(fit: Any, executor: Any) -> None:
        posterior = fit.posterior(priors, executor=executor, **given(arguments, ("threads", "progress")))
        print(f"\n{posterior}")
        for path in files:
            posterior.save(path)
        if pictures:
            save_plots(posterior.plot())

    return write


def log_likelihood(arguments: Namespace) -> None:
    from ..fitting.fit import log_likelihood
    from ..fitting.petab.problem import is_petab
    from ..fitting.report.findings import SampledLogLikelihood

    if not (arguments.data or is_petab(arguments.model)):
        raise ModelError("Give a table: sbml-sdde log-likelihood MODEL DATA. Or give a PEtab .yaml file.")
    model, options = _model_or_problem(arguments), likelihood_options(arguments)
    with executor_of(arguments) as executor:
        print(found := log_likelihood(model, arguments.data, executor=executor, **options))
    if arguments.tracked and isinstance(found, SampledLogLikelihood):
        print(
            f"by {found.estimated_by}, with a sampling error of {found.sampling_error:.2g}", file=sys.stderr
        )


def linearize(arguments: Namespace) -> None:
    from ..analysis.linear.linearize import linearize

    save_plots, guess = _plot_saver(arguments.plot), numbers("--guess", listed(arguments.guess or []))
    linear = linearize(
        model_of(arguments), guess or None, system_size=arguments.system_size, **history_of(arguments)
    )
    print(linear)
    if arguments.plot:
        save_plots(linear.plot())


def derive(arguments: Namespace) -> None:
    from ..derivation import equations

    derived = equations.derive(model_of(arguments), **given(arguments, ("noise", "form")))
    print(derived.latex(breakable=arguments.breakable) if arguments.latex or arguments.breakable else derived)


def annotate(arguments: Namespace) -> None:
    options = given(arguments, ("history", "system_size"))
    if not (options or changes_model(arguments)):
        raise ModelError(
            "There is nothing to write. Give --consuming, --non-consuming or --dwell REACTION=DELAY."
        )
    model = model_of(arguments).with_options(**options)
    for path in arguments.out:
        model.save(path)
    if not arguments.out:
        _print_document(model.sbml)


def sedml(arguments: Namespace) -> None:
    os.environ["MPLBACKEND"] = "agg"
    from ..studies.archives import run_archive

    written = run_archive(arguments.archive, arguments.out_dir)
    if not arguments.quiet:
        print(f"wrote {', '.join(written)} in {arguments.out_dir}", file=sys.stderr)


def examples(arguments: Namespace) -> None:
    if arguments.name:
        _print_document(example_text(arguments.name))
        return
    for name, summary in EXAMPLES.items():
        print(f"{name:{max(map(len, EXAMPLES))}}  {summary}")


def _model_or_problem(arguments: Namespace) -> Any:
    """The model with its changes, or the path of a PEtab problem."""
    from ..fitting.petab.problem import is_petab

    if not is_petab(arguments.model):
        return model_of(arguments)
    if changes_model(arguments):
        raise ModelError(
            "A PEtab problem names its own model. Change that file first, with `sbml-sdde annotate`."
        )
    return arguments.model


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


def _print_document(text: str) -> None:
    """As UTF-8, like the saved file, whatever the terminal's encoding."""
    sys.stdout.buffer.write(text.encode())
