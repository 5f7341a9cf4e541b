"""The summed low-rank Gaussian log likelihood of a fixed table, with its gradient in closed form."""

from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Generator, Tensor

from ...parameters.constrain import chart_of, stored_tensor
from ...parameters.hooks import BatchedDensity, Completion, Flattened, Values
from ..coordinates.flat_weights import FlatWeights
from ..coordinates.whitened_mean import MeanAxes
from ..intake.patterns import by_pattern
from ..likelihoods.low_rank import LowRankGaussian
from .augmented import CompletedDensity
from .plain import ModelDensity
from .row_sums import Moments, log_likelihood, row_sums, widened

_LARGEST_CANCELLED = 1e10
"""The largest sum over the cells of signal to noise variance at which a difference of sums keeps enough digits."""
_LARGEST_FOR_MOMENTS = 1e12
"""The same, for a complete table's moments. Their error in the log likelihood is then under 0.001."""
_TYPICAL_STEPS, _MOST_TRAJECTORIES = 12, 3
"""Trajectories get about half as long as a draw of the gaps; after a few, the parameters have forgotten their start."""
# Cycles, measured on a Skylake Xeon. They choose a route, so only their ratios matter.
_TERM_CYCLES, _CELL_CYCLES, _NORMAL_CYCLES, _STEP_CYCLES, _CALL_CYCLES = 0.8, 4, 60, 5e4, 1.5e6
_REGRESSED_SHARE = 0.4
"""If no column lacks more than this share, an update given the scores costs more than it gains."""


class Restated(NamedTuple):
    """The model's own values, their Gaussian, and the log Jacobian of the change to them."""

    values: Values
    gaussian: LowRankGaussian
    change: Tensor | float


class RowsDensity(ModelDensity):
    """For one table per group, with the gaps integrated out.

    `is_regression` says that the weights are a uniform frame times scales, as `GivenScores` and `FlatWeights` need.
    """

    def __init__(
        self,
        model: Any,
        tables: list[Tensor],
        gaussian: Callable[[Values], LowRankGaussian],
        is_regression: bool = False,
    ) -> None:
        self.tables, self.table, self._gaussian = tables, by_pattern(tables), gaussian
        self.counts, start = self.table.counts(), widened(self.gaussian(model.batched_values()))
        self.rank = start.weights.shape[-1]
        signal = (start.weights.square().sum(-1) / start.variance * self.counts).sum()
        self.subtracts = bool(signal < _LARGEST_CANCELLED)
        is_complete = self.table.masks.shape[1] == 1 and bool(self.table.masks.all())
        self.moments = Moments.of(self.table) if is_complete and signal < _LARGEST_FOR_MOMENTS else None
        self.is_regression = is_regression
        self.regresses = is_regression and bool(self.counts.min() < (1 - _REGRESSED_SHARE) * len(tables[0]))
        super().__init__(model, (), self.table.values.numel())

    def restated(self, values: Values) -> Restated:
        return Restated(values, self.gaussian(values), 0.0)

    def gaussian(self, values: Values) -> LowRankGaussian:
        """With leading dimensions `(chain, group)`."""
        gaussian = self._gaussian(values)
        return (
            gaussian
            if gaussian.mean.ndim == 3
            else LowRankGaussian(*(part.unsqueeze(1) for part in gaussian))
        )

    def log_prior(self, values: Values) -> Tensor:
        return self.model._log_prior(values, self.priors)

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

    def _cycles(self) -> tuple[float, float, float]:
        """Of a trajectory with the gaps integrated out, of a draw of the gaps, and of a trajectory given them."""
        (rows, d), k, table = self.tables[0].shape, self.rank, self.table
        missing = d - table.masks[0].sum(1)
        gaps, partial = float(table.sizes[0] @ missing), float(table.sizes[0] @ (missing > 0).double())
        per_cell = _TERM_CYCLES * 3 * k + _CELL_CYCLES
        patterns = float(missing.minimum(d - missing).sum() + k * len(missing) / 2) * k * k
        cells = (rows if self.regresses else partial) * d
        return (
            _TYPICAL_STEPS * (table.values.numel() * per_cell + 2 * patterns + _STEP_CYCLES),
            _CALL_CYCLES
            + cells * per_cell
            + patterns
            + gaps * (2 * _TERM_CYCLES * d + k * k + _NORMAL_CYCLES),
            _CALL_CYCLES + _TYPICAL_STEPS * (d * d * (k + 2) + _STEP_CYCLES),
        )

    def _cycles_with_drawn_gaps(self, share: float) -> float:
        """Of the equal of one trajectory without them. Drawn cells slow the slowest direction by about 1 / (1 − share)."""
        return sum(self._cycles()[1:]) / (1 - share)

    def _drawing_pays(self) -> bool:
        """The share missing is the emptiest column's, or with updates given the scores, the whole table's."""
        share = 1 - float(self.counts.mean() if self.regresses else self.counts.min()) / len(self.tables[0])
        return 0 < share < 1 and self._cycles_with_drawn_gaps(share) < self._cycles()[0]

    def draws_gaps(self) -> bool:
        return len(self.tables) == 1 and self.subtracts and self._drawing_pays()

    def completed(self) -> CompletedDensity:
        return CompletedDensity(self)

    def completion(self) -> Completion | None:
        if not self.draws_gaps():
            return None
        completed, (_, drawing, given) = self.completed(), self._cycles()
        completed.trajectories = min(max(round(drawing / given / 2), 1), _MOST_TRAJECTORIES)
        return completed

    def flattened(self) -> Flattened | None:
        return FlatWeights(self) if self.is_regression else None


class WhitenedRowsDensity(RowsDensity):
    """With the mean in `MeanAxes`, if it is free."""

    def __init__(
        self,
        model: Any,
        tables: list[Tensor],
        gaussian: Callable[[Values], LowRankGaussian],
        is_regression: bool = False,
    ) -> None:
        super().__init__(model, tables, gaussian, is_regression)
        self.mean_axes = MeanAxes(self.table, model.center.double())
        free = stored_tensor(model, "mean").requires_grad and chart_of(model, "mean") is None
        self.whitened = ("mean",) if free and "mean" not in model._restricted else ()

    def encode(self, values: Values) -> Values:
        if not self.whitened:
            return values
        return values | {"mean": self.mean_axes.encode(self.gaussian(values)).view_as(values["mean"])}

    def restated(self, values: Values) -> Restated:
        if not self.whitened:
            return super().restated(values)
        gaussian = self.gaussian(values)
        mean, change = self.mean_axes.decode(gaussian)
        return Restated(values | {"mean": mean.view_as(values["mean"])}, gaussian._replace(mean=mean), change)

    def decode(self, values: Values, generator: Generator) -> Values:
        return self.restated(values).values

    def for_optimizers(self) -> BatchedDensity:
        return RowsDensity(self.model, self.tables, self._gaussian)
