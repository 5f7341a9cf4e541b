"""The template of PPCA and factor analysis."""

from typing import Any

import torch
from torch import Tensor

from ...parameters.constrain import chart_of, stored_tensor
from ...parameters.hooks import BatchedDensity, Values
from ...parameters.manifolds import axes_parameter, watch_manifold
from ...posterior.symmetries import ColumnSigns, Symmetry
from .. import priors as prior
from ..densities.gaussian_rows import WhitenedRowsDensity
from ..likelihoods.low_rank import LowRankGaussian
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

    def __init__(
        self, n_features: int, rank: int, shrinkage: bool, priors: Priors | None, *noise_shape: int
    ) -> None:
        super().__init__(n_features, priors)
        self.rank, self.shrinkage = self.require_rank(rank), shrinkage
        self.add_parameter("loadings", axes_parameter(n_features, rank))
        self._add_decreasing("scales", rank)
        self._add_positive("noise", *noise_shape)
        self.add_parameter("mean", torch.zeros(n_features))
        self.register_buffer("noise_unit", torch.tensor(1.0))

    def default_priors(self) -> Priors:
        shrunk: Priors = {"scales": prior.half_cauchy(0.3 * self.noise_unit)} if self.shrinkage else {}
        return self._ppca_priors() | shrunk

    def _gaussian(self, values: Values) -> LowRankGaussian:
        watch_manifold(stored_tensor(self, "loadings"), "loadings")
        return LowRankGaussian.of(values)

    def _is_regression(self) -> bool:
        """Whether all the parameters are free, the frame is uniform, and the noise's prior is one for each entry."""
        priors, own = self._priors(self.center), ("loadings", "scales", "noise", "mean")
        free = all(stored_tensor(self, name).requires_grad for name in own) and not self._restricted
        uniform = chart_of(self, "loadings") is None and priors.get("loadings") is None
        apart = type(self).joint_log_prior is GaussianModel.joint_log_prior
        return free and uniform and apart and not getattr(priors.get("noise"), "event_shape", ())

    def batched_density(self, *data: Any) -> BatchedDensity:
        """Hook: the density for all chains at once, on cached statistics."""
        return WhitenedRowsDensity(self, [data[0]], self._gaussian, self._is_regression())

    def _start_from(self, fit: LowRankGaussian, noise: Tensor, rows: int) -> None:
        self.n_rows.fill_(rows)
        self.noise_unit.copy_(fit.variance.median().sqrt())
        loadings, scales = principal_axes(fit.weights, 0.1 * float(fit.variance.min().sqrt()))
        self.set_start(loadings=loadings, scales=scales, noise=noise, mean=fit.mean)

    def _explained(self, values: Values) -> Tensor:
        signal = values["scales"].square()
        noise = values["noise"].square().reshape(len(signal), -1).mean(-1, keepdim=True)
        return (signal + noise) / (signal.sum(-1, keepdim=True) + self.n_features * noise)

    def explained_variance(self) -> Tensor:
        """The share `(rank,)` of the total variance that lies along each component, average noise included."""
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
        return vectors | {
            "loadings": ("feature", "component"),
            "mean": ("feature",),
            "noise": ("feature",) * self.noise.ndim,
        }
