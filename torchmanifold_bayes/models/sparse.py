"""PPCA with sparse loadings."""

import dataclasses

import torch
from torch import Generator, Tensor

from ..parameters.hooks import Values
from ..posterior.symmetries import ColumnSigns, Symmetry
from .base import variant
from .likelihoods.low_rank import LowRankGaussian
from .priors import Priors
from .starts.gaussian import start_sparse
from .templates.gaussian import GaussianModel
from .variants.sparse_priors import CauchyEntries, Horseshoe, LaplaceEntries, SparsePrior


class SparsePCA(GaussianModel):
    """`PPCA` with a prior that pulls loadings to zero. `posterior.interval("loadings")` gives an interval for each.

    `scales`, `noise` and `mean` have PPCA's priors.

    Args:
        prior: a `variants.Horseshoe`, `variants.LaplaceEntries` or `variants.CauchyEntries`, or for short
            "horseshoe", "laplace" or "cauchy".
        scale: replaces the prior's own, which is 0.01 for the horseshoe and 0.03 for the other two.

    >>> model = SparsePCA(n_features=20, rank=2)
    >>> frame = model.frame()
    """

    def __init__(
        self,
        n_features: int,
        rank: int,
        prior: str | SparsePrior = "horseshoe",
        *,
        scale: float | None = None,
        priors: Priors | None = None,
    ) -> None:
        super().__init__(n_features, priors)
        self.rank = self.require_rank(rank)
        chosen = variant(
            "prior",
            prior,
            SparsePrior,
            horseshoe=Horseshoe(),
            laplace=LaplaceEntries(),
            cauchy=CauchyEntries(),
        )
        self.frame_prior = chosen if scale is None else dataclasses.replace(chosen, scale=scale)
        self.frame_prior.add_parameters(self)
        self._add_positive("noise")
        self.add_parameter("mean", torch.zeros(n_features))
        self._check_priors()

    def default_priors(self) -> Priors:
        return self._ppca_priors() | self.frame_prior.default_priors(self.spread.new_ones(()))

    def joint_log_prior(self, values: Values) -> Tensor | float:
        return self.frame_prior.log_prob(self, values)

    def draw_joint_prior(self, values: Values) -> Values:
        return values | self.frame_prior.draw(self, values)

    def _gaussian(self, values: Values) -> LowRankGaussian:
        return LowRankGaussian.of(values | {"loadings": self.frame_prior.frames(self, values)})

    def frame(self) -> Tensor:
        """The loadings `(n_features, rank)`, whichever the prior."""
        return self.frame_prior.frames(self, self.batched_values())[0]

    def initialize(self, X: Tensor, *, generator: Generator | None = None) -> None:
        """Hook: take the priors' units from the data, and start from the varimax rotation of the spectrum."""
        start_sparse(self, X)

    def derived(self, values: Values) -> Values:
        """Hook: the frame, if the parameters are angles."""
        return {} if "loadings" in self._names else {"loadings": self.frame_prior.frames(self, values)}

    def symmetries(self) -> list[Symmetry]:
        """Hook: under a prior on the entries, each column's sign is arbitrary."""
        return [ColumnSigns("loadings")] if "loadings" in self._names else []

    def axes(self) -> dict[str, tuple[str, ...]]:
        """Hook: names for each parameter's dimensions."""
        return {"loadings": ("feature", "component"), "scales": ("component",), "mean": ("feature",)}
