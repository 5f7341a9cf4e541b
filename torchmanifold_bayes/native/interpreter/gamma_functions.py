"""log Γ and its slope for all chains at once, by reflection, recurrence and Stirling's series.

Their error is some roundings of the larger of the result and ten, so a result near zero has fewer digits than libm's.
"""

import math

from scipy.special import bernoulli

from .arithmetic import WHOLE, absolute, maximum, polynomial
from .opcodes import Op
from .values import Value

_SHIFT = 8
_BERNOULLI = bernoulli(16)[2::2].tolist()
"""From that shift on, the next term of either series is below rounding."""
_SINE = [(-(math.pi**2)) ** k / math.factorial(2 * k + 1) for k in range(11)]
"""sin(πr)/(πr) in powers of r², to rounding for |r| ≤ 1/2."""


def _sine(r: Value) -> Value:
    """sin(πr)/π."""
    return r * polynomial(r * r, _SINE)


def _from_a_pole(x: Value) -> tuple[Value, Value]:
    """The offset of a negative x from the nearest whole number, and its size."""
    x = maximum(x, -WHOLE)
    offset = x - (x - WHOLE + WHOLE)
    return offset, absolute(offset)


def _shifted(z: Value) -> tuple[Value, Value, Value]:
    """Whether z is too small for the series; the argument that the series gets; and t = z(z + 7).

    Taken in pairs from the ends, the factors z(z + 1)…(z + 7) are t(t + 6)(t + 10)(t + 12).
    """
    is_small = z < _SHIFT
    return is_small, is_small.apply(Op.MULTIPLY_ADD, _SHIFT, z), z * (z + 7)


def log_gamma(x: Value) -> Value:
    is_positive, sine = x > 0, _sine(_from_a_pole(x)[1])
    is_small, w, t = _shifted(is_positive.choose(x, 1 - x))
    inverse, terms = 1 / w, [b / (2 * k * (2 * k - 1)) for k, b in enumerate(_BERNOULLI, 1)]
    rest = inverse.apply(Op.MULTIPLY_ADD, polynomial(inverse * inverse, terms), math.log(math.tau) / 2 - 0.5)
    factors = is_small.choose(t * (t + 12) * ((t + 6) * (t + 10)), 1.0) / is_positive.choose(1.0, sine)
    value = (w - 0.5).apply(Op.MULTIPLY_ADD, w.apply(Op.LOG) - 1, rest) - factors.apply(Op.LOG)
    return is_positive.choose(value, sine.apply(Op.EQUAL, 0.0).choose(math.inf, -value))


def digamma(x: Value) -> Value:
    is_positive, (offset, size) = x > 0, _from_a_pole(x)
    is_small, w, t = _shifted(z := is_positive.choose(x, 1 - x))
    inverse, terms = 1 / w, [b / (2 * k) for k, b in enumerate(_BERNOULLI, 1)]
    series = inverse.apply(Op.MULTIPLY_ADD, polynomial(inverse * inverse, terms), 0.5) * inverse
    factors = (4 * z + 14) * ((t + 6) / (t * (t + 12)) + (t + 8) / ((t + 6) * (t + 10)))
    value = w.apply(Op.LOG) - series - is_small.choose(factors, 0.0)
    return is_positive.choose(value, value - math.pi * _sine(0.5 - size) / _sine(offset))
