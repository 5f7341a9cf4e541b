"""The log likelihood of a table of any families given its rows' scores, and its slopes."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...parameters.batched import Values
from ..likelihoods.families import Binomial, Family, Gaussian, NegativeBinomial, Ordinal, Poisson, RisingSums
from ..likelihoods.row_scores import Cells, Linear
from ..likelihoods.slots import Columns
from .cell_sums import CellSums, cell_sums, dispersed_sums, level_sums


class Slopes(NamedTuple):
    value: Tensor
    """`(chain,)`, up to a constant; meaningless if it was not needed."""
    by_scores: Tensor
    by_weights: Tensor
    by_mean: Tensor
    by_precision: Tensor
    by_others: Values


def _any_family(
    family: Family, left: Tensor, right: Tensor, cells: Cells, precision: Tensor, need_value: bool
) -> tuple[CellSums, Tensor]:
    """Also the slope in each slot's precision."""
    eta = left @ right.mT + cells.offset
    slope = torch.addcmul(cells.values, cells.mask, family.mean(eta), value=-1)
    value, by_precision = eta.new_zeros(len(eta)), torch.zeros_like(precision)
    if isinstance(family, Gaussian):
        squares, counts = slope.square().sum(1), cells.mask.sum(0)
        value = (counts * precision.log() - precision * squares).sum(1, dtype=torch.float64) / 2
        slope, by_precision = slope * precision.unsqueeze(1), (counts / precision - squares) / 2
    elif need_value:
        value = (cells.values * eta - cells.mask * family.cumulant(eta)).sum((1, 2), dtype=torch.float64)
    return CellSums(value, slope @ right, slope.mT @ left), by_precision


def _inner_counts(family: Ordinal, cells: Cells) -> Tensor:
    """`(columns, gaps)`: how often each level that lies between two cuts is observed."""
    levels = torch.arange(1, family.levels - 1, device=cells.values.device)
    return (cells.mask.unsqueeze(2) * (cells.values.unsqueeze(2) == levels)).sum(0)


def _ordinal(
    left: Tensor, right: Tensor, cells: Cells, gaps: Tensor, counts: Tensor, need_value: bool
) -> tuple[CellSums, Tensor]:
    """Also the slope in the gaps `(chain, columns × gaps)`."""
    gaps = gaps.unflatten(1, counts.shape)
    value, by_left, by_right, by_cuts = level_sums(
        left, right, Ordinal.cuts(gaps), *cells, need_value=need_value
    )
    by_gaps = counts / gaps.expm1() - (by_cuts - by_cuts.mean(2, keepdim=True)).cumsum(2)[..., :-1]
    if need_value:
        value = value + (counts * (-(-gaps).expm1()).log()).sum((1, 2), dtype=torch.float64)
    return CellSums(value, by_left, by_right), by_gaps.flatten(1)


def _negative_binomial(
    left: Tensor, right: Tensor, cells: Cells, dispersion: Tensor, rising: RisingSums, need_value: bool
) -> tuple[CellSums, Tensor]:
    """Also the slope in the dispersions φ. It is binomial in form, with y + 1/φ trials and log odds η + log φ."""
    k, logs = right.shape[2] - 1, dispersion.log()
    right = torch.cat([right[..., :k], right[..., k:] + logs.unsqueeze(2)], 2)
    value, by_left, by_right, by_size = dispersed_sums(
        left, right, 1 / dispersion, *cells, need_value=need_value
    )
    by_logs = by_right[..., k] - by_size / dispersion - rising.totals + rising.slope(dispersion)
    if need_value:
        value = value + (rising.value(dispersion) - rising.totals * logs).sum(1, dtype=torch.float64)
    return CellSums(value, by_left, by_right), by_logs / dispersion


class ColumnSums:
    """It works in the dtype of `cells`, one block of like columns at a time.

    `design` `(rows, q)` begins with ones, and a `Linear`'s mean `(chain, slots, q)` has its coefficients.
    """

    def __init__(self, layout: Columns, cells: Cells, design: Tensor) -> None:
        self.layout, self.cells, self.counts, self.design = layout, [], [], design.flip(1)
        offsets = layout.split(cells.offset) if cells.offset.ndim else [cells.offset] * len(layout.blocks)
        parts = zip(layout.split(cells.values), layout.split(cells.mask), offsets, strict=True)
        for (family, _, _), own in zip(layout.blocks, parts, strict=True):
            self.cells.append(Cells(*(part.clone(memory_format=torch.contiguous_format) for part in own)))
            if isinstance(family, Ordinal):
                self.counts.append(_inner_counts(family, self.cells[-1]))
            elif isinstance(family, NegativeBinomial):
                self.rising = RisingSums(self.cells[-1].values)

    def __call__(self, scores: Tensor, linear: Linear, others: Values, need_value: bool) -> Slopes:
        """`others` are any "cut_gaps" and "dispersion". In the factors of η, the ones and the means come last."""
        layout, k = self.layout, scores.shape[2]
        left = torch.cat([scores, self.design.expand(len(scores), -1, -1)], 2)
        rights = layout.split(torch.cat([linear.weights, linear.mean.flip(2)], 2).mT)
        own_gaps = zip(layout.split_gaps(others["cut_gaps"]) if self.counts else (), self.counts, strict=True)
        blocks, by_right, by_gaps, by_others = [], [], [], {}
        for (family, _, _), cells, right, precision in zip(
            layout.blocks, self.cells, rights, layout.split(linear.precision), strict=True
        ):
            by_precision = torch.zeros_like(precision)
            if isinstance(family, Binomial):
                sums = cell_sums(
                    left, right.mT, *cells, link="logit", trials=family.trials, need_value=need_value
                )
            elif isinstance(family, NegativeBinomial):
                sums, by_others["dispersion"] = _negative_binomial(
                    left, right.mT, cells, others["dispersion"], self.rising, need_value
                )
            elif isinstance(family, Poisson):
                sums = cell_sums(left, right.mT, *cells, link="poisson", need_value=need_value)
            elif isinstance(family, Ordinal):
                sums, slope = _ordinal(left, right.mT, cells, *next(own_gaps), need_value)
                by_gaps.append(slope)
            else:
                sums, by_precision = _any_family(family, left, right.mT, cells, precision, need_value)
            blocks.append(sums)
            by_right.append(torch.cat([sums.by_right.mT, by_precision.unsqueeze(1)], 1))
        merged, (value, by_left, _) = layout.merge(by_right).mT, zip(*blocks, strict=True)
        return Slopes(
            sum(value[1:], value[0]),
            sum(by_left[1:], by_left[0])[..., :k],
            merged[..., :k],
            merged[..., k:-1].flip(2),
            merged[..., -1],
            by_others | ({"cut_gaps": layout.merge_gaps(by_gaps)} if by_gaps else {}),
        )
