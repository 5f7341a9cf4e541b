"""PPCA's Gibbs sweep on a complete table: the bridge from its density to the compiled rotations."""

import math

import torch
from torch import Generator, Tensor
from torch.distributions import Distribution, HalfCauchy, HalfNormal

from ...native import spiked
from ...parameters.hooks import Sweep, Values
from .eigenbasis import Eigenbasis

_KINDS = {HalfNormal: spiked.HALF_NORMAL, HalfCauchy: spiked.HALF_CAUCHY}
FIXED = spiked.FIXED, 1.0


def described(prior: Distribution | None) -> tuple[float, float] | None:
    """The kind and unit of a prior that the sweep knows. It must be the same for every component."""
    if (
        not isinstance(prior, HalfNormal | HalfCauchy)
        or type(prior) not in _KINDS
        or prior.scale.numel() != 1
    ):
        return None
    return _KINDS[type(prior)], float(prior.scale)


class RotationSweep(Sweep):
    def __init__(
        self, basis: Eigenbasis, rows: int, rank: int, vagueness: float | None, priors: tuple[float, ...]
    ) -> None:
        self.values = basis.values.contiguous()
        self.model = spiked.Spiked(rows, len(basis.vectors), basis.power, vagueness or math.inf, *priors)
        self.cycles = spiked.cycles_per_sweep(self.model, len(self.values), rank)

    def start(self, values: Values) -> list[Tensor]:
        deviations = torch.cat([values["scales"], values["noise"].unsqueeze(1)], 1)
        return [values["loadings"].double().contiguous().clone(), deviations.double()]

    def run(
        self, state: list[Tensor], draws: int, sweeps: int, generator: Generator
    ) -> tuple[Values, Values]:
        made = spiked.run_chains(self.model, self.values, state[0], state[1], draws, sweeps, generator)
        values = {"loadings": made.frames, "scales": made.scales, "noise": made.noise}
        return values, {"log_prob": made.log_prob, "step_size": made.angle}
