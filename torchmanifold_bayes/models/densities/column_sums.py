"""The log likelihood of a table of any families given its rows' scores, and its slopes."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..likelihoods.families import Binomial, Family, Gaussian, Ordinal, Poisson
from ..likelihoods.row_scores import Cells, Linear
from ..likelihoods.slots import Columns
from .cell_sums import CellSums, cell_sums, level_sums


class Slopes(NamedTuple):
    value: Tensor
    """`(chain,)`, up to a constant; meaningless if it was not needed."""
    by_scores: Tensor
    by_weights: Tensor
    by_mean: Tensor
    by_precision: Tensor
    by_gaps: Tensor | None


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


class ColumnSums:
    """It works in the dtype of `cells`, one block of like columns at a time."""

    def __init__(self, layout: Columns, cells: Cells) -> None:
        self.layout, self.cells, self.counts = layout, [], []
        offsets = layout.split(cells.offset) if cells.offset.ndim else [cells.offset] * len(layout.blocks)
        parts = zip(layout.split(cells.values), layout.split(cells.mask), offsets, strict=True)
        for (family, _, _), own in zip(layout.blocks, parts, strict=True):
            self.cells.append(Cells(*(part.clone(memory_format=torch.contiguous_format) for part in own)))
            if isinstance(family, Ordinal):
                self.counts.append(_inner_counts(family, self.cells[-1]))

    def __call__(self, scores: Tensor, linear: Linear, gaps: Tensor | None, need_value: bool) -> Slopes:
        layout, left = self.layout, pad(scores, (0, 1), value=1.0)
        rights = layout.split(torch.cat([linear.weights.mT, linear.mean.unsqueeze(1)], 1))
        own_gaps = zip(() if gaps is None else layout.split_gaps(gaps), self.counts, strict=True)
        blocks, by_right, by_gaps = [], [], []
        for (family, _, _), cells, right, precision in zip(
            layout.blocks, self.cells, rights, layout.split(linear.precision), strict=True
        ):
            by_precision = torch.zeros_like(precision)
            if isinstance(family, Binomial):
                sums = cell_sums(
                    left, right.mT, *cells, link="logit", trials=family.trials, need_value=need_value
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
        merged, (value, by_left, _) = layout.merge(by_right), zip(*blocks, strict=True)
        return Slopes(
            sum(value[1:], value[0]),
            sum(by_left[1:], by_left[0])[..., :-1],
            merged[:, :-2].mT,
            merged[:, -2],
            merged[:, -1],
            layout.merge_gaps(by_gaps) if by_gaps else None,
        )
