"""Documents as sparse unit vectors."""

import warnings
from typing import NamedTuple

import torch
from torch import Tensor

from ...distributions.von_mises_fisher import log_scaled_normalizer

USED_SHARE = 0.2
"""Of an even share. A topic with less is out of use."""


class SparseDocuments(NamedTuple):
    """A matrix `(documents, words)` and its transpose, each laid out for fast products."""

    by_row: Tensor
    by_word: Tensor

    @classmethod
    def of(cls, documents: Tensor) -> "SparseDocuments":
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", message="Sparse CSR tensor support is in beta")
            return cls(documents.to_sparse_csr(), documents.t().coalesce().to_sparse_csr())


def in_use(alpha: Tensor) -> Tensor:
    return alpha > USED_SHARE * alpha.mean(-1, keepdim=True)


def project(matrix: Tensor, batch: Tensor) -> Tensor:
    """A sparse `(a, b)` matrix times `(chain, b, k)`, as one product."""
    return (matrix @ batch.movedim(0, 1).flatten(1)).unflatten(1, (len(batch), -1)).movedim(1, 0)


def unit_documents(counts: Tensor, word_weights: Tensor | None) -> Tensor:
    """With weights, a count becomes its word's weight times log(1 + count). An empty document stays zero."""
    counts = counts.coalesce()
    (rows, words), cells = counts.indices(), counts.values()
    cells = cells if word_weights is None else cells.log1p() * word_weights[words]
    lengths = cells.new_zeros(len(counts)).index_add(0, rows, cells.square()).sqrt().clamp_min(1e-30)
    return torch.sparse_coo_tensor(
        counts.indices(),
        cells / lengths[rows],
        counts.shape,
        is_coalesced=True,
        check_invariants=False,
        device=cells.device,
    )


def profile_log_likelihood(documents: Tensor, topics: Tensor, concentration: Tensor) -> Tensor:
    """`(chain, documents)`, with each document's proportions at their most likely."""
    kappa = concentration.unsqueeze(1)
    closeness = (project(documents, topics).relu().square().sum(-1) + 1e-20).sqrt()
    return kappa * (closeness - 1) - log_scaled_normalizer(kappa, topics.shape[1]).to(kappa.dtype)
