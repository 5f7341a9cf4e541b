"""PPCA's Gibbs sweeps: the bridge from its density to the compiled rotations."""

import math
from typing import Any

import torch
from torch import Generator, Tensor
from torch.distributions import Distribution, HalfCauchy, HalfNormal

from ...native import spiked
from ...parameters.hooks import Sweep, Values
from .drawn_gaps import DrawnGaps, given_the_mean
from .eigenbasis import Eigenbasis

_KINDS = {HalfNormal: spiked.HALF_NORMAL, HalfCauchy: spiked.HALF_CAUCHY}
FIXED = spiked.FIXED, 1.0
_NAMES = "loadings", "scales", "noise", "mean"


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


class ImputingRotationSweep(Sweep):
    """Each draw sweeps a newly completed table in its own eigenbasis. `density` is a `SpikedRowsDensity`."""

    least_sweeps, most_sweeps = 4, 16
    """Sweeps cost little beside the draw of the gaps, which alone is then left to tie successive draws."""

    def __init__(self, density: Any, vagueness: float | None, priors: tuple[float, ...]) -> None:
        self.density, self.gaps, (rows, d) = density, DrawnGaps(density, vagueness), density.tables[0].shape
        self.model = given_the_mean(spiked.Spiked(rows, d, 0, math.inf, *priors))
        self.cycles = (
            spiked.cycles_per_sweep(self.model, d, density.rank) + self.gaps.cycles / self.least_sweeps
        )

    def start(self, values: Values) -> list[Tensor]:
        own = {name: value.double() for name, value in self.density.restated(values).values.items()}
        state = [own["loadings"], torch.cat([own["scales"], own["noise"].unsqueeze(1)], 1)]
        return state + self.gaps.start(state[0], state[1], own["mean"])

    def _iterate(self, state: list[Tensor], sweeps: int, generator: Generator) -> tuple[Tensor, ...]:
        values, vectors = (part.flip(-1) for part in torch.linalg.eigh(self.gaps.scatter(state[2:])))
        frames, deviations = vectors.mT @ state[0], state[1]
        made = spiked.run_chains(self.model, values, frames, deviations, 1, sweeps, generator)
        state[0] = vectors @ frames
        state[2:], likelihood = self.gaps.draw(state[0], deviations, state[2:], generator)
        scales, noise, angle = (part[:, 0] for part in (made.scales, made.noise, made.angle))
        return vectors @ made.frames[:, 0], scales, noise, state[2], likelihood, angle

    def run(
        self, state: list[Tensor], draws: int, sweeps: int, generator: Generator
    ) -> tuple[Values, Values]:
        kept = [self._iterate(state, sweeps, generator) for _ in range(draws)]
        *parts, likelihood, angle = (torch.stack(part, 1) for part in zip(*kept, strict=True))
        own = {name: part.flatten(0, 1) for name, part in zip(_NAMES, parts, strict=True)}
        values = {name: value.unflatten(0, angle.shape) for name, value in self.density.encode(own).items()}
        return values, {
            "log_prob": self.density.log_prior(own).view(angle.shape) + likelihood,
            "step_size": angle,
        }
