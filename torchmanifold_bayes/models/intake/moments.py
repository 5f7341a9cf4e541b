"""Sums over the rows of a table that may be very large."""

import functools
import itertools
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ... import native
from ...tables import column_label
from ...tables.slips import column_sds, screened

_CHUNK_NUMBERS = 2**22
_FARTHEST_IN_FLOAT32 = 5000
"""In sds. A rounding is then a fifth of the standard error of a mean of 100,000 rows."""


def row_chunks(table: Tensor) -> tuple[Tensor, ...]:
    """Pieces small enough that their float64 copies add little to the memory in use."""
    return table.split(max(1, _CHUNK_NUMBERS // table.shape[1]))


def sum_over_chunks(table: Tensor, function: Callable[[Tensor], Tensor]) -> Tensor:
    """Σ function(chunk). On a CPU each chunk gets one thread, and the sum is in order, so rounding is fixed."""
    chunks = row_chunks(table)

    def terms(wave: Sequence[Tensor]) -> list[Tensor]:
        return native.in_threads(lambda index, _: function(wave[index]), len(wave), wave[0].numel())

    with native.single_threaded_torch():
        width = native.thread_count() if table.device.type == "cpu" else 1
        waves = (terms(chunks[first : first + width]) for first in range(0, len(chunks), width))
        return functools.reduce(torch.add, itertools.chain.from_iterable(waves))


def mean_and_scatter(table: Tensor, total: Callable[[Tensor], Tensor] | None = None) -> tuple[Tensor, Tensor]:
    """x̄ and Σ (x − x̄)(x − x̄)ᵀ, in float64. `total` sums over ranks that hold other rows."""
    add = total or (lambda tensor: tensor)
    mean = add(sum_over_chunks(table, lambda chunk: chunk.sum(0, dtype=torch.float64)))
    mean = mean / add(mean.new_tensor(len(table)))

    def scatter(chunk: Tensor) -> Tensor:
        centred = chunk - mean
        return centred.mT @ centred

    return mean, add(sum_over_chunks(table, scatter))


def with_enough_digits(table: Tensor) -> Tensor:
    """In float64 if its columns lie so far from zero that float32 could not resolve their means' posterior."""
    if table.dtype != torch.float32 or not table.numel():
        return table
    sample = screened(table)
    sds = column_sds(sample)
    return table.double() if (sample.nanmean(0).abs() > _FARTHEST_IN_FLOAT32 * sds)[sds > 0].any() else table


def column_moments(table: Tensor, names: Sequence[str] | None) -> tuple[Tensor, Tensor, Tensor]:
    """Each column's count of observed cells, mean and standard deviation, in float64."""
    if not len(table):
        raise ValueError("X has no rows; check that the file has more than its header.")
    counts = sum_over_chunks(table, lambda chunk: (~chunk.isnan()).sum(0))
    if (counts == 0).any():
        raise ValueError(
            f"X has no observed value in {column_label(names, int(counts.argmin()))}; drop that column."
        )
    mean = sum_over_chunks(table, lambda chunk: chunk.double().nansum(0)) / counts
    squares = sum_over_chunks(table, lambda chunk: (chunk.double() - mean).square().nansum(0))
    spread = (squares / counts).sqrt()
    return counts, mean, spread * (spread > 8 * torch.finfo(torch.float64).eps * mean.abs())
