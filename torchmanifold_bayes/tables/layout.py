"""Rows that are no observations, and matrices that are no tables."""

import re
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from .text import TITLE_CURE, is_untitled

_EDGE_ROWS, _FEWEST_ROWS = 3, 5
_TOTAL_ROUNDING, _MEAN_ROUNDING, _PRINTED = 2e-3, 0.01, 0.011
"""Of a total, beside its size; of a mean, beside the column's sd; and of a correlation that was printed to two decimals."""
_FEWEST_IN_HEADER, _FAR_SDS = 4, 5
_MOST_COMPARED, _SUMMED_CELLS = 200, 2**21
"""A slip shows in the first so many columns as well as in all; and a total, in those that hold so many cells."""


def _totals(table: Tensor, sample: Tensor) -> Iterator[str]:
    rows, whole = len(table), table.nansum(0).cpu().double()
    head, tail = table[:_EDGE_ROWS].cpu().double(), table[-_EDGE_ROWS:].cpu().double()
    largest = int(table[:, 0].nan_to_num(0.0).abs().argmax())
    # Each candidate, with the sum of the rows that it would stand for.
    candidates = {largest: whole - table[largest].cpu().nan_to_num(0.0)}
    candidates |= dict(enumerate(whole - head.nan_to_num(0.0).cumsum(0)))
    candidates |= {
        rows - 1 - back: rest for back, rest in enumerate(whole - tail.flip(0).nan_to_num(0.0).cumsum(0))
    }
    sds = (sample - sample.nanmean(0)).square().nanmean(0).sqrt()
    is_telling = ((sample.nan_to_num(0.0) != 0).sum(0) >= _FEWEST_ROWS) & (sds > 0)
    for row, rest in candidates.items():
        own = table[row].cpu().double()
        is_total = ((own - rest).abs() < _TOTAL_ROUNDING * own.abs()) & is_telling
        is_near_mean = ((own - rest / max(row, 1)).abs() < _MEAN_ROUNDING * sds)[is_telling].all()
        if int(is_total.sum()) >= max(2, int(is_telling.sum()) / 2):
            yield f"row {row} of {rows} is the sum of the other rows. Drop that row of totals."
        elif row >= rows - _EDGE_ROWS and is_telling.sum() >= _FEWEST_IN_HEADER and is_near_mean:
            yield f"row {row} of {rows} is the mean of the rows above it. Drop that row of averages."


def _numbers_as_header(table: Tensor, sample: Tensor) -> Iterator[str]:
    """A first row of wavelengths, years or column numbers."""
    first, body = table[0].cpu().double(), sample[1:]
    steps = first.diff()
    if len(first) < _FEWEST_IN_HEADER or not ((steps > 0).all() or (steps < 0).all()):
        return
    offsets = body - body.nanmean(0)
    is_far = (
        (first - body.nanmean(0)).abs() > _FAR_SDS * offsets.square().nanmean(0).sqrt()
    ).double().mean() > 0.5
    is_even = bool((steps == steps[0]).all()) and not (body.diff(2, 1) == 0).all(1).any()
    if is_far or (is_even and (len(first) > 2 * _FEWEST_IN_HEADER or bool((body.frac().abs() > 0).any()))):
        yield (
            f"the first row runs {first[0]:g}, {first[1]:g}, {first[2]:g}, ... like a header of numbers. If it is one, read "
            "the file with that line as its header, as by read_csv(header=...)."
        )


def _row_as_header(names: Sequence[str] | None, sample: Tensor) -> Iterator[str]:
    if (
        not names
        or len(names) < _FEWEST_IN_HEADER
        or not all(re.fullmatch(r"-?\d+(\.\d+)?", name) for name in names)
    ):
        return
    values = sample.new_tensor([float(name) for name in names])
    is_inside = (values >= sample.nan_to_num(torch.inf).amin(0)) & (
        values <= sample.nan_to_num(-torch.inf).amax(0)
    )
    if (
        values.frac().any()
        and is_inside.double().mean() > 0.5
        and (values.diff() > 0).any()
        and (values.diff() < 0).any()
    ):
        yield "the header looks like a row of data. If the file has none, use read_csv(header=None), or has_header=False."


def is_covariance(table: Tensor) -> bool:
    """Symmetric, or a triangle, with no entry beyond what its diagonal allows."""
    corner = table[:_MOST_COMPARED, :_MOST_COMPARED].detach().cpu().double()
    if len(table) != table.shape[1] or len(table) < 3 or not (corner.diagonal() > 0).all():
        return False
    sds = corner.diagonal().sqrt()
    scaled = corner / sds / sds.unsqueeze(1)
    is_triangle = any(not part.nan_to_num(0.0).any() for part in (scaled.triu(1), scaled.tril(-1)))
    is_symmetric = is_triangle or not ((scaled - scaled.mT).abs() > _PRINTED).any()
    return is_symmetric and not (scaled.abs() > 1 + _PRINTED).any()


def layout_slips(table: Tensor, sample: Tensor, names: Sequence[str] | None) -> Iterator[str]:
    """Sentences to follow "In X, ". `sample` is the table, or evenly spaced rows of it."""
    if is_untitled(names):
        yield f"most columns have no name, and the header may have become a row of data. {TITLE_CURE}"
    elif len(table) > _FEWEST_ROWS:
        yield from _numbers_as_header(table[:, :_MOST_COMPARED], sample[:, :_MOST_COMPARED])
        yield from _row_as_header(names, sample)
    if len(table) > _FEWEST_ROWS:
        width = min(_MOST_COMPARED, max(_FEWEST_IN_HEADER, _SUMMED_CELLS // len(table)))
        yield from _totals(table[:, :width], sample[:, :width])
