"""A table's rows, grouped by their pattern of gaps."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from .moments import mean_and_scatter

_BITS = 31
"""Columns that are read as one number. With a row's index, it fits 64 bits."""


class Patterns(NamedTuple):
    """In float64, with a leading dimension for the groups. Rows are sorted by pattern; zeros pad the smaller groups."""

    values: Tensor
    """`(group, rows, d)`, with zeros in the gaps."""
    shares: Tensor
    """`(group, rows)`: the multiple of the mean that each row holds."""
    pattern: Tensor
    """`(group, rows)`: an index into `masks` and `sizes`."""
    masks: Tensor
    """`(group, patterns, d)`, with ones where a column is observed."""
    sizes: Tensor
    """`(group, patterns)`: how many of the table's rows have each."""

    def counts(self) -> Tensor:
        """`(group, d)`: each column's observed cells."""
        return (self.sizes.unsqueeze(1) @ self.masks).squeeze(1)

    def means(self) -> Tensor:
        """`(group, d)`: of those cells, or zero if there are none."""
        return (self.shares.unsqueeze(1) @ self.values).squeeze(1) / self.counts().clamp_min(1)


def _pattern_of_each(missing: Tensor) -> Tensor:
    """`torch.unique` along a dimension would compare the rows one by one."""
    index = torch.zeros(len(missing), dtype=torch.long, device=missing.device)
    partial = missing.any(1)
    own = index[partial]
    for block in missing[partial].split(_BITS, 1) if len(own) else ():
        number = (block << torch.arange(block.shape[1], device=block.device)).sum(1)
        own = ((own << _BITS) + number).unique(return_inverse=True)[1]
    index[partial] = own + (len(own) < len(index))
    return index


def _pseudo_rows(table: Tensor, mask: Tensor) -> Tensor:
    """√n times the mean, then one row for each observed column, which together have the table's scatter."""
    mean, scatter = mean_and_scatter(table if mask.all() else table[:, mask])
    # Factorising the correlations keeps the digits of columns in small units.
    sd = scatter.diagonal().sqrt()
    sd = sd.masked_fill(sd == 0, 1.0)
    values, vectors = torch.linalg.eigh(scatter / sd / sd.unsqueeze(1))
    rows = mean.new_zeros(len(mean) + 1, len(mask))
    rows[:, mask] = torch.cat(
        [math.sqrt(len(table)) * mean[None], (vectors * values.clamp_min(0).sqrt()).mT * sd]
    )
    return rows


def _of_table(table: Tensor, compressed: bool) -> tuple[Tensor, ...]:
    missing = table.isnan()
    index = _pattern_of_each(missing)
    sizes, order = index.bincount(), index.argsort(stable=True)
    starts = sizes.cumsum(0) - sizes
    masks = ~missing[order[starts]]
    crowded = (sizes > masks.sum(1) + 1) & masks.any(1) & compressed
    lone = ~crowded[index]
    values, patterns = [table[lone].double().nan_to_num(0.0)], [index[lone]]
    shares = [torch.ones_like(values[0][:, 0])]
    for pattern in crowded.nonzero()[:, 0].tolist():
        size = int(sizes[pattern])
        rows = table if size == len(table) else table[order[starts[pattern] :][:size]]
        values.append(_pseudo_rows(rows, masks[pattern]))
        patterns.append(index.new_full((len(values[-1]),), pattern))
        shares.append(torch.zeros_like(values[-1][:, 0]))
        shares[-1][0] = math.sqrt(size)
    index, order = torch.cat(patterns).sort(stable=True)
    return torch.cat(values)[order], torch.cat(shares)[order], index, masks.double(), sizes.double()


def by_pattern(tables: list[Tensor], compressed: bool = True) -> Patterns:
    """One table per group. If `compressed`, a pattern with more rows than columns gets pseudo-rows instead."""
    parts = zip(*(_of_table(table, compressed) for table in tables), strict=True)
    return Patterns(*(pad_sequence(list(part), batch_first=True) for part in parts))
