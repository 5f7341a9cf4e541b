"""Columns that are valid numbers but are probably a mistake: row numbers, and codes for missing cells."""

import re
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from .._checks import warn
from .layout import layout_slips
from .reading import column_label

_SCREEN_NUMBERS, FEWEST_SCREEN_ROWS = 2**18, 500
"""Screens read evenly spaced rows, about this many cells in all; what they find is confirmed on the whole column."""
_MOST_NAMED = 5
_FEWEST_IN_ORDER, _FEWEST_WITH_GAPS = 8, 25
"""From these many rows on, chance does not give consecutive values, or distinct ones that fill half of their range."""
_UNIFORM_RANGES = (2.6, 4.6)
"""Evenly spread values have a range of √12 standard deviations; normal ones soon have more, and binary ones 2."""
_CLUSTER_GAP, _MOST_CODES = 0.25, 3
"""Values are split into groups at gaps of this share of their range, and a group of codes has few distinct values."""
_FAR_NINES_SDS, _FAR_RANGES, _VERY_FAR_RANGES = 4, 2, 15
"""How far from the other values a code lies. Of 200 public tables, few had a true value as far out."""
_SPARSE_SHARE = 0.75
_TREND = 0.6
"""The steps of a population or a square are correlated by more than this with the next, and those of an id are not."""
_FEWEST_RANKED = 3
_FOLDED_ROWS = 64
"""Torch finds the extremes of a few long columns up to five times as fast when this many rows are laid side by side."""


