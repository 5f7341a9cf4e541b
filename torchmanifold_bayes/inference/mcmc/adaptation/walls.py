"""Scales beside walls. A wall exerts no force, so only the draws show how little room it leaves."""

import torch
from torch import Tensor

from ....parameters.batched import per_chain_sum
from ....parameters.density import Position
from ...distributed import Pool
from ..base import Stateful
from ..dynamics.flows import DenseFlow, Flow, FrameFlow
from ..dynamics.integrator import State
from .settings import WALLS, WINDOWS


def is_outside(state: State) -> Tensor:
    """`(chain,)`: beyond a wall, as opposed to an overflow."""
    return (state.log_prob == -torch.inf) & torch.stack([*map(per_chain_sum, state.gradient)]).sum(
        0
    ).isfinite()


class Room(Stateful):
    """How far each entry ranges within a window."""

    saved = ("count", "sums")

    def __init__(self, pool: Pool) -> None:
        self.pool, self.count = pool, 0
        self.sums: list[list[Tensor]] = []
        """For each block: the last point, the mean, and the sums of squared deviations and of squared jumps."""

    def add(self, position: Position) -> None:
        self.count += 1
        sums = self.sums or [[x, x, torch.zeros_like(x), torch.zeros_like(x)] for x in position]
        self.sums = [
            [
                x,
                mean + (x - mean) / self.count,
                squares + (x - mean).square() * (1 - 1 / self.count),
                jumps + (x - last).square(),
            ]
            for x, (last, mean, squares, jumps) in zip(position, sums, strict=True)
        ]

    def limit(self, flows: list[Flow]) -> None:
        """Cut each scale to its room, and begin a new window."""
        for flow, (_, _, squares, jumps) in zip(
            flows, self.sums if self.count >= WINDOWS.shortest else (), strict=False
        ):
            variance, jumps = self.pool.mean(squares.mean(0)) / self.count, self.pool.mean(jumps.mean(0))
            # A free random walk has a sixth of its squared jumps as its variance, and has not yet found its limits.
            variance = variance / (1 - 6 * variance / jumps).clamp_min(WALLS.least_confinement)
            limits = _limits(flow, WALLS.widest**2 * variance.where(jumps > 0, torch.inf))
            flow.scales = [scale.minimum(limit) for scale, limit in zip(flow.scales, limits, strict=True)]
        self.count, self.sums = 0, []


def _limits(flow: Flow, variance: Tensor) -> list[Tensor]:
    if not isinstance(flow, FrameFlow):
        return [variance.sqrt() / (flow.mixing.norm(dim=0) if isinstance(flow, DenseFlow) else 1)]
    columns = (variance.sum(-2, keepdim=True) / max(flow.n - 1, 1)).sqrt()
    if flow.uniform:
        return [columns.amin(-1, keepdim=True)] * len(flow.scales)
    return [columns, columns.minimum(columns.mT)][: len(flow.scales)]
