"""Random-walk Metropolis on the same geometry as the Hamiltonian kernels."""

from dataclasses import dataclass

import torch

from ...._random import accepts
from ..adaptation.settings import SETTLING
from ..adaptation.warmup import Warmup
from ..base import Context, Stats
from .hamiltonian import HamiltonianKernel, HamiltonianSampler

_WARMUP_FACTOR = 3
"""A random walk takes several transitions to go as far as one trajectory."""
_STEP_FACTOR = 2
"""Its best step is about twice as long as a leapfrog step."""


@dataclass(frozen=True)
class Metropolis(HamiltonianKernel):
    """A random walk: one drift along a fresh momentum, accepted on the density alone.

    It suits small blocks of a `Gibbs` sweep. Gradients are used only to learn the scales, where they exist.

    >>> kernel = tmb.kernels.Gibbs({"noise": Metropolis()})
    """

    target_accept: float = 0.35

    def start(self, context: Context) -> "MetropolisSampler":
        return MetropolisSampler(self, context)

    def default_warmup(self, chains: int) -> int:
        return _WARMUP_FACTOR * super().default_warmup(chains)


class _WalkWarmup(Warmup):
    def prepare(self) -> None:
        """No settling trajectories, since the density may have no gradient."""
        self.probe(SETTLING.first_probes)


class MetropolisSampler(HamiltonianSampler):
    can_jump = False

    def __init__(self, kernel: Metropolis, context: Context) -> None:
        super().__init__(kernel, context)
        self.warmup = _WalkWarmup(self)

    def transition(self) -> Stats:
        system, position = self.system, self.state.position
        step = _STEP_FACTOR * self.jittered_step()
        moved = system.drift(position, system.momentum(position, self.generator), system.strides(step))
        proposal = system.at(system.reproject(*moved)[0])
        gain = (proposal.log_prob - self.state.log_prob).nan_to_num(-torch.inf, -torch.inf, -torch.inf)
        self.state = proposal.where(accepts(gain, self.generator), self.state)
        return {"acceptance": gain.clamp_max(0).exp(), "divergent": torch.zeros_like(gain, dtype=torch.bool)}
