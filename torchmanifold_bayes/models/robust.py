"""Factor analysis with heavy tails."""

import math
from typing import Any

import torch
from torch import Generator, Tensor

from .._random import gamma
from ..parameters.batched import Values
from . import priors as prior
from .base import generator_for
from .factor import FactorAnalysis
from .likelihoods.low_rank import Observed
from .priors import Priors

_CLIP = 4.0
"""Cells beyond this many of a column's 80% half-ranges from its median would set the start and the priors' units."""


class RobustFactorAnalysis(FactorAnalysis):
    """Rows are Student's t about `mean`, with the scale matrix U diag(scales)² Uᵀ + diag(noise)².

    That is `FactorAnalysis` with each row's covariance divided by its own Gamma(ν/2, ν/2) weight, which is integrated
    out. `degrees_of_freedom` ν has the prior Gamma(2, 0.1), whose mean is 20. The other parameters and priors
    are those of `FactorAnalysis`, in units that wild cells do not set. NaN cells are missing at random.

    >>> model = RobustFactorAnalysis(n_features=10, rank=2)
    >>> outlying = model.row_weights(model.simulate(50, seed=0)).argsort()[:3]
    """

    degrees_of_freedom: Tensor

    def __init__(self, n_features: int, rank: int, *, priors: Priors | None = None) -> None:
        super().__init__(n_features, rank)
        self.add_parameter("degrees_of_freedom", torch.tensor(8.0), torch.distributions.constraints.positive)
        self.priors = dict(priors or {})
        self._check_priors()

    def default_priors(self) -> Priors:
        one = self.spread.new_ones(())
        return super().default_priors() | {"degrees_of_freedom": prior.gamma(2 * one, 0.1 * one)}

    def initialize(self, X: Tensor, covariates: Any = None, *, generator: Generator | None = None) -> None:
        """Hook: take the priors' units and the start from the data, with their wildest cells drawn in."""
        low, middle, high = X.sort(0).values.gather(
            0, (X.new_tensor([[0.1], [0.5], [0.9]]) * (~X.isnan()).sum(0)).long()
        )
        reach = (_CLIP * (high - low) / 2).where(high > low, torch.inf)
        super().initialize(X.clamp(middle - reach, middle + reach), generator=generator)

    def routes(self, *data: Any) -> Any:
        """Hook: none but the general one."""
        return ()

    def row_log_likelihood(self, values: Values, *summary: Any) -> Tensor:
        freedom = values["degrees_of_freedom"].unsqueeze(-1)
        distances, log_dets, counts = self._gaussian(values).distances(summary[0])
        power = (freedom + counts) / 2
        normalizer = power.lgamma() - (freedom / 2).lgamma() - counts / 2 * (math.pi * freedom).log()
        return normalizer - log_dets / 2 - power * (distances / freedom).log1p()

    def _weight_law(self, table: Tensor) -> tuple[Tensor, Tensor]:
        """The shape and rate of each row's weight, given its observed cells."""
        values = self.batched_values(table)
        distances, _, counts = self._gaussian(values).distances(Observed.of(table))
        freedom = values["degrees_of_freedom"]
        return ((freedom + counts) / 2).expand_as(distances[0]), (freedom + distances[0]) / 2

    def row_weights(self, X: Any) -> Tensor:
        """The expected weight `(rows,)` of each row. An ordinary row's is near one, and an outlier's near zero."""
        return torch.div(*self._weight_law(self.read_table(X)))

    def impute(
        self, X: Any, covariates: Any = None, *, draw: bool = False, seed: int | Generator | None = None
    ) -> Tensor:
        """`X` with each missing cell replaced by its conditional mean, or with `draw` by a random draw."""
        centres, generator = super().impute(X, covariates), generator_for(seed, self.center)
        if not draw:
            return centres
        shape, rate = self._weight_law(self.read_table(X))
        stretch = (rate / gamma(shape, generator)).sqrt().unsqueeze(1)
        return centres + stretch * (super().impute(X, draw=True, seed=generator) - centres)

    def simulate(self, rows: int, covariates: Any = None, *, seed: int | Generator | None = None) -> Tensor:
        """New rows `(rows, n_features)`."""
        generator = generator_for(seed, self.center)
        gaussian, half = super().simulate(rows, covariates, seed=generator), self.degrees_of_freedom / 2
        return (
            self.mean + (gaussian - self.mean) * (half / gamma(half.expand(rows, 1), generator)).sqrt()
        ).detach()
