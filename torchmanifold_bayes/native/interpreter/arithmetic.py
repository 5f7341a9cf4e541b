"""The steps that the interpreter's formulas share."""

from collections.abc import Sequence
from typing import Any

from .opcodes import Op
from .values import Value

WHOLE = 2.0**52
"""From here on every float is whole, so adding this rounds."""


def is_nan(x: Value) -> Value:
    return 1 - x.apply(Op.EQUAL, x)


def absolute(x: Value) -> Value:
    return (x < 0).choose(-x, x)


def maximum(x: Value, y: Any) -> Value:
    return ((x > y) + is_nan(x)).choose(x, y)


def minimum(x: Value, y: Any) -> Value:
    return ((x < y) + is_nan(x)).choose(x, y)


def plus_scaled(x: Any, y: Value, alpha: Any = 1) -> Value:
    return x + y if alpha == 1 else x - y if alpha == -1 else y.apply(Op.MULTIPLY_ADD, alpha, x)


def polynomial(x: Value, coefficients: Sequence[float]) -> Value:
    """The constant comes first."""
    total = x.assembler.constant(coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total.apply(Op.MULTIPLY_ADD, x, coefficient)
    return total
