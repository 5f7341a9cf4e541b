"""The default families, without the checks that batched evaluation cannot run."""

import torch
from torch import Tensor
from torch import distributions as D

Priors = dict[str, D.Distribution | None]


def normal(center: Tensor, scale: Tensor) -> D.Distribution:
    return D.Normal(center, scale, validate_args=False)


def half_normal(scale: Tensor) -> D.Distribution:
    return D.HalfNormal(scale, validate_args=False)


def half_cauchy(scale: Tensor) -> D.Distribution:
    return D.HalfCauchy(scale, validate_args=False)


def log_normal(median: Tensor, spread: float) -> D.Distribution:
    return D.LogNormal(median.log(), torch.full_like(median, spread), validate_args=False)


def gamma(shape: Tensor, rate: Tensor) -> D.Distribution:
    return D.Gamma(shape, rate, validate_args=False)
