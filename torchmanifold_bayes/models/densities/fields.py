"""The Karhunen-Loève posterior when some realisations have gaps."""

import functools
import math
from typing import Any

import torch
from torch import Tensor

from ...parameters.batched import Values
from ..likelihoods.fields import law_with_gaps, short_field_root
from ..likelihoods.low_rank import LowRankGaussian
from .gaussian_rows import RowsDensity


def _law_of(model: Any, root: Tensor | None, values: Values) -> LowRankGaussian:
    return law_with_gaps(model, root, model.score_weights(values), values["noise"])


class GappyFieldDensity(RowsDensity):
    """The rows with gaps are low-rank Gaussian. The complete ones, and the smoothing, join the prior."""

    def __init__(self, model: Any, table: Tensor) -> None:
        is_partial = table.isnan().any(1)
        law = functools.partial(_law_of, model, short_field_root(model))
        super().__init__(model, [table[is_partial]], law)
        whole = (table[~is_partial] - model.center).double()
        self.rows, self.cells = len(table), len(whole) * (model.n_features - model.rank)
        self.root = torch.linalg.qr(whole, mode="r")[1] if len(whole) > model.n_features else whole

    def log_prior(self, values: Values) -> Tensor:
        modes, variance = self.model.score_weights(values).double(), values["noise"].double().square()
        outside = self.root.square().sum() - (self.root @ modes).square().sum((1, 2)) if self.cells else 0.0
        if self.model.smoothness:
            outside = outside + self.model.smoothness * self.rows * modes.diff(dim=1).square().sum((1, 2))
        return super().log_prior(values) - 0.5 * (
            outside / variance + self.cells * (2 * math.pi * variance).log()
        )
