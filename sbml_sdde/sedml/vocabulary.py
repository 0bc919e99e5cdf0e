"""What SED-ML calls methods, options and readouts; and our own words for what it has none for."""

from importlib import import_module
from typing import Any, NamedTuple
from urllib.parse import quote, unquote

from ..support.errors import ModelError

FORMAT = 1
NAMESPACE = "urn:sbml-sdde:study"
"""The XML namespace of our annotations on a simulation and on a repeated task. Each is JSON in one element."""
TIME = "urn:sedml:symbol:time"
BY_TIME, OF_RHYTHM = ("mean", "sd"), ("period", "amplitude")
STATISTICS = (*BY_TIME, *OF_RHYTHM)
SCANNED_BY_TIME, SCANNED = "scanned-by-time", "scanned"
"""In place of a statistic: the value of a scanned id, as a column beside the time courses or beside the rhythm."""
_SYMBOL = "urn:sbml-sdde:symbol:needs-sbml-sdde:"
"""A tool that does not know a variable's symbol has to stop, and its message then names what is needed.

An unknown algorithm or annotation would not do that, because tools replace the one and skip the other.
"""

ALGORITHMS = {
    "dde": 694,
    "exact": 29,
    "hybrid": 352,
    "auto": 352,
    "sdde": 286,
    "stochpy-direct": 29,
    "stochpy-nrm": 27,
}
"""By method, the number of the nearest term in KiSAO. The annotation tells apart those that share one."""
PARAMETERS = {"seed": 488, "paths": 498, "rtol": 209, "atol": 211, "dt": 467}
"""By option of `simulate`, the number of its term in KiSAO, if it has one."""


class Readout(NamedTuple):
    """A statistic of a selection, over the paths of a run. Without a statistic, it is the paths themselves."""

    statistic: str
    name: str

    @property
    def symbol(self) -> str:
        return f"{_SYMBOL}{self.statistic}:{quote(self.name, safe='')}"

    @staticmethod
    def of_symbol(symbol: str) -> "Readout | None":
        statistic, _, name = symbol.removeprefix(_SYMBOL).partition(":")
        return (
            Readout(statistic, unquote(name))
            if symbol.startswith(_SYMBOL) and statistic in (*STATISTICS, SCANNED_BY_TIME, SCANNED)
            else None
        )


def is_ours(sedml: str) -> bool:
    return _SYMBOL in sedml


def kisao(number: int) -> str:
    return f"KISAO:{number:07}"


def library(name: str) -> Any:
    """libsedml or libcombine, which only archives need."""
    try:
        return import_module(name)
    except ImportError:
        raise ModelError(
            "COMBINE archives need libSEDML and libCOMBINE. Run: pip install python-libsedml python-libcombine"
        ) from None
