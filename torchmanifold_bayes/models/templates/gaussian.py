"""The template of the models whose rows are low-rank Gaussian."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Generator, Tensor

from ..._checks import require_count
from ...parameters.batched import Values
from ...parameters.hooks import NEEDS_ROWS
from ...parameters.routes import Route
from ...tables import Table, paired
from ..base import generator_for
from ..densities.gaussian_rows import RowsDensity
from ..likelihoods.low_rank import LowRankGaussian, Observed
from ..priors import Priors
from ..routes.gaussian_rows import row_routes
from .adjusted import AdjustedModel


class GaussianModel(AdjustedModel):
    """A subclass maps its values to a `LowRankGaussian`, and gets the likelihood, scores and imputation."""

    n_rows: Tensor

    def __init__(self, n_features: int, priors: Priors | None) -> None:
        super().__init__(n_features, priors)
        self.register_buffer("n_rows", torch.tensor(100.0))

    def _gaussian(self, values: Values) -> LowRankGaussian:
        raise NotImplementedError

    def _prepared(self, X: Any, covariates: Any, fitting: bool = False) -> tuple[Tensor, ...]:
        X, covariates = paired({"X": X, "covariates": covariates})
        table = self.read_table(X, fitting)
        return table, *self._read_covariates(covariates, len(table), table, fitting)

    def prepare(self, X: Any, covariates: Any = None, *, fitting: bool = False) -> tuple[Tensor, ...]:
        """Hook: the data as checked tensors. When fitting, the column names are remembered."""
        return self._prepared(X, covariates, fitting)

    def from_moments(self, table: Table) -> tuple[Table, ...]:
        """Hook: the likelihood sees only the rows' moments."""
        if self.n_covariates or type(self).row_log_likelihood is not GaussianModel.row_log_likelihood:
            raise ValueError(NEEDS_ROWS)
        return (table,)

    def summarize_data(self, *data: Any) -> tuple[Any, ...]:
        return Observed.of(data[0]), *data[1 : 1 + bool(self.n_covariates)]

    def row_log_likelihood(self, values: Values, *summary: Any) -> Tensor:
        seen = summary[0]
        if self.n_covariates:
            seen = seen._replace(values=seen.values - self._effects(values, summary[1]))
        return self._gaussian(values).log_prob(seen)

    def score_weights(self, values: Values) -> Tensor:
        return self._gaussian(values).weights

    def _effective_rank(self, values: Values) -> Tensor:
        """The components strong enough to be told from noise: signal-to-noise ratio above √(d/N)."""
        weights, variance, _ = self._gaussian(values)
        ratios = torch.linalg.eigvalsh(weights.mT @ (weights / variance.unsqueeze(-1)))
        return (ratios > (self.n_features / self.n_rows).sqrt()).sum(-1)

    def _rows(self, X: Tensor) -> RowsDensity:
        return RowsDensity(self, [X], self._gaussian)

    def routes(self, *data: Any) -> Iterator[Route]:
        """Hook: HMC on cached statistics, with any gaps drawn or integrated out."""
        return row_routes(self._rows(data[0]))

    def _shift(self, covariates: Tensor | None = None) -> Tensor | float:
        return 0.0 if covariates is None else self._effects(self.batched_values(covariates), covariates)[0]

    def forward(self, X: Any, covariates: Any = None) -> Tensor:
        """The posterior mean `(rows, rank)` of each row's standard normal scores."""
        table, *given = self._prepared(X, covariates)
        return self._gaussian(self.batched_values(table)).scores(Observed.of(table - self._shift(*given)))[0][
            0
        ]

    def impute(
        self, X: Any, covariates: Any = None, *, draw: bool = False, seed: int | Generator | None = None
    ) -> Tensor:
        """`X` with each missing cell replaced by its conditional mean, or with `draw` by a random draw."""
        table, *given = self._prepared(X, covariates)
        gaussian, shift = self._gaussian(self.batched_values(table)), self._shift(*given)
        return table.where(
            ~table.isnan(), shift + gaussian.complete(table - shift, draw, generator_for(seed, table))[0]
        )

    def simulate(self, rows: int, covariates: Any = None, *, seed: int | Generator | None = None) -> Tensor:
        """New rows `(rows, n_features)`."""
        shift = self._shift(*self._read_covariates(covariates, require_count("rows", rows), self.center))
        gaussian = self._gaussian(self.batched_values())
        return (shift + gaussian.simulate(rows, generator_for(seed, self.center))[0]).detach()
