"""Random-walk Metropolis on the same geometry as the Hamiltonian kernels."""

from dataclasses import dataclass

import torch

from ..._random import accepts
from .base import Context, Stats
from .hamiltonian import HamiltonianKernel, HamiltonianSampler
from .metric import probe_curvature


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
        return 3 * super().default_warmup(chains)


class MetropolisSampler(HamiltonianSampler):
    def prepare(self) -> None:
        probe_curvature(self.system, self.state, self.generator, self.pool, 25)

    def transition(self, adapting: bool) -> Stats:
        system, position = self.system, self.state.position
        step = 2 * self.jittered_step()
        moved = system.drift(position, system.momentum(position, self.generator), system.strides(step))
        proposal = system.at(system.polish(*moved)[0])
        gain = (proposal.log_prob - self.state.log_prob).nan_to_num(-torch.inf, -torch.inf, -torch.inf)
        self.state = proposal.where(accepts(gain, self.generator), self.state)
        return {"acceptance": gain.clamp_max(0).exp(), "divergent": torch.zeros_like(gain, dtype=torch.bool)}
