"""Learning the length of HMC's trajectories."""

import math
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ....parameters.density import Block, Position
from ...distributed import Pool
from ..base import Stateful, Stats
from ..dynamics.integrator import Hamiltonian, Momentum
from .warmup import Warmup

if TYPE_CHECKING:
    from ..kernels.hmc import HMCSampler

FIRST_LENGTH, _SHORTEST = 1.8, 1.0
"""A little over the quarter turn, π/2, that makes a whitened Gaussian's draws independent."""
LONGEST_JITTER = 1.5
"""The number of steps varies between a half and this multiple of its mean."""
_OVERHEAD = 5
"""What a transition and its stored draw cost beside the leapfrog steps, in steps."""
_LEARNING_RATE, _UNHEEDED_TRANSITIONS = 0.35, 5
"""The criterion's first estimates rest on too few draws to act on."""
_FIRST_STEP_LIMIT, _DOUBLINGS = 24, 8
"""Long trajectories are wasted while the scales are still poor, so their limit grows through warm-up."""
_SHARPNESS = 12
"""A statistic that jumps 20% further than the slowest gets a tenth of its weight."""
_SHORTEST_MEMORY, _PACE_MEMORY, _POWER_MEMORY = 0.03, 0.15, 0.1
"""Weights of the newest term in running averages: means need many draws, the other two must follow the length."""
_LEAST_JUMP, _LARGEST_JUMP, _INDEPENDENT_JUMP = 0.02, 4.0, 2.0
"""Standardised mean squared jumps: of a stuck statistic, a perfectly antithetic one and independent draws."""
_ANTITHETIC_WORTH = 0.7
"""Past independence, means gain but variances and tails do not."""
_LARGEST_SLOPE, _QUIET_POWER = 6.0, 0.25
"""Bounds that keep one wild trajectory from dominating, and noise near the optimum from being amplified."""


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
    squares, growth = (
        rest.square().sum(-2, keepdim=True),
        2 * (rest * rate[..., kept:, :]).sum(-2, keepdim=True),
    )
    return torch.cat([values, squares], -2), torch.cat([rates, growth], -2)


class LengthCriterion(Stateful):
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
        self.pace, self.power, self.count = 0.75 * _INDEPENDENT_JUMP, 1.0, 0

    def _statistics(
        self, system: Hamiltonian, position: Position, momentum: Momentum | None
    ) -> tuple[Position, Position]:
        """Values and rates. A frame's columns take the signs of the chain's running mean."""
        density, pairs = system.density, []
        for index, (flow, block, point) in enumerate(
            zip(system.flows, density.blocks, position, strict=True)
        ):
            rate = point if momentum is None else flow.velocity(point, momentum[index])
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
    ) -> float:
        own = self._statistics(system, start, None)[0]
        self.count += 1
        memory = max(_SHORTEST_MEMORY, 2 / (self.count + 1))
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
            self.variance, self.jumps = jumps / _INDEPENDENT_JUMP, jumps
            return 0.0
        # The past picks the slow statistics and the present measures them, so that picking adds no bias.
        paces = (self.jumps / self.variance).nan_to_num(_LARGEST_JUMP).clamp(_LEAST_JUMP, _LARGEST_JUMP)
        share = torch.softmax(-_SHARPNESS * paces.log(), 0)
        pace, gain = (
            (torch.stack([jumps, growth]) / self.variance).nan_to_num(0.0, 0.0, 0.0) @ share
        ).tolist()
        self.variance, self.jumps = (
            torch.lerp(self.variance, variance, 2 * memory / (1 + memory)),
            torch.lerp(self.jumps, jumps, 2 * memory / (1 + memory)),
        )
        self.pace += _PACE_MEMORY * (min(pace, _LARGEST_SLOPE) - self.pace)
        worth = (
            _LARGEST_JUMP / (_LARGEST_JUMP - self.pace)
            if self.pace < _INDEPENDENT_JUMP
            else _ANTITHETIC_WORTH
        )
        return min(max(gain / max(self.pace, 1e-3) * worth, -_LARGEST_SLOPE), _LARGEST_SLOPE)

    def normalized(self, signal: float) -> float:
        self.power += _POWER_MEMORY * (signal**2 - self.power)
        return signal / math.sqrt(self.power + _QUIET_POWER)


class LengthWarmup(Warmup):
    """Also moves the trajectory length towards the most effective draws per step."""

    saved = (*Warmup.saved, "criterion")
    sampler: "HMCSampler"

    def __init__(self, sampler: "HMCSampler") -> None:
        super().__init__(sampler)
        self.criterion = LengthCriterion(self.pool)

    def explore(self, iteration: int, total: int) -> Stats:
        sampler = self.sampler
        limit = min(
            sampler.kernel.max_steps, math.ceil(_FIRST_STEP_LIMIT * 2 ** (_DOUBLINGS * iteration / total))
        )
        start, mean_steps = sampler.state.position, sampler.mean_steps
        _, stats, end, momentum = sampler.trajectory(limit)
        if sampler.kernel.trajectory_length is None:
            time = stats["steps"] * stats["step_size"]
            slope = self.criterion.slope(sampler.system, start, end, momentum, time, stats["acceptance"])
            signal = self.criterion.normalized(slope - mean_steps / (mean_steps + _OVERHEAD))
            longest = max(FIRST_LENGTH, limit * sampler.step_size.value / LONGEST_JITTER)
            heeded = sampler.count > _UNHEEDED_TRANSITIONS
            sampler.length.push(_LEARNING_RATE * signal * heeded, lowest=_SHORTEST, highest=longest)
        if iteration + 1 == total:
            sampler.length.freeze()
        return sampler.finish(stats)
