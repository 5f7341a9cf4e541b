"""Torch's elementwise operations in the interpreter's terms. Each takes the arguments of the one it is named for."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .arithmetic import WHOLE, absolute, is_nan, maximum, minimum, plus_scaled, polynomial
from .gamma_functions import digamma, log_gamma
from .opcodes import Op
from .values import Unsupported, Value

_MANY = 512
"""From this many entries, it is worth the instructions to take all chains at once, where libm takes one at a time."""
_ERF_REACH = 0.1
_ERF_SERIES = [(-1) ** k * 2 / (math.sqrt(math.pi) * math.factorial(k) * (2 * k + 1)) for k in range(6)]
"""Within that reach, the next term of the series is below rounding; beyond it, the difference loses only one digit."""


def _truth(x: Value) -> Value:
    return 1 - x.apply(Op.EQUAL, 0.0)


def _clamp(x: Value, min: Any = None, max: Any = None) -> Value:
    x = x if min is None else maximum(x, min)
    return x if max is None else minimum(x, max)


def _plus_product(x: Value, y: Value, z: Value, value: float = 1) -> Value:
    # The factor with fewer distinct numbers is the cheaper one to scale.
    small, large = sorted((y, z), key=lambda factor: factor.addresses.size)
    return large.apply(Op.MULTIPLY_ADD, small * value, x)


def _divide(x: Value, y: Any, rounding_mode: str | None = None) -> Value:
    if rounding_mode is not None:
        raise Unsupported("div with rounding")
    return x / y


def _sign_of_power(y: Value) -> Value:
    """(−1)^y, which is NaN unless y is whole."""
    half = minimum(absolute(y) * 0.5, WHOLE)
    rest = absolute(half + WHOLE - WHOLE - half)
    return rest.apply(Op.EQUAL, 0.0).choose(1.0, rest.apply(Op.EQUAL, 0.5).choose(-1.0, math.nan))


def _any_power(x: Value, y: Value) -> Value:
    """Of many entries as exp(y log|x|), which loses three digits at the ends of the range."""
    if np.broadcast(x.addresses, y.addresses).size < _MANY:
        return x.apply(Op.POWER, y)
    log = absolute(x).apply(Op.LOG)
    exponent = (log.apply(Op.EQUAL, 0.0) + y.apply(Op.EQUAL, 0.0)).choose(0.0, y * log)
    return (x < 0).choose(_sign_of_power(y), 1.0) * exponent.apply(Op.EXP)


def _power(x: Any, y: Any) -> Value:
    if isinstance(y, Value):
        return _any_power(y.assembler.constant(x), y)
    if y in (0, 1, 2, 3):
        return math.prod([x] * int(y), start=x.assembler.constant(1.0))
    if y in (-1, -2, -3, -0.5):
        return 1 / _power(x, -y)
    return x.apply(Op.SQRT) if y == 0.5 else _any_power(x, x.assembler.constant(y))


def _log1p(x: Value) -> Value:
    """The second term restores what rounding took from 1 + x."""
    whole = x + 1
    lost = (x - (whole - 1)) / whole
    return whole.apply(Op.LOG) + lost.apply(Op.EQUAL, lost).choose(lost, 0.0)


def _erfc(x: Value) -> Value:
    tail = x.apply(Op.ERFCX) * (-(x * x)).apply(Op.EXP)
    return (x < 0).choose(2 - tail, tail)


def _erfcx(x: Value) -> Value:
    scaled = x.apply(Op.ERFCX)
    return (x < 0).choose(2 * (x * x).apply(Op.EXP) - scaled, scaled)


def _erf(x: Value) -> Value:
    """Near zero, 1 − erfc would cancel."""
    if x.addresses.size < _MANY:
        return x.apply(Op.ERF)
    square = x * x
    return (square < _ERF_REACH**2).choose(x * polynomial(square, _ERF_SERIES), 1 - _erfc(x))


def _log_normal_cdf(x: Value) -> Value:
    scaled, exponent = (x * 0.5**0.5).apply(Op.ERFCX) * 0.5, x * x * -0.5
    return (x < 0).choose(scaled.apply(Op.LOG) + exponent, _log1p(-scaled * exponent.apply(Op.EXP)))


def _logit(x: Value, eps: float | None = None) -> Value:
    x = x if eps is None else _clamp(x, eps, 1 - eps)
    return (x / (1 - x)).apply(Op.LOG)


def _logit_cross_entropy(
    x: Value, y: Value, weight: Any = None, pos_weight: Any = None, reduction: int = 1
) -> Value:
    if weight is not None or pos_weight is not None or reduction:
        raise Unsupported("a weighted or reduced cross-entropy")
    return (1 - y) * x + _softplus(-x)


def _tanh(x: Value) -> Value:
    """Beyond 20 it is one to rounding, and the exponential might overflow."""
    grown = (2 * (x > 20).choose(20.0, x)).apply(Op.EXPM1)
    return grown / (grown + 2)


def _sigmoid(x: Value) -> Value:
    return 1 / (1 + (-x).apply(Op.EXP))


def _softplus(x: Value, beta: float = 1, threshold: float = math.inf) -> Value:
    z = x * beta
    return (z > threshold).choose(x, (maximum(z, 0.0) + _log1p((-absolute(z)).apply(Op.EXP))) / beta)


def _log_add_exp(x: Value, y: Value) -> Value:
    gap = x.apply(Op.EQUAL, y).choose(0.0, -absolute(x - y))
    return maximum(x, y) + _log1p(gap.apply(Op.EXP))


def _running_log_sum(x: Value, dim: int) -> Value:
    """Brent and Kung's scan: twice the work of a loop over the entries, but in a few long instructions."""
    terms = x.like(np.moveaxis(np.atleast_1d(x.addresses), dim, 0))
    result = terms.addresses.copy()
    if (length := len(result)) > 1:
        result[1::2] = _running_log_sum(_log_add_exp(terms[:-1:2], terms[1::2]), 0).addresses
    if length > 2:
        result[2::2] = _log_add_exp(x.like(result[1:-1:2]), terms[2::2]).addresses
    return x.like(np.moveaxis(result, 0, dim).reshape(x.shape))


