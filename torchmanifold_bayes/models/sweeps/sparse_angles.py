"""The horseshoe's sweep: the bridge from its density to the compiled updates of the angles."""

import math
from typing import Any

import torch
from torch import Generator, Tensor
from torch.distributions import InverseGamma

from ... import geometry
from ...geometry.frames import identity
from ...native import horseshoe, spiked
from ...native.random_calls import fastest_call
from ...parameters.hooks import Sweep, Values
from ..likelihoods.low_rank import LowRankGaussian
from .plane_rotations import FIXED, described
from .spiked_mean import draw_mean

_JITTER = 1e-13
"""Of a completed table's total scatter: it lets a singular one be factorised, and is far below any noise."""


def described_priors(priors: dict[str, Any], moving: set[str]) -> tuple[tuple[float, ...], ...] | None:
    """The deviations' priors and the shrinkage's, if the sweep knows them all."""
    scales, noise, scale = (
        described(priors[name]) if name in moving else FIXED for name in ("scales", "noise", "global_scale")
    )
    slab = priors["slab_variance"]
    if scales is None or noise is None or scale is None or type(slab) is not InverseGamma:
        return None
    return (*scales, *noise), (
        *scale,
        float(slab.concentration) * ("slab_variance" in moving),
        float(slab.rate),
    )


class AngleSweep(Sweep):
    """For a complete table, whose mean is integrated out. `density` is a `HorseshoeDensity`."""

    most_sweeps = 4
    """Columns that change places look like slow mixing to warm-up, though alignment will undo it."""

    def __init__(self, density: Any, vagueness: float | None, priors: tuple[tuple[float, ...], ...]) -> None:
        self.density, self.model, (rows, d) = density, density.model, density.tables[0].shape
        self.rows, self.vagueness, self.average = rows, vagueness, density.table.means()[0]
        self.constants = spiked.Spiked(rows, d, 0, vagueness or math.inf, *priors[0])
        self.shrinkage = horseshoe.Shrinkage(*priors[1])
        self.grid = torch.stack(self.model.frame_prior.grid(self.model, torch.float64))
        self.cycles = horseshoe.cycles_per_sweep(d, min(rows, d), density.rank)

    def start(self, values: Values) -> list[Tensor]:
        own = {name: value.double() for name, value in self.density.restated(values).values.items()}
        table = self.density.table
        self.root = (table.values - table.shares.unsqueeze(2) * self.average).mT
        return [
            self.model.frame_prior.frames(self.model, own)[:, self.model.order].contiguous(),
            torch.cat([own["scales"], own["noise"].unsqueeze(1)], 1),
            torch.stack([own["global_scale"], own["slab_variance"]], 1),
        ]

    def _swept(self, root: Tensor, state: list[Tensor], *counts: Any) -> horseshoe.Draws:
        root = root[:, self.model.order]
        return horseshoe.run_chains(self.constants, self.shrinkage, self.grid, root, state[:3], *counts)

    def _values(self, made: horseshoe.Draws) -> Values:
        """All but the mean, with chains and draws in one dimension."""
        angles, scales, noise, scale, slab, _ = (part.flatten(0, 1) for part in made)
        stretched = self.model.frame_prior.stretched(angles, scale.unsqueeze(1))
        return {
            "stretched": stretched,
            "scales": scales,
            "noise": noise,
            "global_scale": scale,
            "slab_variance": slab,
        }

    def _mean(self, frames: Tensor, values: Values, average: Tensor, generator: Generator) -> Tensor:
        frames = frames[:, self.model.order.argsort()]
        offset = average - self.model.center
        return average + draw_mean(
            frames, values["scales"], values["noise"], self.rows, self.vagueness, generator, offset
        )

    def _results(self, own: Values, likelihood: Tensor, step: Tensor) -> tuple[Values, Values]:
        log_prob = self.density.log_prior(own) + likelihood
        values = {name: value.unflatten(0, step.shape) for name, value in self.density.encode(own).items()}
        return values, {"log_prob": log_prob.view(step.shape), "step_size": step}

    def run(
        self, state: list[Tensor], draws: int, sweeps: int, generator: Generator
    ) -> tuple[Values, Values]:
        made = self._swept(self.root, state, draws, sweeps, generator)
        own = self._values(made)
        frames = geometry.givens_to_frame(made.angles.flatten(0, 1), *state[0].shape[1:])
        own["mean"] = self._mean(frames, own, self.average, generator)
        return self._results(own, self.density.log_likelihood(self.density.gaussian(own)), made.step)


class ImputingAngleSweep(AngleSweep):
    """With gaps, it alternates with draws of the mean and of the gaps. The state ends in the table's two moments."""

    def __init__(self, density: Any, vagueness: float | None, priors: Any, completed: Any) -> None:
        super().__init__(density, vagueness, priors)
        # Given the mean, no row's worth of freedom is spent on it.
        self.constants = self.constants._replace(rows=self.rows + 1, vagueness=math.inf)
        self.completed = completed
        self.cycles += completed.table.values.numel() * len(self.average) / 4

    def _completion(self, noise: Tensor, *parts: Tensor) -> list[Tensor]:
        gaussian, noises = LowRankGaussian(*parts), noise.split(self.completed.sizes, 1)
        sums, _, likelihood = self.completed.draw_scores(gaussian, noises[0])
        return [*self.completed.draw_moments(gaussian, sums.scores, noises[1]), likelihood]

    def _gaussian(self, state: list[Tensor], mean: Tensor) -> list[Tensor]:
        weights = state[0][:, self.model.order.argsort()] * state[1][:, None, :-1]
        return [part.unsqueeze(1) for part in (weights, state[1][:, -1:].square().expand_as(mean), mean)]

    def start(self, values: Values) -> list[Tensor]:
        state, mean = super().start(values), self.density.restated(values).values["mean"].double()
        gaussian = self._gaussian(state, mean)
        self.complete = fastest_call(self._completion, self.completed.noise_size, gaussian)
        return [*state, mean, *self.complete(Generator("cpu").manual_seed(0), *gaussian)[:2]]

    def _iterate(self, state: list[Tensor], sweeps: int, generator: Generator) -> tuple[Tensor, ...]:
        mean, first, second = state[3:]
        offset = mean - self.average
        shifted = offset.unsqueeze(2) * (first - self.rows / 2 * offset).unsqueeze(1)
        jitter = (
            _JITTER * second.diagonal(dim1=1, dim2=2).sum(1)[:, None, None] * identity(mean.shape[1], mean)
        )
        made = self._swept(
            torch.linalg.cholesky_ex(second - shifted - shifted.mT + jitter).L, state, 1, sweeps, generator
        )
        deviations = {"scales": state[1][:, :-1], "noise": state[1][:, -1]}
        mean = self._mean(state[0], deviations, self.average + first / self.rows, generator)
        *moments, likelihood = self.complete(generator, *self._gaussian(state, mean))
        state[3:] = mean, *moments
        return *made, mean.unsqueeze(1), likelihood.unsqueeze(1)

    def run(
        self, state: list[Tensor], draws: int, sweeps: int, generator: Generator
    ) -> tuple[Values, Values]:
        kept = [self._iterate(state, sweeps, generator) for _ in range(draws)]
        *parts, mean, likelihood = (torch.cat(part, 1) for part in zip(*kept, strict=True))
        made = horseshoe.Draws(*parts)
        return self._results(
            self._values(made) | {"mean": mean.flatten(0, 1)}, likelihood.flatten(), made.step
        )
