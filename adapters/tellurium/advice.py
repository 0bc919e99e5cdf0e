"""The solvers advise options of `sbml_sdde.simulate`, which Tellurium's `simulate` and `gillespie` do not take."""

import re
from collections.abc import Callable
from typing import TypeVar

from sbml_sdde.network.numeric import Floats
from sbml_sdde.support.errors import (
    Concern,
    Message,
    ModelError,
    SimulationError,
    message_of,
    warn,
    withheld_warnings,
)

Outcome = TypeVar("Outcome")

_OPTION = re.compile(r"(?<!['\w])(system_size|history|threads|dt)(?!['\w])")
"""An option of `sbml_sdde.simulate` that a message names, as opposed to an id in quotes."""


def with_working_advice(run: Callable[[], Outcome], method: str, times: Floats) -> Outcome:
    """Calls `run`, and puts the advice of its warnings and errors into the calls that Tellurium has."""
    try:
        with withheld_warnings() as doubts:
            outcome = run()
    except (ModelError, SimulationError) as error:
        raise type(error)(_reworded(message_of(error), method, times)) from None
    for doubt in doubts:
        warn(_reworded(doubt, method, times))
    return outcome


def _reworded(message: Message, method: str, times: Floats) -> str:
    grid, text = f"{times[0]:.12g}, {times[-1]:.12g}, {len(times)}", str(message)
    for ours, theirs in {
        'method="sdde"': f"r.sdde({grid})",
        'method="exact"': f"r.gillespie({grid})",
        'method="dde"': f"r.simulate({grid}) under the cvode integrator",
        "`rtol`": "`r.integrator.relative_tolerance`",
        "`atol`": "`absolute_tolerance`",
    }.items():
        text = text.replace(ours, theirs)
    if message.concern is Concern.FRACTIONAL_START and message.facts["system_size"] == 1:
        name, count = message.facts["species"], round(message.facts["molecules"]) or 1
        text += f' To set an amount, write r["{name}"] = {count}; r.{name} is the concentration.'
    if options := list(dict.fromkeys(_OPTION.findall(message))):
        call = (
            f"r.dssa({grid}, paths=1" if method == "exact" else f'sbml_sdde.simulate(r, {grid}, method="dde"'
        )
        text += f" This call takes no {' or '.join(options)}, so run {call}, {options[0]}=...) instead."
        text += " r.setSystemSize(...) sets the size for all later runs." * ("system_size" in options)
    return text
