"""The template of PPCA and factor analysis."""

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from ...parameters.batched import Values
from ...parameters.constrain import stored_tensor
from ...parameters.manifolds import axes_parameter, watch_manifold
from ...posterior.symmetries import ColumnSigns, Symmetry
from .. import priors as prior
from ..densities.gaussian_rows import RowsDensity
from ..intake.moments import column_moments
from ..likelihoods.low_rank import LowRankGaussian, Observed, outer_rows
from ..priors import Priors
from ..starts.spectrum import principal_axes
from .gaussian import GaussianModel


class ScaledFrameModel(GaussianModel):
    """What PPCA and factor analysis share: weights UΛ, and the priors of Λ and the mean."""

    loadings: Tensor
    scales: Tensor
    noise: Tensor
    mean: Tensor
    noise_unit: Tensor
    total_spread: Tensor

    def __init__(
        self,
        n_features: int,
        rank: int,
        shrinkage: bool,
        priors: Priors | None,
        n_covariates: int,
        *noise_shape: int,
    ) -> None:
        super().__init__(n_features, priors)
        self.rank, self.shrinkage = self.require_rank(rank), shrinkage
        self.add_parameter("loadings", axes_parameter(n_features, rank))
        self._add_decreasing("scales", rank)
        self._add_positive("noise", *noise_shape)
        self.add_parameter("mean", torch.zeros(n_features))
        self._add_covariates(n_covariates, n_features)
        if n_covariates:
            self.register_buffer("total_spread", torch.ones(n_features))
        self.register_buffer("noise_unit", torch.tensor(1.0))

    def default_priors(self) -> Priors:
        shrunk: Priors = {"scales": prior.half_cauchy(0.3 * self.noise_unit)} if self.shrinkage else {}
        return (
            self._ppca_priors()
            | shrunk
            | (self._coefficient_prior(self.total_spread) if self.n_covariates else {})
        )

    def _gaussian(self, values: Values) -> LowRankGaussian:
        watch_manifold(stored_tensor(self, "loadings"), "loadings")
        return LowRankGaussian.of(values)

    def _rows(self, X: Tensor) -> RowsDensity:
        """A regression if all is free, the frame uniform, and the priors independent, the noise's entry by entry."""
        priors = self._priors(self.center)
        free = (
            all(map(self.is_inferred, ("scales", "noise", "mean")))
            and self.is_free("loadings")
            and not self._restricted
        )
        apart = not isinstance(self.joint_log_prior(self.batched_values()), Tensor)
        plain = priors.get("loadings") is None and not getattr(priors.get("noise"), "event_shape", ())
        return RowsDensity(self, [X], self._gaussian, free and apart and plain)

    def _start_from(self, fit: LowRankGaussian, noise: Tensor, rows: int) -> None:
        self.n_rows.fill_(rows)
        self.noise_unit.copy_(fit.variance.median().sqrt())
        loadings, scales = principal_axes(fit.weights, 0.1 * float(fit.variance.min().sqrt()))
        self.set_start(loadings=loadings, scales=scales, noise=noise, mean=fit.mean)

    def initialize(
        self, X: Tensor, covariates: Tensor | None = None, *, generator: Generator | None = None
    ) -> None:
        """Hook: take the priors' units and the start from the data."""
        if covariates is None:
            return self._start_on(X)
        design, seen = (
            pad(self._standardized_covariates(covariates), (0, 1), value=1.0),
            Observed.of(X.double()),
        )
        weight = torch.ones_like(seen.values) if seen.mask is None else seen.mask
        gram = (weight.mT @ outer_rows(design)).unflatten(1, (design.shape[1], -1))
        # The ridge leaves the intercept alone, and serves a column with hardly any cells.
        slopes = torch.linalg.solve(
            gram + torch.diag(pad(design.new_ones(self.n_covariates), (0, 1))), seen.values.mT @ design
        )[:, :-1]
        self._start_on((X - design[:, :-1] @ slopes.mT).to(X))
        self.set_start(coefficients=slopes / self.covariate_spread)
        # An effect may be far larger than what it leaves.
        self.total_spread.copy_(
            column_moments(X, self.columns)[2].clamp_min(
                torch.finfo(self.spread.dtype).eps * self.spread.max()
            )
        )

    def _start_on(self, X: Tensor) -> None:
        raise NotImplementedError

    def _explained(self, values: Values) -> Tensor:
        signal = values["scales"].square()
        noise = values["noise"].square().reshape(len(signal), -1).mean(-1, keepdim=True)
        return (signal + noise) / (signal.sum(-1, keepdim=True) + self.n_features * noise)

    def explained_variance(self) -> Tensor:
        """The share `(rank,)` of the total variance that lies along each component. PPCA's includes the noise there."""
        return self._explained(self.batched_values())[0]

    def derived(self, values: Values) -> Values:
        """Hook: "explained_variance", and with shrinkage "effective_rank"."""
        rank = {"effective_rank": self._effective_rank(values)} if self.shrinkage else {}
        return {"explained_variance": self._explained(values)} | rank

    def symmetries(self) -> list[Symmetry]:
        """Hook: each column's sign is arbitrary."""
        return [ColumnSigns("loadings")]

    def axes(self) -> dict[str, tuple[str, ...]]:
        """Hook: names for each parameter's dimensions."""
        vectors: dict[str, tuple[str, ...]] = {"scales": ("component",), "explained_variance": ("component",)}
        return (
            vectors
            | self._covariate_axes()
            | {
                "loadings": ("feature", "component"),
                "mean": ("feature",),
                "noise": ("feature",) * self.noise.ndim,
            }
        )
