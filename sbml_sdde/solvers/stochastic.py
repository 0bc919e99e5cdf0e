"""What every stochastic method asks of a model."""

import math

from ..errors import ModelError
from ..network.expression import symbol
from .contract import Request


def require_stochastic_meaning(request: Request) -> None:
    system = request.system
    for name in system.states:
        value = request.at_start(symbol(name))
        if not math.isfinite(value) or (value < 0 and name in system.reacting):
            raise ModelError(
                f"The {system.describe(name)} starts at {value:g}. A stochastic run needs finite values, "
                'and no negative amounts in reactions. Change it, or use method="dde".'
            )
    if rough := [name for name in system.reacting if name in system.differentiated]:
        raise ModelError(
            f"rateOf({rough[0]}) has no stochastic meaning, because a noisy path has no derivative. "
            'Use the rates of its reactions instead, or method="dde".'
        )
