"""Generated code that draws a random delay."""

import math

from ....codegen.function import Array, Function
from ....codegen.generator import exponential, uniform
from ....codegen.values import INT, REAL, Value, external, sqrt, where
from ....network.delays import DelayDistribution, Fixed, Gamma, LogNormal, Normal, Shifted, Uniform, Weibull

DELAY_FIELDS = 4
"""The length of a row from `delay_row`."""


def delay_row(delay: DelayDistribution, *, in_heap: bool = False) -> list[float]:
    """The numbers from which `draw_delay` draws `delay`: its kind, two parameters and its shift.

    The kind is the place in `_DRAWS`, counted from 1. A fixed delay has the kind 0, unless its completions wait
    `in_heap` like those of a random one.
    """
    delay, shift = (delay.rest, delay.shift) if isinstance(delay, Shifted) else (delay, 0.0)
    kind = [*_DRAWS].index(type(delay)) + 1 if in_heap or not isinstance(delay, Fixed) else 0
    return [kind, *(*vars(delay).values(), 0.0)[:2], shift]


def draw_delay(f: Function, generator: Array, delay: Array) -> Value:
    """Writes the code that draws one delay. `delay` is a row from `delay_row` whose kind is not 0."""
    drawn = f.variable(f.constant(0, REAL))
    for kind in f.cases(delay[0].to(INT) - 1, len(_DRAWS)):
        drawn.set([*_DRAWS.values()][kind](f, generator, delay[1], delay[2]))
    return drawn.get() + delay[3]


def _standard_normal(generator: Array) -> Value:
    return sqrt(2 * exponential(generator)) * external("cos", uniform(generator) * math.pi)


def _gamma(f: Function, generator: Array, shape: Value, scale: Value) -> Value:
    """A gamma draw by Marsaglia and Tsang's method. A shape below 1 draws with shape + 1, times U^(1 / shape)."""
    d = where(shape < 1, shape + 1, shape) - 1 / 3
    with f.forever() as leave_if:
        x = _standard_normal(generator)
        root = 1 + x / sqrt(9 * d)
        cube = root * root * root
        leave_if((cube > 0) & (-exponential(generator) < x * x / 2 + d * (1 - cube + external("log", cube))))
    draw = f.variable(d * cube * scale)
    with f.when(shape < 1):
        draw.set(draw.get() * external("exp", -exponential(generator) / shape))
    return draw.get()


def _uniform(f: Function, generator: Array, low: Value, high: Value) -> Value:
    return low + (high - low) * uniform(generator)


def _normal(f: Function, generator: Array, centre: Value, sd: Value) -> Value:
    with f.forever() as leave_if:
        draw = centre + sd * _standard_normal(generator)
        leave_if(draw >= 0)
    return draw


def _lognormal(f: Function, generator: Array, mu: Value, sigma: Value) -> Value:
    return external("exp", mu + sigma * _standard_normal(generator))


def _weibull(f: Function, generator: Array, shape: Value, scale: Value) -> Value:
    return scale * external("pow", exponential(generator), 1 / shape)


def _fixed(f: Function, generator: Array, value: Value, _: Value) -> Value:
    return value


_DRAWS = {
    Gamma: _gamma,
    Uniform: _uniform,
    Normal: _normal,
    LogNormal: _lognormal,
    Weibull: _weibull,
    Fixed: _fixed,
}
"""For each class of delay in `distributions`, the function that writes its draw from its two parameters."""
