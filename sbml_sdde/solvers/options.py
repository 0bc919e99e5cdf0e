"""From the user's options to a request."""

import secrets
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..errors import ModelError, require_count, require_names, require_number
from ..model import Model, network_of, require_symbol, require_system_size
from ..network.expression import Expr, symbol
from ..network.parts import Network
from ..network.system import System
from .contract import Request
from .history import History, HistoryOption


def pose_request(
    model: Model,
    start: float,
    end: float,
    points: int,
    *,
    paths: int,
    history: HistoryOption | None,
    system_size: float | str | None,
    select: Sequence[str] | str | None,
    **settings: Any,
) -> Request:
    """Each method checks the `settings` that apply to it."""
    system = System(network := network_of(model))
    if np.ndim(start):
        raise ModelError("Give the output times as three numbers: start, end, points.")
    start, end = require_number("start", start), require_number("end", end)
    if not start < end:
        raise ModelError(f"end ({end:g}) must be after start ({start:g}). The order is start, end, points.")
    return Request(
        system=system,
        start=start,
        end=end,
        points=require_count("points", points, 2),
        outputs=_outputs(system, select),
        history=History(system, start, network.history if history is None else history),
        system_size=molecules_per_unit(network, system_size),
        paths=require_count("paths", paths, 1),
        **settings,
    )


def given_or_drawn(seed: int | None) -> int:
    return secrets.randbits(32) if seed is None else require_count("seed", seed, 0)


def _outputs(system: System, select: Sequence[str] | str | None) -> dict[str, Expr]:
    network = system.network
    if select is None:
        select = network.species or (*system.states, *network.rules) or tuple(network.initial)
        if not select:
            raise ModelError("The model has no species or parameter to report. Give one that has.")
    names = require_names("select", select)
    # Tellurium selections start with "time", which is the index here.
    names = [name for name in names if name != "time" or name in network.elements]
    if not names:
        raise ModelError("There is nothing to report. Name a symbol of the model in `select`.")
    for name in names:
        require_symbol(network, name)
        system.initial_formula(symbol(name))
    return {name: system.close(symbol(name)) for name in names}


def molecules_per_unit(network: Network, option: float | str | None) -> float:
    size = network.system_size if option is None else require_system_size(option)
    size = network.molecules_per_unit if size == "units" else size
    if isinstance(size, str):
        raise ModelError(
            f'system_size="units" cannot be used: {size}. Give the molecules per unit as a number.'
        )
    return size
