"""What passes between the adapter and a StochPy process."""

from dataclasses import dataclass, field
from typing import NamedTuple

from sbml_sdde.network.delays import DelayDistribution
from sbml_sdde.network.numeric import Floats

INSTANT = 1e15
"""The rate of helper reactions, per length of the run. They take no time that a result could show."""


class Waiting(NamedTuple):
    """Firings from before the start. The copies of `species` start `reaction` at once, with a tabulated delay."""

    species: str
    reaction: str
    times: Floats
    completed: Floats
    total: float | None
    """Without it, their number is a Poisson draw."""


@dataclass(frozen=True)
class Job:
    method: str
    psc: str
    """The reactions and initial counts, in StochPy's own format."""
    species: list[str]
    """The species to report."""
    times: Floats
    """Since the start."""
    rates: dict[str, str] = field(default_factory=dict)
    """Python for each reaction's rate, in place of that in `psc`."""
    delays: dict[str, DelayDistribution] = field(default_factory=dict)
    non_consuming: list[str] = field(default_factory=list)
    pending: list[Waiting] = field(default_factory=list)


class Path(NamedTuple):
    counts: Floats | None
    """By species and time, unless the time allowed ran out."""
    steps: int
    seconds: float


class BadRate(NamedTuple):
    reaction: str
    rate: float
    time: float
