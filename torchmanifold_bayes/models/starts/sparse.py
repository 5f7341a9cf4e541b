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

_RANDOM_TURNS, _MOST_SWEEPS, _SETTLED = 11, 8, 0.3
"""Beside the principal axes themselves. A sweep over all pairs that gains less than the last ends the search."""
_COARSE_ANGLES, _FINE_ANGLES = 12, 4
"""On each side of zero: evenly up to an eighth of a turn, and then halvings of the least, which find a narrow peak."""
_LEAST_WIDTH = 0.01
"""Of a loading that counts as zero. A narrower peak would lie between the angles that are tried."""
_MARGIN, _MARGIN_PER_ROW = 12.0, 0.3
"""A rival scores within this of the best. The score is not the prior's own, and its error adds up over a column."""
_SAME_COLUMN = 0.9
"""A rival also has a column whose cosine with each of the best's is below this."""


def _upright(frames: Tensor) -> Tensor:
    """With each column's largest entry positive."""
    return frames * frames.gather(-2, frames.abs().argmax(-2, keepdim=True)).sign()


def _rotations(fit: LowRankGaussian, rows: int) -> tuple[Tensor, Tensor]:
    """Frames `(start, d, k)`, best first, and their scores. Nothing depends on the order of the table's columns.

    A score is the profile log likelihood, plus a Cauchy log density for each loading, as wide as its standard error.
    """
    axes, scales = principal_axes(fit.weights, 0.0)
    axes, (d, k), noise = _upright(axes), axes.shape, fit.variance[0]
    variances = scales.square() + noise
    width = ((noise * variances / rows).sqrt() / scales.square()).median().clamp(_LEAST_WIDTH, d**-0.5)
    random = orthonormalize(normal(axes, as_generator(0, axes.device), (_RANDOM_TURNS, k, k)))
    turns = torch.cat([identity(k, axes)[None], random])
    # Each row is a column of the frame, followed by numbers whose squares sum to its variance.
    columns = turns.mT @ torch.cat([axes.mT / width, variances.sqrt().diag()], 1)

    def scored(columns: Tensor) -> Tensor:
        squares = columns.square()
        return -squares[..., :d].log1p().sum(-1) - rows / 2 * squares[..., d:].sum(-1).log()

    shares = [2.0**-halvings for halvings in range(1, _FINE_ANGLES + 1)] + [*range(1, _COARSE_ANGLES)]
    # A quarter turn only exchanges two columns, so these go once round a circle.
    shares = sorted([0, _COARSE_ANGLES, *shares, *(-share for share in shares)])
    angles = axes.new_tensor(shares) * math.pi / 4 / _COARSE_ANGLES
    planes = torch.stack([angles.cos(), angles.sin(), -angles.sin(), angles.cos()], 1).view(-1, 2, 2)
    pairs, scores = [list(pair) for pair in itertools.combinations(range(k), 2)], scored(columns).sum(1)

    def by_angle(two: Tensor) -> Tensor:
        return scored((planes.flatten(0, 1) @ two).unflatten(-2, (-1, 2))).sum(-1)

    for _ in range(_MOST_SWEEPS):
        for pair in pairs:
            columns[:, pair] = planes[by_angle(columns[:, pair]).argmax(1)] @ columns[:, pair]
        before, scores = scores, scored(columns).sum(1)
        if (scores - before).max() < _SETTLED:
            break
    # Each pair has been turned to its highest peak, so the best frame's lesser ones are added.
    best, found = columns[scores.argmax()], [*columns]
    for pair in pairs:
        curve = by_angle(best[pair])
        for plane in planes[(curve > curve.roll(1).maximum(curve.roll(-1))) & (curve < curve.max())]:
            found.append(best.index_put((best.new_tensor(pair).long(),), plane @ best[pair]))
    columns = torch.stack(found)
    scores, order = scored(columns).sum(1).sort(descending=True, stable=True)
    return _upright(columns[order, :, :d].mT * width), scores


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
    for frame in frames[scores > scores[0] - _MARGIN - _MARGIN_PER_ROW * model.n_features]:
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
