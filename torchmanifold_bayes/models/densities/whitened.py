"""The posterior of a model with explicit scores, in coordinates that whiten them, with a closed-form gradient."""

from typing import Any

import torch
from torch import Generator, Tensor

from ...geometry.frames import identity
from ...parameters.hooks import BatchedDensity, Values
from ..likelihoods.row_scores import Cells, Linear, Working, condition, log_kernel
from ..priors import PriorTerm
from ..starts.latent import fit_linear
from .elimination import inverse_root


class WhitenedDensity(BatchedDensity):
    """The exact posterior, with `scores` standing for ε in z = A⁻¹b + L⁻ᵀε, where A = LLᵀ.

    A and b are the precision and pull of a row's scores under a fixed quadratic stand-in for its likelihood.
    They follow the other parameters, which removes most of the coupling between those and the scores, so a mode
    in these coordinates is close to that of the marginal posterior. Small tensors are laid out
    `(k, ..., chain, rows)`. Inside a trajectory the gradient is computed in float32, which leaves HMC exact.
    """

    def __init__(self, model: Any, cells: Cells) -> None:
        self.model, self.cost = model, cells.values.numel() // 4
        working = fit_linear(model.layout, Cells(*(part.double() for part in cells)), model.rank)[1]
        self.data = {
            dtype: (
                Cells(*(part.to(dtype) for part in cells)),
                Working(*(part.to(dtype) for part in working)),
            )
            for dtype in (torch.float32, torch.float64)
        }
        priors = model._priors(cells.values)
        self.priors = {name: PriorTerm(prior) for name, prior in priors.items() if name != "scores"}
        eye = identity(model.rank, cells.values).float()[..., None, None]
        self.eye, self.lower = eye, torch.ones_like(eye[..., 0, 0]).tril()[..., None, None] - eye / 2

    def for_optimizers(self) -> BatchedDensity:
        return self

    def _color(
        self, linear: Linear, working: Working, white: Tensor
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """L⁻¹, L⁻¹b, L⁻¹b + ε and the scores `(chain, rows, k)`."""
        weights = linear.weights.permute(2, 0, 1).contiguous()
        scaled = weights * linear.precision
        root = inverse_root(((scaled.unsqueeze(1) * weights) @ working.weight.mT).add_(self.eye))
        center = (root * (scaled @ working.pull.mT).sub_((scaled * linear.mean) @ working.weight.mT)).sum(1)
        point = center + white.permute(2, 0, 1)
        return root, center, point, (root * point.unsqueeze(1)).sum(0).permute(1, 2, 0)

    def value_and_grad(self, values: Values, need_value: bool) -> tuple[Tensor | None, Values]:
        model, own = self.model, values["scores"].dtype
        dtype = own if need_value else torch.float32
        cells, working = self.data[dtype]
        weights, mean, precision = linear = Linear(*(part.to(dtype) for part in model._linear(values)))
        root, center, point, scores = self._color(linear, working, values["scores"].to(dtype))
        eta = linear.eta(scores, cells)
        residual = torch.addcmul(cells.values, cells.mask, model.layout.each("mean", eta), value=-1)
        by_score = ((weights * precision.unsqueeze(-1)).mT @ residual.mT).sub_(scores.mT).transpose(0, 1)
        by_white = (root * by_score).sum(1)
        by_pull = (root * by_white.unsqueeze(1)).sum(0)
        # Differentiating the Cholesky factor gives Ā = −L⁻ᵀ inner L⁻¹; its identity term is the log Jacobian's.
        inner = (
            (point.unsqueeze(1) * by_white)
            .addcmul_(by_white.unsqueeze(1), center)
            .add_(self.eye)
            .mul_(self.lower)
        )
        by_matrix = (root.unsqueeze(2) * (inner.unsqueeze(2) * root).sum(1).unsqueeze(1)).sum(
            0
        ) @ working.weight
        across = weights.permute(2, 0, 1)
        bent = ((by_matrix + by_matrix.transpose(0, 1)) * across).sum(1)
        weighted = by_pull @ working.weight
        pulled = torch.addcmul(by_pull @ working.pull, weighted, mean, value=-1)
        by_weights = ((scores.mT @ residual).mT + (pulled - bent).permute(1, 2, 0)) * precision.unsqueeze(-1)
        by_mean = (residual.sum(1) - (weighted * across).sum(0)) * precision
        gradients = self._by_name(values, by_weights.to(own), by_mean.to(own))
        gradients["scores"] = by_white.permute(1, 2, 0).to(own)
        if slots := model.layout.gaussian_slots:
            by_precision = ((pulled - bent / 2) * across).sum(0) - residual.square().sum(1) / 2
            index = torch.tensor(slots, device=mean.device)
            gradients["noise"] = (-2 * precision * by_precision - cells.mask.sum(0))[:, index] / values[
                "noise"
            ]
        for name, term in self.priors.items():
            gradients[name] = term.add_gradient(gradients[name], values[name])
        if not need_value:
            return None, gradients
        rows = (
            log_kernel(model.layout, linear, eta, cells)
            + root.diagonal().log().sum(-1)
            - scores.square().sum(-1) / 2
        )
        rows = rows + model._row_constants(linear, cells) if slots else rows
        return rows.sum(1, dtype=torch.float64) + sum(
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
