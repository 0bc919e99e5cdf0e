"""The command line's flags and help."""

import argparse
import textwrap
from typing import Any

from ..distributions.entry import DELAYS
from ..version import VERSION

_OTHER_METHODS = (
    "auto for the fastest that is right, hybrid, exact, stochpy-direct, stochpy-nrm, "
    "or dde for the mean-field equations"
)


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="sbml-sdde",
        description="Simulate and fit SBML models whose reactions take time.",
        epilog="Start with: sbml-sdde run feedback_loop --end 120 --plot run.png",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"sbml-sdde {VERSION}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")
    _add_info(commands)
    _add_run(commands)
    _add_compare(commands)
    _add_scan(commands)
    _add_sensitivity(commands)
    _add_fit(commands)
    _add_log_likelihood(commands)
    _add_linearize(commands)
    _add_derive(commands)
    _add_annotate(commands)
    _add_sedml(commands)
    examples = _command(commands, "examples", "list the example models, or print one", "hes1 > hes1.xml")
    examples.add_argument("name", nargs="?", help="print this example's SBML")
    return parser


def _command(commands: Any, name: str, summary: str, example: str) -> argparse.ArgumentParser:
    parser: argparse.ArgumentParser = commands.add_parser(
        name,
        help=summary,
        description=f"{summary[0].upper()}{summary[1:]}.",
        epilog=f"example:\n  sbml-sdde {name} {example}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        usage=None if name in ("examples", "sedml") else "%(prog)s MODEL [options]",
        allow_abbrev=False,
    )
    return parser


def _add_info(commands: Any) -> None:
    example = "model.xml --system-size 'nM in 2 pL'"
    parser = _command(commands, "info", "show a model's species, parameters, reactions and delays", example)
    _add_model(parser)
    _add_system_size(parser.add_argument)


def _add_run(commands: Any) -> None:
    example = "feedback_loop --end 120 --points 121 --paths 10000 --seed 1 --out run.csv --plot run.png"
    parser = _command(commands, "run", "simulate a model and report means and SDs", example)
    what, how, output = _run_groups(parser)
    _add_one_method(what, how)
    _add_run_options(what, how, output)
    what("--resume", metavar="FILE", help="go on from the end of this saved result, with its options")
    output("--keep", type=float, metavar="N", help="paths to store in a .nc file (default: up to 256 MiB)")
    _add_files(
        output,
        "--out",
        ".csv; .nc with the paths; or .omex, an archive that runs again; repeatable (default: CSV on standard output)",
    )
    _add_files(output, "--plot", "draw mean and SD with sample paths (.png, .pdf, .svg); repeatable")
    output("--overlay-dde", action="store_true", help="add the deterministic solution to the plot")
    output("--overlay", metavar="FILE", help="add the measurements of a CSV, TSV or xlsx table to the plot")
    output("--band", choices=["sd", "quantiles"], help="what the plot shades (default: sd)")
    readout = parser.add_argument_group(
        "readouts (one kind, as CSV on standard output in place of the means)"
    )
    one_kind = readout.add_mutually_exclusive_group().add_argument
    _add_list(one_kind, "--quantile", "SHARE", "such as 0.05 0.5 0.95, by time")
    _add_list(one_kind, "--first-passage", "LEVEL", "in quotes, such as 'X>=100' or 'X<=0', by path")
    _add_list(one_kind, "--period", "ID", "over the second half of the run")
    readout.add_argument("--error", action="store_true", help="with --period, add its standard error")


def _add_compare(commands: Any) -> None:
    example = "feedback_loop --end 20 --methods sdde exact --paths 10000 500 --out report.html"
    parser = _command(
        commands, "compare", "check methods against each other; exit 1 if they disagree", example
    )
    what, how, output = _run_groups(parser)
    _add_list(what, "--paths", "N", "one number, one for each method, or METHOD=N for each (default: 1000)")
    _add_list(how, "--methods", "METHOD", f"two or more of sdde, {_OTHER_METHODS} (default: sdde exact)")
    _add_run_options(what, how, output)
    _add_files(output, "--out", ".html for the report, .csv for its whole table; repeatable")
    _add_files(output, "--plot", "draw bands and histograms (.png, .pdf, .svg); repeatable")


