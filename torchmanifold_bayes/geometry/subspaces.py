"""Angles, distances and means of subspaces, each given by a frame that spans it."""

import torch
from torch import Tensor

from .frames import newton_schulz, orthonormalize
from .grassmann import grassmann_geodesic, grassmann_log, grassmann_tangent

_LARGEST_DENSE_MEAN = 256


def _require_same_space(first: Tensor, second: Tensor) -> None:
    if min(first.ndim, second.ndim) < 2 or first.shape[-2] != second.shape[-2]:
        raise ValueError(
            "first and second must have shapes (..., n, p) and (..., n, q) with the same n, "
            f"but got {tuple(first.shape)} and {tuple(second.shape)}."
        )


def principal_angles(first: Tensor, second: Tensor) -> Tensor:
    """The increasing angles `(..., min(p, q))` between the spans of `(..., n, p)` and `(..., n, q)`.

    Sines and cosines are computed apart, so that angles near 0 and near π/2 are both accurate.

    >>> angles = principal_angles(torch.eye(5, 2), torch.eye(5, 3).roll(1, 0))
    """
    _require_same_space(first, second)
    if first.shape[-1] < second.shape[-1]:
        first, second = second, first
    overlap = first.mT @ second
    sines = torch.linalg.svdvals(second - first @ overlap).flip(-1)
    return torch.atan2(sines, torch.linalg.svdvals(overlap))


def projection_distance(first: Tensor, second: Tensor) -> Tensor:
    """The projection-Frobenius distance ‖P − Q‖/√2, of shape `(...)`. The dimensions may differ.

    >>> distance = projection_distance(torch.eye(5, 2), torch.eye(5, 3))
    """
    _require_same_space(first, second)
    outside = torch.cat([grassmann_tangent(first, second), grassmann_tangent(second, first)], -1)
    return torch.linalg.vector_norm(outside, dim=(-2, -1)) * 0.5**0.5


def geodesic_distance(first: Tensor, second: Tensor) -> Tensor:
    """The norm `(...)` of the principal angles; each dimension that only one subspace has adds π/2.

    >>> distance = geodesic_distance(torch.eye(5, 2), torch.eye(5, 2).roll(1, 0))
    """
    angles = principal_angles(first, second)
    unmatched = abs(first.shape[-1] - second.shape[-1])
    return torch.linalg.vector_norm(
        torch.nn.functional.pad(angles, (0, unmatched), value=torch.pi / 2), dim=-1
    )


def projection_mean(frames: Tensor) -> Tensor:
    """The subspace `(..., n, k)` with the least summed squared projection distance to `(..., draws, n, k)`.

    Above 256 dimensions it is found by subspace iteration, with no n × n matrix.

    >>> mean = projection_mean(orthonormalize(torch.randn(100, 5, 2)))
    """
    if frames.ndim < 3:
        raise ValueError(f"frames must have shape (..., draws, n, k), but got {tuple(frames.shape)}.")
    n, k = frames.shape[-2:]
    stacked = frames.movedim(-3, -2).flatten(-2)
    if n > _LARGEST_DENSE_MEAN:
        mean = frames[..., 0, :, :]
        for _ in range(200):
            previous, mean = mean, orthonormalize(stacked @ (stacked.mT @ mean))
            if projection_distance(previous, mean).max() < torch.finfo(frames.dtype).eps ** 0.7:
                break
        return mean
    total = stacked @ stacked.mT
    values, vectors = torch.linalg.eigh(total.detach())
    mean, rest = vectors[..., n - k :], vectors[..., : n - k]
    if total.requires_grad:
        # First-order perturbation: only gaps between kept and dropped eigenvalues matter to a subspace.
        gaps = values[..., None, n - k :] - values[..., : n - k, None]
        change = rest.mT @ (total - total.detach()) @ mean
        mean = mean + rest @ (change / gaps.clamp_min(torch.finfo(gaps.dtype).eps))
    return mean.flip(-1)


def karcher_mean(frames: Tensor, *, max_steps: int = 200) -> Tensor:
    """The subspace `(..., n, k)` with the least summed squared geodesic distance to `(..., draws, n, k)`.

    The search is local, from the projection mean; widely spread subspaces can have several minima.

    >>> mean = karcher_mean(orthonormalize(torch.eye(5, 2) + 0.1 * torch.randn(100, 5, 2)))
    """
    mean = projection_mean(frames)
    for _ in range(max_steps):
        step = grassmann_log(mean.unsqueeze(-3), frames).mean(-3)
        mean = newton_schulz(grassmann_geodesic(mean, step)[0])
        if step.abs().max() < torch.finfo(frames.dtype).eps ** 0.75:
            break
    return mean
