"""Scores that are non-centred by one precision for all rows, which costs a fraction of one for each."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...geometry.frames import identity
from ..likelihoods.elimination import times_data
from ..likelihoods.row_scores import Linear
from .noncentered_scores import Colored
from .stand_in import StandIn

_EDGES = 2.0
"""λ is this many times √(slots/rows), below which a component has no direction to keep, and B would become singular."""
_RIDGE = 1e-8
"""Beside the prior's precision of one. A surplus component has no weights to solve with."""


class _Data(NamedTuple):
    """The columns' mean weights ω `(slots,)`, the anchor `(slots, k)`, and the pulls P `(rows, slots)` beside the design.

    Those are held in both layouts, so that each of the two products runs along its rows.
    """

    weight: Tensor
    anchor: Tensor
    pull: Tensor
    transposed: Tensor


class _Law(NamedTuple):
    """A⁻¹, the gain WA⁻¹ with the columns' precisions, R, the inverse factor that makes R from A⁻¹B, and log det R."""

    covariance: Tensor
    gain: Tensor
    root: Tensor
    back: Tensor
    log_det: Tensor


def _inverse_root(matrices: Tensor) -> Tensor:
    eye = identity(matrices.shape[-1], matrices).expand_as(matrices)
    return torch.linalg.solve_triangular(torch.linalg.cholesky_ex(matrices).L, eye, upper=False)


def _pooled_precision(stand_in: StandIn) -> Tensor:
    weights, _, precision = stand_in.fit
    return (weights.mT * (stand_in.working.weight.mean(0) * precision)) @ weights + identity(
        weights.shape[1], weights
    )


def unlikeness(stand_in: StandIn) -> float:
    """The root mean square, over the rows, of the largest log ratio of a row's sd to the pooled one in any direction."""
    logs = torch.linalg.svdvals(_inverse_root(_pooled_precision(stand_in)) @ stand_in.root).log()
    return float(logs.square().amax(1).mean().sqrt())


class PooledScores:
    """`color` takes ε to the scores z = A⁻¹Wᵀ(P − ωμ) + Rε, where A = I + Wᵀ diag(ω) W and RRᵀ = A⁻¹.

    ω is each column's mean weight in the stand-in, and the fixed P gives every row the stand-in's mean at the start. Of
    the roots R, Gram-Schmidt picks the one nearest to A⁻¹B, for B = λI + Wᵀ diag(ω) W₀ and the starting weights W₀. That
    root turns with W, so components of like size can turn into each other while ε stands still.
    """

    def __init__(self, stand_in: StandIn) -> None:
        self.rank = stand_in.model.rank
        (weights, mean, _), (weight, pull), scores = stand_in.fit, stand_in.working, stand_in.scores
        self.floor = _EDGES * (len(mean) / len(scores)) ** 0.5
        pooled, eye = _pooled_precision(stand_in), identity(self.rank, weights)
        # A row that is known better than the others should move less for the same slopes.
        logs = stand_in.root.diagonal(dim1=1, dim2=2).log().mean(1, keepdim=True)
        share = (pooled.logdet() / len(eye) - 2 * logs).exp()
        rest = mean + stand_in.effects
        slopes = pull - weight * (scores @ weights.mT + rest)
        stretched = scores + (1 - share) * torch.linalg.solve(pooled - (1 - _RIDGE) * eye, scores.mT).mT
        typical = weight.mean(0)
        pull = share * slopes + typical * (stretched @ weights.mT + rest)
        pull = torch.cat([pull, stand_in.design], 1)
        data = typical, weights @ stand_in.turn.mT, pull, pull.mT.contiguous()
        self.data = {
            dtype: _Data(*(part.to(dtype) for part in data)) for dtype in (torch.float32, torch.float64)
        }

    def _law(self, linear: Linear) -> _Law:
        weight, anchor, *_ = self.data[linear.mean.dtype]
        scaled, eye = linear.weights * linear.precision.unsqueeze(2), identity(self.rank, weight)
        weighted = scaled.mT * weight
        inverse = _inverse_root(eye + weighted @ linear.weights)
        turn = inverse @ (self.floor * eye + weighted @ anchor)
        covariance, back = inverse.mT @ inverse, _inverse_root(turn.mT @ turn)
        log_det = inverse.diagonal(dim1=1, dim2=2).log().sum(1, dtype=torch.float64)
        return _Law(covariance, scaled @ covariance, inverse.mT @ turn @ back.mT, back, log_det)

    def whiten(self, linear: Linear, scores: Tensor) -> Tensor:
        center = self.color(linear, torch.zeros_like(scores), True).scores
        return torch.linalg.solve(self._law(linear).root, (scores - center).mT).mT

    def color(self, linear: Linear, white: Tensor, is_exact: bool) -> Colored:
        (covariance, gain, root, back, log_det), (weight, anchor, pull, transposed) = (
            self._law(linear),
            self.data[white.dtype],
        )
        (weights, mean, precision), rows, eye = linear, len(pull), identity(self.rank, weight)
        shift = weight * mean.mT
        center = times_data(torch.cat([gain, -shift @ gain], 1).mT, pull.mT, is_exact).mT

        def pull_back(by_scores: Tensor) -> tuple[Tensor, Linear]:
            by_gain, totals = times_data(by_scores.mT, transposed.mT, is_exact).mT.tensor_split(
                [len(weight)], 1
            )
            by_gain, by_root = by_gain - shift.mT @ totals, by_scores.mT @ white
            inside = (by_root.mT @ root).tril() * (1 - eye / 2)
            own, bent = covariance @ by_root, root @ (inside + inside.mT)
            by_cross, by_scaled = (own - bent) @ back, by_gain @ covariance
            by_matrix = (bent / 2 - own) @ root.mT - gain.mT @ by_scaled - rows / 2 * covariance
            by_scaled = by_scaled + weight.unsqueeze(1) * (weights @ by_matrix.mT + anchor @ by_cross.mT)
            return by_scores @ root, Linear(
                (by_scaled + weight.unsqueeze(1) * (weights @ by_matrix)) * precision.unsqueeze(2),
                -weight.unsqueeze(1) * (gain @ totals.mT),
                (by_scaled * weights).sum(2),
            )

        return Colored(center + white @ root.mT, rows * log_det, pull_back)
