"""A field's modes, of which the first may be known, and the laws of its residuals and coefficients."""

import math
from typing import Any

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from ..._random import categorical, normal
from ...distributions.bingham import positive_root
from ...geometry import polar
from ...geometry.frames import completion, from_basis, identity, to_basis


def _basis(known: Tensor, like: Tensor) -> tuple[Tensor, ...]:
    return completion(polar(known.to(like.dtype)))


def all_modes(known: Tensor, free: Tensor) -> Tensor:
    """Known modes `(n, q)`, then free ones that are given `(..., n − q, k)` in the complement of those."""
    n, count = known.shape
    if not count:
        return free
    padded = pad(free, (count, 0, count, 0))
    return from_basis(_basis(known, free), padded + pad(identity(n, padded, count), (0, free.shape[-1])))


def _free_part(known: Tensor, matrix: Tensor) -> Tensor:
    count = known.shape[1]
    return to_basis(_basis(known, matrix), matrix)[count:] if count else matrix


def bingham_root(model: Any, table: Tensor) -> Tensor:
    """F such that the free modes have density exp(‖FᵀΦ‖² / 2 noise²). Without smoothing it has ≤ rows columns."""
    root = _free_part(model.known, (table - model.center).double().mT)
    if not model.smoothness:
        return root if root.shape[1] < len(root) else positive_root(root @ root.mT)
    steps = _free_part(model.known, identity(model.n_features, root).diff(dim=1))
    return positive_root(root @ root.mT - model.smoothness * len(table) * steps @ steps.mT)


def draw_coefficients(seen: Tensor, rows: int, law: str, generator: Generator | None) -> Tensor:
    """New rows with the covariance of the `(count, rank)` seen, or standard normal if there are none."""
    count, rank = seen.shape
    drawn = normal(seen, generator, (rows, rank))
    if not count:
        return drawn
    drawn = drawn @ torch.linalg.qr(seen)[1] / math.sqrt(count - 1)
    if law == "gaussian":
        return drawn
    width = count ** (-1 / (rank + 4))  # Scott's rule
    centers = seen[categorical(seen.new_zeros(rows, count), generator)]
    return (centers + width * drawn) / math.sqrt(1 + width**2)
