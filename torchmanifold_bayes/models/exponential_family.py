"""PCA for binary, count, ordinal, categorical and mixed tables."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Generator, Tensor

from .._checks import has_values, require_count
from .._constants import constant
from .._random import normal
from ..tables import as_table, column_label, in_order, paired, row_labels
from .base import generator_for
from .blocks.fit import ColumnsAndRows
from .likelihoods.families import Binomial, Categorical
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

    Items may be coded from 0 or from 1, or as ordered categories; results use the same codes. Counting from 0, an ordinal
    column exceeds level c with probability sigmoid(η − cut c). Its cuts sum to
    zero, and the distances between them are its entries of `cut_gaps`. The posterior also has "cut_points". Both list
    one column after another. A column of two levels is a Bernoulli one, and has no entry.

    A negative binomial column has mean μ = exp(η) and variance μ + φμ², for its entry φ of `dispersion`. These are
    shrunk together: φ is LogNormal(log `typical_dispersion`, `dispersion_spread`), and those two are LogNormal(log 0.5,
    1.5) and LogNormal(log 0.7, 0.4). A prior of your own for "dispersion" replaces all of that.

    Priors: U uniform; scales HalfNormal(2√slots), sorted; mean Normal(0, 5); noise LogNormal(log 0.5, 0.75); cut_gaps
    LogNormal(0, 1).

    Args:
        family: "bernoulli", "binomial", "poisson", "negative_binomial", "categorical", "ordinal" or "gaussian"; or a
            list, one per column.
        trials, n_categories: for binomial, and for categorical or ordinal columns; one number, or one per column.
        n_covariates: the data are then `X, covariates`, with any offset after. Each row's natural parameter gains
            `coefficients` `(slots, n_covariates)` times its covariates, less their means. A coefficient's prior is
            Normal(0, 2.5 / the covariate's sd).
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
        n_covariates: int = 0,
        priors: Priors | None = None,
    ) -> None:
        super().__init__(
            n_features,
            rank,
            column_specs(require_count("n_features", n_features), family, trials, n_categories),
            priors,
        )
        self._add_covariates(n_covariates, self.n_slots)
        self._check_priors()

    def _offset(self, offset: Any, rows: int) -> Tensor:
        table, labels = as_table(offset, "offset"), row_labels(offset)
        is_full = table.values.shape[1:] == (self.n_features,)
        offset = self._cast((in_order(table, self.columns, "offset") if is_full else table).values)
        offset = offset.unsqueeze(1) if offset.shape == (rows,) else offset
        fits = offset.ndim <= 2 and all(
            a in (1, b) for a, b in zip(offset.shape[::-1], (self.n_features, rows), strict=False)
        )
        if not fits:
            raise ValueError(
                f"offset must broadcast to ({rows}, {self.n_features}); its shape is {tuple(offset.shape)}."
                + " If these are covariates, build the model with n_covariates." * (not self.n_covariates)
            )
        if has_values(offset) and not offset.isfinite().all():
            row, column = (~torch.atleast_2d(offset).isfinite()).nonzero()[0].tolist()
            value, is_by_row = (
                float(torch.atleast_2d(offset)[row, column]),
                offset.ndim == 2 and len(offset) == rows,
            )
            place = (
                f"row {row if labels is None else labels[row]}"
                if is_by_row
                else column_label(self.columns, column)
            )
            raise ValueError(
                f"offset must be finite, but is {value} in {place}. The log of a total of zero is such a value; drop "
                "what has no counts, from X and offset alike."
            )
        return offset

    def _named(self, *others: Any, **named: Any) -> tuple[Any, Any]:
        """The covariates and the offset, from what follows X or the number of rows."""
        names = ("covariates", "offset") if self.n_covariates else ("offset",)
        if len(others) > len(names) or not set(named) <= set(names[len(others) :]):
            hint = "" if self.n_covariates else " Build it with n_covariates to pass covariates too."
            raise TypeError(f"After X, this model takes only {' and '.join(names)}.{hint}")
        named |= dict(zip(names, others, strict=False))
        return named.get("covariates"), named.get("offset")

    def prepare(self, X: Any, *others: Any, fitting: bool = False, **named: Any) -> tuple[Tensor, ...]:
        """Hook: the data as checked tensors."""
        covariates, offset = self._named(*others, **named)
        X, covariates = paired({"X": X, "covariates": covariates})
        if row_labels(offset) is not None and len(offset) == len(X):
            X, covariates, offset = paired({"X": X, "covariates": covariates, "offset": offset})
        elif row_labels(offset) is not None and offset.ndim == 1:
            offset = offset.to_frame().T  # Its labels are those of the columns.
        table = self._checked(self.read_table(X, fitting), fitting)
        data = table, *self._read_covariates(covariates, len(table), table, fitting)
        return data if offset is None else (*data, self._offset(offset, len(table)).to(table.dtype))

    def summarize_data(self, *data: Any) -> tuple[Any, ...]:
        covariates, offset = self._named(*data[1:])
        return self._cells(data[0], offset), *([] if covariates is None else [covariates])

    def initialize(
        self, X: Tensor, *others: Tensor, generator: Generator | None = None, **named: Tensor
    ) -> None:
        """Hook: make one row of `scores` for each row of X, and start from a variational fit."""
        covariates, offset = self._named(*others, **named)
        start_latent(self, X, offset, covariates)

    def block_fit(self, rows: int) -> ColumnsAndRows:
        """Hook: the approximation that `fit_map` and `fit_laplace` make of a large table."""
        return ColumnsAndRows(self, rows)

    def _quicker_fit(self) -> str:
        return (
            super()._quicker_fit()
            if self.block_fit(0).obstacle
            else "tmb.fit_laplace approximates it by blocks in a small part of that time."
        )

    def forward(self, X: Any, *others: Any, **named: Any) -> Tensor:
        """The most probable scores `(rows, rank)` of any rows."""
        cells = self._own_cells(*self.prepare(X, *others, **named))
        return laplace(self._laws(cells), self._single(cells.values), cells)[0]

    def _slot_centers(self) -> Tensor:
        """A probability is not shifted with its item's codes."""
        chances = [
            c
            for family, columns, _ in self.layout.blocks
            if isinstance(family, Binomial | Categorical)
            for c in columns
        ]
        return self.center.index_fill(0, constant(chances, self.center, torch.long), 0)

    def expected(self, X: Any, *others: Any, **named: Any) -> Tensor:
        """The mean `(rows, slots)` of a new observation of each cell, given the row's observed cells.

        That is a probability for a Bernoulli column, and for each category but the first of a categorical one.
        """
        means, owners = (
            self._expected_slots(self._own_cells(*self.prepare(X, *others, **named))),
            self.layout.owners,
        )
        return self._slot_centers()[owners] + self.spread[owners] * means

    def impute(
        self, X: Any, *others: Any, draw: bool = False, seed: int | Generator | None = None, **named: Any
    ) -> Tensor:
        """`X` with each missing cell replaced by its conditional mean or likeliest category; with `draw`, by a draw."""
        table, *rest = self.prepare(X, *others, **named)
        return table.where(
            ~table.isnan(), self._filled(self._own_cells(table, *rest), draw, generator_for(seed, table))
        )

    def simulate(self, rows: int, *others: Any, seed: int | Generator | None = None, **named: Any) -> Tensor:
        """New rows `(rows, n_features)`."""
        (covariates, offset), generator = self._named(*others, **named), generator_for(seed, self.center)
        blank = self.center.repeat(require_count("rows", rows), 1)
        cells = self._cells(blank, None if offset is None else self._offset(offset, rows).to(blank))
        cells = self._shifted(self._own_values(blank), cells, *self._read_covariates(covariates, rows, blank))
        return self._draw(normal(blank, generator, (rows, self.rank)), cells, generator)
