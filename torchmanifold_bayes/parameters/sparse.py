"""Products of a constant sparse matrix with the unknowns, as gathers and scatters, which vmap batches and a CPU compiles."""

from typing import Any

import torch
from torch import Tensor

from .. import _torch_private as private

_PRODUCTS = {
    *(torch.matmul, torch.mm, torch.mv, torch.sparse.mm),
    *(Tensor.matmul, Tensor.mm, Tensor.mv, Tensor.__matmul__),
}
_MOST_TERMS = 2**22
"""All are held at once, for every chain. With more, torch's own product for one chain at a time wastes little."""


def _is_constant(matrix: Any) -> bool:
    is_sparse = isinstance(matrix, Tensor) and matrix.layout != torch.strided
    return is_sparse and matrix.ndim == 2 and not (matrix.dense_dim() or matrix.requires_grad)


def sparse_product(function: Any, args: tuple[Any, ...]) -> Tensor | None:
    """None for any other call, and for one that torch would refuse."""
    if function not in _PRODUCTS or len(args) != 2:
        return None
    is_left = _is_constant(args[0])
    matrix, dense = args if is_left else args[::-1]
    if not (_is_constant(matrix) and isinstance(dense, Tensor) and private.is_wrapped(dense) and dense.ndim):
        return None
    # From the right, it is the transpose that acts, along the last dimension.
    matrix = matrix.to_sparse_coo() if is_left else matrix.to_sparse_coo().t()
    dim, (size, inner) = -2 if is_left and dense.ndim > 1 else -1, matrix.shape
    if dense.shape[dim] != inner or dense.dtype != matrix.dtype:
        return None
    matrix = matrix.coalesce()
    (places, sources), weights = matrix.indices(), matrix.values()
    if len(weights) * dense.numel() > _MOST_TERMS * inner:
        return None
    terms = dense.movedim(dim, -1).index_select(-1, sources) * weights
    return terms.new_zeros(*terms.shape[:-1], size).index_add(-1, places, terms).movedim(-1, dim)
