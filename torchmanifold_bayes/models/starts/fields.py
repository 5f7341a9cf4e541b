"""The classical Karhunen-Loève expansion, as a start."""

from typing import Any

import torch
from torch import Tensor

from ..likelihoods.fields import bingham_root
from ..likelihoods.low_rank import LowRankGaussian
from .gaussian import fit_gaussian

_RESIDUAL_MODES, _CELLS_PER_MODE = 8, 4
"""A fit that fills gaps takes this many modes beyond the model's, while each has this many cells in a row and a column."""


def filling_law(table: Tensor, rank: int) -> LowRankGaussian:
    most = int((~table.isnan()).sum()) // (_CELLS_PER_MODE * max(table.shape))
    return fit_gaussian(table, max(rank, min(rank + _RESIDUAL_MODES, most)))


def filled(table: Tensor, rank: int) -> Tensor:
    """With conditional means in its gaps. Its column means, unlike the observed cells', are all of the same rows."""
    return filling_law(table, rank).complete(table.double()).to(table.dtype) if table.isnan().any() else table


def start_field(model: Any, X: Tensor) -> None:
    axes = torch.linalg.svd(bingham_root(model, X - model.center), full_matrices=False)[0]
    model.set_start(loadings=axes[:, : model.rank - model.n_known])
    outside = ((X - model.center).square().sum() - model(X).square().sum()).clamp_min(0)
    variance = outside / (len(X) * (model.n_features - model.rank)) + model._noise_prior().rate / len(X)
    model.set_start(noise=variance.sqrt())
