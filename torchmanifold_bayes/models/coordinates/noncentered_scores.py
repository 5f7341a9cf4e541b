"""Scores non-centred by a Gaussian approximation, for a density that autograd differentiates."""

from typing import Any

import torch
from torch import Tensor

from ...parameters.batched import Values
from ..likelihoods.row_scores import Working, condition
from .base import Decoded


class NoncenteredScores:
    """`scores` stands for ε in z = A⁻¹b + L⁻ᵀε, as in `NoncenteredDensity`. The pull b also follows any coefficients."""

    def __init__(self, model: Any, working: Working, covariates: Tensor | None) -> None:
        self.model, self.working, self.covariates = model, working, covariates

    def _law(self, values: Values) -> tuple[Tensor, Tensor]:
        weight, pull = self.working
        if self.covariates is not None:
            pull = pull - weight * self.model._effects(values, self.covariates)
        return condition(self.model._linear(values), Working(weight, pull))

    def encode(self, values: Values) -> Values:
        center, root = self._law(values)
        return values | {"scores": (root.mT @ (values["scores"] - center).unsqueeze(-1)).squeeze(-1)}

    def decode(self, values: Values) -> Decoded:
        center, root = self._law(values)
        away = torch.linalg.solve_triangular(root.mT, values["scores"].unsqueeze(-1), upper=True).squeeze(-1)
        return Decoded(values | {"scores": center + away}, -root.diagonal(dim1=-2, dim2=-1).log().sum((1, 2)))
