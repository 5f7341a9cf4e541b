"""Many small matrices `(k, k, ...)`, whose batch comes last: their products, and the inverses of positive ones."""

import torch
from torch import Tensor

from ...geometry.frames import identity, solve_by_root
from ...recording import fused

_LARGEST_ELIMINATION = 12
"""Up to this size, elimination across the batch is faster than one LAPACK call for each matrix."""
_FEW_MATRICES = 64
"""For no more than these, the many operations of an elimination cost more than the calls."""


@fused
def sums_of_products(first: Tensor, second: Tensor, *, dim: int) -> tuple[Tensor]:
    return ((first * second).sum(dim),)


def contracted(first: Tensor, second: Tensor, dim: int) -> Tensor:
    """The sums of products along `dim`, counted from 0. Compiled code stores no product, and skips known zeros."""
    return sums_of_products(first, second, dim=dim)[0]


@fused
def rough_product(own: Tensor, shared: Tensor) -> tuple[Tensor]:
    """Its compiled twin, unlike the rest, works in float32."""
    return (own @ shared,)


def times_data(own: Tensor, shared: Tensor, is_exact: bool) -> Tensor:
    return own @ shared if is_exact else rough_product(own, shared)[0]


def inverse_root(matrices: Tensor) -> Tensor:
    """L⁻¹ for the Cholesky factors L."""
    k = len(matrices)
    eye = identity(k, matrices)
    if k > _LARGEST_ELIMINATION:
        root = torch.linalg.cholesky_ex(matrices.movedim((0, 1), (-2, -1))).L
        return torch.linalg.solve_triangular(root, eye, upper=False).movedim((-2, -1), (0, 1)).contiguous()
    both = torch.cat([matrices, eye[..., None, None].expand_as(matrices)], 1)
    for j in range(k):
        row = both[j, j : k + j + 1].mul_(both[j, j].rsqrt())
        both[j + 1 :, j + 1 : k + j + 1].addcmul_(row[1 : k - j, None], row[1:], value=-1)
    return both[:, k:]


def inverse_and_logdet(matrices: Tensor) -> tuple[Tensor, Tensor]:
    if matrices[0, 0].numel() <= _FEW_MATRICES:
        factor = torch.linalg.cholesky_ex(matrices.movedim((0, 1), (-2, -1))).L
        inverse = solve_by_root(identity(len(matrices), matrices), factor).movedim((-2, -1), (0, 1))
        return inverse, 2 * factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)
    root = inverse_root(matrices)
    inverse = root[-1].unsqueeze(1) * root[-1]
    for j in range(len(root) - 1):
        inverse[: j + 1, : j + 1].addcmul_(root[j, : j + 1, None], root[j, : j + 1])
    return inverse, -2 * root.diagonal().movedim(-1, 0).log().sum(0)
