"""PCA for binary, count, ordinal, categorical and mixed tables."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Generator, Tensor

from .._checks import has_values, require_count
from ..tables import as_table, in_order, paired, row_labels
from .base import generator_for
from .likelihoods.row_scores import laplace
from .likelihoods.slots import column_specs
from .priors import Priors
from .starts.latent import start_latent
from .templates.latent import LatentModel


class ExponentialFamilyPCA(LatentModel):
    """Each cell has natural parameter mean + U diag(scales) z + offset, for the row's scores z ~ N(0, I).

    Parameters are `loadings` U `(slots, rank)`, decreasing `scales`, `mean` `(slots,)`, `scores` `(rows, rank)`,
    and for Gaussian columns `noise`. A column is one slot, but a categorical one has a slot for each category
    except category 0. Gaussian columns are standardised first, and their parameters are in those units. NaN is
    missing. The data are `X`, or `X, offset` with offsets (such as log exposures) that broadcast to `X`.

    An ordinal column holds levels from 0, and exceeds level c with probability sigmoid(η − cut c). Its cuts sum to
    zero, and the distances between them are its entries of `cut_gaps`. The posterior also has "cut_points". Both list
    one column after another. A column of two levels is a Bernoulli one, and has no entry.

    Priors: U uniform; scales HalfNormal(2√slots), sorted; mean Normal(0, 5); noise LogNormal(log 0.5, 0.75); cut_gaps
    LogNormal(0, 1).

    Args:
        family: "bernoulli", "binomial", "poisson", "categorical", "ordinal" or "gaussian"; or a list, one per column.
        trials, n_categories: for binomial, and for categorical or ordinal columns; one number, or one per column.
        priors: replacements by parameter name.

    >>> model = ExponentialFamilyPCA(4, 1, ["bernoulli", "poisson", "gaussian", "categorical"], n_categories=3)
    >>> scores = model(model.simulate(10, seed=0))
    """

    def __init__(
        self,
        n_features: int,
        rank: int,
        family: str | Sequence[str] = "bernoulli",
        *,
        trials: int | Sequence[int] | None = None,
        n_categories: int | Sequence[int] | None = None,
        priors: Priors | None = None,
    ) -> None:
        super().__init__(
            n_features,
            rank,
            column_specs(require_count("n_features", n_features), family, trials, n_categories),
            priors,
        )
        self._check_priors()

    def _offset(self, offset: Any, rows: int) -> Tensor:
        table = as_table(offset, "offset")
        is_full = table.values.shape[1:] == (self.n_features,)
        offset = self._cast((in_order(table, self.columns, "offset") if is_full else table).values)
        offset = offset.unsqueeze(1) if offset.shape == (rows,) else offset
        fits = offset.ndim <= 2 and all(
            a in (1, b) for a, b in zip(offset.shape[::-1], (self.n_features, rows), strict=False)
        )
        if not fits or (has_values(offset) and not offset.isfinite().all()):
            raise ValueError(
                f"offset must be finite and broadcast to ({rows}, {self.n_features}); its shape is {tuple(offset.shape)}."
            )
        return offset

    def prepare(self, X: Any, offset: Any = None, *, fitting: bool = False) -> tuple[Tensor, ...]:
        """Hook: the data as checked tensors."""
        if row_labels(offset) is not None and len(offset) == len(X):
            X, offset = paired({"X": X, "offset": offset})
        elif row_labels(offset) is not None and offset.ndim == 1:
            offset = offset.to_frame().T  # Its labels are those of the columns.
        table = self._checked(self.read_table(X, fitting))
        return (table,) if offset is None else (table, self._offset(offset, len(table)).to(table.dtype))

    def summarize_data(self, *data: Any) -> tuple[Any, ...]:
        return (self._cells(*data),)

    def initialize(
        self, X: Tensor, offset: Tensor | None = None, *, generator: Generator | None = None
    ) -> None:
        """Hook: make one row of `scores` for each row of X, and start from a variational fit."""
        start_latent(self, X, offset)

    def forward(self, X: Any, offset: Any = None) -> Tensor:
        """The most probable scores `(rows, rank)` of any rows."""
        cells = self._cells(*self.prepare(X, offset))
        return laplace(self._laws(cells), self._single(cells.values), cells)[0]

    def expected(self, X: Any, offset: Any = None) -> Tensor:
        """The mean `(rows, slots)` of a new observation of each cell, given the row's observed cells.

        That is a probability for a Bernoulli column, and for each category but the first of a categorical one.
        """
        means, owners = self._expected_slots(self._cells(*self.prepare(X, offset))), self.layout.owners
        return self.center[owners] + self.spread[owners] * means

    def impute(self, X: Any, offset: Any = None) -> Tensor:
        """`X` with each missing cell replaced by its conditional mean, or its likeliest category."""
        table, *rest = self.prepare(X, offset)
        return torch.where(table.isnan(), self.layout.best_guess(self.expected(table, *rest)), table)

    def simulate(self, rows: int, offset: Any = None, *, seed: int | Generator | None = None) -> Tensor:
        """New rows `(rows, n_features)`."""
        offset = None if offset is None else self._offset(offset, rows).to(self.center.dtype)
        return self._simulate(rows, offset, generator_for(seed, self.center))
