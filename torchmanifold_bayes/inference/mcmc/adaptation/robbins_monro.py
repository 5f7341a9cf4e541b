"""Stochastic approximation of one positive number."""

import math

from ..base import Stateful
from .settings import STEP_SIZE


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
        moved = self.log_value + signal / math.sqrt(1 + self.count / STEP_SIZE.full_gain_pushes)
        self.log_value = min(max(moved, math.log(lowest)), math.log(highest))
        weight = STEP_SIZE.average_recency / (self.count + STEP_SIZE.average_recency - 1)
        self.log_average += (self.log_value - self.log_average) * weight

    def restart(self) -> None:
        self.count = 0

    def freeze(self) -> None:
        self.log_value = self.log_average
