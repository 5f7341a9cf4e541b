"""Geodesic Hamiltonian Monte Carlo with a learned trajectory length."""

import math
from dataclasses import dataclass

import torch

from ..._checks import require_count, require_positive
from .base import Context, Stats
from .hamiltonian import HamiltonianKernel, HamiltonianSampler, hmc_transition
from .tuning import LengthCriterion, Tuned, halton

# What a transition costs beside its leapfrog steps, in steps.
_OVERHEAD = 5


@dataclass(frozen=True)
class GeodesicHMC(HamiltonianKernel):
    """HMC that moves frames along rotations, with momenta scaled in each frame's own basis.

    All chains take the same number of steps, with no host synchronisation after warm-up. Warm-up learns the
    scales, the step size and the trajectory length; docs/mathematics.md has the equations.

    Args:
        flow: "cayley" (fastest), "exact" (the canonical geodesic) or "embedded" (Byrne and Girolami's
            geodesic Monte Carlo, with one scale for the whole frame).
        target_accept: the mean acceptance probability that warm-up aims at.
        step_size, trajectory_length: fix these, in units of the learned scales, instead of learning them.
        max_steps: the most leapfrog steps in one trajectory.

    >>> kernel = GeodesicHMC(flow="exact", target_accept=0.9)
    """

    trajectory_length: float | None = None
    max_steps: int = 256

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("max_steps", self.max_steps)
        if self.trajectory_length is not None:
            require_positive("trajectory_length", self.trajectory_length)

    def start(self, context: Context) -> "HMCSampler":
        return HMCSampler(self, context)


class HMCSampler(HamiltonianSampler):
    saved = (*HamiltonianSampler.saved, "length", "criterion", "count")

    def __init__(self, kernel: GeodesicHMC, context: Context) -> None:
        super().__init__(kernel, context)
        self.kernel = kernel
        self.length = Tuned(kernel.trajectory_length or 1.8)
        self.criterion = LengthCriterion(context.pool)
        self.count = 0
        self.step_limit = kernel.max_steps

    def transition(self, adapting: bool) -> Stats:
        mean_steps = self.length.value / self.step_size.value
        limit = self.step_limit if adapting else self.kernel.max_steps
        steps = max(1, round(min(mean_steps, limit / 1.5) * (0.5 + halton(self.count))))
        self.count += 1
        step, start = self.jittered_step(), self.state
        self.state, stats, end, momentum = hmc_transition(self.system, start, step, steps, self.generator)
        if adapting and self.kernel.trajectory_length is None:
            weight = stats["acceptance"]
            slope = self.criterion.slope(
                self.system, start.position, end.position, momentum, steps * step, weight
            )
            signal = self.criterion.normalized(slope - mean_steps / (mean_steps + _OVERHEAD))
            longest = max(1.8, limit * self.step_size.value / 1.5)
            self.length.push(0.35 * signal if self.count > 5 else 0.0, lowest=1.0, highest=longest)
        return stats | {"step_size": step, "steps": torch.full_like(step, steps, dtype=torch.int32)}

    def adapt(self, iteration: int, total: int) -> Stats:
        # Long trajectories are wasted while the scales are still poor.
        self.step_limit = min(self.kernel.max_steps, math.ceil(24 * 2 ** (8 * iteration / total)))
        stats = super().adapt(iteration, total)
        if iteration + 1 == total:
            self.length.freeze()
        return stats
