"""A quadratic stand-in for the likelihood of a model with explicit scores, from which its coordinates are made."""

from typing import Any

import torch
from torch import Tensor

from ...geometry.frames import identity
from ..likelihoods.low_rank import outer_rows
from ..likelihoods.row_scores import Cells, condition
from ..starts.latent import fit_again


class StandIn:
    """It is fitted once, in float64. `scores` and `root` are its mean for each row, and the factor of its precision."""

    def __init__(self, model: Any, cells: Cells, covariates: Tensor | None = None) -> None:
        self.model, ones = model, torch.ones_like(cells.values[:, :1], dtype=torch.float64)
        self.design = (
            ones if covariates is None else torch.cat([ones, covariates - model.covariate_center], 1)
        )
        """What a column's mean and its coefficients multiply, `(rows, q)`."""
        design = None if covariates is None else model._design(covariates)
        self.fit, self.working, _, slopes = fit_again(
            model, Cells(*(part.double() for part in cells)), design
        )
        self.effects = 0.0 if design is None else design @ slopes.mT
        weight, pull = self.working
        self.scores, self.root = condition(self.fit, self.working._replace(pull=pull - weight * self.effects))
        _, self.scales, self.turn = torch.linalg.svd(self.fit.weights[: model.n_slots], full_matrices=False)

    def frame_information(self) -> Tensor:
        """The data's precision for each entry of the frame, less what a cell spends on its own row's scores."""
        weight = self.working.weight * self.fit.precision
        leverage = weight * (torch.cholesky_inverse(self.root).flatten(1) @ outer_rows(self.fit.weights).mT)
        scaled = self.scores @ self.turn.mT * self.scales
        return (weight * (1 - leverage))[:, : self.model.n_slots].mT @ scaled.square()

    def scale_sds(self) -> Tensor:
        """Roughly, of the gaps below the scales: s(1 + 1/g)/√rows for a component that adds g to a row's precision."""
        weights = self.fit.weights @ self.turn.mT
        gains = (self.working.weight.mean(0) * self.fit.precision) @ weights.square()
        return (self.scales * (1 + 1 / gains) / len(self.scores) ** 0.5).nan_to_num(1.0).clamp_max(1.0)

    def response_regression(self) -> Tensor:
        """The matrix that takes the columns' weights to the responses' coefficients, at the start."""
        size, weights = self.model.n_slots, self.fit.weights
        scaled = (weights.mT * self.fit.precision * self.working.weight.mean(0))[:, :size]
        precision = scaled @ weights[:size] + identity(self.model.rank, weights)
        return (weights[size:] @ torch.linalg.solve(precision, scaled)).to(self.model.center.dtype)
