"""What the distributions share."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Generator, Tensor
from torch.distributions import Distribution, constraints

from .._checks import has_values
from ..geometry.frames import orthonormality_error


class _Orthonormal(constraints.Constraint):
    def __init__(self, event_dim: int) -> None:
        self.event_dim = event_dim

    def check(self, value: Tensor) -> Tensor:
        return orthonormality_error(value.unsqueeze(-1) if self.event_dim == 1 else value) < 1e-3


class ManifoldDistribution(Distribution):
    arg_constraints: dict[str, Any] = {}

    def __init__(self, batch_shape: Sequence[int], event_shape: Sequence[int]) -> None:
        super().__init__(torch.Size(batch_shape), torch.Size(event_shape), validate_args=False)

    @property
    def support(self) -> Any:
        return _Orthonormal(len(self.event_shape))

    def _draw(self, shape: torch.Size, generator: Generator | None) -> Tensor:
        raise NotImplementedError(
            f"{type(self).__name__} has no exact sampler; sample_chain runs a Markov chain."
        )

    def sample(self, sample_shape: Any = (), generator: Generator | None = None) -> Tensor:
        """Exact, independent draws `(*sample_shape, *batch_shape, *event_shape)`."""
        with torch.no_grad():
            return self._draw(torch.Size(sample_shape) + self.batch_shape, generator)

    def log_prob(self, value: Tensor) -> Tensor:
        raise NotImplementedError(
            f"The normaliser of {type(self).__name__} is intractable; use log_prob_unnormalized."
        )


class ReparameterizedDistribution(ManifoldDistribution):
    has_rsample = True

    def rsample(self, sample_shape: Any = (), generator: Generator | None = None) -> Tensor:
        """As `sample`, with gradients that reach the parameters."""
        return self._draw(torch.Size(sample_shape) + self.batch_shape, generator)


def symmetric(name: str, matrix: Tensor) -> Tensor:
    if matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2]:
        raise ValueError(f"{name} must have shape (..., n, n), but has {tuple(matrix.shape)}.")
    if has_values(matrix) and not matrix.isfinite().all():
        raise ValueError(f"{name} holds NaN or infinity; it must be finite.")
    return (matrix + matrix.mT) / 2


def outside(others: Tensor | None, matrix: Tensor) -> Tensor:
    """The part of the columns of `matrix` that is orthogonal to the columns of `others`, which may be zero."""
    return matrix if others is None else matrix - others @ (others.mT @ matrix)


def unit(vector: Tensor, dim: int = -1) -> Tensor:
    return torch.nn.functional.normalize(vector, dim=dim, eps=torch.finfo(vector.dtype).tiny)
