"""Tangents, geodesics and Cayley coordinates on the Stiefel manifold of n × k frames."""

import torch
from torch import Tensor

from .._checks import require_choice
from .frames import identity, log_stiefel_volume


def stiefel_tangent(frame: Tensor, vector: Tensor) -> Tensor:
    """Project `vector` `(..., n, k)` orthogonally onto the tangent space at `frame`.

    >>> velocity = stiefel_tangent(torch.eye(5, 2), torch.randn(5, 2))
    """
    inside = frame.mT @ vector
    return vector - frame @ (inside + inside.mT) / 2


def _turn_pair(frame: Tensor, other: Tensor, top: Tensor, bottom: Tensor) -> tuple[Tensor, Tensor]:
    """[frame, other] exp([[top, −otherᵀother], [I, bottom]]), balanced so that long steps stay accurate."""
    k = frame.shape[-1]
    gram = other.mT @ other
    size = (1 + gram.detach().abs().amax((-2, -1), keepdim=True)).sqrt()
    rows = [torch.cat([top, -gram / size], -1), torch.cat([size * identity(k, frame), bottom], -1)]
    # A diverged chain must not set the number of squarings for the whole batch.
    generator = torch.cat(rows, -2).nan_to_num(0.0).clamp(-1e8, 1e8)
    moved = torch.cat([frame, other / size], -1) @ torch.linalg.matrix_exp(generator)
    return moved[..., :k], moved[..., k:] * size


def canonical_flow(frame: Tensor, spin: Tensor, outward: Tensor) -> tuple[Tensor, Tensor]:
    """Apply exp(X a Xᵀ + b Xᵀ − X bᵀ) to X and b, for a skew `spin` a and an `outward` b with Xᵀb = 0."""
    return _turn_pair(frame, outward, spin, torch.zeros_like(spin))


def euclidean_flow(frame: Tensor, spin: Tensor, outward: Tensor) -> tuple[Tensor, Tensor]:
    """As `canonical_flow`, along the geodesic of the metric that the embedding induces."""
    moved, velocity = _turn_pair(frame, frame @ spin + outward, spin, spin)
    back = torch.linalg.matrix_exp(-spin.nan_to_num(0.0).clamp(-1e8, 1e8))
    moved = moved @ back
    return moved, velocity @ back - moved @ spin


def stiefel_geodesic(
    frame: Tensor, velocity: Tensor, time: float | Tensor = 1.0, *, metric: str = "canonical"
) -> tuple[Tensor, Tensor]:
    """The point and velocity, each `(..., n, k)`, after following a geodesic for `time`.

    `velocity` is tangent at `frame`. `time` is a number or has the batch shape `(...)`. `metric` is
    "canonical" or "euclidean".

    >>> start = torch.eye(5, 2)
    >>> point, velocity = stiefel_geodesic(start, stiefel_tangent(start, torch.randn(5, 2)), 0.3)
    """
    require_choice("metric", metric, ("canonical", "euclidean"))
    duration = torch.as_tensor(time, dtype=frame.dtype, device=frame.device)[..., None, None]
    frame, velocity, _ = torch.broadcast_tensors(frame, velocity, duration)
    spin = frame.mT @ velocity
    outward = velocity - frame @ spin
    flow = canonical_flow if metric == "canonical" else euclidean_flow
    moved, carried = flow(frame, duration * spin, duration * outward)
    # At time zero the quotient is replaced by its expansion, which keeps value and slope right.
    at_rest = duration == 0
    bend = frame @ (outward.mT @ outward)
    if metric == "euclidean":
        bend = bend + outward @ spin
    outward = torch.where(at_rest, outward - duration * bend, carried / duration.masked_fill(at_rest, 1))
    return moved, moved @ spin + outward


def cayley_chart(coordinates: Tensor, n: int, k: int) -> tuple[Tensor, Tensor]:
    """Map `(..., nk − k(k + 1)/2)` coordinates one-to-one to frames, with zero at the first k axes.

    Also returns the log density of the uniform distribution in these coordinates.
    """
    pairs = k * (k - 1) // 2
    rows, columns = torch.triu_indices(k, k, 1, device=coordinates.device)
    upper = coordinates.new_zeros(*coordinates.shape[:-1], k * k)
    upper = upper.index_copy(-1, rows * k + columns, coordinates[..., :pairs] / 2).unflatten(-1, (k, k))
    half = coordinates[..., pairs:].unflatten(-1, (n - k, k)) / 2
    core = identity(k, half) - upper + upper.mT + half.mT @ half
    inverse = torch.linalg.inv_ex(core).inverse
    frame = torch.cat([2 * inverse - identity(k, half), 2 * half @ inverse], -2)
    return frame, -(n - 1) * torch.linalg.slogdet(core).logabsdet - log_stiefel_volume(n, k)


def cayley_coordinates(frame: Tensor) -> Tensor:
    """The inverse of `cayley_chart`."""
    k = frame.shape[-1]
    inverse = torch.linalg.inv_ex(frame[..., :k, :] + identity(k, frame)).inverse
    rows, columns = torch.triu_indices(k, k, 1, device=frame.device)
    return 2 * torch.cat(
        [(inverse.mT - inverse)[..., rows, columns], (frame[..., k:, :] @ inverse).flatten(-2)], -1
    )
