"""The summed low-rank Gaussian log likelihood of a fixed table, with its gradient in closed form."""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Generator, Tensor

from ...geometry.frames import newton_schulz
from ...parameters.batched import BatchedDensity, Flattened, Values
from ..coordinates.base import Coordinates, Decoded
from ..coordinates.flat_weights import FlatWeights
from ..coordinates.whitened_mean import WhitenedMean
from ..intake.patterns import by_pattern
from ..likelihoods.low_rank import LowRankGaussian
from ..priors.terms import independent_log_prior
from .row_sums import Moments, log_likelihood, row_sums, widened

_LARGEST_CANCELLED = 1e10
"""The largest sum over the cells of signal to noise variance at which a difference of sums keeps enough digits."""
_LARGEST_FOR_MOMENTS = 1e12
"""The same, for a complete table's moments. Their error in the log likelihood is then under 0.001."""


class Restated(NamedTuple):
    """The model's own values, their Gaussian, and the log Jacobian of the change to them."""

    values: Values
    gaussian: LowRankGaussian
    change: Tensor | float


class RowsDensity(BatchedDensity):
    """For one table per group, with the gaps integrated out. It is in the model's own values, until `for_kernels`.

    `is_regression` says that the weights are a uniform frame times scales, under independent priors, as `RegressionStep`
    and `FlatWeights` need. The density then states just that, whatever the model says.
    """

    coordinates: Coordinates | None = None
    mean: WhitenedMean

    def __init__(
        self,
        model: Any,
        tables: list[Tensor],
        gaussian: Callable[[Values], LowRankGaussian],
        is_regression: bool = False,
    ) -> None:
        self.model, self.priors, self.is_regression = model, model._priors(model.center), is_regression
        self.tables, self.table = tables, by_pattern(tables)
        self._gaussian = LowRankGaussian.of if is_regression else gaussian
        self.counts, start = self.table.counts(), widened(self.gaussian(model.batched_values()))
        self.rank, self.cost = start.weights.shape[-1], self.table.values.numel()
        signal = (start.weights.square().sum(-1) / start.variance * self.counts).sum()
        self.subtracts = bool(signal < _LARGEST_CANCELLED)
        self.is_complete = self.table.masks.shape[1] == 1 and bool(self.table.masks.all())
        self.moments = Moments.of(self.table) if self.is_complete and signal < _LARGEST_FOR_MOMENTS else None

    def for_kernels(self, coordinates: Coordinates | None = None) -> "RowsDensity":
        """In these coordinates, and with the mean whitened if it is free."""
        twin = copy.copy(self)
        twin.coordinates, twin.mean = coordinates, WhitenedMean(self.table, self.model.center.double())
        twin.whitened = ("mean",) * ("mean" in self.model._names and self.model.is_free("mean"))
        return twin

    def for_optimizers(self) -> "RowsDensity":
        twin = copy.copy(self)
        twin.coordinates, twin.whitened = None, ()
        return twin

    @property
    def restates(self) -> bool:
        return bool(self.whitened) or self.coordinates is not None

    def gaussian(self, values: Values) -> LowRankGaussian:
        """With leading dimensions `(chain, group)`."""
        gaussian = self._gaussian(values)
        return (
            gaussian
            if gaussian.mean.ndim == 3
            else LowRankGaussian(*(part.unsqueeze(1) for part in gaussian))
        )

    def encode(self, values: Values) -> Values:
        if self.whitened:
            values = values | {"mean": self.mean.encode(self.gaussian(values)).view_as(values["mean"])}
        return values if self.coordinates is None else self.coordinates.encode(values)

    def restated(self, values: Values) -> Restated:
        values, change, _ = (
            Decoded(values, 0.0) if self.coordinates is None else self.coordinates.decode(values)
        )
        gaussian = self.gaussian(values)
        if not self.whitened:
            return Restated(values, gaussian, change)
        mean, volume = self.mean.decode(gaussian)
        return Restated(
            values | {"mean": mean.view_as(values["mean"])}, gaussian._replace(mean=mean), change + volume
        )

    def decode(self, values: Values, generator: Generator) -> Values:
        own = self.restated(values).values
        has_new_frame = own.get("loadings") is not values.get("loadings")
        return own | {"loadings": newton_schulz(own["loadings"])} if has_new_frame else own

    def log_change(self, values: Values, own: Values) -> Tensor | float:
        return self.restated(values).change

    def log_prior(self, values: Values) -> Tensor:
        return (independent_log_prior if self.is_regression else self.model._log_prior)(values, self.priors)

    def log_likelihood(self, gaussian: LowRankGaussian) -> Tensor:
        if self.moments:
            sums = self.moments.sums(gaussian)
        else:
            weights, variance, mean = widened(gaussian)
            sums = row_sums(
                weights, weights / variance.unsqueeze(-1), mean, *self.table, subtracts=self.subtracts
            )
        return log_likelihood(gaussian, sums, self.counts)

    def log_prob(self, values: Values) -> Tensor:
        values, gaussian, change = self.restated(values)
        return self.log_prior(values) + change + self.log_likelihood(gaussian)

    def flattened(self) -> Flattened | None:
        if not self.is_regression:
            return None
        return FlatWeights(self.model, len(self.tables[0]), self.log_prior, self.log_likelihood)
