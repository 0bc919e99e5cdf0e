"""Selections, as libRoadRunner reads and spells them."""

import math
import re
from collections.abc import Iterable
from typing import Any

from sbml_sdde.network.parts import Network
from sbml_sdde.network.system import System
from sbml_sdde.network.variants import fired
from sbml_sdde.support.errors import ModelError, suggest

TIME = "time"
UNDELAYED = re.compile(r"\s*eigen\w*\s*\(")
RATE = re.compile(r"\s*(\w+|\[\s*\w+\s*\])\s*'\s*")
COEFFICIENT = re.compile(r"\s*(u?)(cc|ec)\s*\(\s*(\w+)\s*,\s*(\w+)\s*\)\s*")

_FIRED = re.compile(r"\s*fired\s*\(\s*(\w+)\s*\)\s*")
_FORMULA = re.compile(r"[-+*/^]")


def plain_selections(names: Iterable[str]) -> list[str]:
    """What libRoadRunner's own selections can hold, which is neither fired() nor a formula."""
    return [name for name in names if not (_FIRED.fullmatch(name) or _FORMULA.search(name))]


def spelt(runner: Any, selections: Iterable[object] | None, *, takes_formulas: bool = False) -> list[str]:
    """The `selections` in libRoadRunner's spelling. None stands for the runner's own."""
    return [
        _spelt(runner, name, takes_formulas)
        for name in (runner.selections if selections is None else selections)
    ]


def _spelt(runner: Any, name: object, takes_formulas: bool) -> str:
    if not isinstance(name, str):
        raise ModelError(f"The selection {name!r} is not text. Give a list such as ['time', '[A]'].")
    if _FORMULA.search(name):
        if takes_formulas:
            return name
        raise ModelError(
            f'The selection {name!r} is a formula. Give it to r.sdde, which also takes method="dde".'
        )
    if (counted := _FIRED.fullmatch(name)) and counted[1] in runner.model.getReactionIds():
        return fired(counted[1])
    try:
        return str(runner.createSelection(str(name)).to_string())
    except RuntimeError as error:
        known = [one for one in runner.getIds() if ("(" in one) == ("(" in name) and not UNDELAYED.match(one)]
        reason = re.split(r", at |\n", str(error))[0].rstrip(".")
        raise ModelError(f"The selection {name!r} is not valid: {reason}. {suggest(name, known)}") from None


def constants(runner: Any, network: Network, names: Iterable[str]) -> dict[str, float]:
    """The values of the selections that are no symbol of the model. Only what a run cannot change has one."""
    return {
        name: _constant(runner, network, name)
        for name in plain_selections(names)
        if name not in (TIME, *network.elements) and not RATE.fullmatch(name)
    }


def _constant(runner: Any, network: Network, name: str) -> float:
    if UNDELAYED.match(name):
        raise refusal(f"The selection {name!r}")
    if pair := re.fullmatch(r"stoich\((\w+), (\w+)\)", name):
        system = System(network)
        changes = [
            change for one in system.channels if one.reaction == pair[2] for change in one.now + one.later
        ]
        if any(system.varies(amount) for species, amount in changes if species == pair[1]):
            raise ModelError(f"The selection {name!r} varies in the run. Select the symbol that sets it.")
    elif not name.startswith("init("):
        raise ModelError(
            f"The selection {name!r} is not available with delays. Select amounts, concentrations, parameters, "
            "compartments, reactions, rates of change, init() or stoich()."
        )
    if math.isnan(value := float(runner.getValue(name))):
        raise ModelError(
            f"The selection {name!r} depends on delay(). Select {name[5:-1]!r}, and read its first value."
        )
    return value


def require_symbols(network: Network, names: Iterable[str]) -> None:
    if others := [name for name in plain_selections(names) if name not in network.elements]:
        raise ModelError(
            f"The selection {others[0]!r} is not available for many paths. Give selections that are amounts, "
            "concentrations, parameters, compartments or reactions."
        )


def refusal(what: str) -> ModelError:
    return ModelError(
        f"{what} would ignore the model's delays. Use simulate, or linearize for the steady state and its "
        "stability."
    )
