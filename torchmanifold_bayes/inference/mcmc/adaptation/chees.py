"""Learning the length of HMC's trajectories."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ....parameters.density import Block, Position
from ...distributed import Pool
from ..base import Stateful
from ..dynamics.integrator import Hamiltonian, Momentum, Transition
from .settings import CHEES


def _watched(
    block: Block, spare: int, point: Tensor, rate: Tensor, mean: Tensor | None
) -> tuple[Tensor, Tensor]:
    """The statistics of one block that no symmetry moves, and their rates of change."""
    if block.manifold.is_subspace:
        return point.square().sum(-1), 2 * (point * rate).sum(-1)
    if not block.is_frame:
        return point, rate
    kept = point.shape[-2] - spare
    values, rates = point[..., :kept, :], rate[..., :kept, :]
    if mean is not None:
        signs = (values * mean[..., :kept, :]).sum(-2, keepdim=True).sign()
        values, rates = values * signs, rates * signs
    if not spare:
        return values, rates
    rest = point[..., kept:, :]
    squares = rest.square().sum(-2, keepdim=True)
    growth = 2 * (rest * rate[..., kept:, :]).sum(-2, keepdim=True)
    return torch.cat([values, squares], -2), torch.cat([rates, growth], -2)


class ChEES(Stateful):
    """ChEES, aimed at the slowest statistics that column signs, a subspace's basis and spare rows leave alone.

    A standardised statistic whose mean squared jump is j yields about j / (4 − j) effective draws per
    transition. `slope` is the derivative of the log of that in the log of the trajectory length.
    """

    saved = ("means", "variance", "jumps", "pace", "power", "count")

    def __init__(self, pool: Pool) -> None:
        self.pool = pool
        self.means: list[Tensor] = []
        self.variance: Tensor | None = None
        self.jumps: Tensor | None = None
        self.pace, self.power, self.count = 0.75 * CHEES.independent_jump, 1.0, 0

    def _statistics(
        self, system: Hamiltonian, position: Position, momentum: Momentum | None
    ) -> tuple[Position, Position]:
        """Values and rates. A frame's columns take the signs of the chain's running mean."""
        density, pairs = system.density, []
        rates = position if momentum is None else system.velocity(position, momentum)
        for index, (block, point, rate) in enumerate(zip(density.blocks, position, rates, strict=True)):
            spare = density.custom.spare_rows.get(block.sites[0].name, 0) if density.custom else 0
            pairs.append(_watched(block, spare, point, rate, self.means[index] if self.means else None))
        return [pair[0] for pair in pairs], [pair[1] for pair in pairs]

    def slope(
        self,
        system: Hamiltonian,
        start: Position,
        end: Position,
        momentum: Momentum,
        time: Tensor,
        weight: Tensor,
        read: Callable[[Tensor], list[float]] = Tensor.tolist,
    ) -> float:
        own = self._statistics(system, start, None)[0]
        self.count += 1
        memory = max(CHEES.shortest_memory, 2 / (self.count + 1))
        self.means = [
            torch.lerp(mean, value, memory) for mean, value in zip(self.means or own, own, strict=True)
        ]
        before, means, after, rate = (
            torch.cat([part.flatten(1) for part in parts], 1)
            for parts in (own, self.means, *self._statistics(system, end, momentum))
        )
        jump, offset = (after - before).nan_to_num_(0.0, 0.0, 0.0), before - means
        weighted = weight.to(jump.dtype).unsqueeze(1) * jump
        growth = (2 * time.unsqueeze(1) * weighted * rate).nan_to_num_(0.0, 0.0, 0.0)
        moments = self.pool.mean(torch.stack([offset * offset, weighted * jump, growth]).mean(1))
        variance, jumps, _ = moments
        if self.variance is None or self.jumps is None:
            self.variance, self.jumps = jumps / CHEES.independent_jump, jumps
            return 0.0
        # The past picks the slow statistics and the present measures them, so that picking adds no bias.
        paces = (
            (self.jumps / self.variance)
            .nan_to_num(CHEES.largest_jump)
            .clamp(CHEES.least_jump, CHEES.largest_jump)
        )
        share = torch.softmax(-CHEES.sharpness * paces.log(), 0)
        pace, gain = read((moments[1:] / self.variance).nan_to_num_(0.0, 0.0, 0.0) @ share)
        self.variance = torch.lerp(self.variance, variance, 2 * memory / (1 + memory))
        self.jumps = torch.lerp(self.jumps, jumps, 2 * memory / (1 + memory))
        self.pace += CHEES.pace_memory * (min(pace, CHEES.largest_slope) - self.pace)
        worth = (
            CHEES.largest_jump / (CHEES.largest_jump - self.pace)
            if self.pace < CHEES.independent_jump
            else CHEES.antithetic_worth
        )
        return min(max(gain / max(self.pace, 1e-3) * worth, -CHEES.largest_slope), CHEES.largest_slope)

    @torch.inference_mode()
    def adapt(
        self,
        system: Hamiltonian,
        start: Position,
        made: Transition,
        mean_steps: float,
        read: Callable[[Tensor], list[float]],
    ) -> float:
        """The change of the log length that a trajectory asks for, towards the most effective draws per step."""
        time = made.stats["steps"] * made.stats["step_size"]
        signal = self.slope(system, start, made.end, made.momentum, time, made.stats["acceptance"], read)
        signal -= mean_steps / (mean_steps + CHEES.overhead)
        self.power += CHEES.power_memory * (signal**2 - self.power)
        return CHEES.learning_rate * signal / math.sqrt(self.power + CHEES.quiet_power)
