"""PPCA for several groups whose frames are shrunk together."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Generator, Tensor
from torch.distributions import Uniform, constraints

from .. import geometry
from .._checks import require_choice, require_count
from ..geometry.frames import completion, from_basis, to_basis
from ..geometry.givens import cosine_powers
from ..parameters.hooks import Values
from ..parameters.manifolds import axes_parameter
from ..posterior.symmetries import ColumnSigns, Symmetry
from ..tables import paired
from . import priors as prior
from .base import generator_for
from .gaussian import fit_gaussian
from .hierarchy import HALF_PI, GroupedModel, angle_log_prob, draw_angles, draw_macg, macg_log_prob
from .low_rank import LowRankGaussian
from .priors import Priors
from .spectrum import principal_axes

_BASIS = ("turn", "mirror", "weighted")


class HierarchicalPPCA(GroupedModel):
    """Each group is a `PPCA` of its own, and the groups' frames share a prior. The data are `X, groups`.

    `loadings` is `(n_groups, n_features, rank)`, `scales` `(n_groups, rank)`, `noise` `(n_groups,)` and `mean`
    `(n_groups, n_features)`; the last three have PPCA's priors. Groups may differ in size and have any labels,
    which `classes` lists in order. `dispersion` τ, roughly the sd of an angle, is LogNormal(log 0.25, 0.6).

    Args:
        prior: "macg" makes each frame matrix angular central Gaussian, with covariance MMᵀ + τ²(I − MMᵀ) for a
            uniform subspace `shared` M; it is invariant to rotations. "angles" is the Givens papers' prior: each
            chosen half-range angle is Normal(`angle_mean`, τ), truncated to (−π/2, π/2), about a uniform mean.
            The parameter is then `angles` `(n_groups, count)`, and the posterior derives `loadings`.
        angles: the planes (i, j) of the chosen angles; all by default. The rest are as for a uniform frame.
        centered: measure the angles from the pooled data's principal axes, far from the chart's edges. With
            False they are measured from the coordinate axes, as in the papers.

    >>> model = HierarchicalPPCA(n_features=6, rank=2, n_groups=3)
    >>> X, groups = model.simulate(20, seed=0)
    """

    chosen: Tensor

    def __init__(
        self,
        n_features: int,
        rank: int,
        n_groups: int,
        *,
        prior: str = "macg",
        angles: Sequence[tuple[int, int]] | None = None,
        centered: bool = True,
        priors: Priors | None = None,
    ) -> None:
        super().__init__(n_features, priors)
        require_choice("prior", prior, ("macg", "angles"))
        self.rank, self.n_groups = self._require_rank(rank), require_count("n_groups", n_groups)
        self.by_angles, self.centered = prior == "angles", centered
        if self.by_angles:
            planes = [(i, j) for i in range(rank) for j in range(i + 1, n_features)]
            chosen = planes if angles is None else [(i, j) for i, j in angles]
            if not chosen or not set(chosen) <= set(planes):
                raise ValueError(
                    f"angles must be planes (i, j) with i < {rank} and i < j < {n_features}, but got {angles}."
                )
            self.register_buffer("chosen", torch.tensor(sorted({planes.index(pair) for pair in chosen})))
            for name, factor in zip(_BASIS, completion(torch.eye(n_features, rank)), strict=True):
                self.register_buffer(name, factor.contiguous())
            self._add("angles", torch.zeros(n_groups, len(planes)), constraints.interval(-HALF_PI, HALF_PI))
            self._add("angle_mean", torch.zeros(len(self.chosen)), constraints.interval(-HALF_PI, HALF_PI))
        else:
            self._add("loadings", axes_parameter(n_groups, n_features, rank))
            self._add("shared", axes_parameter(n_features, rank, subspace=True))
        self._add_positive("dispersion")
        self._add_decreasing("scales", n_groups, rank)
        self._add_positive("noise", n_groups)
        self._add("mean", torch.zeros(n_groups, n_features))
        self._check_priors()

    def _default_priors(self) -> Priors:
        priors, one = self._ppca_priors(), self.spread.new_ones(())
        return priors | {"dispersion": prior.log_normal(one / 4, 0.6)}

    def _joint_prior(self, values: Values) -> Tensor:
        if not self.by_angles:
            return macg_log_prob(values["loadings"], values["shared"], values["dispersion"])
        angles = values["angles"]
        tied = angle_log_prob(
            angles[..., self.chosen], values["angle_mean"].unsqueeze(1), values["dispersion"][:, None, None]
        )
        powers = cosine_powers(self.n_features, self.rank, angles.device).index_fill(0, self.chosen, 0)
        return tied.sum((1, 2)) + (powers * angles.cos().abs().log()).sum((1, 2))

    def _basis(self, like: Tensor) -> tuple[Tensor, ...]:
        return tuple(self.get_buffer(name).to(like.dtype) for name in _BASIS)

    def _frames(self, values: Values) -> Tensor:
        if not self.by_angles:
            return values["loadings"]
        frames = geometry.givens_to_frame(values["angles"], self.n_features, self.rank)
        return from_basis(self._basis(frames), frames) if self.centered else frames

    def _gaussian(self, values: Values) -> LowRankGaussian:
        return LowRankGaussian.of(values | {"loadings": self._frames(values)})

    def _score_weights(self, values: Values) -> Tensor:
        return self._gaussian(values).weights

    def _new_frames(self, values: Values, groups: int, generator: Generator | None) -> Values:
        if not self.by_angles:
            return {"loadings": draw_macg(values["shared"], values["dispersion"], groups, generator)}
        mean = values["angle_mean"].unsqueeze(1).expand(-1, groups, -1)
        frames = geometry.uniform_frames(
            len(mean),
            groups,
            self.n_features,
            self.rank,
            generator=generator,
            dtype=mean.dtype,
            device=mean.device,
        )
        tied = draw_angles(mean, values["dispersion"][:, None, None], generator)
        return {"angles": geometry.frame_to_givens(frames, half_range=True).index_copy(-1, self.chosen, tied)}

    def _draw_from_prior(self, values: Values) -> Values:
        if self.by_angles and "angle_mean" not in self.priors:
            values = values | {
                "angle_mean": Uniform(-HALF_PI, HALF_PI).sample(values["angle_mean"].shape).to(self.center)
            }
        return values | self._new_frames(values, self.n_groups, None)

    def prepare(self, X: Any, groups: Any = None, *, fitting: bool = False) -> tuple[Tensor, ...]:
        """Hook: the data as checked tensors."""
        X, groups = paired({"X": X, "groups": groups})
        table = self._table(X, fitting)
        return table, self._groups(groups, len(table), fitting)

    def initialize(self, X: Tensor, groups: Tensor, *, generator: Generator | None = None) -> None:
        """Hook: take the priors' units from all rows, and start each group near the pooled fit."""
        self._require_rank(self.rank, len(X))
        self._learn_units(X)
        tables = [X[groups == group].double() for group in range(self.n_groups)]
        means = torch.stack([table.nanmean(0) for table in tables])
        means = torch.where(means.isnan(), self.center.double(), means)
        pooled = fit_gaussian(X - means[groups], self.rank)
        center = principal_axes(pooled.weights, 0.0)[0]
        enough = 3 * self.rank + 3
        fits = [
            fit_gaussian(t, self.rank) if len(t) > enough and not t.isnan().all(0).any() else pooled
            for t in tables
        ]
        frames, scales = principal_axes(
            torch.stack([fit.weights for fit in fits]), 0.1 * pooled.variance[0].sqrt()
        )
        noise = torch.stack([fit.variance[0] for fit in fits]).maximum(1e-4 * pooled.variance[0]).sqrt()
        self._start(scales=scales, noise=noise, mean=means, dispersion=means.new_tensor(0.25))
        if not self.by_angles:
            return self._start(loadings=frames, shared=center)
        if self.centered:
            for name, factor in zip(_BASIS, completion(center), strict=True):
                self.get_buffer(name).copy_(factor)
            frames = to_basis(self._basis(frames), frames)
        angles = geometry.frame_to_givens(frames, half_range=True).clamp(-1.5, 1.5)
        self._start(angles=angles, angle_mean=angles[:, self.chosen].mean(0))

    def forward(self, X: Any, groups: Any) -> Tensor:
        """The posterior mean `(rows, rank)` of each row's scores in its group's frame."""
        return self._scores(*self.prepare(X, groups))

    def impute(
        self, X: Any, groups: Any, *, draw: bool = False, seed: int | Generator | None = None
    ) -> Tensor:
        """`X` with each missing cell replaced by its conditional mean, or with `draw` by a random draw."""
        table, index = self.prepare(X, groups)
        return self._completed(table, index, draw, generator_for(seed, self.center))

    def simulate(self, rows: int, *, seed: int | Generator | None = None) -> tuple[Tensor, Tensor]:
        """`rows` new rows for each group, and their group indices."""
        table = self._gaussian(self._state()).simulate(
            require_count("rows", rows), generator_for(seed, self.center)
        )[0]
        return table.flatten(0, 1).detach(), torch.arange(
            self.n_groups, device=table.device
        ).repeat_interleave(rows)

    def new_group_loadings(self, *, seed: int | Generator | None = None) -> Tensor:
        """A frame `(n_features, rank)` for an unseen group, drawn from the hierarchy."""
        values = self._state()
        return self._frames(values | self._new_frames(values, 1, generator_for(seed, self.center)))[
            0, 0
        ].detach()

    def simulate_new_group(self, rows: int, *, seed: int | Generator | None = None) -> Tensor:
        """Rows of an unseen group: a new frame, with the known groups' average scales, noise and mean."""
        generator, values = generator_for(seed, self.center), self._state()
        scales, noise, mean = (values[name][0].mean(0) for name in ("scales", "noise", "mean"))
        gaussian = LowRankGaussian(
            self.new_group_loadings(seed=generator) * scales, noise.square().expand_as(mean), mean
        )
        return gaussian.simulate(require_count("rows", rows), generator).detach()

    def derived(self, values: Values) -> Values:
        """Hook: the frames, if the parameters are angles."""
        return {"loadings": self._frames(values)} if self.by_angles else {}

    def symmetries(self) -> list[Symmetry]:
        """Hook: under the MACG prior, each column's sign is arbitrary."""
        return [] if self.by_angles else [ColumnSigns("loadings")]

    def axes(self) -> dict[str, tuple[str, ...]]:
        """Hook: names for each parameter's dimensions."""
        frames = {"loadings": ("group", "feature", "component"), "shared": ("feature", "component")}
        return {**frames, "scales": ("group", "component"), "noise": ("group",), "mean": ("group", "feature")}
