"""PPCA for several groups whose frames are shrunk together."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Generator, Tensor

from .._checks import require_count
from ..parameters.batched import Values
from ..posterior.symmetries import ColumnSigns, Symmetry
from ..tables import paired
from .base import generator_for, variant
from .likelihoods.low_rank import LowRankGaussian
from .priors import Priors
from .priors.frames import dispersion_prior
from .starts.groups import start_groups
from .templates.grouped import GroupedModel
from .variants.group_priors import AnglePrior, GroupPrior, MACGPrior


class HierarchicalPPCA(GroupedModel):
    """Each group is a `PPCA` of its own, and the groups' frames share a prior. The data are `X, groups`.

    `loadings` is `(n_groups, n_features, rank)`, `scales` `(n_groups, rank)`, `noise` `(n_groups,)` and `mean`
    `(n_groups, n_features)`; the last three have PPCA's priors. Groups may differ in size and have any labels,
    which `classes` lists in order. `dispersion` τ, roughly the sd of an angle, is LogNormal(log 0.25, 0.6).

    Args:
        prior: a `variants.MACGPrior` or `variants.AnglePrior`, or for short "macg" or "angles".
        angles, centered: the arguments of the `AnglePrior` that "angles" makes.

    >>> model = HierarchicalPPCA(n_features=6, rank=2, n_groups=3)
    >>> X, groups = model.simulate(20, seed=0)
    """

    def __init__(
        self,
        n_features: int,
        rank: int,
        n_groups: int,
        *,
        prior: str | GroupPrior = "macg",
        angles: Sequence[tuple[int, int]] | None = None,
        centered: bool = True,
        priors: Priors | None = None,
    ) -> None:
        super().__init__(n_features, priors)
        self.rank, self.n_groups = self.require_rank(rank), require_count("n_groups", n_groups)
        self.frame_prior = variant(
            "prior", prior, GroupPrior, macg=MACGPrior(), angles=AnglePrior(angles, centered)
        )
        self.frame_prior.add_parameters(self)
        self._add_positive("dispersion")
        self._add_decreasing("scales", n_groups, rank)
        self._add_positive("noise", n_groups)
        self.add_parameter("mean", torch.zeros(n_groups, n_features))
        self._check_priors()

    def default_priors(self) -> Priors:
        return self._ppca_priors() | {"dispersion": dispersion_prior(self.spread)}

    def joint_log_prior(self, values: Values) -> Tensor:
        return self.frame_prior.log_prob(self, values)

    def _gaussian(self, values: Values) -> LowRankGaussian:
        return LowRankGaussian.of(values | {"loadings": self.frame_prior.frames(self, values)})

    def score_weights(self, values: Values) -> Tensor:
        return self._gaussian(values).weights

    def draw_joint_prior(self, values: Values) -> Values:
        return values | self.frame_prior.draw(self, values)

    def prepare(self, X: Any, groups: Any = None, *, fitting: bool = False) -> tuple[Tensor, ...]:
        """Hook: the data as checked tensors."""
        X, groups = paired({"X": X, "groups": groups})
        table = self.read_table(X, fitting)
        return table, self._groups(groups, len(table), fitting)

    def initialize(self, X: Tensor, groups: Tensor, *, generator: Generator | None = None) -> None:
        """Hook: take the priors' units from all rows, and start each group near the pooled fit."""
        start_groups(self, X, groups)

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
        return self._simulated(rows, seed)

    def new_group_loadings(self, *, seed: int | Generator | None = None) -> Tensor:
        """A frame `(n_features, rank)` for an unseen group, drawn from the hierarchy."""
        values = self.batched_values()
        new = self.frame_prior.draw_groups(self, values, 1, generator_for(seed, self.center))
        return self.frame_prior.frames(self, values | new)[0, 0].detach()

    def simulate_new_group(self, rows: int, *, seed: int | Generator | None = None) -> Tensor:
        """Rows of an unseen group: a new frame, with the known groups' average scales, noise and mean."""
        generator, values = generator_for(seed, self.center), self.batched_values()
        scales, noise, mean = (values[name][0].mean(0) for name in ("scales", "noise", "mean"))
        gaussian = LowRankGaussian(
            self.new_group_loadings(seed=generator) * scales, noise.square().expand_as(mean), mean
        )
        return gaussian.simulate(require_count("rows", rows), generator).detach()

    def derived(self, values: Values) -> Values:
        """Hook: the frames, if the parameters are angles."""
        return {} if "loadings" in self._names else {"loadings": self.frame_prior.frames(self, values)}

    def symmetries(self) -> list[Symmetry]:
        """Hook: under the MACG prior, each column's sign is arbitrary."""
        return [ColumnSigns("loadings")] if "loadings" in self._names else []

    def axes(self) -> dict[str, tuple[str, ...]]:
        """Hook: names for each parameter's dimensions."""
        frames = {"loadings": ("group", "feature", "component"), "shared": ("feature", "component")}
        return {**frames, "scales": ("group", "component"), "noise": ("group",), "mean": ("group", "feature")}
