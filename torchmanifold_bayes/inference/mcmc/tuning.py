"""Learning the step size and the trajectory length."""

import math

import torch
from torch import Tensor

from ...parameters.density import Position
from ..distributed import Pool
from .base import Stateful
from .flows import FrameFlow
from .integrator import Hamiltonian, Momentum

_SHARPNESS = 12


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
        moved = self.log_value + signal / math.sqrt(1 + self.count / 5)
        self.log_value = min(max(moved, math.log(lowest)), math.log(highest))
        self.log_average += (self.log_value - self.log_average) * min(1.0, 3 / (self.count + 2))

    def restart(self) -> None:
        self.count = 0

    def freeze(self) -> None:
        self.log_value = self.log_average


class LengthCriterion(Stateful):
    """ChEES, aimed at the slowest statistics that column signs and a subspace's basis leave alone.

    A standardised statistic whose mean squared jump is j yields about j / (4 − j) effective draws per
    transition. `slope` is the derivative of the log of that in the log of the trajectory length.
    """

    saved = ("means", "variance", "jumps", "pace", "power", "count")

    def __init__(self, pool: Pool) -> None:
        self.pool = pool
        self.means: list[Tensor] = []
        self.variance: Tensor | None = None
        self.jumps: Tensor | None = None
        self.pace, self.power, self.count = 1.5, 1.0, 0

    def _statistics(
        self, system: Hamiltonian, position: Position, momentum: Momentum | None
    ) -> tuple[Position, Position]:
        """Values and rates. A frame's columns take the signs of the chain's running mean."""
        values, rates = [], []
        for index, (flow, point) in enumerate(zip(system.flows, position, strict=True)):
            rate = point if momentum is None else flow.velocity(point, momentum[index])
            if system.density.blocks[index].kind == "grassmann":
                point, rate = point.square().sum(-1), 2 * (point * rate).sum(-1)
            elif isinstance(flow, FrameFlow) and self.means:
                signs = (point * self.means[index]).sum(-2, keepdim=True).sign()
                point, rate = point * signs, rate * signs
            values.append(point)
            rates.append(rate)
        return values, rates

    def slope(
        self,
        system: Hamiltonian,
        start: Position,
        end: Position,
        momentum: Momentum,
        time: Tensor,
        weight: Tensor,
    ) -> float:
        own = self._statistics(system, start, None)[0]
        self.count += 1
        memory = max(0.03, 2 / (self.count + 1))
        self.means = [
            torch.lerp(mean, value, memory) for mean, value in zip(self.means or own, own, strict=True)
        ]
        before, means, after, rate = (
            torch.cat([part.flatten(1) for part in parts], 1)
            for parts in (own, self.means, *self._statistics(system, end, momentum))
        )
        jump = (after - before).nan_to_num(0.0, 0.0, 0.0)
        weighted = weight.to(jump.dtype).unsqueeze(1) * jump
        growth = (2 * time.unsqueeze(1) * weighted * rate).nan_to_num(0.0, 0.0, 0.0)
        moments = [(before - means).square().mean(0), (weighted * jump).mean(0), growth.mean(0)]
        variance, jumps, growth = self.pool.mean(torch.stack(moments))
        if self.variance is None or self.jumps is None:
            self.variance, self.jumps = jumps / 2, jumps
            return 0.0
        # The past picks the slow statistics and the present measures them, so that picking adds no bias.
        share = torch.softmax(
            -_SHARPNESS * (self.jumps / self.variance).nan_to_num(4.0).clamp(0.02, 4).log(), 0
        )
        pace, gain = (
            (torch.stack([jumps, growth]) / self.variance).nan_to_num(0.0, 0.0, 0.0) @ share
        ).tolist()
        self.variance, self.jumps = (
            torch.lerp(self.variance, variance, 2 * memory / (1 + memory)),
            torch.lerp(self.jumps, jumps, 2 * memory / (1 + memory)),
        )
        self.pace += 0.15 * (min(pace, 6.0) - self.pace)
        # Past a jump of 2, draws are antithetic: means gain, but variances and tails do not.
        return min(max(gain / max(self.pace, 1e-3) * (4 / (4 - self.pace) if self.pace < 2 else 0.7), -6), 6)

    def normalized(self, signal: float) -> float:
        self.power += 0.1 * (signal**2 - self.power)
        return signal / math.sqrt(self.power + 0.25)


def halton(index: int) -> float:
    """The base-2 radical inverse, which fills (0, 1) more evenly than random numbers do."""
    return int(f"{index + 1:032b}"[::-1], 2) / 2**32
