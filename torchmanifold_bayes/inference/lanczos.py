"""What a symmetric matrix does to a vector, from a few products with it: Lanczos's method."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.linalg import vecdot

RESOLVED = 1e-2
"""Curvatures below this are too poorly measured to say how much further a peak would rise."""


def lanczos(
    times: Callable[[Tensor], Tensor], firsts: Tensor, steps: int, exhausted: float = 0.0
) -> tuple[Tensor, Tensor, Tensor]:
    """For each of `(batch, size)`: Lanczos's basis `(batch, steps, size)`, and the matrix's eigenpairs in that basis.

    A residual shorter than `exhausted` is the error of the products. If any of those is not finite, the values are NaN.
    """
    basis, images = [firsts / firsts.norm(dim=1, keepdim=True).clamp_min(1e-300)], []
    for _ in range(steps):
        images.append(times(basis[-1]))
        known, rest = torch.stack(basis, 1), images[-1]
        for _ in range(2):
            rest = rest - vecdot(known, vecdot(known, rest.unsqueeze(1)).unsqueeze(2), dim=1)
        # Once the space is exhausted, what is left is rounding, and need not be orthogonal to the basis.
        length, least = rest.norm(dim=1, keepdim=True), 1e-12 * images[0].norm(dim=1, keepdim=True)
        basis.append(torch.where(length > least + exhausted, rest / length, 0))
    projected = known @ torch.stack(images, 2)
    values, vectors = torch.linalg.eigh((projected + projected.mT).nan_to_num(0.0, 0.0, 0.0) / 2)
    return known, values.where(projected.isfinite().all((1, 2)).unsqueeze(1), torch.nan), vectors


def spectrum(
    times: Callable[[Tensor], Tensor], firsts: Tensor, steps: int, exhausted: float = 0.0
) -> tuple[Tensor, Tensor]:
    """The nodes and weights `(batch, steps)` of a quadrature over the eigenvalues, as each vector sees them."""
    _, nodes, vectors = lanczos(times, firsts, steps, exhausted)
    return nodes, vectors[:, 0].square() * firsts.square().sum(1, keepdim=True)


def laplace_terms(curvatures: Tensor, weights: Tensor, flattest: float) -> tuple[Tensor, Tensor, Tensor]:
    """Of Laplace's approximation: the rise ½gᵀH⁻¹g to the peak, and the log width −½ log det H with its standard error.

    The spectra `(1 + probes, ..., steps)` are of the gradient g, and then of random probes whose entries are of size one.
    """
    rise = (weights[0] / curvatures[0].abs().clamp_min(RESOLVED)).sum(-1) / 2
    widths = -vecdot(weights[1:], curvatures[1:].abs().clamp_min(flattest).log()) / 2
    return rise, widths.mean(0), widths.std(0, correction=len(widths) > 1) / len(widths) ** 0.5
