"""The summed low-rank Gaussian log likelihood of a fixed table, with its gradient in closed form."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ...geometry.frames import identity
from ...parameters.hooks import Spliced, Values
from ..likelihoods.low_rank import LowRankGaussian, Observed
from ..starts.spectrum import spectrum
from .elimination import inverse_and_logdet
from .plain import ModelDensity


def _partial_terms(data: Observed, weights: Tensor, scaled: Tensor, mean: Tensor) -> list[Tensor]:
    values, mask = data
    assert mask is not None
    pairs = (weights.unsqueeze(-1) * scaled.unsqueeze(-2)).permute(2, 3, 0, 1).contiguous()
    covariance, logdet = inverse_and_logdet(
        (pairs @ mask.mT).add_(identity(len(pairs), mask)[..., None, None])
    )
    centred = torch.addcmul(values, mask, mean.unsqueeze(1), value=-1)
    scores = (covariance * (scaled.mT @ centred.mT).transpose(0, 1)).sum(1).permute(1, 2, 0).contiguous()
    residual = torch.baddbmm(centred, scores, weights.mT, alpha=-1).mul_(mask)
    spread = ((covariance @ mask) * weights.permute(2, 0, 1)).sum(1).permute(1, 2, 0)
    penalty = scores.square().sum((1, 2)) + logdet.sum(1)
    return [penalty, residual.square().sum(1), residual.mT @ scores, spread, residual.sum(1)]


class Rows:
    """One table per group, held in float64.

    A table's complete rows are replaced by at most d + 1 pseudo-rows with the same mean and scatter.
    """

    def __init__(self, tables: list[Tensor]) -> None:
        self.partial: dict[int, Observed] = {}
        counts, sizes, pseudo = [], [], []
        for group, table in enumerate(tables):
            missing = table.isnan()
            whole = ~missing.any(1)
            counts.append(len(table) - missing.sum(0))
            sizes.append(int(whole.sum()))
            if sizes[-1] < len(table):
                self.partial[group], table = Observed.of(table[~whole].double()), table[whole]
            pseudo.append(table.new_zeros(1, table.shape[1], dtype=torch.float64))
            if sizes[-1]:
                mean, values, vectors = spectrum(table)
                pseudo[-1] = torch.cat([math.sqrt(sizes[-1]) * mean[None], (vectors * values.sqrt()).mT])
        self.counts, self.has_whole = torch.stack(counts).double(), any(sizes)
        self.pseudo = torch.nn.utils.rnn.pad_sequence(pseudo, batch_first=True)
        self.sizes = self.pseudo.new_tensor(sizes)
        self.carries_mean = torch.zeros_like(self.pseudo[..., :1])
        self.carries_mean[:, 0, 0] = self.sizes.sqrt()
        self.cost = self.pseudo.numel() + sum(data.values.numel() for data in self.partial.values()) // 2

    def _whole_terms(self, weights: Tensor, scaled: Tensor, mean: Tensor) -> list[Tensor]:
        root = torch.linalg.cholesky_ex(identity(weights.shape[-1], weights) + weights.mT @ scaled).L
        spread = torch.cholesky_solve(weights.mT, root).mT
        centred = torch.addcmul(self.pseudo, self.carries_mean, mean.unsqueeze(-2), value=-1)
        scores = centred @ torch.cholesky_solve(scaled.mT, root).mT
        residual = centred.sub_(scores @ weights.mT)
        penalty = scores.square().sum((-2, -1)) + 2 * self.sizes * root.diagonal(dim1=-2, dim2=-1).log().sum(
            -1
        )
        shift = residual[..., 0, :] * self.carries_mean[:, 0]
        return [
            penalty,
            residual.square().sum(-2),
            residual.mT @ scores,
            self.sizes[:, None, None] * spread,
            shift,
        ]

    def log_likelihood(self, gaussian: LowRankGaussian) -> Tensor:
        """`(chain,)`, for a Gaussian per chain and group. The gradient is the one expected given the scores."""
        with torch.no_grad():
            weights, variance, mean = (part.double() for part in gaussian)
            scaled = weights / variance.unsqueeze(-1)
            if self.has_whole:
                terms = self._whole_terms(weights, scaled, mean)
            else:
                terms = [torch.zeros_like(like) for like in (mean[..., 0], mean, weights, weights, mean)]
            for group, data in self.partial.items():
                extras = _partial_terms(data, weights[:, group], scaled[:, group], mean[:, group])
                for term, extra in zip(terms, extras, strict=True):
                    term[:, group] += extra
            penalty, squares, cross, spread, shift = terms
            cells = squares / variance + self.counts * (2 * math.pi * variance).log()
            excess = (squares + (spread * weights).sum(-1)) / variance - self.counts
            slopes = [(cross - spread) / variance.unsqueeze(-1), excess / (2 * variance), shift / variance]
            value = -0.5 * (penalty + cells.sum(-1)).sum(-1)
        return Spliced.apply(value, *slopes, *gaussian)


class RowsDensity(ModelDensity):
    def __init__(
        self, model: Any, tables: list[Tensor], gaussian: Callable[[Values], LowRankGaussian]
    ) -> None:
        self.rows, self.gaussian = Rows(tables), gaussian
        super().__init__(model, (), self.rows.cost)

    def log_prob(self, values: Values) -> Tensor:
        gaussian = self.gaussian(values)
        if gaussian.mean.ndim == 2:
            gaussian = LowRankGaussian(*(part.unsqueeze(1) for part in gaussian))
        return self.model._log_prior(values, self.priors) + self.rows.log_likelihood(gaussian)
