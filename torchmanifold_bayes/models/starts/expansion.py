"""The M step of parameter-expanded EM for a linear model of scores."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...geometry.frames import identity
from ..likelihoods.low_rank import outer_rows


class Regression(NamedTuple):
    """Each column on the scores and a constant: `solution` `(columns, k + 1)`, and what it was solved from."""

    solution: Tensor
    cross: Tensor
    average: Tensor

    @classmethod
    def of(
        cls, scores: Tensor, covariance: Tensor, weight: Tensor, pull: Tensor, ridge: float | Tensor
    ) -> "Regression":
        """For each cell's weight and weighted value `(rows, columns)`, and scores with covariances `(·, k, k)`."""
        size, design = scores.shape[-1] + 1, pad(scores, (0, 1), value=1.0)
        moments = outer_rows(design) + pad(covariance, (0, 1, 0, 1)).flatten(-2)
        ridge = ridge if isinstance(ridge, Tensor) else ridge * identity(size, weight)
        gram = (weight.mT @ moments).unflatten(-1, (size, size)) + ridge
        cross = pull.mT @ design
        return cls(torch.linalg.solve(gram, cross), cross, moments.mean(0).unflatten(-1, (size, size)))

    def expanded(self) -> tuple[Tensor, Tensor]:
        """Weights and means that absorb the scores' own mean and covariance, which plain EM does very slowly."""
        weights, rest = self.expanded_beside(self.solution.shape[1] - 1)
        return weights, rest[:, 0]

    def expanded_beside(self, k: int) -> tuple[Tensor, Tensor]:
        """The same, where all but k of the scores are known covariates: the weights, and the rest of the solution."""
        weights, cross = self.solution[:, :k], self.average[k:, :k]
        regression = torch.linalg.solve(self.average[k:, k:], cross).mT
        root = torch.linalg.cholesky(self.average[:k, :k] - regression @ cross)
        return weights @ root, self.solution[:, k:] + weights @ regression
