"""Random delays: the rate of completion is a convolution, read from the cumulative number of firings."""

from dataclasses import replace
from functools import cache

import numpy as np

from ...codegen.function import Pointer
from ...codegen.machine import Compiled, entry_point
from ...codegen.values import INT, REAL, mul_add
from ...network.expression import ZERO
from ...network.laws import Law
from ...network.parts import Channel, RandomDelay
from ...network.system import System
from ..contract import Request
from ..polyline import polyline
from . import memory
from .memory import Memory

RESOLUTION = 1e-7
"""As a share of the run. Differences over less time would be mostly rounding."""
_TOLERANCE = 2e-5
_SAMPLES = 20_000


def counter(channel: Channel) -> str:
    return f"firings of {channel.reaction}"


def with_counters(request: Request) -> Request:
    """Adds a variable that counts the firings of each channel with a random delay."""
    network = request.system.network
    counted = {counter(one): one for one in network.channels if isinstance(one.delay, RandomDelay)}
    if not counted:
        return request
    network = replace(
        network,
        elements={**network.elements, **{name: f"count of the {name}" for name in counted}},
        initial={**network.initial, **dict.fromkeys(counted, ZERO)},
        rate_rules={**network.rate_rules, **{name: one.rate for name, one in counted.items()}},
    )
    return replace(request, system=System(network))


class Convolution:
    def __init__(self, law: Law, span: float) -> None:
        shortest, first = RESOLUTION * span, law.onset(span)
        self.at_once = float(1 - law.survival(shortest)) if first < shortest else 0.0
        """The share that is too quick to be resolved."""
        first, last = max(first, shortest), min(law.reach, span)
        last = max(last, first + shortest)
        spacings = (np.linspace(first, last, _SAMPLES), np.geomspace(first, last, _SAMPLES))
        ages = np.unique(np.round(np.concatenate(spacings) / shortest, 3)) * shortest
        survival = law.survival(ages)
        survival[0] = 1 - self.at_once
        survival[-1] *= law.reach > span
        self._lags, values = polyline(ages, survival, _TOLERANCE)
        self._densities = -np.diff(values) / np.diff(self._lags)
        self.edges = {first, last} - {shortest}
        """Lags at which an echo may set in or end abruptly."""

    def rate(self, past: Memory, variable: int, variables: int, time: float, count: float) -> float:
        """Of the firings since the start. Their `count` is the given one of the remembered variables."""
        out = np.zeros(1)
        _compiled(variable, variables)(
            time=time,
            count=count,
            terms=len(self._densities),
            lags=self._lags,
            densities=self._densities,
            out=out,
            **past.arguments(),
        )
        return float(out[0])


@cache
def _compiled(variable: int, variables: int) -> Compiled:
    arrays = {name: Pointer(REAL) for name in ("lags", "densities", "out")}
    f = entry_point({"time": REAL, "count": REAL, "terms": INT, **arrays, **memory.PARAMETERS})
    time, count, terms = f.values.values()
    lags, out = f.arrays["lags"], f.arrays["out"]
    newer = f.variable(memory.read_past(f, variable, variables, time, lags[0], count))
    with f.range(0, terms) as term:
        older = memory.read_past(f, variable, variables, time, lags[term + 1], count)
        out[0] = mul_add(newer.get() - older, f.arrays["densities"][term], out[0])
        newer.set(older)
    f.finish()
    return Compiled(f)
