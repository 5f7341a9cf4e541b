"""PPCA with sparse loadings."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import torch
from torch import Generator, Tensor

from ..parameters.batched import Values
from ..parameters.routes import Route
from ..posterior.symmetries import ColumnSigns, Symmetry
from .base import variant
from .likelihoods.low_rank import LowRankGaussian
from .priors import Priors
from .priors.angle_labels import ColumnLabels
from .routes.gaussian_rows import row_routes
from .routes.spiked import horseshoe_routes, stretched_angles
from .starts.sparse import dispersed_sparse, start_sparse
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
        """Hook: take the priors' units from the data, and start from the best sparse rotation of the spectrum."""
        start_sparse(self, X)

    def dispersed_starts(self, X: Tensor, *, count: int, generator: Generator) -> Values:
        """Hook: the other sparse rotations that are nearly as good."""
        return dispersed_sparse(self, X, count)

    def routes(self, *data: Any) -> Iterator[Route]:
        """Hook: the Gaussian models' routes. The horseshoe has a sweep before them, and its own coordinates."""
        density = self._rows(data[0])
        if type(self.frame_prior) is Horseshoe:
            yield from horseshoe_routes(self, density)
            yield from row_routes(density, lambda: stretched_angles(self, len(data[0])))
        else:
            yield from row_routes(density)

    def derived(self, values: Values) -> Values:
        """Hook: the frame, if the parameters are angles."""
        return {} if "loadings" in self._names else {"loadings": self.frame_prior.frames(self, values)}

    def symmetries(self) -> list[Symmetry]:
        """Hook: under a prior on the entries, each column's sign is arbitrary; under the horseshoe, their order."""
        if "loadings" in self._names:
            return [ColumnSigns("loadings")]
        scales = self.priors.get("scales")
        alike = scales is None or (scales.batch_shape + scales.event_shape).numel() == 1
        is_own = isinstance(self.frame_prior, Horseshoe) and self.priors.get("stretched") is None
        return [ColumnLabels(self)] if is_own and alike and self.rank > 1 else []

    def axes(self) -> dict[str, tuple[str, ...]]:
        """Hook: names for each parameter's dimensions."""
        return {"loadings": ("feature", "component"), "scales": ("component",), "mean": ("feature",)}
