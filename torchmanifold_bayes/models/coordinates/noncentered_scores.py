"""Scores that are non-centred by a Gaussian approximation, each row by its own."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..likelihoods.elimination import contracted, inverse_root, times_data
from ..likelihoods.row_scores import Linear, Working, condition
from .stand_in import StandIn


class Colored(NamedTuple):
    """Scores `(chain, rows, k)`, and the log Jacobian `(chain,)` if they are exact.

    `pull_back` takes a gradient in the scores to those in ε and in the `Linear`, with the Jacobian's added.
    """

    scores: Tensor
    log_jacobian: Tensor | float
    pull_back: Callable[[Tensor], tuple[Tensor, Linear]]


class NoncenteredScores:
    """`color` takes ε to the scores z = A⁻¹b + L⁻ᵀε, where A = LLᵀ.

    A and b are the precision and pull of a row's scores under a fixed quadratic stand-in for its likelihood.
    They follow the other parameters, which removes most of the coupling between those and the scores, so a mode
    in these coordinates is close to that of the marginal posterior.

    Here and in `PooledScores`, a `Linear`'s mean is `(chain, slots, q)`: it has the coefficients of the stand-in's `design`.
    """

    def __init__(self, stand_in: StandIn) -> None:
        self.data = {
            dtype: (Working(*(part.to(dtype) for part in stand_in.working)), stand_in.design.to(dtype))
            for dtype in (torch.float32, torch.float64)
        }
        rank, device = stand_in.model.rank, stand_in.scores.device
        self.pairs = torch.tril_indices(rank, rank, device=device).unbind()
        self.eye = (self.pairs[0] == self.pairs[1]).float()[:, None, None]
        index = torch.arange(rank, device=device)
        larger = index.maximum(index[:, None])
        self.places = larger * (larger + 1) // 2 + index.minimum(index[:, None])
        """Of each entry of a symmetric matrix among those `pairs`, which are all that the dear products need."""

    def whiten(self, linear: Linear, scores: Tensor) -> Tensor:
        (weight, pull), design = self.data[scores.dtype]
        moved = Working(weight, pull - weight * (design @ linear.mean.mT))
        center, root = condition(linear._replace(mean=torch.zeros_like(linear.precision)), moved)
        return (root.mT @ (scores - center).unsqueeze(-1)).squeeze(-1)

    def _by_matrix(self, root: Tensor, center: Tensor, point: Tensor, by_white: Tensor) -> Tensor:
        """The `pairs` of −(Ā + Āᵀ) = L⁻ᵀ inner L⁻¹, by differentiating L. The identity is the log Jacobian's term."""
        i, j = self.pairs
        inner = torch.addcmul(self.eye, point[i], by_white[j]).addcmul_(by_white[i], center[j])
        half = contracted(inner[self.places[:, i]], root[:, j], 0)
        # The entries of `half` above the diagonal meet only zeros, so their mirror images may stand for them.
        return contracted(root[:, i], half[self.places[:, j]], 0)

    def color(self, linear: Linear, white: Tensor, is_exact: bool) -> Colored:
        """Small tensors are laid out `(k, ..., chain, rows)`."""
        ((weight, pull), design), precision = self.data[white.dtype], linear.precision
        weights, mean = (
            linear.weights.permute(2, 0, 1).contiguous(),
            linear.mean.permute(2, 0, 1).unsqueeze(1),
        )
        scaled, count, design = weights * precision, len(self.eye), design.mT[:, None, None]
        terms = torch.cat([scaled[self.pairs[0]] * weights[self.pairs[1]], (scaled * mean).flatten(0, 1)])
        sums = times_data(terms, weight.mT, is_exact)
        root, known = (
            inverse_root((sums[:count] + self.eye)[self.places]),
            sums[count:].unflatten(0, (len(mean), -1)),
        )
        center = contracted(root, times_data(scaled, pull.mT, is_exact).sub_((known * design).sum(0)), 1)
        point = center + white.permute(2, 0, 1)

        def pull_back(by_scores: Tensor) -> tuple[Tensor, Linear]:
            by_white = contracted(root, by_scores.permute(2, 0, 1).contiguous(), 1)
            by_pull = contracted(root, by_white.unsqueeze(1), 0)
            by_matrix = self._by_matrix(root, center, point, by_white)
            back = times_data(torch.cat([by_matrix, (by_pull * design).flatten(0, 1)]), weight, is_exact)
            bent, by_known = (
                contracted(back[self.places], weights, 1),
                back[count:].unflatten(0, (len(mean), -1)),
            )
            pulled = times_data(by_pull, pull, is_exact) - (by_known * mean).sum(0)
            return by_white.permute(1, 2, 0), Linear(
                ((pulled - bent) * precision).permute(1, 2, 0),
                -(by_known * scaled).sum(1).permute(1, 2, 0),
                ((pulled - bent / 2) * weights).sum(0),
            )

        log_jacobian = root.diagonal().log().sum((1, 2), dtype=torch.float64) if is_exact else 0.0
        return Colored(contracted(root, point.unsqueeze(1), 0).permute(1, 2, 0), log_jacobian, pull_back)
