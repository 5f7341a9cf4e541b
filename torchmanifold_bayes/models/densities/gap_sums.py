"""Draws of a table's scores and gaps under a low-rank Gaussian, as the sums that later updates need.

`table` is an uncompressed `Patterns` of one group, and `noise` is standard normal. Scores end in a one, for the mean.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...recording import fused
from ..intake.patterns import Patterns
from ..likelihoods.elimination import inverse_root
from ..likelihoods.low_rank import outer_rows
from .row_sums import centred_cells, of_each_row, precisions


class ScoreSums(NamedTuple):
    penalty: Tensor
    """Σ log det C⁻¹ − mᵀC⁻¹m, for scores of mean m and covariance C: `(chain,)`."""
    scores: Tensor
    """A draw z, `(chain, rows, k + 1)`."""
    gram: Tensor
    """Σ zzᵀ over each column's observed cells, `(chain, d, k + 1, k + 1)`."""
    cross: Tensor
    """Σ (x − μ)z over the same, `(chain, d, k + 1)`."""


@fused
def score_sums(
    weights: Tensor, scaled: Tensor, mean: Tensor, noise: Tensor, *parts: Tensor, by_column: bool
) -> ScoreSums:
    """The first three are as for `row_sums`, and `noise` is `(chain, rows × k)`. Only `by_column` fills the last two."""
    table, (chains, _, _, k) = Patterns(*parts), weights.shape
    root = inverse_root(precisions(weights, scaled, table.masks))
    logdet = -2 * root.diagonal().log().sum(-1) @ table.sizes[0]
    root, (centred, mask) = of_each_row(root, table), centred_cells(mean, table)
    pull = (root * (scaled.mT @ centred.mT).permute(2, 0, 1, 3)).sum(1)
    white = noise.reshape(chains, 1, -1, k).permute(3, 0, 1, 2)
    scores = (root * (pull + white).unsqueeze(1)).sum(0)[:, :, 0].permute(1, 2, 0)
    scores = torch.nn.functional.pad(scores, (0, 1), value=1.0).contiguous()
    penalty = logdet - pull.square().sum((0, 2, 3))
    if not by_column:
        return ScoreSums(penalty, scores, torch.zeros_like(penalty), torch.zeros_like(penalty))
    gram = (mask.mT @ outer_rows(scores)).unflatten(2, (k + 1, k + 1))
    return ScoreSums(penalty, scores, gram, centred[:, 0].mT @ scores)


def gap_places(table: Patterns) -> Tensor:
    """The flat indices of the gaps."""
    return (table.masks[0, table.pattern[0]] == 0).flatten().nonzero()[:, 0]


@fused
def gap_sums(
    weights: Tensor, sd: Tensor, scores: Tensor, noise: Tensor, *parts: Tensor, places: Tensor
) -> tuple[Tensor]:
    """Draw the gaps g of the rows x, given `weights` `(chain, d, k + 1)` that end in the mean, and `sd` `(chain, d)`.

    Returns Σ g (x + g/2, 1)ᵀ, `(chain, d, d + 1)`. Its square part and that part's transpose complete Σ xxᵀ.
    """
    table, fitted = Patterns(*parts), scores @ weights.mT
    drawn = torch.addcmul(fitted.flatten(1)[:, places], sd[:, places % sd.shape[1]], noise)
    gaps = fitted.zero_().flatten(1).index_copy_(1, places, drawn).view_as(fitted)
    return (torch.cat([gaps.mT @ table.values.add(gaps, alpha=0.5), gaps.sum(1).unsqueeze(2)], 2),)
