"""The priors that tie the frames of `HierarchicalPPCA` together."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Generator, Tensor
from torch.distributions import Uniform, constraints

from ... import geometry
from ...geometry.frames import from_basis, to_basis
from ...geometry.givens import cosine_powers
from ...parameters.basis import store_basis, stored_basis
from ...parameters.batched import Values
from ...parameters.manifolds import axes_parameter
from ..priors.frames import HALF_PI, angle_log_prob, draw_angles, draw_macg, macg_log_prob


class GroupPrior:
    """How the groups' frames are parametrised and shrunk together. Its parameters and buffers live on the model."""

    def add_parameters(self, model: Any) -> None:
        raise NotImplementedError

    def frames(self, model: Any, values: Values) -> Tensor:
        """`(chain, group, n_features, rank)`."""
        return values["loadings"]

    def log_prob(self, model: Any, values: Values) -> Tensor:
        raise NotImplementedError

    def draw_groups(self, model: Any, values: Values, groups: int, generator: Generator | None) -> Values:
        """The parameters of that many new groups' frames, given the shared ones."""
        raise NotImplementedError

    def draw(self, model: Any, values: Values) -> Values:
        return self.draw_groups(model, values, model.n_groups, None)

    def start(self, model: Any, frames: Tensor, pooled: Tensor) -> None:
        raise NotImplementedError


@dataclass(frozen=True)
class MACGPrior(GroupPrior):
    """Each frame is matrix angular central Gaussian, with covariance MMᵀ + τ²(I − MMᵀ).

    `shared` M `(n_features, rank)` is a uniform subspace, and τ is the model's `dispersion`. The law is invariant to
    rotations.

    >>> model = tmb.models.HierarchicalPPCA(6, 2, n_groups=3, prior=MACGPrior())
    """

    def add_parameters(self, model: Any) -> None:
        model.add_parameter("loadings", axes_parameter(model.n_groups, model.n_features, model.rank))
        model.add_parameter("shared", axes_parameter(model.n_features, model.rank, subspace=True))

    def log_prob(self, model: Any, values: Values) -> Tensor:
        return macg_log_prob(values["loadings"], values["shared"], values["dispersion"])

    def draw_groups(self, model: Any, values: Values, groups: int, generator: Generator | None) -> Values:
        return {"loadings": draw_macg(values["shared"], values["dispersion"], groups, generator)}

    def start(self, model: Any, frames: Tensor, pooled: Tensor) -> None:
        model.set_start(loadings=frames, shared=pooled)


@dataclass(frozen=True)
class AnglePrior(GroupPrior):
    """The Givens papers' prior: each chosen half-range angle is Normal(`angle_mean`, τ), truncated to (−π/2, π/2).

    The parameter is `angles` `(n_groups, count)`, the means are uniform, and the posterior derives `loadings`.

    Args:
        angles: the planes (i, j) of the chosen angles; all by default. The rest are as for a uniform frame.
        centered: measure the angles from the pooled data's principal axes, far from the chart's edges. With
            False they are measured from the coordinate axes, as in the papers.

    >>> model = tmb.models.HierarchicalPPCA(6, 2, n_groups=3, prior=AnglePrior([(0, 1)]))
    """

    angles: Sequence[tuple[int, int]] | None = None
    centered: bool = True

    def add_parameters(self, model: Any) -> None:
        n, k, half_range = model.n_features, model.rank, constraints.interval(-HALF_PI, HALF_PI)
        planes = [(i, j) for i in range(k) for j in range(i + 1, n)]
        chosen = planes if self.angles is None else [(i, j) for i, j in self.angles]
        if not chosen or not set(chosen) <= set(planes):
            raise ValueError(
                f"angles must be planes (i, j) with i < {k} and i < j < {n}, but got {self.angles}."
            )
        model.register_buffer("chosen", torch.tensor(sorted({planes.index(pair) for pair in chosen})))
        store_basis(model, torch.eye(n, k))
        model.add_parameter("angles", torch.zeros(model.n_groups, len(planes)), half_range)
        model.add_parameter("angle_mean", torch.zeros(len(model.chosen)), half_range)

    def _basis(self, model: Any, like: Tensor) -> tuple[Tensor, ...]:
        return tuple(factor.to(like.dtype) for factor in stored_basis(model))

    def frames(self, model: Any, values: Values) -> Tensor:
        frames = geometry.givens_to_frame(values["angles"], model.n_features, model.rank)
        return from_basis(self._basis(model, frames), frames) if self.centered else frames

    def log_prob(self, model: Any, values: Values) -> Tensor:
        angles, sd = values["angles"], values["dispersion"][:, None, None]
        tied = angle_log_prob(angles[..., model.chosen], values["angle_mean"].unsqueeze(1), sd)
        powers = cosine_powers(model.n_features, model.rank, angles.device).index_fill(0, model.chosen, 0)
        return tied.sum((1, 2)) + (powers * angles.cos().abs().log()).sum((1, 2))

    def draw_groups(self, model: Any, values: Values, groups: int, generator: Generator | None) -> Values:
        mean = values["angle_mean"].unsqueeze(1).expand(-1, groups, -1)
        shape = len(mean), groups, model.n_features, model.rank
        frames = geometry.uniform_frames(*shape, generator=generator, dtype=mean.dtype, device=mean.device)
        tied = draw_angles(mean, values["dispersion"][:, None, None], generator)
        return {
            "angles": geometry.frame_to_givens(frames, half_range=True).index_copy(-1, model.chosen, tied)
        }

    def draw(self, model: Any, values: Values) -> Values:
        means = {}
        if "angle_mean" not in model.priors and model.is_inferred("angle_mean"):
            means["angle_mean"] = (
                Uniform(-HALF_PI, HALF_PI).sample(values["angle_mean"].shape).to(model.center)
            )
        return means | super().draw(model, values | means)

    def start(self, model: Any, frames: Tensor, pooled: Tensor) -> None:
        if self.centered:
            store_basis(model, pooled)
            frames = to_basis(self._basis(model, frames), frames)
        angles = geometry.frame_to_givens(frames, half_range=True).clamp(-1.5, 1.5)
        model.set_start(angles=angles, angle_mean=angles[:, model.chosen].mean(0))
