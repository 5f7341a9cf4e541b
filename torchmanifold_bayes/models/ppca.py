"""Probabilistic PCA."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Generator, Tensor
from torch.utils.weak import WeakTensorKeyDictionary

from .. import native
from .._checks import InferenceWarning
from ..parameters.constrain import chart_of, stored_tensor
from ..parameters.hooks import BatchedDensity, Values
from ..parameters.manifolds import axes_parameter, watch_manifold
from ..posterior.symmetries import ColumnSigns, Symmetry
from . import priors as prior
from .eigenbasis import Eigenbasis
from .gaussian import GaussianModel, fit_gaussian
from .low_rank import LowRankGaussian
from .ppca_density import SpectralDensity, WideDensity
from .priors import Priors
from .spectrum import principal_axes, spectrum
from .table import row_chunks

_SPECTRA = WeakTensorKeyDictionary()
"""Hands a table's spectrum from `initialize` to the density. On the module, it would be copied and saved."""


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
        self.rank, self.shrinkage = self._require_rank(rank), shrinkage
        self._add("loadings", axes_parameter(n_features, rank))
        self._add_decreasing("scales", rank)
        self._add_positive("noise", *noise_shape)
        self._add("mean", torch.zeros(n_features))
        self.register_buffer("noise_unit", torch.tensor(1.0))

    def _default_priors(self) -> Priors:
        shrunk: Priors = {"scales": prior.half_cauchy(0.3 * self.noise_unit)} if self.shrinkage else {}
        return self._ppca_priors() | shrunk

    def _gaussian(self, values: Values) -> LowRankGaussian:
        watch_manifold(stored_tensor(self, "loadings"), "loadings")
        return LowRankGaussian.of(values)

    def _start_from(self, fit: LowRankGaussian, noise: Tensor, rows: int) -> None:
        self.n_rows.fill_(rows)
        self.noise_unit.copy_(fit.variance.median().sqrt())
        loadings, scales = principal_axes(fit.weights, 0.1 * float(fit.variance.min().sqrt()))
        self._start(loadings=loadings, scales=scales, noise=noise, mean=fit.mean)

    def _explained(self, values: Values) -> Tensor:
        signal = values["scales"].square()
        noise = values["noise"].square().reshape(len(signal), -1).mean(-1, keepdim=True)
        return (signal + noise) / (signal.sum(-1, keepdim=True) + self.n_features * noise)

    def explained_variance(self) -> Tensor:
        """The share `(rank,)` of the total variance that lies along each component, average noise included."""
        return self._explained(self._state())[0]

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


class PPCA(ScaledFrameModel):
    """Probabilistic PCA: rows are N(mean, U diag(scales)² Uᵀ + noise² I), with the scores integrated out.

    Parameters are `loadings` U `(n_features, rank)`, decreasing `scales` `(rank,)`, the standard deviation
    `noise` and `mean` `(n_features,)`. NaN cells are missing at random, and are integrated out exactly.

    With s the root of the summed column variances, the priors are: U uniform; scales HalfNormal(2s), sorted;
    noise HalfNormal(s); mean Normal(column means, 10 × the largest column sd). Until the model has seen data,
    each column counts as standardised.

    On a CPU, a complete table is sampled by exact Gibbs draws of plane rotations; docs/models.md says when HMC
    takes over.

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

    @native.single_threaded_torch()
    def initialize(self, X: Tensor, *, generator: Generator | None = None) -> None:
        """Hook: take the priors' units and the start from the data."""
        self._require_rank(self.rank, len(X))
        if (self._learn_units(X) == len(X)).all():
            _SPECTRA[X] = spectrum(X)
        fit = fit_gaussian(X, self.rank, known=_SPECTRA.get(X))
        noise, strengths = fit.variance[0].sqrt(), torch.linalg.svdvals(fit.weights)
        resolution = max(1e-6, 10 * torch.finfo(X.dtype).eps) * strengths[0]
        exact = noise <= resolution and stored_tensor(self, "noise").requires_grad
        if exact:
            noise = 0.01 * strengths[strengths > resolution].min()
            fit = fit._replace(variance=noise.square().expand_as(fit.variance))
            warnings.warn(
                f"rank={self.rank} fits X exactly, which leaves nothing to estimate the noise from; it is fixed at "
                f"{float(noise):.3g}, 1% of the smallest scale. Lower rank to infer it.",
                InferenceWarning,
                stacklevel=4,
            )
        self._start_from(fit, noise, len(X))
        if exact:
            stored_tensor(self, "noise").requires_grad_(False)

    def _is_rotation_invariant(self) -> bool:
        """Whether the priors and fixed values allow a change to the data's own axes."""
        free = all(
            stored_tensor(self, name).requires_grad and chart_of(self, name) is None
            for name in ("loadings", "mean")
        )
        return free and self.priors.get("loadings") is None and self.priors.get("mean") is None

    def batched_density(self, *data: Any) -> BatchedDensity:
        """Hook: on a complete table, a closed form whose cost does not depend on the number of rows."""
        return self.sharded_density(None, data[0]) or super().batched_density(*data)

    @native.single_threaded_torch()
    def sharded_density(self, total: Callable[[Tensor], Tensor] | None, X: Tensor) -> BatchedDensity | None:
        """Hook: the closed form, with `total` summing statistics over the ranks that hold other rows."""
        counts = torch.tensor(
            [len(X), sum(int(chunk.isnan().any()) for chunk in row_chunks(X))], device=X.device
        )
        rows, incomplete = (total(counts) if total else counts).tolist()
        if incomplete or not self._is_rotation_invariant():
            return None
        known = _SPECTRA.pop(X, None)
        mean, values, vectors = known if known and not total else spectrum(X, total)
        if total:
            self.center.copy_(mean)
            self.n_rows.fill_(rows)
        centred = torch.allclose(
            mean.to(self.center.dtype), self.center, rtol=1e-6, atol=1e-9 * float(self.spread.max())
        )
        if not (centred or "mean" in self.priors) or len(values) < self.rank:
            return None
        basis = Eigenbasis(values, vectors, self.rank)
        density = (WideDensity if basis.spare else SpectralDensity)(
            rows, mean, basis, self.rank, self._priors(X), X.dtype
        )
        density.start_noise = float(self.noise.detach())
        density.general = functools.partial(super().batched_density, X)
        return density