def _nan_to_num(x: Value, nan: Any = None, posinf: Any = None, neginf: Any = None) -> Value:
    if posinf is None or neginf is None:
        raise Unsupported("nan_to_num to the limits of a dtype")
    finite = x.apply(Op.EQUAL, math.inf).choose(posinf, x.apply(Op.EQUAL, -math.inf).choose(neginf, x))
    return is_nan(x).choose(nan or 0.0, finite)


def _times_log(x: Any, y: Any, log: Callable[[Value], Value] = lambda y: y.apply(Op.LOG)) -> Value:
    assembler = (x if isinstance(x, Value) else y).assembler
    x, y = assembler.constant(x), assembler.constant(y)
    return (x.apply(Op.EQUAL, 0.0) * y.apply(Op.EQUAL, y)).choose(0.0, x * log(y))


def _function(operation: int) -> Callable[..., Value]:
    return lambda x, *others: x.apply(operation, *others)


_FUNCTIONS = ("sqrt", "exp", "log", "expm1", "sin", "cos", "atan2", "floor")

FORMULAS: dict[str, Callable[..., Value]] = {
    **{name: _function(getattr(Op, name.upper())) for name in _FUNCTIONS},
    "add": lambda x, y, alpha=1: plus_scaled(x, x.assembler.constant(y), alpha),
    "sub": lambda x, y, alpha=1: plus_scaled(x, x.assembler.constant(y), -alpha),
    "rsub": lambda x, y, alpha=1: plus_scaled(y, x, -alpha),
    "mul": lambda x, y: x * y,
    "div": _divide,
    "neg": lambda x: -x,
    "reciprocal": lambda x: 1 / x,
    "rsqrt": lambda x: 1 / x.apply(Op.SQRT),
    "pow": _power,
    "addcmul": _plus_product,
    "addcdiv": lambda x, y, z, value=1: plus_scaled(x, y / z, value),
    "lerp": lambda x, y, weight: (y - x).apply(Op.MULTIPLY_ADD, weight, x),
    "abs": absolute,
    "sign": lambda x: (x > 0) - (x < 0),
    "sgn": lambda x: (x > 0) - (x < 0),
    "maximum": maximum,
    "minimum": minimum,
    "clamp": _clamp,
    "clamp_min": maximum,
    "clamp_max": minimum,
    "where": lambda flag, x, y: flag.choose(x, y),
    "masked_fill": lambda x, flag, value: flag.choose(value, x),
    "nan_to_num": _nan_to_num,
    "isnan": is_nan,
    "lt": lambda x, y: x < y,
    "le": lambda x, y: x <= y,
    "gt": lambda x, y: x > y,
    "ge": lambda x, y: x >= y,
    "eq": _function(Op.EQUAL),
    "ne": lambda x, y: 1 - x.apply(Op.EQUAL, y),
    "logical_not": lambda x: x.apply(Op.EQUAL, 0.0),
    "logical_and": lambda x, y: _truth(x) * _truth(y),
    "logical_or": lambda x, y: _truth(_truth(x) + _truth(y)),
    # Only booleans reach these.
    "bitwise_not": lambda x: 1 - x,
    "bitwise_and": lambda x, y: x * y,
    "bitwise_or": lambda x, y: x + y,
    "tanh": _tanh,
    "sinh": lambda x: (x.apply(Op.EXPM1) - (-x).apply(Op.EXPM1)) / 2,
    "asinh": lambda x: (
        (x < 0).choose(-1.0, 1.0) * _log1p(absolute(x) + x * x / ((x * x + 1).apply(Op.SQRT) + 1))
    ),
    "cosh": lambda x: (x.apply(Op.EXP) + (-x).apply(Op.EXP)) / 2,
    "atan": lambda x: x.apply(Op.ATAN2, 1.0),
    "hypot": lambda x, y: (x * x + y * y).apply(Op.SQRT),
    "logaddexp": _log_add_exp,
    "logcumsumexp": _running_log_sum,
    "log1p": _log1p,
    "erf": _erf,
    "erfc": _erfc,
    "erfcx": _erfcx,
    "lgamma": lambda x: x.apply(Op.LGAMMA) if x.addresses.size < _MANY else log_gamma(x),
    "digamma": lambda x: x.apply(Op.DIGAMMA) if x.addresses.size < _MANY else digamma(x),
    "log2": lambda x: x.apply(Op.LOG) / math.log(2),
    "log10": lambda x: x.apply(Op.LOG) / math.log(10),
    "tan": lambda x: x.apply(Op.SIN) / x.apply(Op.COS),
    "asin": lambda x: x.apply(Op.ATAN2, ((1 - x) * (1 + x)).apply(Op.SQRT)),
    "acos": lambda x: ((1 - x) * (1 + x)).apply(Op.SQRT).apply(Op.ATAN2, x),
    "atanh": lambda x: (_log1p(x) - _log1p(-x)) * 0.5,
    "ceil": lambda x: -(-x).apply(Op.FLOOR),
    "log_ndtr": _log_normal_cdf,
    "logit": _logit,
    "binary_cross_entropy_with_logits": _logit_cross_entropy,
    "xlog1py": lambda x, y: _times_log(x, y, _log1p),
    "xlogy": _times_log,
    "relu": lambda x: maximum(x, 0.0),
    "threshold_backward": lambda slope, x, threshold: (x <= threshold).choose(0.0, slope),
    "tanh_backward": lambda slope, y: slope * (1 - y * y),
    "sigmoid": _sigmoid,
    "sigmoid_backward": lambda slope, y: slope * (1 - y) * y,
    "softplus": lambda x, beta=1, threshold=20: _softplus(x, beta, threshold),
    "softplus_backward": lambda slope, x, beta, limit: (
        slope * (x * beta > limit).choose(1.0, _sigmoid(x * beta))
    ),
    "log_sigmoid_forward": lambda x: -_softplus(-x),
    "log_sigmoid_backward": lambda slope, x, buffer: slope * _sigmoid(-x),
}
