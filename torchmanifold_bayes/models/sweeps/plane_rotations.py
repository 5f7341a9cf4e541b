"""PPCA's Gibbs sweep: the bridge from its density to the compiled rotations."""

import itertools
import math
from typing import Any

import torch
from torch import Generator, Tensor
from torch.distributions import HalfCauchy, HalfNormal

from ...native.sweeps import spiked
from ...parameters.batched import Sweep, Values
from ..priors import Priors
from .eigenbasis import Eigenbasis

_KINDS = {HalfNormal: spiked.HALF_NORMAL, HalfCauchy: spiked.HALF_CAUCHY}


def described(model: Any, priors: Priors, *names: str) -> tuple[float, ...]:
    """The kind and unit of each parameter's prior, as compiled code takes them."""
    own: list[Any] = [priors[name] if model.is_inferred(name) else None for name in names]
    pairs = [
        (spiked.FIXED, 1.0) if prior is None else (_KINDS[type(prior)], float(prior.scale)) for prior in own
    ]
    return tuple(itertools.chain(*pairs))


class RotationSweep(Sweep):
    is_self_contained = True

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
