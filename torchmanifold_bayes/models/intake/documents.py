"""Word counts, which stay sparse."""

from typing import Any

import torch
from torch import Tensor

from ...tables import annotated_parts, array_to_tensor, column_label, is_annotated
from ...tables.matching import required_order


def read_counts(model: Any, X: Any, fitting: bool) -> Tensor:
    names = None
    if is_annotated(X) and hasattr(X.X, "tocsc"):
        X, names = annotated_parts(X, "X")
        order = (
            None
            if fitting
            else required_order(names, model.columns, "The words of X are not those that were fitted")
        )
        X = X if order is None else X.tocsc()[:, order]
    if hasattr(X, "tocoo"):
        X = X.tocoo()
        index = torch.stack([array_to_tensor(X.row), array_to_tensor(X.col)]).long()
        X = torch.sparse_coo_tensor(index, array_to_tensor(X.data), X.shape, check_invariants=True)
    if not isinstance(X, Tensor) or X.layout == torch.strided:
        X = model.read_table(X, fitting)
    elif fitting:
        model.columns = names
    if X.ndim != 2 or X.shape[1] != model.n_features:
        raise ValueError(f"X must have shape (documents, {model.n_features}), but has {tuple(X.shape)}.")
    counts = model._cast(X.to_sparse_coo()).coalesce()
    cells = counts.values()
    bad = ~cells.isfinite() | ((cells < 0) | (cells.frac() != 0) if model.weighting == "tfidf" else False)
    if bad.any():
        row, column = counts.indices()[:, bad][:, 0].tolist()
        raise ValueError(
            f"X has {float(cells[bad][0]):g} in {column_label(model.columns, column)}, row {row}. "
            "Counts must be whole and "
            "not negative; use weighting='none' for other finite vectors."
        )
    return counts
