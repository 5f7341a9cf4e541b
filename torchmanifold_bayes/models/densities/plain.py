"""A model's own statement of its density, for all chains at once."""

from typing import Any

import torch
from torch import Tensor

from ...parameters.batched import BatchedDensity, Values


def checked_rows(rows: Tensor, chains: int) -> Tensor:
    if rows.ndim != 2 or len(rows) != chains:
        raise ValueError(
            f"row_log_likelihood must return (chain, rows), but returned shape {tuple(rows.shape)}."
        )
    return rows


class ModelDensity(BatchedDensity):
    def __init__(self, model: Any, summary: tuple[Any, ...], cost: int) -> None:
        self.model, self.summary, self.cost = model, summary, cost
        self.priors = model._priors(model.center)

    def log_prob(self, values: Values) -> Tensor:
        rows = checked_rows(
            self.model.row_log_likelihood(values, *self.summary), len(values[self.model._names[0]])
        )
        return self.model._log_prior(values, self.priors) + rows.sum(1, dtype=torch.float64)
