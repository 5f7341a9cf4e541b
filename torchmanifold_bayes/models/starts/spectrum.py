"""The spectrum of a table's scatter matrix."""

from collections.abc import Callable

import torch
from torch import Tensor

from ... import native
from ..intake.moments import mean_and_scatter, sum_over_chunks

Spectrum = tuple[Tensor, Tensor, Tensor]


@native.single_threaded_torch()
def spectrum(table: Tensor, total: Callable[[Tensor], Tensor] | None = None) -> Spectrum:
    """The mean, and the decreasing eigenvalues `(r,)` and vectors `(d, r)` of Σ (x − x̄)(x − x̄)ᵀ, in float64.

    r is min(rows, d); no d × d matrix is formed if d > rows. `total` sums over ranks that hold other rows.
    The result does not depend on the number of threads, so neither do the draws that follow from it.
    """
    if table.shape[1] > len(table) and total is None:
        mean = sum_over_chunks(table, lambda chunk: chunk.sum(0, dtype=torch.float64)) / len(table)
        vectors, singular, _ = torch.linalg.svd((table - mean).mT, full_matrices=False)
        return mean, singular.square(), vectors
    mean, scatter = mean_and_scatter(table, total)
    values, vectors = torch.linalg.eigh(scatter)
    return mean, values.flip(0).clamp_min(0), vectors.flip(1)


def separated(scales: Tensor, floor: Tensor | float) -> Tensor:
    """Decreasing scales with none below `floor` and no ties, as a start inside the constraint."""
    steps = torch.linspace(1.01, 1.0, scales.shape[-1], dtype=scales.dtype, device=scales.device)
    return scales.clamp_min(floor) * steps


def principal_axes(weights: Tensor, floor: Tensor | float) -> tuple[Tensor, Tensor]:
    """A frame and separated scales with the same WWᵀ as `weights`."""
    frame, scales, _ = torch.linalg.svd(weights, full_matrices=False)
    return frame, separated(scales, floor)
