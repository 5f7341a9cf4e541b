"""Elementary functions of a whole vector of chains, where the C library's would take one lane at a time."""

import math
from typing import Any

from .compiler import inlined
from .lanes import choose, shifted_into_exponent, spread

_LEAST, _GREATEST = -707.0, math.log(2) * 1024
"""Below the first, an exponential is taken for zero: numbers so near underflow are slow."""
_ROUNDER = 1.5 * 2.0**52
"""Adding this leaves a number's nearest integer in the last bits of the sum."""
_EXPONENT_BIAS = 1023
_LOG_2_HEAD = math.floor(math.log(2) * 2**32) / 2**32
_LOG_2_TAIL = 1.9082149292705877e-10
"""log 2 in two parts, so that the first one's multiples are exact."""
_TAYLOR = tuple(1 / math.factorial(power) for power in range(13, -1, -1))
"""Within ± log(2)/2, the next term is below the rounding error."""


@inlined
def exponential(x: Any) -> Any:
    low, high = x < spread(_LEAST), spread(_GREATEST) < x
    rounded = x * spread(1 / math.log(2)) + spread(_ROUNDER)
    doublings = rounded - spread(_ROUNDER)
    rest = x - doublings * spread(_LOG_2_HEAD) - doublings * spread(_LOG_2_TAIL)
    # Two short chains of products overlap in the processor, where one long one would wait for itself.
    square, odd, even = rest * rest, spread(_TAYLOR[0]), spread(_TAYLOR[1])
    for index in range(2, len(_TAYLOR), 2):
        odd, even = odd * square + spread(_TAYLOR[index]), even * square + spread(_TAYLOR[index + 1])
    series = even + odd * rest
    # One doubling comes last, since 2¹⁰²⁴ is no float.
    result = series * shifted_into_exponent(rounded + spread(_EXPONENT_BIAS - 1.0)) * spread(2.0)
    return choose(low, spread(0.0), choose(high, spread(math.inf), result))
