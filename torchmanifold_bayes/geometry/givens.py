"""Givens angles: X = (R₀₁ ⋯ R₀,ₙ₋₁)(R₁₂ ⋯ R₁,ₙ₋₁) ⋯ applied to the first k axes.

Angles are listed column by column. θ[i, i + 1] is a longitude in (−π, π]; the others are latitudes in
[−π/2, π/2]. The rotations of one column share a row, which they pass along as a linear recurrence.
"""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from .. import native
from .._checks import is_cheap_to_read, require_frame_shape
from .frames import identity, in_full_precision
from .scan import padded_length, plan_scan, scan

_MANY_DRAWS = 4
"""A default run's chains. Fewer come from optimisers and modules, which should not wait for compiled code to load."""


def angle_count(n: int, k: int) -> int:
    return n * k - k * (k + 1) // 2


def givens_pairs(n: int, k: int, device: torch.device | str | None = None) -> Tensor:
    """The plane (i, j) of each angle, as the rows of a `(count, 2)` tensor.

    >>> givens_pairs(3, 2).tolist()
    [[0, 1], [0, 2], [1, 2]]
    """
    require_frame_shape(n, k)
    return torch.triu_indices(k, n, 1, device=device).T


def _sweeps(table: Tensor) -> tuple[Tensor, Tensor, list[tuple[Tensor, ...]]]:
    """Cosines, sines and scan plans, by column. A right angle at (i, i) hands the carry to row i."""
    k, length = table.shape[-2:]
    pivot = identity(k, table, length)
    plain = table.cos()
    cos, sin = (plain - pivot).movedim(-2, 0), (table.sin() + pivot).movedim(-2, 0)
    # Nothing is carried across the pivot, so the scan may read its cosine as one.
    return cos.unsqueeze(-1), sin.unsqueeze(-1), list(zip(*plan_scan(plain.movedim(-2, 0)), strict=True))


class _Rotations(torch.autograd.Function):
    """The backward pass undoes the sweeps instead of storing them, so memory is O(nk)."""

    generate_vmap_rule = True

    @staticmethod
    def forward(table: Tensor) -> Tensor:
        cos, sin, plans = _sweeps(table)
        later = pad(cos[..., 1:, :], (0, 0, 0, 1), value=1.0).flip(-2).cumprod(-2).flip(-2)
        heads = (sin * later).unbind(0)
        frame = heads[-1]
        for c, s, plan, head in list(zip(cos, sin, plans, heads, strict=True))[-2::-1]:
            carry = scan(list(plan), s * frame, reverse=True)
            frame = torch.cat([head, torch.addcmul(c * frame, s, carry, value=-1)], -1)
        return frame

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.save_for_backward(inputs[0], output)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        table, frame = ctx.saved_tensors
        both = torch.stack([frame, grad], -1).flatten(-2)
        # Multiplying by this turns each pair (value, cotangent) into (cotangent, −value).
        pair = identity(2, frame)
        swap = torch.kron(identity(frame.shape[-1], frame), torch.stack([-pair[1], pair[0]]))
        slopes = []
        for c, s, plan in zip(*_sweeps(table), strict=True):
            carry = scan(list(plan), s * both)
            slopes.append(torch.linalg.vecdot(carry, both @ swap))
            both, swap = torch.addcmul(c * both, s, carry, value=-1)[..., 2:], swap[2:, 2:]
        return torch.stack(slopes, -2)


def givens_to_frame(angles: Tensor, n: int, k: int) -> Tensor:
    """The frame `(..., n, k)` of `(..., nk − k(k + 1)/2)` angles. A square frame has determinant +1.

    >>> frame = givens_to_frame(torch.tensor([0.1, -0.2, 0.3]), 3, 2)
    """
    i, j = givens_pairs(n, k, angles.device).T
    if angles.shape[-1:] != i.shape:
        raise ValueError(f"angles must end in {len(i)} entries for {n} × {k}, but got {tuple(angles.shape)}.")
    length = padded_length(n)
    table = angles.new_zeros(*angles.shape[:-1], k * length).index_copy(-1, i * length + j, angles)
    return in_full_precision(_Rotations.apply)(table.unflatten(-1, (k, length)))[..., :n, :]


def half_range_frames(angles: Tensor, n: int, k: int) -> Tensor:
    """`givens_to_frame` of `(batch, count)` angles in [−π/2, π/2], in compiled code if they are many plain draws."""
    is_plain = is_cheap_to_read(angles) and native.serves(angles) and not angles.requires_grad
    if not is_plain or len(angles) < _MANY_DRAWS:
        return givens_to_frame(angles, n, k)
    from ..native.sweeps.givens_moves import frames_of

    return frames_of(angles, n, k)


def frame_to_givens(frame: Tensor, *, half_range: bool = False) -> Tensor:
    """The angles `(..., nk − k(k + 1)/2)` of `(..., n, k)`, such as a posterior's draws.

    With `half_range`, each column takes the sign that puts its longitude in [−π/2, π/2]. The angles of a
    square frame do not record the sign of its last column.

    >>> angles = frame_to_givens(torch.eye(3, 2))
    """
    n, k = frame.shape[-2:]
    require_frame_shape(n, k)
    rest = frame.to(torch.promote_types(frame.dtype, torch.float32))
    found = [rest[..., :0, 0]]
    for _ in range(min(k, n - 1)):
        column = rest[..., 0]
        if half_range:
            column = torch.where(column[..., :1] < 0, -column, column)
        before = torch.cat([column[..., :1], column.square().cumsum(-1)[..., 1:-1].sqrt()], -1)
        found.append(torch.atan2(column[..., 1:], before))
        cos, sin = pad(found[-1].cos(), (1, 0)), pad(found[-1].sin(), (1, 0), value=1.0).unsqueeze(-1)
        rest = rest[..., 1:]
        rest = (cos.unsqueeze(-1) * rest - sin * scan(plan_scan(cos), sin * rest))[..., 1:, :]
    return torch.cat(found, -1).to(frame.dtype)


def cosine_powers(n: int, k: int, device: torch.device) -> Tensor:
    """j − i − 1 for each angle: the power of its cosine in the volume element, zero for a longitude."""
    i, j = givens_pairs(n, k, device).T
    return j - i - 1


def givens_log_volume(angles: Tensor, n: int, k: int) -> Tensor:
    """Σ (j − i − 1) log cos θ[i, j], of shape `(...)`: the uniform measure in angles, up to a constant.

    >>> log_volume = givens_log_volume(torch.tensor([0.1, -0.2, 0.3]), 3, 2)
    """
    return (cosine_powers(n, k, angles.device) * angles.cos().abs().log()).sum(-1)
