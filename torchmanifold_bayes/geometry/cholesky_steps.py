"""Products with Q = A R⁻¹, given R⁻¹, and their derivatives. A `twin` is `native.cholesky_qr`, or None."""

import functools
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from .. import _torch_private as private
from .frames import identity, without_autocast


@functools.lru_cache(16)
def _lower_triangle(size: int) -> Tensor:
    with torch.inference_mode(False):
        return torch.ones(size, size, dtype=torch.bool, device="cpu").tril()


def inverse_factor(matrix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The R⁻¹ of A = QR, the columns' squared lengths, and whether the factorisation failed."""
    gram = matrix.mT @ matrix
    # These are the layouts and the side for which LAPACK is fastest.
    root, failure = torch.linalg.cholesky_ex(gram.mT)
    inverse = torch.linalg.solve_triangular(root, identity(len(root), root).mT, upper=False, left=False).mT
    return inverse, gram.diagonal(), failure


def is_followed(tensor: Tensor) -> bool:
    """By a transform, a trace or a forward derivative."""
    if torch.compiler.is_compiling() or private.is_transforming() or torch.jit.is_tracing():
        return True
    return forward_ad.unpack_dual(tensor).tangent is not None


def _is_last_derivative(grad: Tensor) -> bool:
    """Whether a twin may take this gradient back, since nothing need follow it there."""
    return not torch.is_grad_enabled() and not is_followed(grad) and private.is_bare(grad)


def _unless_frozen(ctx: Any, rows: Tensor) -> Tensor | None:
    """Only the gradient in A reads the rows. Without it they may be freed or changed in place, as after `nn.Linear`."""
    return rows if ctx.needs_input_grad[1] else None


def _attached(inverse: Tensor, matrix: Tensor) -> Tensor:
    """R⁻¹ as a function of A, for a second derivative."""
    return inverse @ inverse_factor(matrix @ inverse)[0]


def _mirrored(grad: Tensor, result: Tensor) -> Tensor:
    """The symmetric matrix by which a change of R takes back part of the gradient."""
    inside = grad.mT @ result
    return torch.where(_lower_triangle(len(inside)), inside, inside.mT)


def _frame_gradient(grad: Tensor, frame: Tensor, inverse: Tensor) -> Tensor:
    """From the gradient in Q to that in A."""
    if frame.is_contiguous():
        return torch.addmm(grad, frame, _mirrored(grad, frame), alpha=-1) @ inverse.mT
    return torch.addmm(grad.mT, _mirrored(grad, frame), frame.mT, alpha=-1).mT @ inverse.mT


class Orthonormal(torch.autograd.Function):
    """Q itself."""

    @staticmethod
    def forward(ctx: Any, matrix: Tensor, inverse: Tensor, twin: Any, by_columns: bool) -> Tensor:
        if twin:
            frame = twin.times_upper(matrix, inverse, by_columns)
        else:
            frame = (inverse.mT @ matrix.mT).mT if by_columns else matrix @ inverse
        ctx.twin = twin
        ctx.save_for_backward(matrix, inverse, frame)
        return frame

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None, None]:
        matrix, inverse, frame = ctx.saved_tensors
        if ctx.twin and _is_last_derivative(grad):
            return ctx.twin.frame_gradient(grad, frame, inverse), None, None, None
        with without_autocast(grad):
            inverse = _attached(inverse, matrix) if torch.is_grad_enabled() else inverse
            return _frame_gradient(grad, frame, inverse), None, None, None


class Product(torch.autograd.Function):
    """XQ for rows X, without forming Q."""

    @staticmethod
    def forward(ctx: Any, rows: Tensor, matrix: Tensor, inverse: Tensor, twin: Any) -> Tensor:
        if twin:
            mixed, output = twin.product(rows, matrix, inverse)
        else:
            mixed = rows @ matrix
            output = mixed @ inverse
        ctx.twin = twin
        # The result is not kept, so that its user may change it in place.
        ctx.save_for_backward(_unless_frozen(ctx, rows), matrix, inverse, mixed)
        return output

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, Tensor | None, None, None]:
        rows, matrix, inverse, mixed = ctx.saved_tensors
        wants_rows, wants_matrix = ctx.needs_input_grad[:2]
        with without_autocast(grad):
            if wants_matrix and torch.is_grad_enabled():
                inverse, mixed = _attached(inverse, matrix), rows @ matrix
            if not wants_matrix:
                of_mixed, of_matrix = grad @ inverse.mT, None
            elif ctx.twin and _is_last_derivative(grad):
                of_mixed, of_matrix = ctx.twin.product_gradients(grad, rows, matrix, inverse, mixed)
            else:
                of_mixed, core = grad @ inverse.mT, inverse @ _mirrored(grad, mixed @ inverse) @ inverse.mT
                of_matrix = torch.addmm(rows.mT @ of_mixed, matrix, core, alpha=-1)
            return of_mixed @ matrix.mT if wants_rows else None, of_matrix, None, None


class Rotation(torch.autograd.Function):
    """XQᵀ for a square Q, by the twin, which never forms the gradient in Q."""

    @staticmethod
    def forward(ctx: Any, rows: Tensor, matrix: Tensor, inverse: Tensor, twin: Any) -> Tensor:
        output, frame = twin.rotated(rows, matrix, inverse)
        ctx.twin = twin
        ctx.save_for_backward(_unless_frozen(ctx, rows), matrix, inverse, frame)
        return output

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor | None, None, None]:
        rows, matrix, inverse, frame = ctx.saved_tensors
        wants_matrix = ctx.needs_input_grad[1]
        if wants_matrix and _is_last_derivative(grad):
            of_rows, of_matrix = ctx.twin.rotation_gradients(grad, rows, inverse, frame)
            return of_rows, of_matrix, None, None
        with without_autocast(grad):
            if torch.is_grad_enabled():
                inverse = _attached(inverse, matrix)
                frame = matrix @ inverse
            return (
                grad @ frame,
                _frame_gradient(grad.mT @ rows, frame, inverse) if wants_matrix else None,
                None,
                None,
            )
