"""exp, log and pow on whole vectors. LLVM would call the C library once per lane."""

import math
import struct
from fractions import Fraction

from .function import Function, subroutine
from .values import (
    INT,
    REAL,
    Operand,
    Value,
    at_least,
    at_most,
    intrinsic,
    matched,
    mul_add,
    polynomial,
    where,
)

_INF, _NAN = math.inf, math.nan
_LN2 = Fraction("0.693147180559945309417232121458176568075500134360255")
# The leading part has 32 bits, so its product with any exponent is exact.
_LN2_HIGH = math.floor(_LN2 * 2**32) / 2**32
_LN2_LOW = float(_LN2 - Fraction(_LN2_HIGH))
_TWO_THIRDS_LOW = float(Fraction(2, 3) - Fraction(2 / 3))
# Adding this rounds to a whole number and leaves that number in the low bits.
_ROUNDER = 1.5 * 2**52


def _bits(x: float) -> int:
    return int(struct.unpack("q", struct.pack("d", x))[0])


def exp(x: Value) -> Value:
    return subroutine(x, "vector_exp", lambda f, x: _exp(x, 0.0), x.type, x)


def log(x: Value) -> Value:
    return subroutine(x, "vector_log", lambda f, x: _log(x), x.type, x)


def power(x: Value, y: Value) -> Value:
    x, y = matched(x, y)
    return subroutine(x, "vector_pow", lambda f, x, y: _power(x, y), x.type, x, y)


def quick_power(x: Value, y: Value) -> Value:
    """x^y to a relative error of 1e-13, at a third of the cost of `power`."""
    x, y = matched(x, y)
    return subroutine(x, "vector_quick_pow", _write_quick_power, x.type, x, y)


def minus_log(u: Value) -> Value:
    """-log u to a relative error of 2e-12, for a positive u that is not subnormal. It takes no call and no branch."""
    k, m = _reduce_normal(u)
    s = (m - 1) / (m + 1)
    return mul_add(s, _even_odd_polynomial(s * s, [-2 / n for n in range(1, 15, 2)]), k * -math.log(2))


def _write_quick_power(f: Function, x: Value, y: Value) -> Value:
    k, m = _reduce_normal(x)
    s = (m - 1) / (m + 1)
    product = y * mul_add(s, _even_odd_polynomial(s * s, [2 / n for n in range(1, 19, 2)]), k * math.log(2))
    shifted = mul_add(product, 1 / math.log(2), _ROUNDER)
    rest = mul_add(shifted - _ROUNDER, -math.log(2), product)
    series = _even_odd_polynomial(rest, [1 / math.factorial(n) for n in range(12)])
    result = f.variable((series.bits_as(INT) + (shifted.bits_as(INT) << 52)).bits_as(REAL))
    unusual = ~((x > 1e-300) & (x < 1e300) & (abs(product) + abs(y) < 100))
    with f.when(unusual.any(), likely=False):
        vanishes = x.equals(0) & (y > 0)  # Counts are often zero, which needs no `power`.
        result.set(where(vanishes, 0, result.get()))
        with f.when((unusual & ~vanishes).any()):
            result.set(where(unusual, power(x, y), result.get()))
    return result.get()


def _even_odd_polynomial(x: Value, coefficients: list[float]) -> Value:
    """A polynomial as the sum of its even and its odd part, which the processor can evaluate side by side."""
    return mul_add(polynomial(x * x, coefficients[1::2]), x, polynomial(x * x, coefficients[::2]))


def _exp(high: Value, low: Operand) -> Value:
    """exp(high + low), where `low` holds the digits that do not fit in `high`."""
    x = at_most(at_least(high, -746), 710)
    shifted = mul_add(x, 1 / math.log(2), _ROUNDER)
    k = shifted - _ROUNDER
    rest = mul_add(k, -_LN2_HIGH, x) + mul_add(k, -_LN2_LOW, low)
    series = polynomial(rest, [1 / math.factorial(n) for n in range(14)])
    # Two factors, because 2^k alone is out of range for the largest and the subnormal results.
    biased = shifted.bits_as(INT) - (_bits(_ROUNDER) - 2 * 1023)
    half = biased.unsigned_shift(1)
    return series * (half << 52).bits_as(REAL) * ((biased - half) << 52).bits_as(REAL)


