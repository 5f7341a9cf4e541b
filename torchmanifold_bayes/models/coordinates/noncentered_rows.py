"""Units for the rows of factor analysis's weights, in which the posterior is about equally wide every way."""

from typing import Any

import torch
from torch import Tensor

_WORTH_STAGES = 9.0
"""Stages pay for their SVDs once a row's precision is this many times larger along its weakest axis than its strongest."""
_JOINS = 2.0
"""Rows from this ratio then join the stages: left out, they keep the funnel open."""
_STAGE_REACH = 3.0
"""A stage ends when its rows' leverages on the earlier ones sum to this: their Gram matrix is then out of date."""
_RIDGE = 0.3
"""The floor on the earlier rows' singular values, as a share of the least at the start. The later rows keep an axis
from vanishing when the earlier ones leave it."""


def _spectrum(rows: Tensor) -> tuple[Tensor, Tensor]:
    _, sizes, axes = torch.linalg.svd(rows.nan_to_num(0.0, 0.0, 0.0), full_matrices=False)
    return sizes, axes


@torch.no_grad()
def _precisions(model: Any, rows: int) -> Tensor:
    """`(d, k)`: each weight's posterior precision per row of data, at the start: the noise's, plus the frame's prior's."""
    frame, (d, k) = model.loadings, model.loadings.shape
    held = (d - k) / rows * (1 - frame.square().sum(1, keepdim=True)).relu() / model.scales.square()
    return model.noise.unsqueeze(1).pow(-2) + held


def row_units(model: Any, rows: int) -> Tensor:
    """`(d, 1)`: √rows times the posterior sd of each row of the weights, judged at the start.

    That is the column's noise, unless the frame's prior holds the row more tightly than the data do.
    """
    return _precisions(model, rows).log().mean(1, keepdim=True).mul(-0.5).exp()


def _centred_and_not(model: Any, rows: int) -> tuple[Tensor, Tensor]:
    """Indices of the rows that one unit serves, at least rank + 1 of them, and of the others by ascending noise."""
    precision, (d, k) = _precisions(model, rows), model.loadings.shape
    ratio = precision[:, -1] / precision[:, 0]
    count = min(int((ratio > _JOINS).sum()), d - k - 1) if ratio.max() > _WORTH_STAGES else 0
    free, held = ratio.argsort().split([d - count, count])
    return free, held[model.noise[held].argsort()]


class NoncenteredRows:
    """A change of variables for the weights W `(chains, d, k)`, which commutes with rotations of the factors.

    A uniform frame gives W the prior det(WᵀW)^(−(d − k)/2), which holds a row in large units tightly along the weak
    axes, and the more tightly the weaker they are: a funnel. Such rows are non-centred in stages. With G the Gram
    matrix of all earlier rows, a row is its coordinates times noise · (I + hold · G⁻¹)^(−1/2), so the Jacobian is block
    triangular. The other rows are divided by `row_units`.
    """

    @torch.no_grad()
    def __init__(self, model: Any, rows: int) -> None:
        weights, (d, k) = model.loadings * model.scales, model.loadings.shape
        free, held = _centred_and_not(model, rows)
        self.unit = row_units(model, rows).index_copy(0, held, model.noise[held].unsqueeze(1))
        self.floor = (_RIDGE * _spectrum(weights[free])[0][-1]).square()
        self.holds: list[Tensor] = []
        groups = [free]
        while len(held):
            sizes, axes = _spectrum(weights[torch.cat(groups)])
            reach = (weights[held] @ axes.mT / sizes).square().sum(1, keepdim=True)
            size = int((reach.cumsum(0) <= _STAGE_REACH).sum()) + 1
            stage, held = held[:size], held[size:]
            self.holds.append((d - k) / rows * self.unit[stage].square() / (1 + reach[:size]))
            groups.append(stage)
        self.order, self.counts = torch.cat(groups), [len(group) for group in groups]
        self.back = self.order.argsort()

    def _staged(self, rows: Tensor, to_weights: bool) -> tuple[Tensor, Tensor | float]:
        if not self.holds:
            return rows, 0.0
        earlier, *stages = rows[:, self.order].split(self.counts, 1)
        parts, log_factors = [earlier], []
        for stage, hold in zip(stages, self.holds, strict=True):
            sizes, axes = _spectrum(earlier)
            tightness = 1 + hold / (sizes.square() + self.floor).unsqueeze(1)
            factor = tightness.rsqrt() if to_weights else tightness.sqrt()
            parts.append((stage @ axes.mT * factor) @ axes)
            log_factors.append(factor.log())
            # k rows with the same Gram matrix stand in for the earlier ones.
            earlier = torch.cat([sizes.unsqueeze(2) * axes, parts[-1] if to_weights else stage], 1)
        return torch.cat(parts, 1)[:, self.back], torch.cat(log_factors, 1).sum((1, 2))

    def encode(self, weights: Tensor) -> Tensor:
        """The coordinates of these weights."""
        return self._staged(weights, to_weights=False)[0] / self.unit

    def decode(self, even: Tensor) -> tuple[Tensor, Tensor | float]:
        """The weights, and the log Jacobian up to a constant."""
        return self._staged(even * self.unit, to_weights=True)
