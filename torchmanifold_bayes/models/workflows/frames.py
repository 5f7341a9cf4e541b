"""Labels for the tensors that the models' methods return."""

from typing import Any

from torch import Tensor

from ...posterior import Posterior
from ...tables import as_table, row_labels


def labelled(values: Tensor, posterior: Posterior, X: Any = None) -> Any:
    """A pandas DataFrame of a result that is indexed by the rows of `X`, by the model's columns, or by both.

    Give `X` for a result with a row for each of its rows, as from `mean_scores` or `impute`. Without it, the rows are the
    model's features, as in `mean_components`. The two ends of an interval, `(2, ·, ·)`, come side by side.

    >>> prior = tmb.models.sample_prior(tmb.models.PPCA(5, 2), draws=20, seed=0)
    >>> table = labelled(tmb.models.mean_components(prior), prior)
    """
    import pandas

    if values.ndim == 3 and len(values) == 2:
        ends = {
            end: labelled(part, posterior, X) for end, part in zip(("lower", "upper"), values, strict=True)
        }
        return pandas.concat(ends, axis=1)
    options = (
        posterior.info.get("coordinates", {}).get("feature"),
        getattr(posterior.module, "columns", None),
    )

    def features(size: int) -> list[str] | None:
        return next((names for names in options if names and len(names) == size), None)

    if values.ndim not in (1, 2) or (X is not None and len(values) != len(as_table(X).values)):
        raise ValueError(
            f"values must be a vector or matrix with a row for each row of X, but has shape {tuple(values.shape)}."
        )
    cells = values.detach().cpu().reshape(len(values), -1).numpy()
    if X is None:
        return pandas.DataFrame(cells, features(len(cells)))
    return pandas.DataFrame(cells, row_labels(X), features(cells.shape[1]))
