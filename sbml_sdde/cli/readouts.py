"""The readouts that `run` can print in place of the means."""

import re
from argparse import Namespace
from collections.abc import Callable
from typing import Any

from ..model.model import Model
from ..results.result import Result
from ..support.errors import ModelError, require_choice
from .arguments import listed, number


def readout_of(arguments: Namespace, model: Model) -> Callable[[Result], str] | None:
    """Checks the flags now, so that no run is lost to a misspelt one."""
    import pandas

    shares = [number("--quantile", text) for text in listed(arguments.quantile or [])]
    levels = {text: _level(text) for text in listed(arguments.first_passage or [])}
    periodic = listed(arguments.period or [])
    if arguments.error and not periodic:
        raise ModelError("--error belongs to a period. Give --period ID as well.")
    for share in (one for one in shares if not 0 <= one <= 1):
        raise ModelError(f"--quantile takes shares from 0 to 1, not {share:g}. For 95%, give 0.95.")
    reported = listed(arguments.select or []) or model.species
    for name in [*periodic, *(name for name, _ in levels.values())] if reported else []:
        require_choice("A readout's variable, which --select must include,", name, reported)

    def table(result: Result) -> Any:
        if shares:
            return pandas.concat(
                [result.quantile(one).add_suffix(f"-{100 * one:g}%") for one in shares], axis=1
            )
        if levels:
            return pandas.DataFrame(
                {text: result.first_passage(name, **level) for text, (name, level) in levels.items()}
            )
        periods = [result.period(name, error=arguments.error) for name in periodic]
        columns = ["period", "standard error"][: 1 + arguments.error]
        return pandas.DataFrame(periods, pandas.Index(periodic, name="variable"), columns)

    return (
        (lambda result: str(table(result).to_csv(lineterminator="\n")))
        if shares or levels or periodic
        else None
    )


def _level(text: str) -> tuple[str, dict[str, float]]:
    parts = re.fullmatch(r"(.+?)\s*([<>])=?\s*(.+)", text)
    if not parts:
        raise ModelError(f"--first-passage takes 'ID>=LEVEL' or 'ID<=LEVEL' in quotes, not '{text}'.")
    return parts[1], {"above" if parts[2] == ">" else "below": number("--first-passage", parts[3])}
