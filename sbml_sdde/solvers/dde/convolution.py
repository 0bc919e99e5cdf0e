"""Random delays: the rate of completion is a convolution, read from the cumulative number of firings."""

from dataclasses import replace
from functools import cache

import numpy as np

from ...codegen.function import Buffer, Scalar
from ...codegen.machine import Compiled, entry_point
from ...codegen.values import INT, REAL, mul_add
from ...dynamics.polyline import polyline
from ...dynamics.problem import Problem
from ...network.delays import DelayDistribution
from ...network.expression import ZERO
from ...network.parts import Channel, RandomDelay
from ...network.system import System
from . import dense_output
from .dense_output import DenseOutput

RESOLUTION = 1e-7
"""As a share of the run. Differences over less time would be mostly rounding."""
_TIME, _COUNT, _TERMS = Scalar(REAL), Scalar(REAL), Scalar(INT)
_LAGS, _DENSITIES, _OUT = Buffer(REAL), Buffer(REAL), Buffer(REAL)
_TOLERANCE = 2e-5
_SAMPLES = 20_000


def counter(channel: Channel) -> str:
    return f"firings of {channel.reaction}"


def with_counters(problem: Problem) -> Problem:
    """Adds a variable that counts the firings of each channel with a random delay."""
    network = problem.system.network
    counted = {counter(one): one for one in network.channels if isinstance(one.delay, RandomDelay)}
    if not counted:
        return problem
    network = replace(
        network,
        elements={**network.elements, **{name: f"count of the {name}" for name in counted}},
        initial={**network.initial, **dict.fromkeys(counted, ZERO)},
        rate_rules={**network.rate_rules, **{name: one.rate for name, one in counted.items()}},
    )
    return replace(problem, system=System(network))


class Convolution:
    def __init__(self, delay: DelayDistribution, span: float) -> None:
        shortest, first = RESOLUTION * span, delay.onset(span)
        self.at_once = float(1 - delay.survival(shortest)) if first < shortest else 0.0
        """The share that is too quick to be resolved."""
        first, last = max(first, shortest), min(delay.reach, span)
        last = max(last, first + shortest)
        spacings = (np.linspace(first, last, _SAMPLES), np.geomspace(first, last, _SAMPLES))
        ages = np.unique(np.round(np.concatenate(spacings) / shortest, 3)) * shortest
        survival = delay.survival(ages)
        survival[0] = 1 - self.at_once
        survival[-1] *= delay.reach > span
        self._lags, values = polyline(ages, survival, _TOLERANCE)
        self._densities = -np.diff(values) / np.diff(self._lags)
        self.edges = {first, last} - {shortest}
        """Lags at which an echo may set in or end abruptly."""

    def rate(self, past: DenseOutput, variable: int, variables: int, time: float, count: float) -> float:
        """Of the firings since the start. Their `count` is the given one of the remembered variables."""
        out = np.zeros(1)
        arguments = {
            _TIME: time,
            _COUNT: count,
            _TERMS: len(self._densities),
            _LAGS: self._lags,
            _DENSITIES: self._densities,
            _OUT: out,
        }
        _compiled(variable, variables)(arguments | past.arguments())
        return float(out[0])


@cache
def _compiled(variable: int, variables: int) -> Compiled:
    f = entry_point()
    time, count, terms, lags, out = f[_TIME], f[_COUNT], f[_TERMS], f[_LAGS], f[_OUT]
    newer = f.variable(dense_output.read_past(f, variable, variables, time, lags[0], count))
    with f.range(0, terms) as term:
        older = dense_output.read_past(f, variable, variables, time, lags[term + 1], count)
        out[0] = mul_add(newer.get() - older, f[_DENSITIES][term], out[0])
        newer.set(older)
    f.finish()
    return Compiled(f)
