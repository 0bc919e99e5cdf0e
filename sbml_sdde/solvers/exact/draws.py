"""Generated code that draws a random delay."""

import math
from dataclasses import astuple

from ...codegen.function import Array, Function
from ...codegen.generator import exponential, uniform
from ...codegen.values import INT, REAL, Value, external, sqrt, where
from ...network.laws import Fixed, Gamma, Law, LogNormal, Normal, Uniform

LAW_FIELDS = 3


def law_row(law: Law) -> list[float]:
    """Its kind, which is 0 if it is fixed, and its parameters."""
    assert isinstance(law, Fixed | Gamma | Uniform | Normal | LogNormal)
    return [[Fixed, *_DRAWS].index(type(law)), *astuple(law), 0.0][:LAW_FIELDS]


def draw_delay(f: Function, generator: Array, law: Array) -> Value:
    delay = f.variable(f.constant(0, REAL))
    for kind in f.cases(law[0].to(INT) - 1, len(_DRAWS)):
        delay.set([*_DRAWS.values()][kind](f, generator, law[1], law[2]))
    return delay.get()


def _standard_normal(generator: Array) -> Value:
    return sqrt(2 * exponential(generator)) * external("cos", uniform(generator) * math.pi)


def _gamma(f: Function, generator: Array, shape: Value, scale: Value) -> Value:
    """Marsaglia and Tsang's method. A shape below 1 is raised by 1, and a uniform's power takes that back."""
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


_DRAWS = {Gamma: _gamma, Uniform: _uniform, Normal: _normal, LogNormal: _lognormal}
