"""Generated code that draws random delays, a vector at a time. Each queue keeps the spare ones in a *stock*."""

import math
from functools import cache

from ....codegen import elementary
from ....codegen.function import Array, Buffer, Function, subroutine
from ....codegen.generator import as_two_uniforms, as_uniform, next_bits
from ....codegen.machine import Compiled, entry_point, host
from ....codegen.values import INT, INTS, REAL, REALS, Value, polynomial, sqrt, where
from ....network.delays import DelayDistribution, Fixed, Gamma, LogNormal, Normal, Shifted, Uniform, Weibull

DELAY_FIELDS = 4
"""The length of a row from `delay_row`."""
_AT_ONCE = 16
"""How many delays are drawn together."""
STOCK_FIELDS = 1 + _AT_ONCE
"""The length of a stock: a whole number that counts its delays, and room for them."""
_GENERATOR, _ROW, _STOCK = Buffer(INT), Buffer(REAL), Buffer(REAL)
_REFUSED = -1.0
"""Stands for a candidate that a rejection method has refused."""


def delay_row(delay: DelayDistribution, *, in_heap: bool = False) -> list[float]:
    """The numbers from which `delay` is drawn: its kind, two parameters and its shift.

    The kind is the place in `_DRAWS`, counted from 1. A fixed delay has the kind 0, unless its completions wait
    `in_heap` like those of a random one.
    """
    delay, shift = (delay.rest, delay.shift) if isinstance(delay, Shifted) else (delay, 0.0)
    kind = [*_DRAWS].index(type(delay)) + 1 if in_heap or not isinstance(delay, Fixed) else 0
    return [kind, *(*vars(delay).values(), 0.0)[:2], shift]


def draw_delay(f: Function, generator: Array, delay: Array, stock: Array) -> Value:
    """Writes the code that takes one delay from a stock. `delay` is a row from `delay_row` whose kind is not 0."""
    count = stock.viewed_as(INT)
    with f.when(count[0].equals(0), likely=False):
        own = f.local(2, INT)
        own[0], own[1] = generator[0], generator[1]
        f.supplied |= {_GENERATOR: own, _ROW: delay, _STOCK: stock}
        _restocking().call_from(f)
        generator[0], generator[1] = own[0], own[1]
    drawn = stock[count[0]]
    count[0] -= 1
    return drawn


@cache
def _restocking() -> Compiled:
    """The code that fills an empty stock. It serves all models, so it is compiled only once."""
    f = entry_point(host(_AT_ONCE))
    delay, stock, drawn = f[_ROW], f[_STOCK], f.local(1, REALS)
    count = f.variable(f.constant(0, INT))
    with f.forever() as leave_if:
        for kind in f.cases(delay[0].to(INT) - 1, len(_DRAWS)):
            drawn[0] = [*_DRAWS.values()][kind](f, delay[1], delay[2])
        with f.range(0, _AT_ONCE) as lane:
            candidate = drawn.viewed_as(REAL)[lane]
            stock[count.get() + 1] = candidate + delay[3]
            count.set(count.get() + (~(candidate < 0)).to(INT))
        leave_if(count.get() > 0)
    stock.viewed_as(INT)[0] = count.get()
    f.finish()
    return Compiled(f)


def _bits(f: Function) -> Value:
    def write(f: Function) -> Value:
        bits = f.local(1, INTS)
        for lane in range(_AT_ONCE):
            bits.viewed_as(INT)[lane] = next_bits(f[_GENERATOR])
        return bits[0]

    return subroutine(f, "bits", write, INTS)


def _exponentials(f: Function) -> Value:
    return elementary.minus_log(as_uniform(_bits(f)))


def _standard_normals(f: Function) -> Value:
    """Box and Muller's method. The sine of an angle up to a right one, of either sign, needs no range reduction."""

    def write(f: Function) -> Value:
        for_angle, for_radius = as_two_uniforms(_bits(f))
        angle = (for_angle - 0.5) * math.pi
        series = [(-1) ** (n // 2) / math.factorial(n) for n in range(1, 21, 2)]
        return angle * polynomial(angle * angle, series) * sqrt(2 * elementary.minus_log(for_radius))

    return subroutine(f, "normals", write, REALS)


def _gamma(f: Function, shape: Value, scale: Value) -> Value:
    """Marsaglia and Tsang's method. A shape below 1 draws with shape + 1, times U^(1 / shape)."""
    d, x = where(shape < 1, shape + 1, shape) - 1 / 3, _standard_normals(f)
    root = 1 + x * (1 / sqrt(9 * d))
    cube = root * root * root
    draw = f.variable(cube * (d * scale))
    with f.when(shape < 1):
        draw.set(draw.get() * elementary.exp(-_exponentials(f) / shape))
    bound = x * x * 0.5 + d * (1 - cube - elementary.minus_log(cube))
    return where((cube > 0) & (-_exponentials(f) < bound), draw.get(), _REFUSED)


def _uniform(f: Function, low: Value, high: Value) -> Value:
    return low + (high - low) * as_uniform(_bits(f))


def _normal(f: Function, centre: Value, sd: Value) -> Value:
    """The normal distribution is cut off at zero, since negative candidates count as refused."""
    return centre + sd * _standard_normals(f)


def _lognormal(f: Function, mu: Value, sigma: Value) -> Value:
    return elementary.exp(mu + sigma * _standard_normals(f))


def _weibull(f: Function, shape: Value, scale: Value) -> Value:
    return scale * elementary.exp(elementary.log(_exponentials(f)) / shape)


def _fixed(f: Function, value: Value, _: Value) -> Value:
    return value.widened()


_DRAWS = {
    Gamma: _gamma,
    Uniform: _uniform,
    Normal: _normal,
    LogNormal: _lognormal,
    Weibull: _weibull,
    Fixed: _fixed,
}
"""For each class of delay in `distributions`, the function that writes a vector of draws from its two parameters."""
