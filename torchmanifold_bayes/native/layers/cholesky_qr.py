"""The twin of `geometry.cholesky_steps` in float32, with about half its multiplications."""

import math

import numpy as np
import torch
from torch import Tensor

from ..runtime.compiler import entry_point, inlined, routine
from .products import FULL, LOWER, MINUS, STRIP, UPPER, accumulate, clear, empty, multiply, own_panel

Array = np.ndarray


class _Lent:
    """A tensor's memory, for NumPy. `Tensor.numpy` would forbid its owner to resize it ever after."""

    def __init__(self, tensor: Tensor) -> None:
        if tensor.dtype != torch.float32 or not tensor.is_cpu:
            raise TypeError(
                f"The layer ran in float32 on the CPU, but a tensor is now {tensor.dtype} on {tensor.device}. "
                "Convert a module only after its backward pass."
            )
        self.tensor = tensor = tensor.resolve_neg()
        down, across = tensor.stride()
        self.__array_interface__ = {
            "version": 3,
            "typestr": "f4",
            "shape": tuple(tensor.shape),
            "strides": (4 * down, 4 * across),
            "data": (tensor.data_ptr(), False),
        }


def _arrays(*tensors: Tensor) -> list[Array]:
    # An empty tensor has no address, which NumPy may refuse.
    return [np.asarray(_Lent(tensor)) if tensor.numel() else empty(*tensor.shape) for tensor in tensors]


def _signature(strided: int, contiguous: int = 1) -> str:
    return f"void({', '.join(['f4[:, :]'] * strided + ['f4[:, ::1]'] * contiguous)})"


@inlined
def _invert_corner(gram: Array, inverse: Array, rows: Array) -> None:
    """Elimination turns the rows of [RᵀR, I] into those of [R, R⁻ᵀ]. Only the upper triangle is read."""
    for i in range(len(gram)):
        row = rows[i]
        for j in range(2 * STRIP):
            row[j] = 0
        for j in range(i, len(gram)):
            row[j] = gram[i, j]
        row[STRIP + i] = 1
        for m in range(i):
            factor, earlier = rows[m, i], rows[m]
            for j in range(2 * STRIP):
                row[j] -= factor * earlier[j]
        scale = np.float32(1 / math.sqrt(row[i]))
        for j in range(2 * STRIP):
            row[j] *= scale
        for j in range(i + 1):
            inverse[j, i] = row[STRIP + j]


@entry_point(_signature(2, 4))
def _invert(matrix: Array, work: Array, inverse: Array, sums: Array, rows: Array, panel: Array) -> None:
    """R⁻¹ grows by a strip of columns at a time, as in the inverse of a block triangle."""
    k = len(inverse)
    gram, lengths, squares = work[:, :k], sums[0], sums[1]
    multiply(gram, matrix.T, matrix, (UPPER, FULL, FULL), panel)
    for i in range(k):
        lengths[i], squares[i] = gram[i, i], 0
    clear(inverse[:k, :k])
    for j in range(0, k, STRIP):
        end = min(j + STRIP, k)
        known, corner = inverse[:j, :j], inverse[j:end, j:end]
        border, above = gram[:j, j:end], work[:j, k : k + end - j]
        multiply(above, known.T, border, (FULL, LOWER, FULL), panel)
        accumulate(gram[j:end, j:end], MINUS, above.T, above, (UPPER, FULL, FULL), panel)
        _invert_corner(gram[j:end, j:end], corner, rows)
        multiply(border, above, corner, (FULL, FULL, UPPER), panel)
        accumulate(inverse[:j, j:end], MINUS, known, border, (FULL, UPPER, FULL), panel)
    for i in range(k):
        length, row = lengths[i], inverse[i]
        for j in range(k):
            squares[j] += length * row[j] * row[j]


def inverse_factor(matrix: Tensor) -> tuple[Tensor, float]:
    """The R⁻¹ of A = QR, and its columns' largest squared norm were A's of unit length: not finite after a failure."""
    k = matrix.shape[1]
    inverse, sums, rows = empty(k, k), np.empty((2, k), np.float32), np.empty((STRIP, 2 * STRIP), np.float32)
    _invert()(*_arrays(matrix), empty(k, k + STRIP), inverse, sums, rows, own_panel())
    return torch.from_numpy(inverse), float(sums[1].max())


@entry_point("void(f4[:, :], f4[:, :], f4[:, :], UniTuple(i8, 3), f4[:, ::1])")
def _multiply(out: Array, left: Array, right: Array, shapes: tuple[int, int, int], panel: Array) -> None:
    multiply(out, left, right, shapes, panel)


def _product(left: Array, right: Array, of_left: np.int64, of_right: np.int64) -> Array:
    out = empty(len(left), right.shape[1])
    _multiply()(out, left, right, (FULL, of_left, of_right), own_panel())
    return out


