"""The sums over a table's rows that a low-rank Gaussian's likelihood and gradient need.

`weights` W and `scaled` W/ψ are `(chain, group, d, k)`, and `mean` is `(chain, group, d)`. `table` is a `Patterns`.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...geometry.frames import identity, solve_by_root
from ...parameters.batched import Spliced
from ...recording import fused
from ..intake.patterns import Patterns
from ..likelihoods.elimination import inverse_and_logdet
from ..likelihoods.low_rank import LowRankGaussian


class RowSums(NamedTuple):
    """Over the observed cells, with z the posterior mean of a row's scores, C their covariance, and r = x − μ − Wz."""

    penalty: Tensor
    """Σ ‖z‖² − log det C, `(chain, group)`."""
    squares: Tensor
    """Σ r², `(chain, group, d)`."""
    cross: Tensor
    """Σ rzᵀ, `(chain, group, d, k)`."""
    spread: Tensor
    """Σ WC, `(chain, group, d, k)`."""
    shift: Tensor
    """Σ r, `(chain, group, d)`."""


def widened(gaussian: LowRankGaussian) -> LowRankGaussian:
    return LowRankGaussian(*(part.detach().double() for part in gaussian))


def log_likelihood(gaussian: LowRankGaussian, sums: RowSums, counts: Tensor | int) -> Tensor:
    """`(chain,)`. The gradient is the one expected given the scores."""
    (weights, variance, _), (penalty, squares, cross, spread, shift) = widened(gaussian), sums
    cells = squares / variance + counts * (2 * math.pi * variance).log()
    excess = (squares + (spread * weights).sum(-1)) / variance - counts
    slopes = [(cross - spread) / variance.unsqueeze(-1), excess / (2 * variance), shift / variance]
    return Spliced.apply(-0.5 * (penalty + cells.sum(-1)).sum(-1), *slopes, *gaussian)


def precisions(weights: Tensor, scaled: Tensor, masks: Tensor) -> Tensor:
    """`(k, k, chain, group × patterns)`."""
    chains, groups, d, k = weights.shape
    pairs = weights.permute(1, 3, 0, 2).unsqueeze(2) * scaled.permute(1, 3, 0, 2).unsqueeze(1)
    sums = (pairs.reshape(groups, -1, d) @ masks.mT).view(groups, k, k, chains, -1)
    return sums.permute(1, 2, 3, 0, 4).flatten(3) + identity(k, masks)[..., None, None]


def of_each_row(matrices: Tensor, table: Patterns) -> Tensor:
    """From `(k, k, chain, group × patterns)` to `(k, k, chain, group, rows or 1)`."""
    matrices = matrices.unflatten(3, table.sizes.shape)
    if matrices.shape[-1] == 1:
        return matrices
    return matrices.gather(4, table.pattern.expand(*matrices.shape[:3], -1, -1))


def centred_cells(mean: Tensor, table: Patterns) -> tuple[Tensor, Tensor]:
    mask = table.masks.gather(1, table.pattern.unsqueeze(2).expand_as(table.values))
    return torch.addcmul(table.values, mask * table.shares.unsqueeze(2), mean.unsqueeze(2), value=-1), mask


@fused
def row_sums(weights: Tensor, scaled: Tensor, mean: Tensor, *parts: Tensor, subtracts: bool) -> RowSums:
    """`subtracts` lets the compiled twin take a pattern's gaps from the sum over all columns, which may cost digits."""
    table, (chains, groups, d, k) = Patterns(*parts), weights.shape
    covariance, logdet = inverse_and_logdet(precisions(weights, scaled, table.masks))
    centred, mask = centred_cells(mean, table)
    pull = (scaled.mT @ centred.mT).permute(2, 0, 1, 3)
    scores = (of_each_row(covariance, table) * pull).sum(1).permute(1, 2, 3, 0).contiguous()
    residual = centred.sub_(scores @ weights.mT).mul_(mask)
    counted = (covariance.unflatten(3, table.sizes.shape) * table.sizes).permute(3, 0, 1, 2, 4).flatten(1, 3)
    moments = (counted @ table.masks).view(groups, k, k, chains, d)
    return RowSums(
        scores.square().sum((2, 3)) + (logdet.unflatten(1, table.sizes.shape) * table.sizes).sum(2),
        residual.square().sum(2),
        residual.mT @ scores,
        (moments * weights.permute(1, 3, 0, 2).unsqueeze(1)).sum(2).permute(2, 0, 3, 1).contiguous(),
        (table.shares.unsqueeze(1) @ residual).squeeze(2),
    )


class Moments(NamedTuple):
    """Of complete rows x, about `origin`. Leading dimensions broadcast to `(chain, group)`."""

    rows: Tensor
    """`(..., 1)`."""
    origin: Tensor
    first: Tensor
    """Σ x, `(..., d)`."""
    factors: tuple[Tensor, ...]
    """Their product is Σ xxᵀ."""
    squares: Tensor
    """Its diagonal."""

    @classmethod
    def of(cls, table: Patterns) -> "Moments":
        origin, shares = table.means(), table.shares.unsqueeze(2)
        rows = table.values - shares * origin.unsqueeze(1)
        factors = (rows.mT @ rows,) if 2 * rows.shape[1] > rows.shape[2] else (rows.mT.contiguous(), rows)
        return cls(table.sizes, origin, (shares * rows).sum(1), factors, rows.square().sum(1))

    def sums(self, gaussian: LowRankGaussian) -> RowSums:
        """Several times cheaper than `row_sums`, but it loses the digits of W²/ψ."""
        (weights, variance, mean), rows = widened(gaussian), self.rows.unsqueeze(-1)
        variance, mean, first = (part.unsqueeze(-1) for part in (variance, mean - self.origin, self.first))
        root = torch.linalg.cholesky_ex(
            identity(weights.shape[3], weights) + weights.mT @ (weights / variance)
        ).L
        spread = weights @ solve_by_root(identity(weights.shape[3], weights), root)
        gain, total = spread / variance, first - rows * mean
        total_score, pulled = total.mT @ gain, gain
        for factor in reversed(self.factors):
            pulled = factor @ pulled
        pulled = pulled.addcmul(first, mean.mT @ gain, value=-1).addcmul(mean, total_score, value=-1)
        moments = gain.mT @ pulled
        cross = pulled - weights @ moments
        return RowSums(
            (moments.diagonal(dim1=2, dim2=3) + 2 * self.rows * root.diagonal(dim1=2, dim2=3).log()).sum(2),
            self.squares - (mean * (first + total)).squeeze(3) - (weights * (pulled + cross)).sum(3),
            cross,
            rows * spread,
            (total - weights @ total_score.mT).squeeze(3),
        )