def _reduce(x: Value) -> tuple[Value, Value]:
    """k and m with x = 2^k m, and m within a factor sqrt(2) of 1."""
    subnormal = x < 2.0**-1022
    k, m = _reduce_normal(where(subnormal, x * 2.0**54, x))
    return where(subnormal, k - 54, k), m


def _reduce_normal(x: Value) -> tuple[Value, Value]:
    """`_reduce` for an x that is not subnormal."""
    bits = x.bits_as(INT) + (_bits(1.0) - _bits(math.sqrt(0.5)))
    k = (bits.unsigned_shift(52) + _bits(_ROUNDER)).bits_as(REAL) - (_ROUNDER + 1023)
    return k, ((bits & (2**52 - 1)) + _bits(math.sqrt(0.5))).bits_as(REAL)


def _log(x: Value) -> Value:
    # log m = 2 atanh s with s = f / (2 + f); and 2s = f - s f keeps the leading term exact.
    k, m = _reduce(x)
    f = m - 1
    s = f / (m + 1)
    tail = s * s * polynomial(s * s, [2 / n for n in range(3, 23, 2)])
    result = mul_add(k, _LN2_HIGH, f + mul_add(s, tail - f, k * _LN2_LOW))
    return where((x > 0) & (x < _INF), result, where(x.equals(0), -_INF, where(x < 0, _NAN, x)))


def _exact_product(a: Value, b: Operand) -> tuple[Value, Value]:
    """The rounded product, and its rounding error."""
    product = a * b
    return product, intrinsic("fma", a, b, -product)


def _exact_sum(large: Value, small: Value) -> tuple[Value, Value]:
    """The rounded sum and its rounding error, by Dekker's fast two-sum."""
    total = large + small
    return total, small - (total - large)


def _long_log(x: Value) -> tuple[Value, Value]:
    """log x as a sum of two doubles. `power` needs the extra digits, since it multiplies the error by up to
    700.
    """
    k, m = _reduce(x)
    f = m - 1
    inverse = 1 / (m + 1)
    s = f * inverse
    s_low = intrinsic("fma", -s, f, f - 2 * s) * inverse
    square, square_low = _exact_product(s, s)
    cube, cube_low = _exact_product(square, s)
    third, third_low = _exact_product(cube, 2 / 3)
    low = cube * mul_add(square, polynomial(square, [2 / n for n in range(5, 27, 2)]), _TWO_THIRDS_LOW)
    low = low + mul_add(mul_add(square_low, s, cube_low), 2 / 3, third_low)
    low = mul_add(2 * s_low, mul_add(square, square + 1, 1), mul_add(k, _LN2_LOW, low))
    fraction, first_error = _exact_sum(2 * s, third)
    high, second_error = _exact_sum(k * _LN2_HIGH, fraction)
    return _exact_sum(high, low + (first_error + second_error))


def _power(x: Value, y: Value) -> Value:
    size = abs(x)
    high, low = _long_log(size)
    high = where((size > 0) & (size < _INF), high, where(size.equals(0), -_INF, size))
    product, error = _exact_product(high, y)
    result = _exp(product, where(abs(product) < 800, mul_add(low, y, error), 0))

    whole = intrinsic("floor", y).equals(y)
    odd = whole & ~intrinsic("floor", y * 0.5).equals(y * 0.5)
    result = where(odd, intrinsic("copysign", result, x), result)
    result = where((x < 0) & (size < _INF) & ~whole, _NAN, result)
    return where(y.equals(0) | x.equals(1) | (size.equals(1) & abs(y).equals(_INF)), 1, result)
