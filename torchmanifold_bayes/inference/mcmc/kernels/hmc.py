"""Geodesic Hamiltonian Monte Carlo with a learned trajectory length."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...._checks import require_count, require_positive
from ....parameters.batched import Values
from ....parameters.density import Density
from ..adaptation.hmc_warmup import LengthWarmup
from ..adaptation.robbins_monro import Tuned
from ..adaptation.settings import CHEES
from ..base import Context, Stats, block_size, thinned
from ..dynamics.integrator import FINE_TWO_STAGE, LEAPFROG, TWO_STAGE, Hamiltonian, Kicks, Transition
from ..dynamics.joint_flow import JointFlow
from .hamiltonian import HamiltonianKernel, HamiltonianSampler

_LEAST_STAGED_DIMENSION = 600
"""From about here the step is limited by the energy error, which adds up over the dimensions, and not by stability.
Two stages took a fifth more gradients on a factor model of 480 dimensions, and fewer on a network of 700."""
_LEAST_FINE_DIMENSION = 4000
"""The finer kicks took a quarter fewer gradients at 6,000 dimensions, and no fewer at 3,000."""


@dataclass(frozen=True)
class GeodesicHMC(HamiltonianKernel):
    """HMC that moves frames along rotations, with momenta scaled in each frame's own basis.

    All chains take the same number of steps, with no host synchronisation after warm-up. Warm-up learns the
    scales, the step size and the trajectory length. If the trajectories are then long, it tries one dense metric
    over all parameters, and keeps the faster; docs/mathematics.md has the equations.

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

    shares_rows = True

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("max_steps", self.max_steps)
        if self.trajectory_length is not None:
            require_positive("trajectory_length", self.trajectory_length)

    def start(self, context: Context) -> "HMCSampler":
        return HMCSampler(self, context)


def _halton(indices: np.ndarray) -> np.ndarray:
    """The base-2 radical inverse, which fills (0, 1) more evenly than random numbers do."""
    places = np.arange(int(indices.max() + 1).bit_length())
    return (((indices[:, None] + 1) >> places & 1) * 0.5 ** (places + 1)).sum(1)


class HMCSampler(HamiltonianSampler):
    saved = (*HamiltonianSampler.saved, "length", "count", "joint")
    warmup: LengthWarmup

    def __init__(self, kernel: GeodesicHMC, context: Context) -> None:
        self.kernel = kernel
        super().__init__(kernel, context)
        self.length = Tuned(kernel.trajectory_length or CHEES.first_length)
        self.count = 0
        self._by_blocks = self.system
        self._joined: Hamiltonian | None = None
        self.warmup = LengthWarmup(self, context.least_draws)

    def _kicks(self, density: Density) -> Kicks:
        """A step size that was given, or that a checkpoint of version 1 holds, is leapfrog's."""
        is_free = (
            self.kernel.step_size is None and self.kernel.max_steps > 1 and not density.target.as_written
        )
        if not is_free or self.dimension < _LEAST_STAGED_DIMENSION:
            return LEAPFROG
        return TWO_STAGE if self.dimension < _LEAST_FINE_DIMENSION else FINE_TWO_STAGE

    @property
    def joint(self) -> list[Tensor] | None:
        """The root and then the anchors of the `JointFlow`, if that is in use."""
        flow = self.system.flows[0]
        return [flow.root, *flow.anchors] if self.system.is_joint else None

    @joint.setter
    def joint(self, tensors: list[Tensor] | None) -> None:
        density = self.system.density
        if tensors is None:
            self.system = self._by_blocks.given(density)
            return
        if self._joined is None:
            flow = JointFlow(density.blocks, tensors[1:], tensors[0])
            self._joined = self._by_blocks.with_flows([flow], self.state, self.kernel.flow)
        self.system = self._joined.given(density)
        self.system.flows[0].root, *self.system.flows[0].anchors = tensors

    def restart_stragglers(self, iteration: int) -> None:
        """That takes the blocks' own flows, and so does the warm-up that follows a restart."""
        joint, self.joint, before = self.joint, None, len(self.restarts)
        super().restart_stragglers(iteration)
        if not self.pool.total(self.state.log_prob.new_tensor(len(self.restarts) - before)):
            self.joint = joint

    @property
    def mean_steps(self) -> float:
        return self.length.value / self.step_size.value

    def _next_steps(self, limit: int, transitions: int = 1) -> np.ndarray:
        shares = CHEES.longest_jitter - 1 + _halton(np.arange(self.count, self.count + transitions))
        self.count += transitions
        steps, stages = min(self.mean_steps, limit / CHEES.longest_jitter) * shares, self.system.kicks.stages
        return stages * np.minimum(np.rint(steps / stages), limit // stages).clip(1).astype(np.int32)

    def trajectory(self, limit: int) -> Transition:
        """One transition of at most `limit` steps."""
        steps, step = self._next_steps(limit).item(), self.jittered_step()
        made = self.system.transition(self.state, step, steps, self.generator)
        self.state = made.state
        made.stats.update(step_size=step, steps=torch.full_like(step, steps, dtype=torch.int32))
        return made

    def lengthen(self, factor: float) -> bool:
        has_room = self.mean_steps * factor <= self.kernel.max_steps
        if self.is_block or self.kernel.trajectory_length or not has_room:
            return False
        self.length = Tuned(self.length.value * factor)
        return True

    def shorten_step(self, factor: float) -> bool:
        if self.is_block or self.kernel.step_size or self.mean_steps / factor > self.kernel.max_steps:
            return False
        self.step_size = Tuned(self.step_size.value * factor)
        return True

    def take_dense_metric(self) -> bool:
        return self.warmup.retries_dense_metric()

    def transition(self) -> Stats:
        return self.trajectory(self.kernel.max_steps).stats

    @property
    def draws_apart(self) -> bool:  # type: ignore[override]
        return self.is_compiled and not self.is_block

    def advance(self, thin: int, limit: int) -> tuple[Values, Stats]:
        if not self.is_compiled:
            return super().advance(thin, limit)
        system: Any = self.system
        most, chains = self.kernel.max_steps, len(self.state.log_prob)
        draws = block_size(thin * system.cycles(round(min(self.mean_steps, most))), limit)
        steps = self._next_steps(most, draws * thin).reshape(draws, thin)
        self.state, positions, stats = system.transitions(
            self.state, self.step_size.value, steps.tolist(), self.generator
        )
        stats["steps"] = torch.from_numpy(steps).expand(chains, -1, -1)
        values = system.density.values([points.flatten(0, 1) for points in positions])
        return {name: value.unflatten(0, (chains, draws)) for name, value in values.items()}, thinned(stats)
