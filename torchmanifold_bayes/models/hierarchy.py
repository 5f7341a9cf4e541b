"""Priors that tie the frames of several groups together, and the base of models with groups."""

import math
from typing import Any

import torch
from torch import Generator, Tensor

from .. import geometry
from .._checks import has_values
from .._random import normal, uniform
from ..distributions.frames import log_determinant
from ..geometry.frames import identity
from ..parameters.hooks import BatchedDensity, Values
from .base import Model
from .gaussian import RowsDensity
from .low_rank import LowRankGaussian, Observed

HALF_PI = math.pi / 2


def macg_log_prob(frames: Tensor, shared: Tensor, dispersion: Tensor) -> Tensor:
    """`(chain,)`, for frames `(chain, group, d, k)` under MACG(MMᵀ + τ²(I − MMᵀ)), with M `(chain, d, k)`."""
    groups, d, k = frames.shape[1:]
    overlap = shared.mT.unsqueeze(1) @ frames
    precision = dispersion.pow(-2)[:, None, None, None]
    gram = precision * identity(k, frames) + (1 - precision) * (overlap.mT @ overlap)
    return -groups * k * (d - k) * dispersion.log() - d / 2 * log_determinant(gram).sum(1)


def draw_macg(shared: Tensor, dispersion: Tensor, groups: int, generator: Generator | None) -> Tensor:
    center = shared.unsqueeze(1)
    noise = normal(shared, generator, (len(shared), groups, *shared.shape[1:]))
    return geometry.polar(torch.lerp(center @ (center.mT @ noise), noise, dispersion[:, None, None, None]))


def angle_log_prob(angles: Tensor, mean: Tensor | float, sd: Tensor) -> Tensor:
    """A normal truncated to (−π/2, π/2), with the normaliser that an inferred mean or scale needs."""
    mass = torch.special.ndtr((HALF_PI - mean) / sd) - torch.special.ndtr((-HALF_PI - mean) / sd)
    return -0.5 * ((angles - mean) / sd).square() - (sd * mass * math.sqrt(2 * math.pi)).log()


def draw_angles(mean: Tensor, sd: Tensor, generator: Generator | None) -> Tensor:
    lower, upper = (torch.special.ndtr((end - mean) / sd) for end in (-HALF_PI, HALF_PI))
    return mean + sd * torch.special.ndtri(torch.lerp(lower, upper, uniform(lower, generator)))


class GroupedModel(Model):
    """Rows are low-rank Gaussian within each of `n_groups` groups. `_summarize` gives (table, group indices)."""

    n_groups: int

    def _gaussian(self, values: Values) -> LowRankGaussian:
        """With leading dimensions `(chain, group)`."""
        raise NotImplementedError

    def _groups(self, groups: Any, rows: int, fitting: bool) -> Tensor:
        if groups is None:
            raise ValueError(f"{type(self).__name__} needs each row's group: pass groups after the data.")
        index = self._labels(groups, rows, self.n_groups, "groups", fitting)
        if has_values(index) and not ((index >= 0) & (index < self.n_groups)).all():
            raise ValueError(
                f"groups must give every row one of the {self.n_groups} groups; drop rows with none."
            )
        return index

    @staticmethod
    def _own_group(results: Tensor, groups: Tensor) -> Tensor:
        """From `(chain, group, rows, ...)` to `(chain, rows, ...)`."""
        return results[:, groups, torch.arange(len(groups), device=groups.device)]

    def _log_likelihood(self, values: Values, *summary: Any) -> Tensor:
        return self._own_group(self._gaussian(values).log_prob(Observed.of(summary[0])), summary[1])

    def _scores(self, table: Tensor, groups: Tensor) -> Tensor:
        return self._own_group(self._gaussian(self._state(table)).scores(Observed.of(table))[0], groups)[0]

    def _completed(
        self, table: Tensor, groups: Tensor, draw: bool = False, generator: Generator | None = None
    ) -> Tensor:
        return self._own_group(self._gaussian(self._state(table)).complete(table, draw, generator), groups)[0]

    def batched_density(self, *data: Any) -> BatchedDensity:
        """Hook: the density for all chains at once, on cached statistics."""
        table, groups = self._summarize(*data)
        return RowsDensity(self, [table[groups == group] for group in range(self.n_groups)], self._gaussian)
