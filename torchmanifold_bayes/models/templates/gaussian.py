"""The template of the models whose rows are low-rank Gaussian."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Generator, Tensor

from ..._checks import require_count
from ...parameters.batched import Values
from ...parameters.routes import Route
from ..base import Model, generator_for
from ..densities.gaussian_rows import RowsDensity
from ..likelihoods.low_rank import LowRankGaussian, Observed
from ..priors import Priors
from ..routes.gaussian_rows import row_routes


class GaussianModel(Model):
    """A subclass maps its values to a `LowRankGaussian`, and gets the likelihood, scores and imputation."""

    n_rows: Tensor

    def __init__(self, n_features: int, priors: Priors | None) -> None:
        super().__init__(n_features, priors)
        self.register_buffer("n_rows", torch.tensor(100.0))

    def _gaussian(self, values: Values) -> LowRankGaussian:
        raise NotImplementedError

    def summarize_data(self, *data: Any) -> tuple[Any, ...]:
        return (Observed.of(data[0]),)

    def row_log_likelihood(self, values: Values, *summary: Any) -> Tensor:
        return self._gaussian(values).log_prob(summary[0])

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

    def forward(self, X: Any) -> Tensor:
        """The posterior mean `(rows, rank)` of each row's standard normal scores."""
        table = self.read_table(X)
        return self._gaussian(self.batched_values(table)).scores(Observed.of(table))[0][0]

    def impute(self, X: Any, *, draw: bool = False, seed: int | Generator | None = None) -> Tensor:
        """`X` with each missing cell replaced by its conditional mean, or with `draw` by a random draw."""
        table = self.read_table(X)
        return self._gaussian(self.batched_values(table)).complete(table, draw, generator_for(seed, table))[0]

    def simulate(self, rows: int, *, seed: int | Generator | None = None) -> Tensor:
        """New rows `(rows, n_features)`."""
        gaussian = self._gaussian(self.batched_values())
        return gaussian.simulate(require_count("rows", rows), generator_for(seed, self.center))[0].detach()
