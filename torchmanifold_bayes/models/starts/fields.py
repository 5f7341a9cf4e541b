"""The classical Karhunen-Loève expansion, as a start."""

from typing import Any

import torch
from torch import Tensor

from ..likelihoods.fields import bingham_root


def start_field(model: Any, X: Tensor) -> None:
    axes = torch.linalg.svd(bingham_root(model, X), full_matrices=False)[0]
    model.set_start(loadings=axes[:, : model.rank - model.n_known])
    outside = ((X - model.center).square().sum() - model(X).square().sum()).clamp_min(0)
    variance = outside / (len(X) * (model.n_features - model.rank)) + model._noise_prior().rate / len(X)
    model.set_start(noise=variance.sqrt())
