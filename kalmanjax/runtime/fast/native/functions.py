"""The commonest elementary functions on whole vectors, where the C library takes one number."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from .blocks import Blocks
from .instructions import Register
from .language import Number, Routine

# `ln 2` in two parts, of which the first stays exact when it is multiplied by an exponent.
_LN2, _LN2_REST = 6.93147180369123816490e-01, 1.90821492927058770002e-10
# A number added to this is rounded to a whole one, which the lowest bits then hold.
_ROUNDER = 1.5 * 2.0**52
_ROOT_HALF = int(np.float64(0.5**0.5).view(np.int64))


def _polynomial(x: Number, coefficients: Sequence[float]) -> Number:
    """As even and odd terms, so that two chains of products run side by side."""
    square, sums = x * x, []
    for own in (coefficients[::2], coefficients[1::2]):
        sums.append(x.code.number(own[-1], x.dtype))
        for coefficient in own[-2::-1]:
            sums[-1] = sums[-1] * square + coefficient
    return sums[0] + x * sums[1]


def _log(x: Number) -> Number:
    """`k ln 2 + 2 atanh(s)`, for `x = 2^k (1 + f)` and `s = f / (2 + f)`."""
    is_tiny = x < np.finfo(float).tiny
    bits = is_tiny.choose(x * 2.0**54, x).view(np.int64)
    power = (bits - _ROOT_HALF) >> 52
    f = (bits - (power << 52)).view(float) - 1
    k = power.astype(np.int32).astype(float) - is_tiny.choose(x.code.number(54, float), 0)
    s, half_square = f / (2 + f), f * f * 0.5
    rest = s * s * _polynomial(s * s, [2 / (2 * j + 3) for j in range(10)])
    value = k * _LN2 + (f - (half_square - (s * (half_square + rest) + k * _LN2_REST)))
    edge = x.equals(0).choose(-math.inf, (x < 0).choose(math.nan, x))
    return ((x > 0) & (x < math.inf)).choose(value, edge)


def _log1p(x: Number) -> Number:
    total = 1 + x
    lost = ((total > 0) & (total < math.inf)).choose((x - (total - 1)) / total, 0)
    return total.equals(1).choose(x, _log(total) + lost)


def _reduced(x: Number) -> tuple[Number, Number, Number]:
    """`exp(r) - 1` and two factors of `2^k`, for `x = k ln 2 + r`. One alone could overflow."""
    x = (x < -750).choose(-750, (x > 710).choose(710, x))
    rounded = x * (1 / math.log(2)) + _ROUNDER
    k, power = rounded - _ROUNDER, rounded.view(np.int64) - int(np.float64(_ROUNDER).view(np.int64))
    r = x - k * _LN2 - k * _LN2_REST
    change = r + r * r * _polynomial(r, [1 / math.factorial(j) for j in range(2, 14)])
    first, second = (((n + 1023) << 52).view(float) for n in (power >> 1, power - (power >> 1)))
    return change, first, second


def _exp(x: Number) -> Number:
    change, first, second = _reduced(x)
    return (1 + change) * first * second


def _expm1(x: Number) -> Number:
    change, first, second = _reduced(x)
    near = change * (first * second) + (first * second - 1)
    return x.equals(0).choose(x, (x > 40).choose((1 + change) * first * second, near))


def _tanh(x: Number) -> Number:
    change = _expm1(abs(x) * -2)
    size = -change / (change + 2)
    return (x < 0).choose(-size, (x > 0).choose(size, x))


_FUNCTIONS: dict[str, Callable[[Number], Number]] = {
    "exp": _exp,
    "expm1": _expm1,
    "log": _log,
    "log1p": _log1p,
    "tanh": _tanh,
}


def apply(code: Blocks, name: str, *operands: Register, dtype: np.dtype) -> Register:
    """As `code.apply`. Results lie within about one rounding of the library's."""
    if name not in _FUNCTIONS or operands[0].lanes == 1:
        return code.apply(name, *operands, dtype=dtype)
    own = Routine(code, operands[0].lanes)
    return own.done(_FUNCTIONS[name](own.given(operands[0]).astype(float)).astype(dtype))
