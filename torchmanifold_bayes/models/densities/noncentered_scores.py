"""The posterior of a model with explicit scores, which are non-centred."""

import copy
from typing import Any

import torch
from torch import Generator, Tensor

from ...parameters.batched import BatchedDensity, Values
from ..coordinates.noncentered_scores import NoncenteredScores
from ..coordinates.pooled_scores import PooledScores
from ..coordinates.stand_in import StandIn
from ..likelihoods.row_scores import Cells, Linear
from ..priors import PriorTerm
from .column_sums import ColumnSums, Slopes


def _with_shrinkage(values: Values, by_dispersion: Tensor) -> Values:
    """The gradients once the dispersions' shared log-normal prior is added."""
    dispersion, typical, spread = (
        values[name] for name in ("dispersion", "typical_dispersion", "dispersion_spread")
    )
    standard = (dispersion / typical.unsqueeze(1)).log() / spread.unsqueeze(1)
    return {
        "dispersion": by_dispersion - (1 + standard / spread.unsqueeze(1)) / dispersion,
        "typical_dispersion": standard.sum(1) / (spread * typical),
        "dispersion_spread": (standard.square() - 1).sum(1) / spread,
    }


class NoncenteredDensity(BatchedDensity):
    """The exact posterior, with `scores` standing for the ε that its `coordinates` color.

    Inside a trajectory the gradient is computed in float32, which leaves HMC exact.
    """

    whitened = ("scores",)

    def __init__(self, model: Any, cells: Cells, covariates: Tensor | None = None) -> None:
        self.model, self.cost, self.stand_in = model, cells.values.numel(), StandIn(model, cells, covariates)
        self.by_row = NoncenteredScores(self.stand_in)
        self.coordinates: NoncenteredScores | PooledScores = self.by_row
        self.sums = {
            dtype: ColumnSums(
                model.layout, Cells(*(part.to(dtype) for part in cells)), self.stand_in.design.to(dtype)
            )
            for dtype in (torch.float32, torch.float64)
        }
        priors, device = model._priors(cells.values), cells.values.device
        self.priors = {name: PriorTerm(prior) for name, prior in priors.items() if name != "scores"}
        self.gaussian = torch.tensor(model.layout.gaussian_slots, dtype=torch.long, device=device)
        self.constant: Tensor | float = 0.0
        """A checkpoint knows its state by the log density, so even the constant terms are part of its format."""
        if model.layout.gaussian_slots:
            ones = torch.ones_like(cells.values[0], dtype=torch.float64)
            wide, unit = Cells(*(part.double() for part in cells)), Linear(ones, ones, ones)
            self.constant = (
                model._row_constants(unit, wide).sum() + wide.values[:, self.gaussian].square().sum() / 2
            )

    def _in(self, coordinates: NoncenteredScores | PooledScores) -> "NoncenteredDensity":
        twin = copy.copy(self)
        twin.coordinates = coordinates
        return twin

    def pooled(self) -> "NoncenteredDensity":
        return self._in(PooledScores(self.stand_in))

    def for_optimizers(self) -> BatchedDensity:
        """Only each row's own precision integrates its scores out."""
        return self._in(self.by_row)

    def _linear(self, values: Values) -> Linear:
        """With any coefficients beside the mean."""
        linear = self.model._linear(values)
        known = [linear.mean.unsqueeze(2), *([values["coefficients"]] if self.model.n_covariates else [])]
        return linear._replace(mean=torch.cat(known, 2))

    def _given(
        self, values: Values, scores: Tensor, linear: Linear, need_value: bool
    ) -> tuple[Slopes, Values]:
        """The likelihood at these scores, and the gradients of the parameters that the whitening does not involve."""
        others: Values = {
            name: values[name].to(scores.dtype) for name in ("cut_gaps", "dispersion") if name in values
        }
        given = self.sums[scores.dtype](scores, linear, others, need_value)
        return given, {name: slope.to(values[name].dtype) for name, slope in given.by_others.items()}

    def value_and_grad(self, values: Values, need_value: bool) -> tuple[Tensor | None, Values]:
        own = values["scores"].dtype
        dtype = own if need_value else torch.float32
        linear = Linear(*(part.to(dtype) for part in self._linear(values)))
        scores, log_jacobian, pull_back = self.coordinates.color(
            linear, values["scores"].to(dtype), need_value
        )
        given, gradients = self._given(values, scores, linear, need_value)
        by_white, by_linear = pull_back(given.by_scores - scores)
        by_weights, by_mean = given.by_weights + by_linear.weights, given.by_mean + by_linear.mean
        gradients |= self._by_name(values, by_weights.to(own), by_mean.to(own)) | {"scores": by_white.to(own)}
        if len(self.gaussian):
            by_precision = given.by_precision + by_linear.precision
            gradients["noise"] = (-2 * linear.precision * by_precision)[:, self.gaussian] / values["noise"]
        if "typical_dispersion" in values:
            gradients |= _with_shrinkage(values, gradients["dispersion"])
        for name, term in self.priors.items():
            gradients[name] = term.add_gradient(gradients[name], values[name])
        if not need_value:
            return None, gradients
        rows = log_jacobian - scores.square().sum((1, 2), dtype=torch.float64) / 2
        priors = sum(term.value(values[name]) for name, term in self.priors.items())
        return self.constant + given.value + rows + priors + self.model.joint_log_prior(values), gradients

    def _by_name(self, values: Values, by_weights: Tensor, by_mean: Tensor) -> Values:
        size = self.model.n_slots
        features = by_weights[:, :size]
        gradients = {
            "loadings": features * values["scales"].unsqueeze(1),
            "scales": (features * values["loadings"]).sum(1),
        }
        if "intercept" in values:
            gradients |= {"coefficients": by_weights[:, size:], "intercept": by_mean[:, size:, 0]}
        elif self.model.n_covariates:
            gradients["coefficients"] = by_mean[..., 1:]
        return gradients | {"mean": by_mean[:, :size, 0]}

    def encode(self, values: Values) -> Values:
        return values | {"scores": self.coordinates.whiten(self._linear(values), values["scores"])}

    def decode(self, values: Values, generator: Generator) -> Values:
        return values | {
            "scores": self.coordinates.color(self._linear(values), values["scores"], True).scores
        }

    def log_change(self, values: Values, own: Values) -> Tensor | float:
        return self.coordinates.color(self._linear(values), values["scores"], True).log_jacobian
