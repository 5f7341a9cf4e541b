"""Starts for sparse PCA: the rotations of the principal axes that gain most in sparsity for least in likelihood."""

import itertools
import math
from typing import Any

import torch
from torch import Tensor

from ..._random import as_generator, normal
from ...geometry.frames import identity, orthonormalize
from ...parameters.batched import Values
from ...posterior.subspace import varimax
from ..likelihoods.low_rank import LowRankGaussian
from .gaussian import fit_gaussian
from .spectrum import principal_axes, separated

_RANDOM_TURNS, _MOST_SWEEPS, _SETTLED = 10, 8, 0.3
"""Beside the principal axes and their varimax. A sweep over all pairs that gains less than the last ends the search."""
_COARSE_ANGLES, _FINE_ANGLES = 12, 4
"""On each side of zero: evenly up to an eighth of a turn, and then halvings of the least, which find a narrow peak."""
_LEAST_WIDTH = 0.01
"""Of a loading that counts as zero. A narrower peak would lie between the angles that are tried."""
_MARGIN, _SAME_COLUMN = 12.0, 0.9
"""A rotation is a rival if it scores within the margin, and has a column whose cosine with all the best's is below this."""


def _rotations(fit: LowRankGaussian, rows: int) -> tuple[Tensor, Tensor]:
    """Frames `(start, d, k)`, best first, and their scores. Nothing depends on the order of the table's columns.

    A score is the profile log likelihood, plus a Cauchy log density for each loading, as wide as its standard error.
    """
    axes, scales = principal_axes(fit.weights, 0.0)
    axes = axes * axes.gather(0, axes.abs().argmax(0, keepdim=True)).sign()
    (d, k), noise = axes.shape, fit.variance[0]
    variances = scales.square() + noise
    width = ((noise * variances / rows).sqrt() / scales.square()).median().clamp(_LEAST_WIDTH, d**-0.5)
    random = orthonormalize(normal(axes, as_generator(0, axes.device), (_RANDOM_TURNS, k, k)))
    turns = torch.cat([identity(k, axes)[None], axes.mT @ varimax(axes[None, None])[0], random])
    # Each row is a column of the frame, followed by numbers whose squares sum to its variance.
    columns = turns.mT @ torch.cat([axes.mT / width, variances.sqrt().diag()], 1)

    def scored(columns: Tensor) -> Tensor:
        squares = columns.square()
        return -squares[..., :d].log1p().sum(-1) - rows / 2 * squares[..., d:].sum(-1).log()

    shares = [2.0**-halvings for halvings in range(1, _FINE_ANGLES + 1)] + [*range(1, _COARSE_ANGLES + 1)]
    angles = axes.new_tensor([0.0, *shares, *(-share for share in shares)]) * math.pi / 4 / _COARSE_ANGLES
    planes = torch.stack([angles.cos(), angles.sin(), -angles.sin(), angles.cos()], 1).view(-1, 2, 2)
    scores = scored(columns).sum(1)
    for _ in range(_MOST_SWEEPS):
        for pair in map(list, itertools.combinations(range(k), 2)):
            tried = (planes.flatten(0, 1) @ columns[:, pair]).unflatten(1, (-1, 2))
            columns[:, pair] = planes[scored(tried).sum(2).argmax(1)] @ columns[:, pair]
        before, scores = scores, scored(columns).sum(1)
        if (scores - before).max() < _SETTLED:
            break
    scores, order = scores.sort(descending=True, stable=True)
    return columns[order, :, :d].mT * width, scores


def _by_scale(fit: LowRankGaussian, frames: Tensor) -> tuple[Tensor, Tensor]:
    """The frames with their strongest columns first, and their scales."""
    scales, ranking = (fit.weights.mT @ frames).norm(dim=-2).sort(descending=True)
    return frames.take_along_dim(ranking.unsqueeze(-2), -1), separated(scales, 0.1 * fit.variance[0].sqrt())


def start_sparse(model: Any, X: Tensor) -> None:
    model.require_rank(model.rank, len(X))
    model.learn_units(X)
    fit = fit_gaussian(X, model.rank)
    if model.is_as_released:
        frame = varimax(principal_axes(fit.weights, 0.0)[0][None, None])[0, 0]
    else:
        frame = _rotations(fit, len(X))[0][0]
    frame, scales = _by_scale(fit, frame)
    model.set_start(scales=scales, noise=fit.variance[0].sqrt(), mean=fit.mean)
    model.frame_prior.start(model, frame)


def dispersed_sparse(model: Any, X: Tensor, count: int) -> Values:
    """The model's own values, and the distinct rotations that score nearly as well as the best."""
    fit, own = fit_gaussian(X, model.rank), model.batched_values(X)
    frames, scores = _rotations(fit, len(X))
    chosen = model.frame().detach().double()[None]
    for frame in frames[scores > scores[0] - _MARGIN]:
        if len(chosen) < count and ((chosen.mT @ frame).abs().amax(1).amin(1) < _SAME_COLUMN).all():
            chosen = torch.cat([chosen, frame[None]])
    if len(chosen) == 1:
        return {}
    rivals = model.frame_prior.values_at(model, *_by_scale(fit, chosen[1:]))
    return {
        name: torch.cat([own[name], value.to(own[name])])
        for name, value in rivals.items()
        if model.is_inferred(name)
    }
