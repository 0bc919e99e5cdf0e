"""What can come of one model."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import sbml_sdde as sd


class Verdict(NamedTuple):
    kind: str
    """One of pass, refused (an error), explained (it differs for a stated reason), wrong, and skipped (no answer)."""
    detail: str = ""


def attempt(judge: Callable[..., Verdict], *arguments: Any) -> Verdict:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", sd.AccuracyWarning)
            return judge(*arguments)
    except (sd.ModelError, sd.SimulationError) as error:
        return Verdict("refused", str(error).split(".xml: ", 1)[-1])
