"""The solvers advise options of `sbml_sdde.simulate`, which Tellurium's `simulate` and `gillespie` do not take."""

import re
from collections.abc import Callable
from typing import TypeVar

from sbml_sdde.network.numeric import Floats
from sbml_sdde.support.errors import ModelError, SimulationError, noting_warnings, quietly, warn

Outcome = TypeVar("Outcome")

_OPTION = re.compile(r"(?<!['\w])(system_size|history|threads|dt)(?!['\w])")
_FRACTION = re.compile(r"species '(\w+)' starts with (\S+) molecules.*change the initial amount")


def with_working_advice(run: Callable[[], Outcome], method: str, times: Floats) -> Outcome:
    doubts: list[str] = []
    try:
        with noting_warnings(doubts), quietly():
            outcome = run()
    except (ModelError, SimulationError) as error:
        raise type(error)(_reworded(str(error), method, times)) from None
    for doubt in doubts:
        warn(_reworded(doubt, method, times))
    return outcome


def _reworded(message: str, method: str, times: Floats) -> str:
    grid = f"{times[0]:.12g}, {times[-1]:.12g}, {len(times)}"
    for other, call in {
        "sdde": f"r.sdde({grid})",
        "exact": f"r.gillespie({grid})",
        "dde": f"r.simulate({grid}) under the cvode integrator",
    }.items():
        message = message.replace(f'method="{other}"', call)
    message = message.replace("`rtol`", "`r.integrator.relative_tolerance`").replace(
        "`atol`", "`absolute_tolerance`"
    )
    options = list(dict.fromkeys(_OPTION.findall(message)))
    if message.startswith("At system_size=1 ") and (fraction := _FRACTION.search(message)):
        name, count = fraction[1], round(float(fraction[2])) or 1
        message += f' To set an amount, write r["{name}"] = {count}; r.{name} is the concentration.'
    if options:
        call = (
            f"r.dssa({grid}, paths=1" if method == "exact" else f'sbml_sdde.simulate(r, {grid}, method="dde"'
        )
        message += f" This call takes no {' or '.join(options)}, so run {call}, {options[0]}=...) instead."
    return message
