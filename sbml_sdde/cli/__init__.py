"""The `sbml-sdde` command."""

import os
import sys
import warnings
from collections.abc import Sequence

from ..support.errors import AccuracyWarning, ModelError, SimulationError
from .parser import build_parser


def main(argv: Sequence[str] | None = None) -> int:
    parser = build_parser()
    arguments = parser.parse_args(argv)
    if arguments.command is None:
        parser.print_help(sys.stderr)
        return 2
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", AccuracyWarning)
            warnings.showwarning = lambda message, *_: _report("warning", message)
            # Imported late: `--help` needs none of the scientific libraries.
            from . import commands

            status = commands.execute(arguments)
            sys.stdout.flush()
    except (ModelError, SimulationError) as error:
        if getattr(arguments, "debug", False):
            raise
        _report("error", error)
        return 2 if isinstance(error, ModelError) else 1
    except KeyboardInterrupt:
        _report("error", "Interrupted.")
        return 130
    except BrokenPipeError:
        # The reader has left, as `head` does. Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    return status or 0


def _report(kind: str, message: object) -> None:
    print(f"sbml-sdde: {kind}: {message}", file=sys.stderr)
