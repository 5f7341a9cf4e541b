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
from .low_rank import LowRankGaussian, Observed

_LEAST_SD = 1e-6
"""Of a coefficient, as a share of the field's whole sd. The realisations may span fewer directions than the modes."""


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
    return to_basis(_basis(known, matrix), matrix)[..., count:, :] if count else matrix


def _scatter(model: Any, centred: Tensor) -> Tensor:
    root = _free_part(model.known, centred.mT)
    if not model.smoothness:
        return root @ root.mT
    steps = _free_part(model.known, identity(model.n_features, root).diff(dim=1))
    return root @ root.mT - model.smoothness * centred.shape[-2] * steps @ steps.mT


def _is_wide(model: Any, centred: Tensor) -> bool:
    return not model.smoothness and centred.shape[-2] < model.n_features - model.n_known


def bingham_root(model: Any, centred: Tensor) -> Tensor:
    """F such that the free modes have density exp(‖FᵀΦ‖² / 2 noise²). Without smoothing it has ≤ rows columns."""
    centred = centred.double()
    return (
        _free_part(model.known, centred.mT)
        if _is_wide(model, centred)
        else positive_root(_scatter(model, centred))
    )


def bingham_spectrum(model: Any, centred: Tensor) -> tuple[Tensor, Tensor]:
    """The decreasing eigenvalues of FFᵀ, up to a shift if they are all there, and their vectors."""
    if _is_wide(model, centred):
        vectors, singular, _ = torch.linalg.svd(_free_part(model.known, centred.mT), full_matrices=False)
        return singular.square(), vectors
    values, vectors = torch.linalg.eigh(_scatter(model, centred))
    return values.flip(-1), vectors.flip(-1)


def leading_axes(model: Any, centred: Tensor, count: int) -> Tensor:
    """The free modes of highest density, from one eigendecomposition on the table's shorter side."""
    if not _is_wide(model, centred):
        axes = torch.linalg.eigh(_scatter(model, centred))[1]
        return axes[..., -count:].flip(-1)
    root = _free_part(model.known, centred.mT)
    return torch.linalg.qr(root @ torch.linalg.eigh(root.mT @ root)[1][..., -count:].flip(-1))[0]


def field_root(model: Any) -> Tensor | None:
    """R `(rows, n)` such that RᵀR is the covariance of the filled realisations, if the model has seen any."""
    if model.is_as_released or len(model.realisations) < 2:
        return None
    return (model.realisations - model.center) / math.sqrt(len(model.realisations) - 1)


def short_field_root(model: Any) -> Tensor | None:
    """The same with no more rows than columns, for many uses."""
    root = field_root(model)
    return root if root is None or len(root) <= root.shape[1] else torch.linalg.qr(root, mode="r")[1]


def law_with_gaps(model: Any, root: Tensor | None, modes: Tensor, noise: Tensor) -> LowRankGaussian:
    """Of a row with gaps. Its coefficients have the covariance that the field has along the modes, by its `field_root`.

    Flat ones would make the posterior improper, and one variance for all would turn the weak modes.
    """
    mean, total = model.center.to(modes.dtype).expand(len(modes), -1), model.spread.norm()
    if root is None:
        weights = modes * total
    else:
        along = (root.to(modes.dtype) @ modes).double()
        floor = (_LEAST_SD * total).square() * identity(modes.shape[-1], along)
        weights = modes @ torch.linalg.cholesky_ex(along.mT @ along + floor).L.to(modes.dtype)
    return LowRankGaussian(weights, noise.square().unsqueeze(1).expand_as(mean), mean)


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


def field_log_likelihood(
    model: Any, modes: Tensor, noise: Tensor, table: Tensor, mask: Tensor | None = None
) -> Tensor:
    """`(chain, rows)`, with the smoothing. A `mask` says where the table is observed, if it has gaps."""
    centred, variance = table - model.center, noise.square().unsqueeze(1)
    outside = centred.square().sum(-1) - (modes.mT @ centred.mT).square().sum(-2)
    rows = -0.5 * (outside / variance + (model.n_features - model.rank) * (2 * math.pi * variance).log())
    if mask is not None:
        law = law_with_gaps(model, field_root(model), modes, noise)
        rows = torch.where(mask.amin(-1) > 0, rows, law.log_prob(Observed(table, mask)))
    return rows - 0.5 * model.smoothness * modes.diff(dim=-2).square().sum((-2, -1)).unsqueeze(1) / variance
