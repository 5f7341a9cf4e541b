"""The summed low-rank Gaussian log likelihood of a fixed table, with its gradient in closed form."""

import math

import torch
from torch import Tensor

from ..geometry.frames import identity
from ..parameters.hooks import with_gradients
from .low_rank import LowRankGaussian, Observed, outer_rows
from .spectrum import spectrum

_LARGEST_SWEEP = 12


def inverse_and_logdet(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """For many small positive-definite matrices `(k, k, ...)`, batch last. It overwrites its argument.

    Gauss-Jordan sweeps across the batch are several times faster than one LAPACK call per matrix.
    """
    size = len(matrices)
    if size > _LARGEST_SWEEP:
        root = torch.linalg.cholesky_ex(matrices.movedim((0, 1), (-2, -1))).L
        inverse = torch.cholesky_solve(identity(size, root).expand_as(root), root)
        return inverse.movedim((-2, -1), (0, 1)).contiguous(), 2 * root.diagonal(dim1=-2, dim2=-1).log().sum(
            -1
        )
    pivots = []
    for j in range(size):
        column = matrices[j].clone()
        pivots.append(column[j])
        scaled = column / column[j]
        matrices.addcmul_(column.unsqueeze(1), scaled, value=-1)
        scaled[j] = -1 / column[j]
        matrices[j] = matrices[:, j] = scaled
    return matrices.neg_(), torch.stack(pivots).log().sum(0)


class Rows:
    """Complete rows are replaced by at most d + 1 pseudo-rows with the same mean and scatter. It works in float64."""

    def __init__(self, table: Tensor) -> None:
        missing = table.isnan()
        self.counts = (~missing).sum(0).double()
        whole = ~missing.any(1)
        self.n_whole = int(whole.sum())
        self.partial = Observed.of(table[~whole].double()) if self.n_whole < len(table) else None
        self.cost = 0 if self.partial is None else 3 * self.partial.values.numel()
        if self.n_whole:
            mean, values, vectors = spectrum(table if self.partial is None else table[whole])
            self.pseudo = torch.cat([(vectors * values.sqrt()).mT, math.sqrt(self.n_whole) * mean[None]])
            self.carries_mean = torch.zeros_like(self.pseudo[:, :1])
            self.carries_mean[-1] = math.sqrt(self.n_whole)
            self.cost += self.pseudo.numel()

    def _whole_terms(self, weights: Tensor, scaled: Tensor, mean: Tensor) -> list[Tensor]:
        root = torch.linalg.cholesky_ex(
            torch.baddbmm(identity(weights.shape[-1], weights), weights.mT, scaled)
        ).L
        spread = torch.cholesky_solve(weights.mT, root).mT
        centred = torch.addcmul(self.pseudo, self.carries_mean, mean.unsqueeze(1), value=-1)
        scores = centred @ torch.cholesky_solve(scaled.mT, root).mT
        residual = torch.baddbmm(centred, scores, weights.mT, alpha=-1)
        penalty = scores.square().sum((1, 2)) + 2 * self.n_whole * root.diagonal(dim1=1, dim2=2).log().sum(1)
        shift = residual[:, -1] * math.sqrt(self.n_whole)
        return [penalty, residual.square().sum(1), residual.mT @ scores, self.n_whole * spread, shift]

    def _partial_terms(self, weights: Tensor, scaled: Tensor, mean: Tensor) -> list[Tensor]:
        assert self.partial is not None and self.partial.mask is not None
        (values, mask), (chains, d, k) = self.partial, weights.shape
        pairs = (weights.unsqueeze(-1) * scaled.unsqueeze(-2)).permute(2, 3, 0, 1).contiguous()
        covariance, logdet = inverse_and_logdet((pairs @ mask.mT).add_(identity(k, mask)[..., None, None]))
        centred = torch.addcmul(values, mask, mean.unsqueeze(1), value=-1)
        scores = (covariance * (scaled.mT @ centred.mT).transpose(0, 1)).sum(1).permute(1, 2, 0)
        residual = torch.baddbmm(centred, scores, weights.mT, alpha=-1).mul_(mask)
        spread = ((covariance @ mask) * weights.permute(2, 0, 1)).sum(1).permute(1, 2, 0)
        penalty = scores.square().sum((1, 2)) + logdet.sum(1)
        return [penalty, residual.square().sum(1), residual.mT @ scores, spread, residual.sum(1)]

    def log_likelihood(self, gaussian: LowRankGaussian) -> Tensor:
        """`(chain,)`. By Fisher's identity, the gradient is the expected one given the scores."""
        with torch.no_grad():
            weights, variance, mean = (part.double() for part in gaussian)
            scaled = weights / variance.unsqueeze(-1)
            parts = [self._whole_terms(weights, scaled, mean)] if self.n_whole else []
            parts += [self._partial_terms(weights, scaled, mean)] if self.partial is not None else []
            penalty, squares, cross, spread, shift = (
                sum(terms[1:], terms[0]) for terms in zip(*parts, strict=True)
            )
            value = -0.5 * (
                penalty + (squares / variance + self.counts * (2 * math.pi * variance).log()).sum(1)
            )
            expected = squares + (spread * weights).sum(-1)
            slopes = [
                (cross - spread) / variance.unsqueeze(-1),
                (expected / variance - self.counts) / (2 * variance),
                shift / variance,
            ]
        return value + with_gradients(list(gaussian), slopes)


def em_step(gaussian: LowRankGaussian, data: Observed, shared_noise: bool, floor: Tensor) -> LowRankGaussian:
    """One step of parameter-expanded EM, which finds starting values."""
    scores, root = gaussian.scores(data)
    k, mask = scores.shape[-1], torch.ones_like(data.values) if data.mask is None else data.mask
    design = torch.nn.functional.pad(scores, (0, 1), value=1.0)
    moments = outer_rows(design) + torch.nn.functional.pad(
        torch.cholesky_inverse(root), (0, 1, 0, 1)
    ).flatten(-2)
    gram = (mask.mT @ moments).unflatten(-1, (k + 1, k + 1)) + 1e-9 * identity(k + 1, mask)
    cross = data.values.mT @ design
    solution = torch.linalg.solve(gram, cross)
    squares, counts = data.values.square().sum(0) - (solution * cross).sum(1), mask.sum(0)
    variance = (squares.sum() / counts.sum()).expand_as(counts) if shared_noise else squares / counts
    average = moments.mean(0).unflatten(-1, (k + 1, k + 1))
    middle = average[:k, k]
    weights = solution[:, :k] @ torch.linalg.cholesky(average[:k, :k] - torch.outer(middle, middle))
    return LowRankGaussian(weights, variance.maximum(floor), solution[:, k] + solution[:, :k] @ middle)
