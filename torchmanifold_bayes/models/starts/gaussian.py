"""Starts for rows that are low-rank Gaussian."""

from typing import Any

import torch
from torch import Tensor

from ..likelihoods.low_rank import LowRankGaussian, Observed
from .expansion import Regression
from .spectrum import Spectrum, spectrum

_START_NUMBERS = 2**21
_EM_STEPS = 40


def some_rows(table: Tensor) -> Tensor:
    """As many as a start needs, in float64."""
    return table[:: max(1, table.numel() // max(_START_NUMBERS, 1000 * table.shape[1]))].double()


def _em_step(gaussian: LowRankGaussian, data: Observed, shared_noise: bool, floor: Tensor) -> LowRankGaussian:
    scores, root = gaussian.scores(data)
    mask = torch.ones_like(data.values) if data.mask is None else data.mask
    fit = Regression.of(scores, torch.cholesky_inverse(root), mask, data.values, 1e-9)
    squares, counts = data.values.square().sum(0) - (fit.solution * fit.cross).sum(1), mask.sum(0)
    variance = (squares.sum() / counts.sum()).expand_as(counts) if shared_noise else squares / counts
    weights, mean = fit.expanded()
    return LowRankGaussian(weights, variance.maximum(floor), mean)


def fit_gaussian(
    table: Tensor, rank: int, shared_noise: bool = True, known: Spectrum | None = None
) -> LowRankGaussian:
    """An approximate maximum-likelihood fit in float64: the spectrum, then EM where there is no closed form.

    `known` is the spectrum of a complete table, if it is at hand.
    """
    complete = known is not None or not table.isnan().any()
    if not (complete and shared_noise):
        table = some_rows(table)
    center = table.new_zeros(()) if complete and shared_noise else table.nanmean(0).nan_to_num(0.0)
    mean, values, vectors = known or spectrum(
        table if complete and shared_noise else (table - center).nan_to_num(0.0)
    )
    rows, d = table.shape
    values = torch.nn.functional.pad(values, (0, max(0, rank - len(values)))) / max(rows - 1, 1)
    vectors = torch.nn.functional.pad(vectors, (0, max(0, rank - vectors.shape[1])))
    floor = 1e-15 * values[0].clamp_min(1e-200)
    # With no direction left over, as in a table of one column, nothing tells signal from noise.
    variance = (values[rank:].sum() / (d - rank) if d > rank else values[-1] / 2).maximum(floor)
    weights = vectors[:, :rank] * (values[:rank] - variance).maximum(0.01 * variance).sqrt()
    gaussian = LowRankGaussian(weights, variance.expand(d), mean)
    if complete and shared_noise:
        return gaussian
    data = Observed.of(table - center)
    floor = 100 * floor if shared_noise else (0.02 * data.values.square().mean(0)).maximum(floor)
    gaussian = gaussian._replace(variance=gaussian.variance.maximum(floor))
    for _ in range(_EM_STEPS):
        gaussian = _em_step(gaussian, data, shared_noise, floor)
    return gaussian._replace(mean=gaussian.mean + center)


def fit_standardized(model: Any, table: Tensor, rank: int) -> LowRankGaussian:
    model.require_rank(rank, len(table))
    model.learn_units(table, constant_columns=False)
    return fit_gaussian((table - model.center) / model.spread, rank, shared_noise=False)


def group_means(table: Tensor, groups: Tensor, count: int, center: Tensor) -> Tensor:
    """`(count, columns)`, with the pooled mean where a group has no observed cell."""
    means = torch.stack([table[groups == group].double().nanmean(0) for group in range(count)])
    return torch.where(means.isnan(), center.double(), means)
