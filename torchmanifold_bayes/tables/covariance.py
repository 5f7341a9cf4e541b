"""A table that stands in for a published covariance or correlation matrix."""

from typing import Any

import torch

from .._checks import require_count
from .reading import MomentsOnly, Table, as_table, column_label

_ROUNDING = 0.011
"""Of a correlation that was printed to two decimals, on both sides of the diagonal."""


def table_from_covariance(S: Any, *, rows: int) -> MomentsOnly:
    """What `PPCA`, the factor analyses, `SparsePCA` or `CCA` can be fitted to when only a matrix was published.

    Their likelihood sees a complete table only through its moments, so the fit is the one that the rows would have given,
    but for a "mean" of zero. Scores, imputations, outliers and leave-one-out are refused. For `CCA`, pass it in place of all
    the views, whose columns it must hold in order.

    Args:
        S: the sample covariance or correlation matrix `(d, d)`, as a frame, array or tensor. One triangle may be NaN.
        rows: the number of observations behind it.

    >>> table = tmb.models.table_from_covariance([[1, 0.5, 0.4], [0.5, 1, 0.3], [0.4, 0.3, 1]], rows=200)
    >>> posterior = tmb.sample(tmb.models.FactorAnalysis(3, 1), table, seed=0, progress=False)
    """
    values, names = as_table(S, "S")
    if values.ndim != 2 or values.shape[0] != values.shape[1]:
        raise ValueError(
            f"S must be square, but has shape {tuple(values.shape)}. Make any column of names the index."
        )
    matrix = values.detach().cpu().double()
    matrix = matrix.where(~matrix.isnan(), matrix.mT)
    if not (matrix.isfinite().all() and (matrix.diagonal() > 0).all()):
        raise ValueError("S needs a positive diagonal, and a finite number for every pair of columns.")
    sds = matrix.diagonal().sqrt()
    matrix = matrix / sds / sds.unsqueeze(1)
    if (gaps := (matrix - matrix.mT).abs()).max() > _ROUNDING:
        pair = " and ".join(column_label(names, index) for index in divmod(int(gaps.argmax()), len(sds)))
        raise ValueError(
            f"S is not symmetric in {pair}. Put its rows in the columns' order, or NaN in one triangle."
        )
    spectrum, axes = torch.linalg.eigh((matrix + matrix.mT) / 2)
    if spectrum[0] < -_ROUNDING * len(sds) ** 0.5:
        raise ValueError(
            f"S is no covariance matrix: as correlations it has the eigenvalue {spectrum[0]:.2g}. Look for a mistyped entry."
        )
    kept = spectrum > 1e-9
    if require_count("rows", rows, 2) <= kept.sum():
        raise ValueError(
            f"rows={rows} cannot have given S, whose rank is {int(kept.sum())}; pass the sample size."
        )
    noise = torch.randn(
        rows, int(kept.sum()), generator=torch.Generator().manual_seed(0), dtype=sds.dtype, device="cpu"
    )
    white = torch.linalg.qr(noise - noise.mean(0)).Q
    return MomentsOnly(Table(white @ (axes[:, kept] * ((rows - 1) * spectrum[kept]).sqrt()).mT * sds, names))
