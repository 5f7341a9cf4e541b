"""Making frames: orthonormalisation, uniform draws, and the completion of a frame to a rotation."""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Generator, Tensor

from .._checks import require_frame_shape, require_real
from .._random import normal

_WITHOUT_MAGMA = 16
"""When both their size and their number exceed this, CUDA inverts matrices through MAGMA, which makes the host wait."""


def without_autocast(like: Tensor) -> contextlib.AbstractContextManager[Any]:
    """Switch autocast off on the tensor's device. The meta device has none to ask about."""
    if like.is_meta or not torch.is_autocast_enabled(like.device.type):
        return contextlib.nullcontext()
    return torch.autocast(like.device.type, enabled=False)


def in_full_precision(function: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    """Run a factorisation in at least float32, whatever the input's type and autocast say."""

    @functools.wraps(function)
    def wrapped(matrix: Tensor) -> Tensor:
        require_real("The matrix", matrix.dtype)
        wide = matrix.to(torch.promote_types(matrix.dtype, torch.float32))
        with without_autocast(matrix):
            return function(wide).to(matrix.dtype)

    return wrapped


def widened(tensor: Tensor) -> Tensor:
    """For the products that a constraint rests on. A GPU may round those of float32 to three digits, as TF32."""
    return tensor.to(torch.float32 if tensor.device.type == "mps" else torch.float64)


def identity(size: int, like: Tensor, columns: int | None = None) -> Tensor:
    return torch.eye(size, size if columns is None else columns, dtype=like.dtype, device=like.device)


def inverses(matrices: Tensor) -> Tensor:
    """With no check, and no wait for a device."""
    if matrices.is_cpu or min(matrices.shape[-1], matrices.shape[:-2].numel()) <= _WITHOUT_MAGMA:
        return torch.linalg.inv_ex(matrices)[0]
    parts = matrices.flatten(0, -3).split(_WITHOUT_MAGMA)
    return torch.cat([torch.linalg.inv_ex(part)[0] for part in parts]).reshape(matrices.shape)


def solve_by_root(right: Tensor, root: Tensor) -> Tensor:
    """`torch.cholesky_solve`, which on CUDA takes a batch through MAGMA."""
    if root.is_cpu:
        return torch.cholesky_solve(right, root)
    half = torch.linalg.solve_triangular(root, right, upper=False)
    return torch.linalg.solve_triangular(root.mT, half, upper=True)


@in_full_precision
def orthonormalize(matrix: Tensor) -> Tensor:
    """Gram-Schmidt on the columns of `(..., n, k)`: the Q of a QR whose R has a positive diagonal.

    >>> frame = orthonormalize(torch.randn(5, 2))
    """
    q, r = torch.linalg.qr(matrix)
    return q * (1 - 2 * (r.detach().diagonal(dim1=-2, dim2=-1) < 0).to(q.dtype)).unsqueeze(-2)


def _last_signs(frame: Tensor) -> Tensor:
    """`(..., 1, n)`: ones, and then the sign of the determinant."""
    sign = torch.linalg.det(frame.detach().to(torch.promote_types(frame.dtype, torch.float32))).sign()
    return torch.cat([torch.ones_like(frame[..., :1, 1:]), sign[..., None, None].to(frame.dtype)], -1)


def with_positive_determinant(frame: Tensor) -> Tensor:
    """A square frame, with its last column negated if need be."""
    return frame * _last_signs(frame)


class _PolarFactor(torch.autograd.Function):
    """Autograd through an SVD divides by differences of singular values; this divides by their sums."""

    generate_vmap_rule = True

    @staticmethod
    def forward(matrix: Tensor, is_oriented: bool) -> tuple[Tensor, Tensor, Tensor]:
        left, values, right = torch.linalg.svd(matrix, full_matrices=False)
        if is_oriented:
            signs = _last_signs(left @ right)
            left, values = left * signs, values * signs.squeeze(-2)
        return (widened(left) @ widened(right)).to(matrix.dtype), values, right

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.mark_non_differentiable(*output[1:])
        ctx.save_for_backward(*output)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, grad: Tensor, *unused: Tensor) -> tuple[Tensor, None]:
        frame, values, right = ctx.saved_tensors
        left, grad = frame @ right.mT, grad @ right.mT
        inside = left.mT @ grad
        spin = (inside - inside.mT) / (values.unsqueeze(-1) + values.unsqueeze(-2))
        return (left @ spin + (grad - left @ inside) / values.unsqueeze(-2)) @ right, None


