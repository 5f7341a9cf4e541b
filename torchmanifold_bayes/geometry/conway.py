"""Conway's embedding, which puts the subspaces of Rᵐ of every dimension on one sphere.

A point lists the upper triangle of a symmetric matrix by rows, with off-diagonal entries times √2, so that
Euclidean distance is Frobenius distance. The sphere has centre I/2 and radius √m/2.
"""

import math

import torch
from torch import Tensor


def _triangle(size: int, like: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    rows, columns = torch.triu_indices(size, size, device=like.device)
    return rows, columns, (2 - (rows == columns).to(like.dtype)).sqrt()


def conway_embed(frame: Tensor) -> Tensor:
    """The point `(..., m(m + 1)/2)` of the span of `(..., m, d)`. Columns of zeros are ignored.

    >>> point = conway_embed(torch.eye(4, 2))
    """
    rows, columns, weights = _triangle(frame.shape[-2], frame)
    return (frame @ frame.mT)[..., rows, columns] * weights


def conway_matrix(point: Tensor) -> Tensor:
    """The symmetric matrix `(..., m, m)` of a point: the projector, if the point is a subspace's.

    >>> projector = conway_matrix(conway_embed(torch.eye(4, 2)))
    """
    size = math.isqrt(2 * point.shape[-1])
    if size * (size + 1) != 2 * point.shape[-1]:
        raise ValueError(f"point must have m(m + 1)/2 entries for some m, but has {point.shape[-1]}.")
    rows, columns, weights = _triangle(size, point)
    matrix = point.new_zeros(*point.shape[:-1], size, size)
    matrix[..., rows, columns] = matrix[..., columns, rows] = point / weights
    return matrix


def conway_nearest(point: Tensor, *, rule: str = "nearest") -> tuple[Tensor, Tensor]:
    """The subspace nearest to a point: a basis `(..., m, m)`, zero past its dimension, and the dimension.

    The nearest subspace keeps the eigenvectors whose eigenvalues exceed 1/2. `rule="trace"` is Theorem 2 of
    St. Thomas et al.: the rounded trace sets the dimension, and the result is nearest within that dimension.

    >>> basis, dimension = conway_nearest(conway_embed(torch.eye(4, 2)))
    """
    if rule not in ("nearest", "trace"):
        raise ValueError(f"rule must be 'nearest' or 'trace', but got {rule!r}.")
    values, vectors = torch.linalg.eigh(conway_matrix(point))
    size = values.shape[-1]
    dimension = (values > 0.5).sum(-1) if rule == "nearest" else values.sum(-1).round().clamp(0, size).long()
    active = torch.arange(size, device=point.device) < dimension[..., None, None]
    return vectors.flip(-1) * active, dimension
