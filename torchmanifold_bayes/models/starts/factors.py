"""Factor analysis's start, which heeds the two priors that can outweigh the data.

A noise may lie far below the floor that keeps plain EM safe. And a uniform frame expects rows of like size, so it can
pull the weights of a column in large units to a tiny share of their best fit.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...geometry.frames import identity
from ..likelihoods.low_rank import LowRankGaussian, Observed, outer_rows
from .expansion import Regression
from .gaussian import some_rows

NOISE_SHARE, NOISE_SPREAD = 0.5, 0.75
"""The noise's default prior: its median as a share of the column's sd, and the sd of its log."""
_MOST_STEPS, _SETTLED_CHANGE = 60, 0.02
_DAMPING = 4.0
"""Cells' worth of weight on the last variance. A column that fixes its scores leaves no residual to go by."""
_FLOOR_FALL = 0.96
"""Per step. A column whose noise collapses pins a factor to itself, so the factors must have time to find their places."""
_LIKE_UNITS = 5.0
"""Within this ratio of the columns' sds, the frame's prior moves no row far."""
_OVERSTATEMENT = 1.5
"""A mode that cannot withstand this many times the frame's prior is so shallow that chains would fall out of it."""


def _noise_step(
    fit: LowRankGaussian, data: Observed, scores: Tensor, covariance: Tensor, share: float
) -> Tensor:
    """MacKay's fixed point, which unlike EM's step does not slow down near zero."""
    mask = torch.ones_like(data.values) if data.mask is None else data.mask
    squares = ((data.values - fit.reconstruct(scores)) * mask).square().sum(0)
    moments = mask.mT @ covariance.flatten(1).expand(len(mask), -1)
    freedom = mask.sum(0) - (moments * outer_rows(fit.weights)).sum(1) / fit.variance
    pull = share * (NOISE_SHARE / fit.variance.sqrt()).log() / NOISE_SPREAD**2
    return (squares + fit.variance * (pull.relu() + _DAMPING)) / (freedom.relu() + (-pull).relu() + _DAMPING)


def _frame_precision(weights: Tensor, information: Tensor, last: Tensor) -> Tensor:
    """The Gaussian that stands in for the prior of a row, given the data's `information` on each."""
    d, k = weights.shape
    unknown = torch.linalg.inv_ex(information[:, None, None] * identity(k, weights) + last)[0].sum(0)
    return _OVERSTATEMENT * (d - k) * torch.linalg.inv_ex(weights.mT @ weights + unknown)[0]


def with_priors(fit: LowRankGaussian, table: Tensor, center: Tensor, unit: Tensor) -> LowRankGaussian:
    """More EM steps from a `fit` to the standardised table. The result is in the table's own units."""
    data = Observed.of((some_rows(table) - center) / unit)
    mask = torch.ones_like(data.values) if data.mask is None else data.mask
    share = len(data.values) / len(table)
    precision = torch.zeros_like(fit.weights.mT @ fit.weights)
    floor, free_steps = fit.variance.min(), 0
    while free_steps < _MOST_STEPS:
        scores, root = fit.scores(data)
        covariance, variance = torch.cholesky_inverse(root), fit.variance * unit.square()
        if unit.max() > _LIKE_UNITS * unit.min():
            precision = _frame_precision(
                fit.weights * unit[:, None], mask.sum(0) / share / variance, precision
            )
        ridge = share * variance[:, None, None] * pad(precision, (0, 1, 0, 1)) + 1e-9 * identity(
            len(precision) + 1, unit
        )
        weights, mean = Regression.of(scores, covariance, mask, data.values, ridge).expanded()
        wanted, floor = _noise_step(fit, data, scores, covariance, share), _FLOOR_FALL * floor
        free_steps += not (wanted < floor).any()
        new = LowRankGaussian(weights, wanted.maximum(floor), mean)
        change = torch.stack(
            [new.variance / fit.variance, weights.norm(dim=1) / fit.weights.norm(dim=1)]
        ).log()
        fit = new
        if not change.nan_to_num(0.0).abs().max() > _SETTLED_CHANGE:
            break
    return LowRankGaussian(
        fit.weights * unit[:, None], fit.variance * unit.square(), center + fit.mean * unit
    )