def times_upper(matrix: Tensor, triangle: Tensor, by_columns: bool = False) -> Tensor:
    """The product, stored `by_columns` if asked."""
    left, right = _arrays(matrix, triangle)
    out = _product(right.T, left.T, LOWER, FULL).T if by_columns else _product(left, right, FULL, UPPER)
    return torch.from_numpy(out)


def product(rows: Tensor, matrix: Tensor, inverse: Tensor) -> tuple[Tensor, Tensor]:
    """XA, and XQ."""
    table, free, triangle = _arrays(rows, matrix, inverse)
    mixed = _product(table, free, FULL, FULL)
    return torch.from_numpy(mixed), torch.from_numpy(_product(mixed, triangle, FULL, UPPER))


def rotated(rows: Tensor, matrix: Tensor, inverse: Tensor) -> tuple[Tensor, Tensor]:
    """XQᵀ, and Q."""
    table, free, triangle = _arrays(rows, matrix, inverse)
    frame = _product(free, triangle, FULL, UPPER)
    return torch.from_numpy(_product(table, frame.T, FULL, FULL)), torch.from_numpy(frame)


@routine
def _mirrored(out: Array, grad: Array, result: Array, panel: Array) -> None:
    multiply(out, grad.T, result, (LOWER, FULL, FULL), panel)
    for i in range(len(out)):
        for j in range(i):
            out[j, i] = out[i, j]


@entry_point(_signature(5))
def _frame_gradient(
    grad: Array, frame: Array, inverse: Array, inside: Array, out: Array, panel: Array
) -> None:
    _mirrored(inside, grad, frame, panel)
    accumulate(grad, MINUS, frame, inside, (FULL, FULL, FULL), panel)
    multiply(out, grad, inverse.T, (FULL, FULL, LOWER), panel)


def frame_gradient(grad: Tensor, frame: Tensor, inverse: Tensor) -> Tensor:
    """From the gradient in Q to that in A."""
    tangent, out = empty(*grad.shape), empty(*grad.shape)
    tangent[:] = _arrays(grad)[0]
    _frame_gradient()(tangent, *_arrays(frame, inverse), empty(*inverse.shape), out, own_panel())
    return torch.from_numpy(out)


@entry_point(_signature(8))
def _product_gradients(
    grad: Array,
    rows: Array,
    matrix: Array,
    inverse: Array,
    mixed: Array,
    work: Array,
    of_mixed: Array,
    out: Array,
    panel: Array,
) -> None:
    core, half = work[: len(inverse)], work[len(inverse) :]
    multiply(of_mixed, mixed, inverse, (FULL, FULL, UPPER), panel)
    _mirrored(core, grad, of_mixed, panel)
    multiply(half, inverse, core, (FULL, UPPER, FULL), panel)
    multiply(core, half, inverse.T, (FULL, FULL, LOWER), panel)
    multiply(of_mixed, grad, inverse.T, (FULL, FULL, LOWER), panel)
    multiply(out, rows.T, of_mixed, (FULL, FULL, FULL), panel)
    accumulate(out, MINUS, matrix, core, (FULL, FULL, FULL), panel)


def product_gradients(
    grad: Tensor, rows: Tensor, matrix: Tensor, inverse: Tensor, mixed: Tensor
) -> tuple[Tensor, Tensor]:
    """From the gradient in XQ to those in `mixed` = XA and in A."""
    n, k = matrix.shape
    work, of_mixed, out = empty(2 * k, k), empty(*mixed.shape), empty(n, k)
    _product_gradients()(*_arrays(grad, rows, matrix, inverse, mixed), work, of_mixed, out, own_panel())
    return torch.from_numpy(of_mixed), torch.from_numpy(out)


@entry_point(_signature(7))
def _rotation_gradients(
    grad: Array,
    rows: Array,
    inverse: Array,
    frame: Array,
    work: Array,
    of_rows: Array,
    out: Array,
    panel: Array,
) -> None:
    """With P the gradient in X, that in A is Q L R⁻ᵀ, where L is the lower triangle of PᵀX − XᵀP."""
    multiply(of_rows, grad, frame, (FULL, FULL, FULL), panel)
    multiply(out, of_rows.T, rows, (LOWER, FULL, FULL), panel)
    accumulate(out, MINUS, rows.T, of_rows, (LOWER, FULL, FULL), panel)
    for i in range(len(out)):
        clear(out[i : i + 1, i : i + STRIP])
    multiply(work, out, inverse.T, (LOWER, LOWER, LOWER), panel)
    multiply(out, frame, work, (FULL, FULL, LOWER), panel)


def rotation_gradients(grad: Tensor, rows: Tensor, inverse: Tensor, frame: Tensor) -> tuple[Tensor, Tensor]:
    """From the gradient in XQᵀ to those in X and A, for a square A."""
    work, of_rows, out = empty(*frame.shape), empty(*rows.shape), empty(*frame.shape)
    _rotation_gradients()(*_arrays(grad, rows, inverse, frame), work, of_rows, out, own_panel())
    return torch.from_numpy(of_rows), torch.from_numpy(out)
