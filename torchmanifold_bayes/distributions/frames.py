"""Distributions of frames with a closed-form density."""

from typing import Any

import torch
from torch import Generator, Tensor

from .. import geometry
from .._checks import has_values, require_frame_shape
from .._random import normal
from .base import ReparameterizedDistribution, symmetric


class UniformStiefel(ReparameterizedDistribution):
    """The uniform distribution of `(n, k)` frames. It is the reference measure, so its log density is zero.

    >>> frames = UniformStiefel(5, 2).sample((10,))
    """

    def __init__(
        self, n: int, k: int, batch_shape: Any = (), *, dtype: Any = None, device: Any = None
    ) -> None:
        require_frame_shape(n, k)
        self._like = torch.zeros((), dtype=dtype, device=device)
        super().__init__(batch_shape, (n, k))

    def _draw(self, shape: torch.Size, generator: Generator | None) -> Tensor:
        return geometry.orthonormalize(normal(self._like, generator, shape + self.event_shape))

    def log_prob(self, value: Tensor) -> Tensor:
        return value.new_zeros(torch.broadcast_shapes(value.shape[:-2], self.batch_shape))


def log_determinant(matrix: Tensor) -> Tensor:
    """Of a positive-definite matrix, with no host synchronisation."""
    return 2 * torch.linalg.cholesky_ex(matrix).L.diagonal(dim1=-2, dim2=-1).log().sum(-1)


class MatrixAngularCentralGaussian(ReparameterizedDistribution):
    """The polar factor of k independent N(0, Σ) columns, with density |Σ|^(−k/2) |XᵀΣ⁻¹X|^(−n/2).

    `covariance` Σ is `(..., n, n)`, and frames are `(..., n, k)`.

    >>> distribution = MatrixAngularCentralGaussian(torch.diag(torch.tensor([9.0, 4.0, 1.0])), 2)
    >>> log_density = distribution.log_prob(distribution.rsample((10,)))
    """

    def __init__(self, covariance: Tensor, k: int) -> None:
        self.covariance = symmetric("covariance", covariance)
        require_frame_shape(covariance.shape[-1], k)
        self._root, failed = torch.linalg.cholesky_ex(self.covariance)
        if has_values(failed) and failed.any():
            raise ValueError("covariance must be positive definite.")
        super().__init__(covariance.shape[:-2], (covariance.shape[-1], k))

    def _draw(self, shape: torch.Size, generator: Generator | None) -> Tensor:
        return geometry.polar(self._root @ normal(self._root, generator, shape + self.event_shape))

    def log_prob(self, value: Tensor) -> Tensor:
        n, k = self.event_shape
        whitened = torch.linalg.solve_triangular(self._root, value, upper=False)
        return -k * self._root.diagonal(dim1=-2, dim2=-1).log().sum(-1) - n / 2 * log_determinant(
            whitened.mT @ whitened
        )
