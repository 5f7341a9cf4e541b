"""Making frames: orthonormalisation, uniform draws, and the completion of a frame to a rotation."""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Generator, Tensor

from .._checks import require_frame_shape, require_real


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


def identity(size: int, like: Tensor, columns: int | None = None) -> Tensor:
    return torch.eye(size, size if columns is None else columns, dtype=like.dtype, device=like.device)


@in_full_precision
def orthonormalize(matrix: Tensor) -> Tensor:
    """Gram-Schmidt on the columns of `(..., n, k)`: the Q of a QR whose R has a positive diagonal.

    >>> frame = orthonormalize(torch.randn(5, 2))
    """
    q, r = torch.linalg.qr(matrix)
    return q * (1 - 2 * (r.detach().diagonal(dim1=-2, dim2=-1) < 0).to(q.dtype)).unsqueeze(-2)


class _PolarFactor(torch.autograd.Function):
    """Autograd through an SVD divides by differences of singular values; this divides by their sums."""

    generate_vmap_rule = True

    @staticmethod
    def forward(matrix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        left, values, right = torch.linalg.svd(matrix, full_matrices=False)
        return left @ right, values, right

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.mark_non_differentiable(*output[1:])
        ctx.save_for_backward(*output)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, grad: Tensor, *unused: Tensor) -> Tensor:
        frame, values, right = ctx.saved_tensors
        left, grad = frame @ right.mT, grad @ right.mT
        inside = left.mT @ grad
        spin = (inside - inside.mT) / (values.unsqueeze(-1) + values.unsqueeze(-2))
        return (left @ spin + (grad - left @ inside) / values.unsqueeze(-2)) @ right


@in_full_precision
def polar(matrix: Tensor) -> Tensor:
    """The frame nearest to `(..., n, k)`. The gradient is finite at tied singular values.

    >>> frame = polar(torch.randn(5, 2))
    """
    return _PolarFactor.apply(matrix)[0]


def newton_schulz(frame: Tensor) -> Tensor:
    """One step towards the nearest frame, which squares a small error in orthonormality."""
    return torch.lerp(frame, frame @ (frame.mT @ frame), -0.5)


def orthonormality_error(frame: Tensor) -> Tensor:
    """The largest entry of |XᵀX − I| for each frame."""
    frame = frame.to(torch.promote_types(frame.dtype, torch.float32))
    return (frame.mT @ frame - identity(frame.shape[-1], frame)).abs().amax((-2, -1))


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
    return orthonormalize(torch.randn(shape, generator=generator, dtype=dtype, device=device))


def log_stiefel_volume(n: int, k: int) -> float:
    """The log of the product of the areas of the spheres in n, n − 1, ..., n − k + 1 dimensions."""
    return sum(math.log(2) + m / 2 * math.log(math.pi) - math.lgamma(m / 2) for m in range(n, n - k, -1))


def completion(frame: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """O(nk) factors of an orthogonal n × n matrix Q whose first columns are `frame`.

    Q is a turn of the first k axes and then a block reflection. The turn makes the top block of the frame
    positive semi-definite, so the one inverse has eigenvalues in [1, 2].
    """
    n, k = frame.shape[-2:]
    turn = polar(frame[..., :k, :])
    mirror = frame @ turn.mT + identity(n, frame, k)
    return turn, mirror, torch.linalg.solve(mirror[..., :k, :], mirror.mT).mT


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
