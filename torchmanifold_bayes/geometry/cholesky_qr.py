"""Gram-Schmidt through the Cholesky factor of the Gram matrix, which is all matrix products."""

import functools
from typing import Any

import torch
from torch import Tensor

from .._checks import is_cheap_to_read
from .frames import identity, orthonormalize, without_autocast

_LEAST_NUMBERS = 1024
"""Below this, Householder's one call is faster."""
_LARGEST_CONDITION = 10.0
"""A root mean square over the directions. The result's error grows with its square, and stays near 10⁻⁵ in float32."""


@functools.lru_cache(16)
def _lower_triangle(size: int) -> Tensor:
    return torch.ones(size, size, dtype=torch.bool, device="cpu").tril()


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
        if torch.is_grad_enabled():
            # A second derivative must follow R too.
            return torch.autograd.grad(orthonormalize(matrix), matrix, grad, create_graph=True)[0], None, None
        with without_autocast(grad):
            inside = grad.mT @ frame
            mirrored = torch.where(_lower_triangle(len(inside)), inside, inside.mT)
            if frame.is_contiguous():
                tangent = torch.addmm(grad, frame, mirrored, alpha=-1)
            else:
                tangent = torch.addmm(grad.mT, mirrored, frame.mT, alpha=-1).mT
            return tangent @ inverse.mT, None, None


def quickly_orthonormal(matrix: Tensor, by_columns: bool) -> Tensor:
    """`orthonormalize`, stored `by_columns` if asked. It must branch on the conditioning, so only a CPU gains."""
    is_plain = matrix.ndim == 2 and matrix.dtype in (torch.float32, torch.float64)
    if not (is_plain and matrix.numel() >= _LEAST_NUMBERS and is_cheap_to_read(matrix)):
        return orthonormalize(matrix)
    with without_autocast(matrix):
        free = matrix.detach()
        gram = free.mT @ free
        root, failure = torch.linalg.cholesky_ex(gram, upper=True)
        # From this side, LAPACK's solve takes half the time.
        inverse = torch.linalg.solve_triangular(root, identity(len(root), root), upper=True, left=False)
        # Columns of unlike lengths lose no digits, so they are measured as if of unit length.
        squares = float((gram.diagonal() @ inverse.square()).sum())
        if failure or not squares < _LARGEST_CONDITION**2 * len(root):
            return orthonormalize(matrix)
        return _Orthonormal.apply(matrix, inverse, by_columns)
