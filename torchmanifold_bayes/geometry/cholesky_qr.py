"""Gram-Schmidt through the Cholesky factor of the Gram matrix, which is all matrix products: when to take that route."""

import functools
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .. import _torch_private as private
from .. import native
from .._checks import is_cheap_to_read
from .cholesky_steps import Orthonormal, Product, Rotation, inverse_factor, is_followed
from .frames import orthonormalize, without_autocast

_LEAST_NUMBERS = 4096
"""Householder's one call is a tenth faster at 384 × 8, and a tenth slower at 128 × 32."""
_ONE_PASS, _TWO_PASSES = 12.0, 300.0
"""Limits on the condition, taken as the longest column of R⁻¹. The frame's error grows with its square after one pass,
and in proportion after two. At either limit that is a few times 10⁻⁵ in float32."""
_LEAST_COMPILED_COLUMNS = 32
"""Fewer fill no strip of a compiled product, and leave its triangles little to save."""
_MOST_COMPILED_WORK = 2**28
"""A product's multiplications × torch's threads. The twin has one thread, so torch keeps the work that many can share."""


@functools.cache
def _compiled() -> Any:
    from ..native.layers import cholesky_qr

    return cholesky_qr


def _twin(matrix: Tensor, batch: int = 0) -> Any:
    """The compiled twin, if it is quicker for this matrix and a batch of so many rows."""
    n, k = matrix.shape
    work = n * k * max(k, batch) * torch.get_num_threads()
    pays = k >= _LEAST_COMPILED_COLUMNS and work <= _MOST_COMPILED_WORK
    serves = pays and matrix.dtype == torch.float32 and native.serves(matrix) and private.is_bare(matrix)
    return _compiled() if serves else None


def _is_plain(tensor: Tensor) -> bool:
    """Whether its products keep their digits, and only reverse-mode derivatives are asked of it."""
    if not is_cheap_to_read(tensor) or is_followed(tensor):
        return False
    return tensor.dtype == torch.float64 or (
        tensor.dtype == torch.float32 and not private.rounds_cpu_products()
    )


def _is_suited(matrix: Tensor) -> bool:
    """The route must branch on the conditioning, so only a CPU gains."""
    return matrix.ndim == 2 and matrix.numel() >= _LEAST_NUMBERS and _is_plain(matrix)


def _one_pass(matrix: Tensor, twin: Any) -> tuple[Tensor, float]:
    """R⁻¹ and the condition. Columns of unlike lengths lose no digits, so they are measured as if of unit length."""
    if twin:
        inverse, squares = twin.inverse_factor(matrix)
    else:
        inverse, lengths, failure = inverse_factor(matrix.detach())
        squares = math.inf if failure else float((lengths @ inverse.square()).max())
    return inverse, math.sqrt(squares)


def _sound_inverse(matrix: Tensor, twin: Any) -> Tensor | None:
    """R⁻¹, if it is accurate. Training can take a square matrix beyond what one pass can do."""
    inverse, condition = _one_pass(matrix, twin)
    if condition < _ONE_PASS:
        return inverse
    if not condition < _TWO_PASSES:
        return None
    times = twin.times_upper if twin else torch.mm
    second, condition = _one_pass(times(matrix.detach(), inverse), twin)
    return times(inverse, second) if condition < _ONE_PASS else None


def quickly_orthonormal(matrix: Tensor, by_columns: bool) -> Tensor:
    """`orthonormalize`, stored `by_columns` if asked."""
    with without_autocast(matrix):
        if _is_suited(matrix) and (inverse := _sound_inverse(matrix, twin := _twin(matrix))) is not None:
            return Orthonormal.apply(matrix, inverse, twin, by_columns)
        return orthonormalize(matrix)


def sound_inverse(matrix: Tensor) -> Tensor | None:
    return _sound_inverse(matrix, _twin(matrix))


def quick_product(
    rows: Tensor, matrix: Tensor, invert: Callable[[Tensor], Tensor | None] = sound_inverse
) -> Tensor | None:
    """`rows` through a wide or square layer, or None unless they are few enough to gain by this route.

    A square layer's weight is `orthonormalize(matrix)`, and a wide one's is its transpose.
    """
    n, k = matrix.shape
    is_table = type(rows) is Tensor and rows.layout == torch.strided and not rows.is_nested
    if not (is_table and rows.shape[-1:] == (n,) and rows.dtype == matrix.dtype and _is_plain(rows)):
        return None
    if (
        rows.numel() > n * (n - k if n > k else n)
        or torch.is_autocast_enabled("cpu")
        or not _is_suited(matrix)
    ):
        return None
    twin = _twin(matrix, rows.numel() // n)
    if (n == k and not twin) or (inverse := invert(matrix)) is None:
        return None
    step = Product if n > k else Rotation
    if rows.ndim == 2:
        return step.apply(rows, matrix, inverse, twin)
    return step.apply(rows.reshape(-1, n), matrix, inverse, twin).view(*rows.shape[:-1], k)
