"""The spectrum of a table's scatter matrix."""

from collections.abc import Callable

import torch
from torch import Tensor

from .table import row_chunks


def spectrum(table: Tensor, total: Callable[[Tensor], Tensor] | None = None) -> tuple[Tensor, Tensor, Tensor]:
    """The mean, and the decreasing eigenvalues `(r,)` and vectors `(d, r)` of Σ (x − x̄)(x − x̄)ᵀ, in float64.

    r is min(rows, d); no d × d matrix is formed if d > rows. `total` sums over ranks that hold other rows.
    """
    add = total or (lambda tensor: tensor)
    chunks = row_chunks(table)
    mean = add(torch.stack([chunk.sum(0, dtype=torch.float64) for chunk in chunks]).sum(0))
    mean = mean / add(mean.new_tensor(len(table)))
    if table.shape[1] > len(table) and total is None:
        vectors, singular, _ = torch.linalg.svd((table - mean).mT, full_matrices=False)
        return mean, singular.square(), vectors
    scatter = mean.new_zeros(len(mean), len(mean))
    for chunk in chunks:
        centred = chunk - mean
        scatter.addmm_(centred.mT, centred)
    values, vectors = torch.linalg.eigh(add(scatter))
    return mean, values.flip(0).clamp_min(0), vectors.flip(1)


def separated(scales: Tensor, floor: Tensor | float) -> Tensor:
    """Decreasing scales with none below `floor` and no ties, as a start inside the constraint."""
    steps = torch.linspace(1.01, 1.0, scales.shape[-1], dtype=scales.dtype, device=scales.device)
    return scales.clamp_min(floor) * steps


def principal_axes(weights: Tensor, floor: Tensor | float) -> tuple[Tensor, Tensor]:
    """A frame and separated scales with the same WWᵀ as `weights`."""
    frame, scales, _ = torch.linalg.svd(weights, full_matrices=False)
    return frame, separated(scales, floor)
