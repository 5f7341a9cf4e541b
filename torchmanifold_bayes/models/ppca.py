"""Probabilistic PCA."""

import functools
from collections.abc import Callable
from typing import Any

from torch import Generator, Tensor

from ..parameters.hooks import BatchedDensity
from .densities.spectral import spectral_density
from .densities.spiked_rows import SpikedRowsDensity
from .priors import Priors
from .starts.ppca import start_ppca
from .templates.scaled_frame import ScaledFrameModel


class PPCA(ScaledFrameModel):
    """Probabilistic PCA: rows are N(mean, U diag(scales)² Uᵀ + noise² I), with the scores integrated out.

    Parameters are `loadings` U `(n_features, rank)`, decreasing `scales` `(rank,)`, the standard deviation
    `noise` and `mean` `(n_features,)`. NaN cells are missing at random, and are integrated out exactly.

    With s the root of the summed column variances, the priors are: U uniform; scales HalfNormal(2s), sorted;
    noise HalfNormal(s); mean Normal(column means, 10 × the largest column sd). Until the model has seen data,
    each column counts as standardised.

    On a CPU, a complete table, or a long one with scattered gaps, is sampled by exact Gibbs draws of plane rotations;
    docs/models.md says when HMC takes over.

    Args:
        shrinkage: give the scales the prior HalfCauchy(0.3 × the estimated noise), which pulls surplus
            components to zero, and add "effective_rank" to the posterior.
        priors: replacements by parameter name: a torch distribution, or None for a flat prior.

    >>> model = PPCA(n_features=30, rank=4, priors={"noise": torch.distributions.Gamma(2.0, 2.0)})
    >>> scores = model(model.simulate(100, seed=0))
    """

    def __init__(
        self, n_features: int, rank: int, *, shrinkage: bool = False, priors: Priors | None = None
    ) -> None:
        super().__init__(n_features, rank, shrinkage, priors)
        self._check_priors()

    def initialize(self, X: Tensor, *, generator: Generator | None = None) -> None:
        """Hook: take the priors' units and the start from the data."""
        start_ppca(self, X)

    def batched_density(self, *data: Any) -> BatchedDensity:
        """Hook: on a complete table, a closed form whose cost does not depend on the number of rows."""
        return self.sharded_density(None, data[0]) or SpikedRowsDensity(
            self, [data[0]], self._gaussian, self._is_regression()
        )

    def sharded_density(self, total: Callable[[Tensor], Tensor] | None, X: Tensor) -> BatchedDensity | None:
        """Hook: the closed form, with `total` summing statistics over the ranks that hold other rows."""
        return spectral_density(self, X, total, functools.partial(super().batched_density, X))
