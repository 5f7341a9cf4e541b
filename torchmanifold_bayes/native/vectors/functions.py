"""Elementary functions of a whole vector of chains, where the C library's would take one lane at a time."""

import math
from collections.abc import Iterable
from typing import Any

from numpy.polynomial import Polynomial, chebyshev
from scipy.special import erfcx

from ..runtime.compiler import inlined
from .lanes import choose, exponent_field, magnitude, shifted_into_exponent, spread

_LEAST, _GREATEST = -707.0, math.log(2) * 1024
"""Below the first, an exponential is taken for zero: numbers so near underflow are slow."""
_ROUNDER = 1.5 * 2.0**52
"""Adding this leaves a number's nearest integer in the last bits of the sum."""
_EXPONENT_BIAS, _SHIFT = 1023, 64
_LOG_2_HEAD = math.floor(math.log(2) * 2**32) / 2**32
_LOG_2_TAIL = 1.9082149292705877e-10
"""log 2 in two parts, so that the first one's multiples are exact."""
_ROUGH_LEAST, _ROUGH_ROUNDER = -50.0, 1.5 * 2.0**23 + 127
"""The same for float32, with its exponent's bias."""
_PIVOT = 3.5
"""(x + pivot) erfcx(x) is nearly a polynomial in (x − pivot)/(x + pivot)."""
_FAR = 1e300
"""It stands in for infinity, at which that polynomial would give NaN."""
_SLOPE_REACH, _TAIL_SLOPE = 4.75, 0.98
"""Within this reach, the eighth root of the slope of log Φ is nearly a polynomial. Below it the slope is nearly a line."""


def _polynomial(coefficients: Iterable[float]) -> Any:
    """From an even number of them, at least four, the constant first."""
    terms = tuple(map(float, coefficients))[::-1]

    def value(x: Any) -> Any:
        # Two short chains of products overlap in the processor, where one long one would wait for itself.
        square = x * x
        odd, even = spread(terms[0]) * square + spread(terms[2]), spread(terms[1]) * square + spread(terms[3])
        for index in range(4, len(terms), 2):
            odd, even = odd * square + spread(terms[index]), even * square + spread(terms[index + 1])
        return even + odd * x

    return inlined(value)


_series, _rough_series = (
    _polynomial(1 / math.factorial(power) for power in range(count)) for count in (14, 6)
)
"""Within ± log(2)/2, the next term is below the rounding error; or below 3 × 10⁻⁶."""


@inlined
def exponential(x: Any) -> Any:
    low, high = x < spread(_LEAST), spread(_GREATEST) < x
    rounded = x * spread(1 / math.log(2)) + spread(_ROUNDER)
    doublings = rounded - spread(_ROUNDER)
    rest = x - doublings * spread(_LOG_2_HEAD) - doublings * spread(_LOG_2_TAIL)
    # One doubling comes last, since 2¹⁰²⁴ is no float.
    result = _series(rest) * shifted_into_exponent(rounded + spread(_EXPONENT_BIAS - 1.0)) * spread(2.0)
    return choose(low, spread(0.0), choose(high, spread(math.inf), result))


_less_one_series = _polynomial(1 / math.factorial(power + 1) for power in range(14))


@inlined
def less_one(x: Any, power: Any) -> Any:
    """exp(x) − 1 from x and its exponential, without the cancellation near zero."""
    return choose(magnitude(x) < spread(math.log(2) / 2), x * _less_one_series(x), power - spread(1.0))


_atanh_series = _polynomial(2 / (2 * power + 3) for power in range(10))
"""(2 atanh(s) − 2s)/s³ in powers of s², to rounding for |s| < 0.172."""


@inlined
def logarithm(x: Any) -> Any:
    # Both ends of the range are moved inwards, where a power of two and its inverse are normal numbers.
    is_small = x < spread(1.0)
    moved = x * choose(is_small, spread(2.0**_SHIFT), spread(2.0**-_SHIFT))
    field = exponent_field(moved * spread(math.sqrt(2)))
    near_one = moved * shifted_into_exponent(spread(_ROUNDER + 2 * _EXPONENT_BIAS) - field)
    doublings = field - choose(
        is_small, spread(1.0 * _EXPONENT_BIAS + _SHIFT), spread(1.0 * _EXPONENT_BIAS - _SHIFT)
    )
    s = (near_one - spread(1.0)) / (near_one + spread(1.0))
    small = s * s * s * _atanh_series(s * s) + doublings * spread(_LOG_2_TAIL)
    result = choose(x < spread(math.inf), doublings * spread(_LOG_2_HEAD) + (s + s + small), x)
    return choose(spread(0.0) < x, result, choose(x == spread(0.0), spread(-math.inf), spread(math.nan)))


def _log_one_plus(terms: int) -> Any:
    series = _polynomial(2 / (2 * power + 1) for power in range(terms))

    def function(x: Any) -> Any:
        s = x / (x + spread(2.0))
        return s * series(s * s)

    return inlined(function)


log_one_plus, rough_log_one_plus = _log_one_plus(16), _log_one_plus(6)
"""From 0 to 1, as 2 atanh(x/(2 + x)): to rounding, or for pairs to 2 × 10⁻⁷ of the result."""


@inlined
def rough_exponential(x: Any) -> Any:
    """Of pairs below 88."""
    rounded = x * spread(1 / math.log(2)) + spread(_ROUGH_ROUNDER)
    rest = x - (rounded - spread(_ROUGH_ROUNDER)) * spread(math.log(2))
    return choose(x < spread(_ROUGH_LEAST), spread(0.0), _rough_series(rest) * shifted_into_exponent(rounded))


def _smoothed_erfcx(ratio: Any) -> Any:
    x = _PIVOT * (1 + ratio) / (1 - ratio)
    return (x + _PIVOT) * erfcx(x)


_erfcx_series = _polynomial(chebyshev.cheb2poly(chebyshev.chebinterpolate(_smoothed_erfcx, 21)))


@inlined
def scaled_erfc(x: Any) -> Any:
    """exp(x²) erfc(x), for x ≥ 0."""
    inverse = spread(1.0) / (x + spread(_PIVOT))
    return _erfcx_series((x - spread(_PIVOT)) * inverse) * inverse


@inlined
def scaled_erfc_of_size(x: Any) -> Any:
    return scaled_erfc(choose(spread(_FAR) < magnitude(x), spread(_FAR), magnitude(x)))


def _slope_root(x: Any) -> Any:
    return (math.sqrt(2 / math.pi) / erfcx(-x / math.sqrt(2))) ** (1 / 8)


_slope_series = _polynomial(
    chebyshev.Chebyshev.interpolate(_slope_root, 13, [-_SLOPE_REACH, _SLOPE_REACH])
    .convert(kind=Polynomial)
    .coef
)


@inlined
def normal_slope_root(x: Any) -> Any:
    low, high = spread(-_SLOPE_REACH), spread(_SLOPE_REACH)
    above = choose(x < low, low, x)
    return _slope_series(choose(high < above, high, above))


@inlined
def rough_normal_slope(x: Any, root: Any) -> Any:
    """The derivative of log Φ, from `normal_slope_root`: to three digits within the reach, else to 2% or to 10⁻⁵."""
    low, square = spread(-_SLOPE_REACH), root * root
    return (square * square) * (square * square) + spread(_TAIL_SLOPE) * (choose(x < low, low, x) - x)