@in_full_precision
def polar(matrix: Tensor) -> Tensor:
    """The frame nearest to `(..., n, k)`. The gradient is finite at tied singular values.

    >>> frame = polar(torch.randn(5, 2))
    """
    return _PolarFactor.apply(matrix, False)[0]


@in_full_precision
def nearest_rotation(matrix: Tensor) -> Tensor:
    """`polar`, among the square frames of determinant +1."""
    return _PolarFactor.apply(matrix, True)[0]


def newton_schulz(frame: Tensor) -> Tensor:
    """One step towards the nearest frame, which squares a small error in orthonormality."""
    wide = widened(frame)
    return torch.lerp(wide, wide @ (wide.mT @ wide), -0.5).to(frame.dtype)


def orthonormality_error(frame: Tensor) -> Tensor:
    """The largest entry of |XᵀX − I| for each frame."""
    wide = widened(frame)
    error = (wide.mT @ wide - identity(frame.shape[-1], wide)).abs().amax((-2, -1))
    return error.to(torch.promote_types(frame.dtype, torch.float32))


def uniform_frames(
    *shape: int,
    generator: Generator | None = None,
    dtype: torch.dtype | None = None,
    device: torch.device | str | None = None,
) -> Tensor:
    """Uniform draws of shape `(..., n, k)` on the Stiefel manifold; their spans are uniform subspaces.

    >>> frames = uniform_frames(100, 5, 2, generator=torch.Generator().manual_seed(0))
    """
    if len(shape) < 2:
        raise ValueError(f"shape must end in (n, k), but got {shape}.")
    require_frame_shape(*shape[-2:])
    require_real(f"dtype={dtype}", dtype)
    return orthonormalize(normal(torch.empty(0, dtype=dtype, device=device), generator, shape))


def log_stiefel_volume(n: int, k: int) -> float:
    """The log of the product of the areas of the spheres in n, n − 1, ..., n − k + 1 dimensions."""
    return sum(math.log(2) + m / 2 * math.log(math.pi) - math.lgamma(m / 2) for m in range(n, n - k, -1))


def completion(frame: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """O(nk) factors of an orthogonal n × n matrix Q whose first columns are `frame`.

    Q is a turn of the first k axes and then a block reflection. The turn makes the top block of the frame
    positive semi-definite, so the one inverse has eigenvalues in [1, 2].
    """
    n, k = frame.shape[-2:]
    wide = widened(frame)
    turn = polar(wide[..., :k, :])
    mirror = wide @ turn.mT + identity(n, wide, k)
    weighted = torch.linalg.solve(mirror[..., :k, :], mirror.mT).mT
    return turn.to(frame.dtype), mirror.to(frame.dtype), weighted.to(frame.dtype)


def from_basis(factors: tuple[Tensor, ...], matrix: Tensor) -> Tensor:
    """Q @ matrix, for the factors that `completion` gives."""
    turn, mirror, weighted = factors
    k = turn.shape[-1]
    top = turn @ matrix[..., :k, :]
    turned = torch.cat([top, matrix[..., k:, :].expand(*top.shape[:-2], -1, -1)], -2)
    return weighted @ (mirror.mT @ turned) - turned


def to_basis(factors: tuple[Tensor, ...], matrix: Tensor) -> Tensor:
    """Qᵀ @ matrix, for the factors that `completion` gives."""
    turn, mirror, weighted = factors
    k = turn.shape[-1]
    reflected = weighted @ (mirror.mT @ matrix) - matrix
    return torch.cat([turn.mT @ reflected[..., :k, :], reflected[..., k:, :]], -2)
