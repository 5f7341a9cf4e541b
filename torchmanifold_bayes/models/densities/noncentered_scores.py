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
from .plain import ModelDensity
from .reparametrized import Decoding


class NoncenteredModel(Decoding):
    """The model's own density, with each row's scores in the coordinates of `NoncenteredScores`."""

    coordinates: NoncenteredScores | PooledScores

    def __init__(self, model: Any, cells: Cells, *others: Tensor) -> None:
        self.model, self.stand_in = model, StandIn(model, cells, others[0] if model.n_covariates else None)
        self.by_row = NoncenteredScores(self.stand_in)
        super().__init__(ModelDensity(model, (cells, *others), cells.values.numel()), self.by_row)
        self.whitened = ("scores",)

    def _in(self, coordinates: NoncenteredScores | PooledScores) -> "NoncenteredModel":
        twin = copy.copy(self)
        twin.coordinates = coordinates
        return twin

    def pooled(self) -> "NoncenteredModel":
        return self._in(PooledScores(self.stand_in))

    def for_optimizers(self) -> BatchedDensity:
        """Only each row's own precision integrates its scores out."""
        return self._in(self.by_row)


class NoncenteredDensity(NoncenteredModel):
    """The same in closed form. Inside a trajectory the gradient is computed in float32, which leaves HMC exact."""

    def __init__(self, model: Any, cells: Cells) -> None:
        super().__init__(model, cells)
        self.sums = {
            dtype: ColumnSums(model.layout, Cells(*(part.to(dtype) for part in cells)))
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

    def _given(
        self, values: Values, scores: Tensor, linear: Linear, need_value: bool
    ) -> tuple[Slopes, Values]:
        """The likelihood at these scores, and the gradients of the parameters that the whitening does not involve."""
        gaps = values["cut_gaps"].to(scores.dtype) if "cut_gaps" in values else None
        given = self.sums[scores.dtype](scores, linear, gaps, need_value)
        return given, {} if given.by_gaps is None else {
            "cut_gaps": given.by_gaps.to(values["cut_gaps"].dtype)
        }

    def value_and_grad(self, values: Values, need_value: bool) -> tuple[Tensor | None, Values]:
        own = values["scores"].dtype
        dtype = own if need_value else torch.float32
        linear = Linear(*(part.to(dtype) for part in self.model._linear(values)))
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
        for name, term in self.priors.items():
            gradients[name] = term.add_gradient(gradients[name], values[name])
        if not need_value:
            return None, gradients
        rows = log_jacobian - scores.square().sum((1, 2), dtype=torch.float64) / 2
        priors = sum(term.value(values[name]) for name, term in self.priors.items())
        return self.constant + given.value + rows + priors, gradients

    def _by_name(self, values: Values, by_weights: Tensor, by_mean: Tensor) -> Values:
        size = self.model.n_slots
        features = by_weights[:, :size]
        gradients = {
            "loadings": features * values["scales"].unsqueeze(1),
            "scales": (features * values["loadings"]).sum(1),
        }
        response = (
            {"coefficients": by_weights[:, size:], "intercept": by_mean[:, size:]}
            if "intercept" in values
            else {}
        )
        return gradients | response | {"mean": by_mean[:, :size]}

    def decode(self, values: Values, generator: Generator) -> Values:
        return values | {
            "scores": self.coordinates.color(self.model._linear(values), values["scores"], True).scores
        }
