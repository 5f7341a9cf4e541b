"""The densities of `SupervisedPCA`."""

import copy
from typing import Any

import torch
from torch import Generator, Tensor, nn

from ...geometry.frames import identity
from ...parameters.hooks import BatchedDensity, Values
from ..likelihoods.direct import direct_slopes, direct_weights
from ..likelihoods.row_scores import Cells, Linear
from .column_sums import Slopes
from .noncentered_scores import WhitenedDensity


class ResponseDensity(WhitenedDensity):
    """`coefficients` stands for their excess over BW, for the columns' weights W and a fixed regression B.

    Components of like size turn into each other, and the coefficients must turn with them. BW does so by itself.
    """

    def __init__(self, model: Any, cells: Cells) -> None:
        super().__init__(model, cells)
        self.regression: Tensor | None = None
        own = model.coefficients
        if isinstance(own, nn.Parameter) and own.requires_grad and "coefficients" not in model._restricted:
            size, weights = model.n_slots, self.fit.weights
            scaled = (weights.mT * self.fit.precision * self.data[torch.float64][1].weight.mean(0))[:, :size]
            precision = scaled @ weights[:size] + identity(model.rank, weights)
            self.regression = (weights[size:] @ torch.linalg.solve(precision, scaled)).to(cells.values.dtype)

    def for_optimizers(self) -> BatchedDensity:
        """A guide's saved state is in the coefficients themselves."""
        plain = copy.copy(self)
        plain.regression = None
        return plain

    def _shifted(self, values: Values, sign: int) -> Values:
        if self.regression is None:
            return values
        shift = (self.regression @ values["loadings"]) * values["scales"].unsqueeze(1)
        return values | {"coefficients": values["coefficients"] + sign * shift}

    def value_and_grad(self, values: Values, need_value: bool) -> tuple[Tensor | None, Values]:
        value, gradients = super().value_and_grad(self._shifted(values, 1), need_value)
        if self.regression is not None:
            by_weights = self.regression.mT @ gradients["coefficients"]
            gradients["loadings"] = gradients["loadings"] + by_weights * values["scales"].unsqueeze(1)
            gradients["scales"] = gradients["scales"] + (by_weights * values["loadings"]).sum(1)
        return value, gradients

    def encode(self, values: Values) -> Values:
        return self._shifted(super().encode(values), -1)

    def decode(self, values: Values, generator: Generator) -> Values:
        return super().decode(self._shifted(values, 1), generator)


class DirectDensity(ResponseDensity):
    """Each direct term enters as one more score, on which only its own response loads."""

    def __init__(self, model: Any, cells: Cells, predictors: Tensor) -> None:
        super().__init__(model, cells)
        self.predictors = {dtype: predictors.to(dtype) for dtype in self.data}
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