def _add_scan(commands: Any) -> None:
    example = "feedback_loop --vary tau4=0.2,0.4,0.6 --vary c=0.5:1.5:5 --out grid.nc --plot grid.png"
    parser = _command(commands, "scan", "simulate at every combination of values", example)
    what, how, output = _run_groups(parser)
    what(
        "--vary",
        action="extend",
        nargs="+",
        required=True,
        metavar="ID=VALUES",
        help="a parameter, an initial value or a delayed reaction, with values A,B,C or LOW:HIGH:COUNT[:log]",
    )
    what(
        "--stability",
        action="store_true",
        help="in place of simulating, find where the steady state is stable",
    )
    what("--rhythm", action="store_true", help="add each variable's period and amplitude, and plot those")
    _add_list(what, "--guess", "ID=NUMBER", "with --stability, start the search for the steady state here")
    _add_one_method(what, how)
    _add_run_options(what, how, output)
    _add_files(output, "--out", ".csv, .nc or .omex; repeatable (default: CSV on standard output)")
    _add_files(output, "--plot", "draw lines and heat maps at the last time (.png, .pdf, .svg); repeatable")


def _add_sensitivity(commands: Any) -> None:
    example = "hes1 --parameters tau mu_p --end 300 --method dde --out derivatives.csv --plot derivatives.png"
    parser = _command(commands, "sensitivity", "find how the means and SDs change with some values", example)
    what, how, output = _run_groups(parser)
    what(
        "--parameters",
        action="extend",
        nargs="+",
        required=True,
        metavar="ID",
        help="each parameter, initial value or delayed reaction to differentiate by",
    )
    _add_one_method(what, how)
    _add_run_options(what, how, output)
    _add_files(output, "--out", ".csv or .nc; repeatable (default: CSV on standard output)")
    _add_files(output, "--plot", "draw each derivative times its value (.png, .pdf, .svg); repeatable")


def _add_fit(commands: Any) -> None:
    example = (
        "model.xml data.csv --bounds tau=1:40 k=0.01:10 --seed 1 --out fit.html\n  sbml-sdde fit problem.yaml"
    )
    parser = _command(
        commands, "fit", "estimate delays and rates from data, or solve a PEtab problem", example
    )
    parser.usage = (
        "%(prog)s MODEL DATA --bounds ID=LOW:HIGH ... [options]\n       %(prog)s PROBLEM.yaml [options]"
    )
    what, how, output = _data_groups(parser, "what to fit")
    _add_list(what, "--bounds", "ID=LOW:HIGH", "each unknown; a delayed reaction's id stands for its delay")
    _add_likelihood_options(what, how)
    how("--starts", type=float, metavar="N", help="of the search (default: more while there is a doubt)")
    how("--profiles", nargs="*", metavar="ID", help="the unknowns that get an interval (default: all)")
    what(
        "--posterior",
        nargs="*",
        metavar="FILE",
        help="also sample the posterior and print it; write its report to any .html, its draws to any .nc, and its "
        "plot to any .png, .pdf or .svg",
    )
    what(
        "--prior",
        action="append",
        default=[],
        metavar="ID=DISTRIBUTION",
        help="for --posterior, in quotes, such as 'tau = lognormal(1, 0.5)' (default: flat in the bounds); repeatable",
    )
    _add_files(
        output,
        "--out",
        ".html for the report, .csv for the estimates, .xml for the fitted model with its observables; repeatable",
    )
    _add_files(output, "--plot", "draw data, model, residuals and profiles (.png, .pdf, .svg); repeatable")
    _add_progress(output)


def _add_log_likelihood(commands: Any) -> None:
    example = "fitted.xml data.csv --observable 'cases = poisson(rho * I)'"
    parser = _command(
        commands, "log-likelihood", "print the log-likelihood of data at a model's values", example
    )
    parser.usage = "%(prog)s MODEL DATA [options]\n       %(prog)s PROBLEM.yaml [options]"
    what, how, output = _data_groups(parser, "what was measured")
    _add_likelihood_options(what, how)
    _add_progress(output)


def _data_groups(parser: argparse.ArgumentParser, subject: str) -> list[Any]:
    _add_model(parser)
    parser.add_argument(
        "data",
        nargs="?",
        metavar="DATA",
        help="a CSV, TSV or xlsx table; a value may be a limit such as <0.1, a time inf for at rest, and a column "
        "that names a constant or init(X) is the condition of its row",
    )
    return [parser.add_argument_group(title).add_argument for title in (subject, "how", "output")]


