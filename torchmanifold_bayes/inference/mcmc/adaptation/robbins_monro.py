"""Stochastic approximation of one positive number."""

import math

from ..base import Stateful

_FULL_GAIN_PUSHES = 5
"""The gain falls as one over the root of the count, after about this many pushes."""
_AVERAGE_RECENCY = 3
"""The average weighs the n-th value by n to the power of one less than this, so early errors fade."""


class Tuned(Stateful):
    """A positive number moved by noisy signals on the log scale, and frozen at its recent average."""

    saved = ("log_value", "log_average", "count")

    def __init__(self, value: float) -> None:
        self.log_value = self.log_average = math.log(value)
        self.count = 0

    @property
    def value(self) -> float:
        return math.exp(self.log_value)

    def push(self, signal: float, lowest: float = 1e-12, highest: float = 1e3) -> None:
        self.count += 1
        moved = self.log_value + signal / math.sqrt(1 + self.count / _FULL_GAIN_PUSHES)
        self.log_value = min(max(moved, math.log(lowest)), math.log(highest))
        weight = _AVERAGE_RECENCY / (self.count + _AVERAGE_RECENCY - 1)
        self.log_average += (self.log_value - self.log_average) * weight

    def restart(self) -> None:
        self.count = 0

    def freeze(self) -> None:
        self.log_value = self.log_average
