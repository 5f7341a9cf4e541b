"""The Gaussian N(μ, WWᵀ + diag ψ) with missing cells, through k × k matrices only."""

import math
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from ..._checks import has_values
from ..._random import normal
from ...geometry.frames import identity, solve_by_root, without_autocast
from ...parameters.batched import Values


class Observed(NamedTuple):
    """A table with zeros in its missing cells, and ones where it is observed; `mask` is None if all cells are."""

    values: Tensor
    mask: Tensor | None

    @classmethod
    def of(cls, table: Tensor) -> "Observed":
        missing = table.isnan()
        if has_values(missing) and not missing.any():
            return cls(table, None)
        return cls(table.masked_fill(missing, 0), (~missing).to(table.dtype))


def outer_rows(matrix: Tensor) -> Tensor:
    """`(..., d, k)` to the flattened outer product of each row with itself, `(..., d, k²)`."""
    return (matrix.unsqueeze(-1) * matrix.unsqueeze(-2)).flatten(-2)


class LowRankGaussian(NamedTuple):
    """`weights` is `(..., d, k)`; `variance` and `mean` are `(..., d)`. Results are `(..., rows, ...)`."""

    weights: Tensor
    variance: Tensor
    mean: Tensor

    @classmethod
    def of(cls, values: Values) -> "LowRankGaussian":
        """From "loadings", "scales", "mean", and a "noise" that is one sd or one per column."""
        mean = values["mean"]
        variance = values["noise"].square().reshape(*mean.shape[:-1], -1).expand_as(mean)
        return cls(values["loadings"] * values["scales"].unsqueeze(-2), variance, mean)

    def scores(self, data: Observed) -> tuple[Tensor, Tensor]:
        """The posterior mean of each row's scores, and the Cholesky factor `(..., rows or 1, k, k)` of their precision."""
        k = self.weights.shape[-1]
        sd = self.variance.sqrt().unsqueeze(-1)
        whitened, centred = self.weights / sd, data.values - self.mean.unsqueeze(-2)
        with without_autocast(sd):
            if data.mask is None:
                root = torch.linalg.cholesky_ex(identity(k, sd) + whitened.mT @ whitened).L
                return centred @ solve_by_root((whitened / sd).mT, root).mT, root.unsqueeze(-3)
            root = torch.linalg.cholesky_ex(
                identity(k, sd) + (data.mask @ outer_rows(whitened)).unflatten(-1, (k, k))
            ).L
            pull = (centred * data.mask) @ (whitened / sd)
            return solve_by_root(pull.unsqueeze(-1), root).squeeze(-1), root

    def draw_scores(self, data: Observed, generator: Generator | None) -> Tensor:
        scores, root = self.scores(data)
        noise = normal(scores, generator)
        if data.mask is None:
            return scores + torch.linalg.solve_triangular(root.squeeze(-3), noise, upper=False, left=False)
        return scores + torch.linalg.solve_triangular(root.mT, noise.unsqueeze(-1), upper=True).squeeze(-1)

    def reconstruct(self, scores: Tensor) -> Tensor:
        return self.mean.unsqueeze(-2) + scores @ self.weights.mT

    def log_prob(self, data: Observed) -> Tensor:
        # Residuals first: subtracting two large quadratic forms would lose the digits of a wide spectrum.
        scores, root = self.scores(data)
        variance = self.variance.unsqueeze(-2)
        cells = (data.values - self.reconstruct(scores)).square() / variance + (2 * math.pi * variance).log()
        total = (cells if data.mask is None else cells * data.mask).sum(-1) + scores.square().sum(-1)
        return -0.5 * total - root.diagonal(dim1=-2, dim2=-1).log().sum(-1)

    def distances(self, data: Observed) -> tuple[Tensor, Tensor, Tensor | int]:
        """Of each row's observed cells: the squared Mahalanobis distance, the log determinant, and their count."""
        scores, root = self.scores(data)
        squares = (data.values - self.reconstruct(scores)).square() / self.variance.unsqueeze(-2)
        logs, inner = self.variance.log(), 2 * root.diagonal(dim1=-2, dim2=-1).log().sum(-1)
        if data.mask is None:
            return (
                squares.sum(-1) + scores.square().sum(-1),
                inner + logs.sum(-1, keepdim=True),
                logs.shape[-1],
            )
        return (
            (squares * data.mask).sum(-1) + scores.square().sum(-1),
            inner + logs @ data.mask.mT,
            data.mask.sum(-1),
        )

    def complete(self, table: Tensor, draw: bool = False, generator: Generator | None = None) -> Tensor:
        """The table with each missing cell replaced by its conditional mean, or by a joint conditional draw."""
        data = Observed.of(table)
        scores = self.draw_scores(data, generator) if draw else self.scores(data)[0]
        return torch.where(
            table.isnan(), self._with_noise(scores, generator) if draw else self.reconstruct(scores), table
        )

    def _with_noise(self, scores: Tensor, generator: Generator | None) -> Tensor:
        fitted = self.reconstruct(scores)
        return fitted + normal(fitted, generator) * self.variance.sqrt().unsqueeze(-2)

    def simulate(self, rows: int, generator: Generator | None) -> Tensor:
        shape = (*self.weights.shape[:-2], rows, self.weights.shape[-1])
        return self._with_noise(normal(self.weights, generator, shape), generator)
