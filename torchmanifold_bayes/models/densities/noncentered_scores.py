"""The posterior of a model with explicit scores, which are non-centred."""

from typing import Any

import torch
from torch import Generator, Tensor

from ...geometry.frames import identity
from ...parameters.batched import BatchedDensity, Values
from ...recording import fused
from ..coordinates.noncentered_scores import NoncenteredScores
from ..likelihoods.low_rank import outer_rows
from ..likelihoods.row_scores import Cells, Linear, Working, condition
from ..priors import PriorTerm
from ..starts.latent import fit_linear
from .column_sums import ColumnSums, Slopes
from .elimination import contracted, inverse_root
from .plain import ModelDensity


@fused
def rough_product(own: Tensor, shared: Tensor) -> tuple[Tensor]:
    """Its compiled twin, unlike the rest, works in float32."""
    return (own @ shared,)


def _times(own: Tensor, shared: Tensor, is_exact: bool) -> Tensor:
    return own @ shared if is_exact else rough_product(own, shared)[0]


class StandIn(BatchedDensity):
    """What the densities with non-centred scores share: a quadratic stand-in for the likelihood, fitted once."""

    whitened = ("scores",)

    def __init__(self, model: Any, cells: Cells, design: Tensor | None = None) -> None:
        self.model, self.cost = model, cells.values.numel()
        self.fit, self.working, _, _ = fit_linear(
            model.layout, Cells(*(part.double() for part in cells)), model.rank, design
        )

    def for_optimizers(self) -> BatchedDensity:
        return self

    def frame_information(self) -> Tensor:
        """The data's precision for each entry of the frame, less what a cell spends on its own row's scores."""
        working, size = self.working, self.model.n_slots
        (scores, root), weight = condition(self.fit, working), working.weight * self.fit.precision
        leverage = weight * (torch.cholesky_inverse(root).flatten(1) @ outer_rows(self.fit.weights).mT)
        _, scales, turn = torch.linalg.svd(self.fit.weights[:size], full_matrices=False)
        return (weight * (1 - leverage))[:, :size].mT @ (scores @ turn.mT * scales).square()

    def response_regression(self) -> Tensor:
        """The matrix that takes the columns' weights to the responses' coefficients, at the start."""
        size, weights = self.model.n_slots, self.fit.weights
        scaled = (weights.mT * self.fit.precision * self.working.weight.mean(0))[:, :size]
        precision = scaled @ weights[:size] + identity(self.model.rank, weights)
        return (weights[size:] @ torch.linalg.solve(precision, scaled)).to(self.model.center.dtype)


class NoncenteredModel(StandIn):
    """The model's own density in the coordinates of `NoncenteredDensity`, where that has no closed form for it."""

    def __init__(self, model: Any, cells: Cells, *others: Tensor) -> None:
        covariates = others[0] if model.n_covariates else None
        design = (
            None
            if covariates is None
            else (covariates.double() - model.covariate_center) / model.covariate_spread
        )
        super().__init__(model, cells, design)
        self.inner = ModelDensity(model, (cells, *others), self.cost)
        self.coordinates = NoncenteredScores(
            model, Working(*(part.to(cells.values) for part in self.working)), covariates
        )

    def log_prob(self, values: Values) -> Tensor:
        own, log_jacobian, _ = self.coordinates.decode(values)
        return self.inner.log_prob(own) + log_jacobian

    def encode(self, values: Values) -> Values:
        return self.coordinates.encode(values)

    def decode(self, values: Values, generator: Generator) -> Values:
        return self.coordinates.decode(values).values

    def log_change(self, values: Values, own: Values) -> Tensor | float:
        return self.coordinates.decode(values).log_jacobian


