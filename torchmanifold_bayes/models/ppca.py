"""Probabilistic PCA."""

from collections.abc import Iterator
from typing import Any

from torch import Tensor

from ..parameters.batched import BatchedDensity
from ..parameters.hooks import Total
from ..parameters.routes import Route
from .priors import Priors
from .routes.spiked import eigenbasis_routes
from .starts.ppca import start_ppca
from .templates.scaled_frame import ScaledFrameModel


class PPCA(ScaledFrameModel):
    """Probabilistic PCA: rows are N(mean, U diag(scales)² Uᵀ + noise² I), with the scores integrated out.

    Parameters are `loadings` U `(n_features, rank)`, decreasing `scales` `(rank,)`, the standard deviation
    `noise` and `mean` `(n_features,)`. NaN cells are missing at random, and are integrated out exactly.

    With s the root of the summed column variances, the priors are: U uniform; scales HalfNormal(2s), sorted;
    noise HalfNormal(s); mean Normal(column means, 10 × the largest column sd). Until the model has seen data,
    each column counts as standardised.

    On a CPU, a complete table is sampled by exact Gibbs draws of plane rotations;
    docs/models.md says when HMC takes over.

    Args:
        n_covariates: the data are then `X, covariates`, and each row's mean gains `coefficients` `(n_features,
            n_covariates)` times its covariates, less their means. A coefficient's prior is Normal(0, 2.5 × the column's
            sd / the covariate's). The other priors follow what the covariates leave.
        shrinkage: give the scales the prior HalfCauchy(0.3 × the estimated noise), which pulls surplus
            components to zero, and add "effective_rank" to the posterior.
        priors: replacements by parameter name: a torch distribution, or None for a flat prior.

    >>> model = PPCA(n_features=30, rank=4, priors={"noise": torch.distributions.Gamma(2.0, 2.0)})
    >>> scores = model(model.simulate(100, seed=0))
    """

    def __init__(
        self,
        n_features: int,
        rank: int,
        *,
        n_covariates: int = 0,
        shrinkage: bool = False,
        priors: Priors | None = None,
    ) -> None:
        super().__init__(n_features, rank, shrinkage, priors, n_covariates)
        self._check_priors()

    def _start_on(self, X: Tensor) -> None:
        start_ppca(self, X)

    def routes(self, *data: Any) -> Iterator[Route]:
        """Hook: on a complete table, Gibbs or HMC at a cost that does not depend on the number of rows; then the rest."""
        if not self.n_covariates:
            yield from eigenbasis_routes(self, data[0])
            yield from super().routes(*data)

    def sharded_routes(self, total: Total, X: Tensor, *covariates: Tensor) -> list[Route]:
        """Hook: the first two, with `total` summing statistics over the ranks that hold other rows."""
        return [] if covariates else eigenbasis_routes(self, X, total)

    def sharded_density(self, total: Total | None, X: Tensor, *covariates: Tensor) -> BatchedDensity | None:
        """The density of those, if they apply."""
        route = eigenbasis_routes(self, X, total)[-1]
        return route.density() if route.density and not (route.obstacle or covariates) else None
