"""The density of `SupervisedPCA` with direct terms."""

from typing import Any

import torch
from torch import Tensor

from ...geometry.frames import identity
from ...parameters.batched import Values
from ..likelihoods.direct import direct_slopes, direct_weights
from ..likelihoods.row_scores import Cells, Linear
from .column_sums import Slopes
from .noncentered_scores import NoncenteredDensity


class DirectDensity(NoncenteredDensity):
    """Each direct term enters as one more score, on which only its own response loads."""

    def __init__(self, model: Any, cells: Cells, predictors: Tensor) -> None:
        super().__init__(model, cells)
        self.predictors = {dtype: predictors.to(dtype) for dtype in self.sums}
        self.selector = identity(cells.values.shape[1], predictors)[:, model.n_slots :].float().contiguous()

    def _given(
        self, values: Values, scores: Tensor, linear: Linear, need_value: bool
    ) -> tuple[Slopes, Values]:
        predictors, rank = self.predictors[scores.dtype], scores.shape[-1]
        terms = (direct_weights(values).to(scores.dtype) @ predictors.mT).mT
        weights = torch.cat([linear.weights, self.selector.to(scores.dtype).expand(len(scores), -1, -1)], 2)
        given, gradients = super()._given(
            values, torch.cat([scores, terms], 2), linear._replace(weights=weights), need_value
        )
        by_weights = (given.by_scores[..., rank:].mT @ predictors).to(values["direct"].dtype)
        given = given._replace(by_scores=given.by_scores[..., :rank], by_weights=given.by_weights[..., :rank])
        return given, gradients | direct_slopes(values, by_weights)