def _add_likelihood_options(what: Any, how: Any) -> None:
    what(
        "--observable",
        action="append",
        default=[],
        metavar="NAME=FORMULA",
        help="in quotes, such as 'y = s * (A + B)' or 'cases = poisson(rho * I)'; the outermost call may also be "
        "normal, laplace, lognormal, binomial or negative_binomial; repeatable",
    )
    what(
        "--tracked",
        action="store_true",
        help="each series is one random path, such as a cell or an outbreak; tell them apart by a column 'cell', or "
        "give each its own column",
    )
    what("--start", type=float, metavar="T", help="time of the initial state (default: 0)")
    _add_history(what)
    _add_system_size(what)
    how(
        "--method",
        help="dde for time courses (default); auto (default with --tracked), exact, hybrid or sdde for single cells",
    )
    how("--seed", type=int, metavar="N", help="makes the result repeatable (default: drawn)")
    how(
        "--paths", type=float, metavar="N", help="cells to simulate, or particles (default: as the data need)"
    )
    _add_steps_and_workers(how, rtol="1e-8, or 1e-6 with random delays")


def _add_one_method(what: Any, how: Any) -> None:
    what("--paths", type=float, metavar="N", help="number of paths (default: 1000)")
    how("--method", help=f"sdde (default), {_OTHER_METHODS}")


def _run_groups(parser: argparse.ArgumentParser) -> list[Any]:
    _add_model(parser)
    return [parser.add_argument_group(title).add_argument for title in ("what to simulate", "how", "output")]


def _add_run_options(what: Any, how: Any, output: Any) -> None:
    what("--start", type=float, metavar="T", help="time of the initial state (default: 0)")
    what("--end", type=float, metavar="T", help="last time (default: 100)")
    what("--points", type=float, metavar="N", help="output times, both ends included (default: 101)")
    _add_list(what, "--times", "T", "the output times, in place of --end and --points")
    what("--seed", type=int, metavar="N", help="makes the run repeatable (default: drawn and recorded)")
    _add_history(what)
    _add_system_size(what)

    _add_equation_options(how)
    how(
        "--scheme",
        metavar="NAME",
        help="explicit, or implicit for stiff models (default: explicit unless too stiff)",
    )
    how(
        "--theta",
        type=float,
        metavar="X",
        help="the corrector's weight in the explicit scheme; 0 is Euler-Maruyama (default: 0.5)",
    )
    _add_steps_and_workers(how, rtol="1e-9")

    _add_list(
        output,
        "--select",
        "ID",
        "X is an amount, [X] a concentration, 'fired(R)' counts a reaction, and 'X + 2 * Y' is a formula "
        "(default: all amounts)",
    )
    _add_progress(output)


def _add_steps_and_workers(how: Any, rtol: str) -> None:
    how("--dt", type=float, metavar="T", help="longest step (default: chosen and checked)")
    how("--rtol", type=float, metavar="X", help=f"relative tolerance of dde (default: {rtol})")
    how(
        "--atol", type=float, metavar="X", help="absolute tolerance of dde (default: scaled to each variable)"
    )
    how("--threads", type=int, metavar="N", help="results do not depend on it (default: one per processor)")
    how("--scheduler", metavar="ADDRESS", help="run on the workers of this Dask scheduler")


def _add_progress(output: Any) -> None:
    output(
        "--progress",
        action=argparse.BooleanOptionalAction,
        help="progress bar (default: on long runs in a terminal)",
    )


def _add_history(add: Any) -> None:
    add(
        "--history",
        action="append",
        metavar="PAST",
        help="what was under way at the start: empty, constant, or SPECIES=FORMULA once per species "
        "(default: the model's own, or else empty)",
    )


def _add_list(add: Any, flag: str, metavar: str, text: str) -> None:
    add(flag, action="extend", nargs="+", metavar=metavar, help=text)


def _add_files(add: Any, flag: str, text: str) -> None:
    add(flag, action="append", default=[], metavar="FILE", help=text)


def _add_linearize(commands: Any) -> None:
    summary = "find a steady state, its stability and the noise about it"
    parser = _command(commands, "linearize", summary, "bistable --guess X=9000 Y=16000 --plot theory.png")
    _add_model(parser)
    add = parser.add_argument
    _add_list(add, "--guess", "ID=NUMBER", "start the search here (default: follow the initial state)")
    _add_history(add)
    _add_system_size(add)
    _add_files(add, "--plot", "draw the roots, spectra and autocorrelations (.png, .pdf, .svg); repeatable")


