"""Factor analysis on the Stiefel and Grassmann manifolds."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Generator, Tensor

from ..parameters.batched import Values
from ..parameters.constrain import stored_tensor
from ..parameters.manifolds import axes_parameter, watch_manifold
from ..parameters.routes import Route
from . import priors as prior
from .coordinates.noncentered_rows import row_units
from .coordinates.standardized import Standardized
from .likelihoods.low_rank import LowRankGaussian
from .priors import Priors
from .routes.gaussian_rows import row_routes
from .starts.factors import NOISE_SHARE, NOISE_SPREAD, with_priors
from .starts.gaussian import fit_standardized
from .templates.gaussian import GaussianModel
from .templates.scaled_frame import ScaledFrameModel

_UNEVEN_UNITS = 10.0
"""Up to this ratio of the rows' units, the longer trajectories cost less than an SVD in every step."""


class FactorAnalysis(ScaledFrameModel):
    """Rows are N(mean, U diag(scales)² Uᵀ + diag(noise)²): eq. 5 of Holbrook et al.

    It is `PPCA` with one standard deviation `noise` per column, `(n_features,)`. That has the prior
    LogNormal(log(column sd / 2), 0.75), which keeps it from collapsing to zero. The other parameters, priors and
    arguments are those of `PPCA`. Its "explained_variance" leaves out the noise.

    >>> model = FactorAnalysis(n_features=10, rank=2, shrinkage=True)
    >>> filled = model.impute(model.simulate(5, seed=0))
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
        super().__init__(n_features, rank, shrinkage, priors, n_covariates, n_features)
        self._check_priors()

    def _exactly_fitted(self) -> int:
        return self.rank

    def default_priors(self) -> Priors:
        return super().default_priors() | {"noise": prior.log_normal(NOISE_SHARE * self.spread, NOISE_SPREAD)}

    def _explained(self, values: Values) -> Tensor:
        """A factor explains only what the columns share."""
        signal = values["scales"].square()
        return signal / (signal.sum(-1, keepdim=True) + values["noise"].square().sum(-1, keepdim=True))

    def _start_on(self, X: Tensor) -> None:
        fit, unit = fit_standardized(self, X, self.rank), self.spread.double()
        start = with_priors(fit, X, self.center.double(), unit)
        self._start_from(start, start.variance.sqrt(), len(X))
        self.noise_unit.copy_((fit.variance.sqrt() * unit).median())

    def routes(self, *data: Any) -> Iterator[Route]:
        """Hook: the Gaussian models' routes, first in standardised coordinates if the columns' units differ much."""
        if self.n_covariates:
            return
        density, rows = self._rows(data[0]), len(data[0])
        units = row_units(self, rows)
        is_uniform = self.is_free("loadings") and density.priors.get("loadings") is None
        is_plain = is_uniform and self.is_inferred("scales") and "scales" not in self._restricted
        obstacle = None if is_plain else "it needs a free, uniform frame and free scales"
        drawback = None if units.max() > _UNEVEN_UNITS * units.min() else "the columns are in like units"
        yield from row_routes(density, lambda: Standardized(self, rows), "standardized+", obstacle, drawback)
        yield from row_routes(density)


class GrassmannFactorAnalysis(GaussianModel):
    """Rows are N(mean, Φ(UUᵀ + Ψ)Φ) with Φ = diag(scales) and Ψ = diag(noise)²: eq. 6 of Holbrook et al.

    `loadings` U `(n_features, rank)` is a subspace; `scales`, `noise` and `mean` are `(n_features,)`. With
    c = √(rank / n_features), the priors are: U uniform; scales LogNormal(log(column sd / 1.4c), 0.5); noise
    LogNormal(log(0.7c), 0.75); mean as in `PPCA`.

    Args:
        shrinkage: give the scales the prior HalfCauchy(column sd), which lets a column drop out of the factors,
            and add "effective_rank" to the posterior.
        priors: replacements by parameter name.

    >>> rows = GrassmannFactorAnalysis(n_features=10, rank=2).simulate(5, seed=0)
    """

    def __init__(
        self, n_features: int, rank: int, *, shrinkage: bool = False, priors: Priors | None = None
    ) -> None:
        super().__init__(n_features, priors)
        self.rank, self.shrinkage = self.require_rank(rank), shrinkage
        self.add_parameter("loadings", axes_parameter(n_features, rank, subspace=True))
        self._add_positive("scales", n_features)
        self._add_positive("noise", n_features)
        self.add_parameter("mean", torch.zeros(n_features))
        self._check_priors()

    def _exactly_fitted(self) -> int:
        return self.rank

    def default_priors(self) -> Priors:
        leverage = (self.rank / self.n_features) ** 0.5
        scales = (
            prior.half_cauchy(self.spread)
            if self.shrinkage
            else prior.log_normal(self.spread / (1.4 * leverage), 0.5)
        )
        noise = prior.log_normal(torch.full_like(self.spread, 0.7 * leverage), 0.75)
        return {"scales": scales, "noise": noise, "mean": self._mean_prior()}

    def _gaussian(self, values: Values) -> LowRankGaussian:
        watch_manifold(stored_tensor(self, "loadings"), "loadings")
        scales = values["scales"]
        return LowRankGaussian(
            values["loadings"] * scales.unsqueeze(-1), (scales * values["noise"]).square(), values["mean"]
        )

    def initialize(self, X: Tensor, *, generator: Generator | None = None) -> None:
        """Hook: take the priors' units and the start from the data."""
        fit = fit_standardized(self, X, self.rank)
        frame, strengths, _ = torch.linalg.svd(fit.weights, full_matrices=False)
        size = strengths.square().mean().sqrt().clamp_min(0.3)
        self.n_rows.fill_(len(X))
        self.set_start(
            loadings=frame,
            scales=size * self.spread,
            noise=fit.variance.sqrt() / size,
            mean=self.center + fit.mean * self.spread,
        )

    def derived(self, values: Values) -> Values:
        """Hook: with shrinkage, "effective_rank"."""
        return {"effective_rank": self._effective_rank(values)} if self.shrinkage else {}

    def axes(self) -> dict[str, tuple[str, ...]]:
        """Hook: names for each parameter's dimensions."""
        return dict.fromkeys(("scales", "noise", "mean"), ("feature",)) | {
            "loadings": ("feature", "component")
        }