def screened(table: Tensor, rows: int = FEWEST_SCREEN_ROWS) -> Tensor:
    return (
        table[:: max(1, len(table) // max(rows, _SCREEN_NUMBERS // table.shape[1]))].detach().cpu().double()
    )


def column_sds(table: Tensor) -> Tensor:
    return (table - table.nanmean(0)).square().nanmean(0).sqrt()


def _is_row_number(column: np.ndarray) -> bool:
    """Evenly spaced values in any units and order, perhaps with rows dropped; or whole numbers that rise by fits."""
    ordered, steps = np.sort(column), np.diff(column)
    gaps = np.diff(ordered)
    if len(column) < _FEWEST_IN_ORDER or not gaps.min() > 0:
        return False
    is_sorted, is_long = bool((steps > 0).all() or (steps < 0).all()), len(column) >= _FEWEST_WITH_GAPS
    multiples = gaps / gaps.min()
    on_grid = np.abs(multiples - multiples.round()).max() < 0.01
    if on_grid and multiples.mean() < (2 if is_long else 1.01):
        return is_sorted or is_long
    if not (is_sorted and is_long and (column == column.round()).all()):
        return False
    offsets = steps - steps.mean()
    return bool(offsets[1:] @ offsets[:-1] <= _TREND * (offsets @ offsets))


def _row_numbers(table: Tensor, sample: Tensor) -> list[int]:
    ranges = (sample.amax(0) - sample.amin(0)) / column_sds(sample)
    candidates = ((ranges > _UNIFORM_RANGES[0]) & (ranges < _UNIFORM_RANGES[1])).nonzero()[:, 0]
    # Values on a grid have no two much nearer than the rest, which rules out measurements without a full sort.
    gaps = sample[:, candidates].sort(0).values.diff(dim=0)
    spacing = gaps.sum(0) / len(table)
    whole = (sample[:, candidates].frac() == 0).all(0)
    places = candidates[(gaps > spacing * 0.4 * ~whole).all(0)].tolist()
    found = [j for j in places if _is_row_number(table[:, j].detach().cpu().double().numpy())]
    # Where most columns look so, or several do in no order, the table holds a design or ranks.
    shuffled = [j for j in found if len(sample[:, j].diff().sign().unique()) > 1]
    found = [j for j in found if j not in shuffled or len(shuffled) < _FEWEST_RANKED]
    return found if 2 * len(found) <= table.shape[1] else []


def _is_code(value: float, share: float, distance: float, width: float, sd: float, others: int) -> bool:
    """By convention a code is all nines, or else zero, negative, or such as 998 and 77. Others must lie further out."""
    digits = f"{abs(value):.10g}".replace(".", "")
    if set(digits) == {"9"}:
        return distance > max(_FAR_NINES_SDS * sd, width / 2, 2)
    is_usual = value == round(value) and (value <= 0 or re.fullmatch(r"9+\d|88+|77+", digits))
    if others <= _MOST_CODES and not (is_usual and value):
        return False  # So few values are the levels of a design, and may lie anywhere.
    return share < 0.5 and distance > (_FAR_RANGES if is_usual else _VERY_FAR_RANGES) * width


def _code_in(column: np.ndarray) -> tuple[float, int] | None:
    """A far outlying value that is repeated, and its count."""
    values, counts = np.unique(column[~np.isnan(column)], return_counts=True)
    cuts = np.flatnonzero(np.diff(values) > _CLUSTER_GAP * (values[-1] - values[0])) + 1
    groups = np.split(np.arange(len(values)), cuts)
    core = max(groups, key=lambda group: (len(group), counts[group].sum()))
    if len(core) == 1:
        return None
    (low, high), weights = values[core[[0, -1]]], counts[core] / counts[core].sum()
    sd = np.sqrt(weights @ (values[core] - weights @ values[core]) ** 2)
    # Sparse counts have a tiny sd and rare large values, so their range stands in for it.
    sd = high - low if weights.max() > _SPARSE_SHARE else sd
    for group in groups:
        top = group[counts[group].argmax()]
        value, count = float(values[top]), int(counts[top])
        is_suspect = group is not core and len(group) <= _MOST_CODES and count > 1
        if is_suspect and _is_code(
            value, count / counts.sum(), max(low - value, value - high), high - low, sd, len(core)
        ):
            return value, count
    return None


def _ends(piece: Tensor) -> tuple[Tensor, Tensor]:
    fold = _FOLDED_ROWS if piece.is_contiguous() and len(piece) % _FOLDED_ROWS == 0 else 1
    wide = piece.reshape(len(piece) // fold, -1)
    low, high = wide.amin(0), wide.amax(0)
    if low.isnan().any():
        low, high = wide.nan_to_num(torch.inf).amin(0), wide.nan_to_num(-torch.inf).amax(0)
    return low.view(fold, -1).amin(0), high.view(fold, -1).amax(0)


def _codes(table: Tensor, sample: Tensor) -> dict[int, tuple[float, int]]:
    rows = max(1, _SCREEN_NUMBERS // table.shape[1])
    pieces = table.detach().split(rows // _FOLDED_ROWS * _FOLDED_ROWS or rows)
    lows, highs = zip(*map(_ends, pieces), strict=True)
    low, high = torch.stack(lows).amin(0), torch.stack(highs).amax(0)
    # A gap of a quarter of the range leaves one of its eighths empty.
    eighths = ((sample - low.cpu()) / (high - low).cpu() * 8).nan_to_num(0.0).long().clamp(0, 7)
    has_gap = (
        torch.zeros(8, table.shape[1], dtype=torch.bool, device="cpu")
        .scatter_(0, eighths, True)[1:7]
        .all(0)
        .logical_not()
    )
    places = (has_gap & (high > low).cpu()).nonzero()[:, 0].to(table.device)
    ends = torch.stack([low, high])[:, places]
    repeats = torch.stack([(piece[:, None, places] == ends).sum(0) for piece in pieces]).sum(0)
    is_background = (ends == 0) & (2 * repeats > len(table))
    candidates = places[((repeats > 1) & ~is_background).any(0)].tolist()
    found = {j: _code_in(table[:, j].detach().cpu().double().numpy()) for j in candidates}
    return {j: code for j, code in found.items() if code is not None}


def listed(labels: Sequence[str]) -> str:
    return ", ".join(labels[:_MOST_NAMED]) + (
        f" and {len(labels) - _MOST_NAMED} more" if labels[_MOST_NAMED:] else ""
    )


def warn_of_slips(table: Tensor, names: Sequence[str] | None, name: str = "X") -> None:
    """Name the rows of `(rows, columns)` that are no observations, and columns of row numbers or with codes like −999."""
    if not table.numel() or not table.is_floating_point():
        return
    sample = screened(table)
    for slip in layout_slips(table.detach(), sample, names):
        warn(f"In {name}, {slip}")
    if len(table) < _FEWEST_IN_ORDER:
        return
    if numbered := [column_label(names, j) for j in _row_numbers(table, sample)]:
        warn(
            f"In {name}, {listed(numbered)} looks like a row number, an id or a date. If it is no measurement, drop it."
        )
    coded = [
        f"{column_label(names, j)} holds {code:g} in {count} rows"
        for j, (code, count) in _codes(table, sample).items()
    ]
    if coded:
        warn(
            f"In {name}, {listed(coded)}, far from the other values. If that is a code for a missing value, replace "
            "it by NaN."
        )
