"""PPCA's Gibbs sweeps: the bridge from its density to the compiled rotations."""

import math
from typing import Any

import torch
from torch import Generator, Tensor
from torch.distributions import Distribution, HalfCauchy, HalfNormal

from ...native.sweeps import spiked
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
    """A few draws at a time sweep a newly completed table in its eigenbasis. `density` is a `SpikedRowsDensity`."""

    least_sweeps, most_sweeps = 4, 16
    """Sweeps cost little beside the draw of the gaps, which alone is then left to tie successive draws."""

    def __init__(self, density: Any, vagueness: float | None, priors: tuple[float, ...]) -> None:
        self.density, self.gaps, (rows, d) = density, DrawnGaps(density, vagueness), density.tables[0].shape
        self.model = given_the_mean(spiked.Spiked(rows, d, 0, math.inf, *priors))
        sweep = spiked.cycles_per_sweep(self.model, d, density.rank)
        self.together = density.draws_per_completion(self.least_sweeps * sweep)
        self.cycles = sweep + self.gaps.cycles / self.least_sweeps / self.together

    def start(self, values: Values) -> list[Tensor]:
        own = {name: value.double() for name, value in self.density.restated(values).values.items()}
        state = [own["loadings"], torch.cat([own["scales"], own["noise"].unsqueeze(1)], 1)]
        return state + self.gaps.start(state[0], state[1], own["mean"])

    def _iterate(
        self, state: list[Tensor], draws: int, sweeps: int, generator: Generator
    ) -> tuple[Tensor, ...]:
        values, vectors = (part.flip(-1) for part in torch.linalg.eigh(self.gaps.scatter(state[2:])))
        frames = vectors.mT @ state[0]
        made = spiked.run_chains(self.model, values, frames, state[1], draws, sweeps, generator)
        state[0], loadings = (
            vectors @ frames,
            (made.frames.mT.flatten(1, 2) @ vectors.mT).view_as(made.frames.mT).mT,
        )
        deviations = torch.cat([made.scales, made.noise.unsqueeze(2)], 2)
        rest = [
            self.gaps.draw_aside(loadings[:, i], deviations[:, i], state[2:], generator)
            for i in range(draws - 1)
        ]
        state[2:], last = self.gaps.draw(state[0], state[1], state[2:], generator)
        mean, likelihood = (torch.stack(part, 1) for part in zip(*rest, (state[2], last), strict=True))
        return loadings, made.scales, made.noise, mean, likelihood, made.angle

    def run(
        self, state: list[Tensor], draws: int, sweeps: int, generator: Generator
    ) -> tuple[Values, Values]:
        tables = math.ceil(draws / self.together)
        kept = [self._iterate(state, (draws + i) // tables, sweeps, generator) for i in range(tables)]
        *parts, likelihood, angle = (torch.cat(part, 1) for part in zip(*kept, strict=True))
        own = {name: part.flatten(0, 1) for name, part in zip(_NAMES, parts, strict=True)}
        values = {name: value.unflatten(0, angle.shape) for name, value in self.density.encode(own).items()}
        return values, {
            "log_prob": self.density.log_prior(own).view(angle.shape) + likelihood,
            "step_size": angle,
        }
