"""The distribution of a channel's delay, and the classes of distributions that solvers tell apart."""

import math
from collections.abc import Callable

from ..distributions.delay import NEGLIGIBLE, DelayDistribution, Fixed, Shifted
from ..distributions.entry import distribution_of
from ..distributions.times import GammaDelay, LogNormalDelay, NormalDelay, UniformDelay, WeibullDelay
from ..support.errors import ModelError
from .expression import ZERO, Expr
from .parts import Channel, RandomDelay

__all__ = ["NEGLIGIBLE", "DelayDistribution", "Fixed", "Shifted", "delay_of"]
Gamma = GammaDelay
LogNormal = LogNormalDelay
Normal = NormalDelay
Uniform = UniformDelay
Weibull = WeibullDelay


def delay_of(channel: Channel, value_of: Callable[[Expr], float]) -> DelayDistribution:
    """The distribution of the channel's delay. It is `Fixed` if the delay has no spread, or if there is none."""
    delay = channel.delay or ZERO
    if isinstance(delay, RandomDelay):
        parameters = {name: value_of(one) for name, one in delay.parameters}
        return distribution_of(delay.distribution, parameters, _delay_in_words(channel))
    if not 0 <= (value := value_of(delay)) < math.inf:
        raise ModelError(f"{_delay_in_words(channel)} is {value:g}. Give a finite delay of zero or more.")
    return Fixed(value)


def _delay_in_words(channel: Channel) -> str:
    return f"The {channel.what_it_waits} of reaction '{channel.reaction}'"