class NoncenteredDensity(StandIn):
    """The exact posterior, with `scores` standing for ε in z = A⁻¹b + L⁻ᵀε, where A = LLᵀ.

    A and b are the precision and pull of a row's scores under a fixed quadratic stand-in for its likelihood.
    They follow the other parameters, which removes most of the coupling between those and the scores, so a mode
    in these coordinates is close to that of the marginal posterior. Small tensors are laid out
    `(k, ..., chain, rows)`. Inside a trajectory the gradient is computed in float32, which leaves HMC exact.
    """

    def __init__(self, model: Any, cells: Cells) -> None:
        super().__init__(model, cells)
        self.data = {
            dtype: (
                ColumnSums(model.layout, Cells(*(part.to(dtype) for part in cells))),
                Working(*(part.to(dtype) for part in self.working)),
            )
            for dtype in (torch.float32, torch.float64)
        }
        priors = model._priors(cells.values)
        self.priors = {name: PriorTerm(prior) for name, prior in priors.items() if name != "scores"}
        device = cells.values.device
        self.pairs = torch.tril_indices(model.rank, model.rank, device=device).unbind()
        self.eye = (self.pairs[0] == self.pairs[1]).float()[:, None, None]
        index = torch.arange(model.rank, device=device)
        larger = index.maximum(index[:, None])
        self.places = larger * (larger + 1) // 2 + index.minimum(index[:, None])
        """Of each entry of a symmetric matrix among those `pairs`, which are all that the dear products need."""
        self.gaussian = torch.tensor(model.layout.gaussian_slots, dtype=torch.long, device=device)
        self.constant: Tensor | float = 0.0
        """A checkpoint knows its state by the log density, so even the constant terms are part of its format."""
        if model.layout.gaussian_slots:
            ones = torch.ones_like(cells.values[0], dtype=torch.float64)
            wide, unit = Cells(*(part.double() for part in cells)), Linear(ones, ones, ones)
            self.constant = (
                model._row_constants(unit, wide).sum() + wide.values[:, self.gaussian].square().sum() / 2
            )

    def _color(
        self, linear: Linear, working: Working, white: Tensor, is_exact: bool = True
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """L⁻¹, L⁻¹b, L⁻¹b + ε and the scores `(chain, rows, k)`."""
        weights = linear.weights.permute(2, 0, 1).contiguous()
        scaled = weights * linear.precision
        terms = torch.cat([scaled[self.pairs[0]] * weights[self.pairs[1]], scaled * linear.mean])
        sums = _times(terms, working.weight.mT, is_exact)
        root = inverse_root((sums[: -len(weights)] + self.eye)[self.places])
        center = contracted(root, _times(scaled, working.pull.mT, is_exact).sub_(sums[-len(weights) :]), 1)
        point = center + white.permute(2, 0, 1)
        return root, center, point, contracted(root, point.unsqueeze(1), 0).permute(1, 2, 0)

    def _by_matrix(self, root: Tensor, center: Tensor, point: Tensor, by_white: Tensor) -> Tensor:
        """The `pairs` of −(Ā + Āᵀ) = L⁻ᵀ inner L⁻¹, by differentiating L. The identity is the log Jacobian's term."""
        i, j = self.pairs
        inner = torch.addcmul(self.eye, point[i], by_white[j]).addcmul_(by_white[i], center[j])
        half = contracted(inner[self.places[:, i]], root[:, j], 0)
        # The entries of `half` above the diagonal meet only zeros, so their mirror images may stand for them.
        return contracted(root[:, i], half[self.places[:, j]], 0)

    def _given(
        self, values: Values, scores: Tensor, linear: Linear, need_value: bool
    ) -> tuple[Slopes, Values]:
        """The likelihood at these scores, and the gradients of the parameters that the whitening does not involve."""
        gaps = values["cut_gaps"].to(scores.dtype) if "cut_gaps" in values else None
        given = self.data[scores.dtype][0](scores, linear, gaps, need_value)
        return given, {} if given.by_gaps is None else {
            "cut_gaps": given.by_gaps.to(values["cut_gaps"].dtype)
        }

    def value_and_grad(self, values: Values, need_value: bool) -> tuple[Tensor | None, Values]:
        model, own = self.model, values["scores"].dtype
        dtype = own if need_value else torch.float32
        working = self.data[dtype][1]
        weights, mean, precision = linear = Linear(*(part.to(dtype) for part in model._linear(values)))
        root, center, point, scores = self._color(linear, working, values["scores"].to(dtype), need_value)
        given, gradients = self._given(values, scores, linear, need_value)
        by_score = (given.by_scores - scores).permute(2, 0, 1).contiguous()
        by_white = contracted(root, by_score, 1)
        by_pull = contracted(root, by_white.unsqueeze(1), 0)
        by_matrix = self._by_matrix(root, center, point, by_white)
        sums = _times(torch.cat([by_matrix, by_pull]), working.weight, need_value)
        across, weighted = weights.permute(2, 0, 1), sums[-len(root) :]
        bent = contracted(sums[self.places], across, 1)
        pulled = torch.addcmul(_times(by_pull, working.pull, need_value), weighted, mean, value=-1)
        by_weights = given.by_weights + (pulled - bent).permute(1, 2, 0) * precision.unsqueeze(-1)
        by_mean = given.by_mean - (weighted * across).sum(0) * precision
        gradients |= self._by_name(values, by_weights.to(own), by_mean.to(own))
        gradients["scores"] = by_white.permute(1, 2, 0).to(own)
        if len(self.gaussian):
            by_precision = ((pulled - bent / 2) * across).sum(0) + given.by_precision
            gradients["noise"] = (-2 * precision * by_precision)[:, self.gaussian] / values["noise"]
        for name, term in self.priors.items():
            gradients[name] = term.add_gradient(gradients[name], values[name])
        if not need_value:
            return None, gradients
        rows = root.diagonal().log().sum(-1) - scores.square().sum(-1) / 2
        return self.constant + given.value + rows.sum(1, dtype=torch.float64) + sum(
            term.value(values[name]) for name, term in self.priors.items()
        ), gradients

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

    def encode(self, values: Values) -> Values:
        center, root = condition(self.model._linear(values), self.data[values["scores"].dtype][1])
        return values | {"scores": (root.mT @ (values["scores"] - center).unsqueeze(-1)).squeeze(-1)}

    def decode(self, values: Values, generator: Generator) -> Values:
        white = values["scores"]
        return values | {
            "scores": self._color(self.model._linear(values), self.data[white.dtype][1], white)[-1]
        }

    def log_change(self, values: Values, own: Values) -> Tensor:
        root = condition(self.model._linear(values), self.data[values["scores"].dtype][1])[1]
        return -root.diagonal(dim1=-2, dim2=-1).log().sum((1, 2))
