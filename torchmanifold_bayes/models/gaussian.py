"""The base of the models whose rows are low-rank Gaussian."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Generator, Tensor

from .._checks import require_count
from ..parameters.hooks import BatchedDensity, Values
from .base import Model, ModelDensity, generator_for
from .low_rank import LowRankGaussian, Observed
from .priors import Priors
from .rows import Rows, em_step
from .spectrum import Spectrum, spectrum

_START_NUMBERS = 2**21
_EM_STEPS = 40


def fit_gaussian(
    table: Tensor, rank: int, shared_noise: bool = True, known: Spectrum | None = None
) -> LowRankGaussian:
    """An approximate maximum-likelihood fit in float64: the spectrum, then EM where there is no closed form.

    `known` is the spectrum of a complete table, if it is at hand.
    """
    complete = known is not None or not table.isnan().any()
    if not (complete and shared_noise):
        table = table[:: max(1, table.numel() // max(_START_NUMBERS, 1000 * table.shape[1]))].double()
    center = table.new_zeros(()) if complete and shared_noise else table.nanmean(0).nan_to_num(0.0)
    mean, values, vectors = known or spectrum(
        table if complete and shared_noise else (table - center).nan_to_num(0.0)
    )
    rows, d = table.shape
    values = torch.nn.functional.pad(values, (0, max(0, rank - len(values)))) / max(rows - 1, 1)
    vectors = torch.nn.functional.pad(vectors, (0, max(0, rank - vectors.shape[1])))
    floor = 1e-15 * values[0].clamp_min(1e-200)
    # With no direction left over, as in a table of one column, nothing tells signal from noise.
    variance = (values[rank:].sum() / (d - rank) if d > rank else values[-1] / 2).maximum(floor)
    weights = vectors[:, :rank] * (values[:rank] - variance).maximum(0.01 * variance).sqrt()
    gaussian = LowRankGaussian(weights, variance.expand(d), mean)
    if complete and shared_noise:
        return gaussian
    data = Observed.of(table - center)
    floor = 100 * floor if shared_noise else (0.02 * data.values.square().mean(0)).maximum(floor)
    gaussian = gaussian._replace(variance=gaussian.variance.maximum(floor))
    for _ in range(_EM_STEPS):
        gaussian = em_step(gaussian, data, shared_noise, floor)
    return gaussian._replace(mean=gaussian.mean + center)


class GaussianModel(Model):
    """A subclass maps its values to a `LowRankGaussian`, and gets the likelihood, scores and imputation."""

    n_rows: Tensor

    def __init__(self, n_features: int, priors: Priors | None) -> None:
        super().__init__(n_features, priors)
        self.register_buffer("n_rows", torch.tensor(100.0))

    def _gaussian(self, values: Values) -> LowRankGaussian:
        raise NotImplementedError

    def _summarize(self, *data: Any) -> tuple[Any, ...]:
        return (Observed.of(data[0]),)

    def _log_likelihood(self, values: Values, *summary: Any) -> Tensor:
        return self._gaussian(values).log_prob(summary[0])

    def _score_weights(self, values: Values) -> Tensor:
        return self._gaussian(values).weights

    def _effective_rank(self, values: Values) -> Tensor:
        """The components strong enough to be told from noise: signal-to-noise ratio above √(d/N)."""
        weights, variance, _ = self._gaussian(values)
        ratios = torch.linalg.eigvalsh(weights.mT @ (weights / variance.unsqueeze(-1)))
        return (ratios > (self.n_features / self.n_rows).sqrt()).sum(-1)

    def batched_density(self, *data: Any) -> BatchedDensity:
        """Hook: the density for all chains at once, on cached statistics."""
        return RowsDensity(self, [data[0]], self._gaussian)

    def forward(self, X: Any) -> Tensor:
        """The posterior mean `(rows, rank)` of each row's standard normal scores."""
        table = self._table(X)
        return self._gaussian(self._state(table)).scores(Observed.of(table))[0][0]

    def impute(self, X: Any, *, draw: bool = False, seed: int | Generator | None = None) -> Tensor:
        """`X` with each missing cell replaced by its conditional mean, or with `draw` by a random draw."""
        table = self._table(X)
        return self._gaussian(self._state(table)).complete(table, draw, generator_for(seed, table))[0]

    def simulate(self, rows: int, *, seed: int | Generator | None = None) -> Tensor:
        """New rows `(rows, n_features)`."""
        gaussian = self._gaussian(self._state())
        return gaussian.simulate(require_count("rows", rows), generator_for(seed, self.center))[0].detach()


class RowsDensity(ModelDensity):
    def __init__(
        self, model: Model, tables: list[Tensor], gaussian: Callable[[Values], LowRankGaussian]
    ) -> None:
        self.rows, self.gaussian = Rows(tables), gaussian
        super().__init__(model, (), self.rows.cost)

    def log_prob(self, values: Values) -> Tensor:
        gaussian = self.gaussian(values)
        if gaussian.mean.ndim == 2:
            gaussian = LowRankGaussian(*(part.unsqueeze(1) for part in gaussian))
        return self.model._log_prior(values, self.priors) + self.rows.log_likelihood(gaussian)
