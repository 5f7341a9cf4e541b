"""Gram-Schmidt through the Cholesky factor of the Gram matrix, which is all matrix products."""

import functools
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from .. import _torch_private as private
from .._checks import is_cheap_to_read
from .frames import identity, orthonormalize, without_autocast

_LEAST_NUMBERS = 4096
"""Householder's one call is a tenth faster at 384 × 8, and a tenth slower at 128 × 32."""
_LARGEST_CONDITION = 10.0
"""A root mean square over the directions. The result's error grows with its square, and stays near 10⁻⁵ in float32."""


@functools.lru_cache(16)
def _lower_triangle(size: int) -> Tensor:
    with torch.inference_mode(False):
        return torch.ones(size, size, dtype=torch.bool, device="cpu").tril()


def _inverse_factor(matrix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The R⁻¹ of A = QR, the columns' squared lengths, and whether the factorisation failed."""
    gram = matrix.mT @ matrix
    # These are the layouts and the side for which LAPACK is fastest.
    root, failure = torch.linalg.cholesky_ex(gram.mT)
    inverse = torch.linalg.solve_triangular(root, identity(len(root), root).mT, upper=False, left=False).mT
    return inverse, gram.diagonal(), failure


def _mirrored(grad: Tensor, result: Tensor) -> Tensor:
    """The symmetric matrix by which a change of R takes back part of the gradient."""
    inside = grad.mT @ result
    return torch.where(_lower_triangle(len(inside)), inside, inside.mT)


class _Orthonormal(torch.autograd.Function):
    """Q = A R⁻¹, given R⁻¹."""

    @staticmethod
    def forward(ctx: Any, matrix: Tensor, inverse: Tensor, by_columns: bool) -> Tensor:
        frame = (inverse.mT @ matrix.mT).mT if by_columns else matrix @ inverse
        ctx.save_for_backward(matrix, inverse, frame)
        return frame

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        matrix, inverse, frame = ctx.saved_tensors
        with without_autocast(grad):
            # A second derivative must follow R too.
            inverse = _inverse_factor(matrix)[0] if torch.is_grad_enabled() else inverse
            if frame.is_contiguous():
                tangent = torch.addmm(grad, frame, _mirrored(grad, frame), alpha=-1)
            else:
                tangent = torch.addmm(grad.mT, _mirrored(grad, frame), frame.mT, alpha=-1).mT
            return tangent @ inverse.mT, None, None


class _Unmixed(torch.autograd.Function):
    """H R⁻¹, given R⁻¹, for any rows H."""

    @staticmethod
    def forward(ctx: Any, rows: Tensor, matrix: Tensor, inverse: Tensor) -> Tensor:
        ctx.save_for_backward(rows, matrix, inverse)
        return rows @ inverse

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor | None, None]:
        rows, matrix, inverse = ctx.saved_tensors
        with without_autocast(grad):
            inverse = _inverse_factor(matrix)[0] if torch.is_grad_enabled() else inverse
            if not ctx.needs_input_grad[1]:
                return grad @ inverse.mT, None, None
            # The result was not kept, so that its user may change it in place.
            core = inverse @ _mirrored(grad, rows @ inverse) @ inverse.mT
            return grad @ inverse.mT, matrix @ -core, None


def _is_plain(tensor: Tensor) -> bool:
    """Whether its products keep their digits, and only reverse-mode derivatives are asked of it."""
    if not is_cheap_to_read(tensor) or private.is_transforming() or torch.jit.is_tracing():
        return False
    precise = (torch.float64,) if private.rounds_cpu_products() else (torch.float64, torch.float32)
    return tensor.dtype in precise and forward_ad.unpack_dual(tensor).tangent is None


def _sound_inverse(matrix: Tensor) -> Tensor | None:
    """R⁻¹, if this route is accurate and quick. It must branch on the conditioning, so only a CPU gains."""
    if not (matrix.ndim == 2 and matrix.numel() >= _LEAST_NUMBERS and _is_plain(matrix)):
        return None
    inverse, lengths, failure = _inverse_factor(matrix.detach())
    # Columns of unlike lengths lose no digits, so they are measured as if of unit length.
    squares = float(lengths @ torch.linalg.vector_norm(inverse, dim=1).square())
    return inverse if not failure and squares < _LARGEST_CONDITION**2 * len(inverse) else None


def quickly_orthonormal(matrix: Tensor, by_columns: bool) -> Tensor:
    """`orthonormalize`, stored `by_columns` if asked."""
    with without_autocast(matrix):
        inverse = _sound_inverse(matrix)
        return orthonormalize(matrix) if inverse is None else _Orthonormal.apply(matrix, inverse, by_columns)


def quick_product(rows: Tensor, matrix: Tensor) -> Tensor | None:
    """`rows @ orthonormalize(matrix)` without forming the frame, or None unless the rows are few enough to gain by it."""
    n, k = matrix.shape
    is_table = type(rows) is Tensor and rows.layout == torch.strided and not rows.is_nested
    if not (is_table and _is_plain(rows) and rows.numel() <= n * (n - k)) or torch.is_autocast_enabled("cpu"):
        return None
    if (inverse := _sound_inverse(matrix)) is None:
        return None
    mixed = rows @ matrix
    if mixed.ndim == 2:
        return _Unmixed.apply(mixed, matrix, inverse)
    return _Unmixed.apply(mixed.reshape(-1, k), matrix, inverse).view_as(mixed)
