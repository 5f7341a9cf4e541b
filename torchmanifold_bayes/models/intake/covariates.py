"""Covariates: known numbers for each row, on which every column is regressed."""

from typing import Any

import torch
from torch import Tensor

from ..._checks import has_values
from ...tables import Table, as_table, column_label, dependencies, in_order, listed, refuse_cells


def read_covariates(item: Any, rows: int, count: int, expected: list[str] | None) -> Table:
    """`(rows, count)` and complete, in the order of any `expected` names. A single covariate may be a vector."""
    if item is None:
        raise ValueError(
            f"The model was built with n_covariates={count}, so pass them after X: X, covariates."
        )
    try:
        table = as_table(
            item.to_frame() if getattr(item, "name", None) and item.ndim == 1 else item, "covariates"
        )
    except ValueError as error:
        cure = (
            " Code a category as columns of 0 and 1, as pandas.get_dummies(covariates, drop_first=True) does."
        )
        raise ValueError(f"{error}{cure * ('non-numbers' in str(error))}") from None
    table = table._replace(values=table.values.unsqueeze(1)) if table.values.ndim == 1 else table
    if table.values.shape != (rows, count):
        raise ValueError(
            f"covariates must have shape ({rows}, {count}), for these rows and n_covariates, but has "
            f"{tuple(table.values.shape)}."
        )
    table = in_order(table, expected, "covariates")
    if has_values(table.values):
        cure = "A covariate must be finite in every row: fill it in, or drop those rows."
        refuse_cells(~table.values.isfinite(), table.values, table.columns, cure, "covariates")
    return table


def require_distinct_effects(covariates: Tensor, names: list[str] | None) -> None:
    """Refuse covariates whose coefficients no data could tell apart, from each other or from the mean."""
    rows, count = covariates.shape
    if rows <= count + 1:
        raise ValueError(
            f"n_covariates={count} is too many for {rows} rows; keep at most {max(rows - 2, 0)}."
        )
    for column in torch.nonzero((covariates == covariates[0]).all(0))[:1, 0].tolist():
        raise ValueError(
            f"covariates is constant in {column_label(names, column)}. The model has its own mean, so drop that column."
        )
    if found := dependencies(covariates):
        raise ValueError(
            f"covariates has collinear columns: {listed([dependency.describe(names) for dependency in found])}. Drop one "
            "column of each such set, such as one dummy of each category."
        )