def _add_derive(commands: Any) -> None:
    example = "feedback_loop --noise independent --latex"
    parser = _command(commands, "derive", "print a model's state changes and its SDDE", example)
    _add_model(parser)
    _add_equation_options(parser.add_argument)
    parser.add_argument("--latex", action="store_true", help="print the equations as LaTeX")
    parser.add_argument("--breakable", action="store_true", help="as LaTeX that may run over several pages")


def _add_annotate(commands: Any) -> None:
    example = "model.xml --consuming R5=tau5 --non-consuming R4=0.5 --out delayed.xml"
    parser = _command(
        commands,
        "annotate",
        "write delays and other changes into an SBML file, keeping the rest of it",
        example,
    )
    _add_model(parser)
    parser.add_argument("--history", help="the model's default history: empty or constant")
    _add_system_size(parser.add_argument)
    _add_files(parser.add_argument, "--out", "may be the model's own file (default: standard output)")


def _add_sedml(commands: Any) -> None:
    """The flags are those that BioSimulators gives every simulator."""
    parser = _command(commands, "sedml", "run the SED-ML of a COMBINE archive", "-i study.omex -o out")
    parser.epilog = (
        f"{parser.epilog}\n\nenvironment:\n  ALGORITHM_SUBSTITUTION_POLICY=NONE refuses an algorithm that a method "
        "would only stand in for"
    )
    add = parser.add_argument
    add("-i", "--archive", required=True, metavar="FILE", help="the COMBINE archive")
    add(
        "-o",
        "--out-dir",
        default=".",
        metavar="FOLDER",
        help="for reports.h5, plots.zip, log.yml and a CSV of each report (default: here)",
    )
    add("-q", "--quiet", action="store_true", help="print only warnings and errors")
    add("-d", "--debug", action="store_true", help="show the traceback of an error")
    add("-v", "--version", action="version", version=f"sbml-sdde {VERSION}")


def _add_model(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "model",
        metavar="MODEL",
        help="an SBML, Antimony or .psc file (also .gz, .zip, .omex), or an example's name",
    )
    *calls, last = (f"{name}({', '.join(entry.parameters)})" for name, entry in DELAYS.items())
    delays = f"DELAY is a number, a formula, or in quotes one of {', '.join(calls)} and {last}."
    group = parser.add_argument_group(
        "changes to the model (each repeatable)",
        f"{textwrap.fill(delays, 95)}\nEach may end in shift=NUMBER.",
    )
    for flag, metavar, text in (
        ("--consuming", "REACTION=DELAY", "delay a reaction that takes its reactants at the start"),
        ("--non-consuming", "REACTION=DELAY", "delay a reaction that takes its reactants at completion"),
        ("--via", "REACTION=SPECIES", "count what a reaction named in --consuming has under way"),
        ("--dwell", "REACTION=DELAY", "each molecule of its reactant leaves by it that long after entering"),
        (
            "--burst",
            "REACTION:SPECIES=SIZE",
            "each firing makes a random number, as in 'make:M=geometric(5)'",
        ),
        ("--set", "ID=NUMBER", "change a parameter or an initial value"),
        ("--variation", "ID=DISTRIBUTION", "each path draws its own value, from one of those distributions"),
        ("--event", "EVENT", "in quotes, such as 'time >= 60: k = 0, X = X / 2'"),
        ("--input", "ID=FILE", "a symbol follows a CSV, TSV or xlsx table of times and values"),
    ):
        group.add_argument(flag, action="append", default=[], metavar=metavar, help=text)
    group.add_argument(
        "--interpolation", metavar="HOW", help="of every --input: linear (default), or previous for steps"
    )


def _add_equation_options(add: Any) -> None:
    add("--noise", help="correlated (default), or independent as in the paper, which breaks conservation")
    add("--form", help="reduced (default), full or sqrt; all have the same law")


def _add_system_size(add: Any) -> None:
    add(
        "--system-size",
        type=number_or_text,
        metavar="N",
        help="molecules per unit of amount, or in quotes 'nM in 2 pL', 'units in 2 pL' or 'units' "
        "(default: the model's own, or else 1)",
    )


def number_or_text(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text
