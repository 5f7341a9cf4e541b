"""Mixtures and hidden Markov chains of PPCA models on a complete table, through its projections alone."""

import math
from typing import Any

import torch
from torch import Tensor

from ...geometry.frames import newton_schulz
from ...parameters.batched import Values
from ...parameters.routes import first_reason
from ..likelihoods import markov
from .plain import ModelDensity

_LARGEST_CANCELLED = 1e8
"""The largest ratio of a row's squared length to a noise's variance at which their difference keeps enough digits."""


def projection_obstacle(model: Any, table: Tensor) -> str | None:
    """Why the densities here cannot serve."""
    longest = (table - model.center).double().square().sum(1).max()
    return first_reason(
        (longest.isnan(), "the table has gaps"),
        (
            longest >= _LARGEST_CANCELLED * model.noise.min().double().square(),
            "projections would lose a noise's digits",
        ),
    )


class ComponentDensity(ModelDensity):
    """No tensor here has a number for each cell and chain, and the gradient needs no logarithm for each row."""

    def __init__(self, model: Any, table: Tensor) -> None:
        super().__init__(model, (), len(model.mean) * table.numel())
        self.center = model.center.double()
        self.columns = (table - self.center).mT.contiguous()
        self.squares = self.columns.square().sum(0)

    def emissions(self, values: Values) -> Tensor:
        """Each row's log density `(chain, component, rows)`."""
        # A float32 frame is not orthonormal enough for the difference of squares below.
        frames, mean = newton_schulz(values["loadings"].double()), values["mean"] - self.center
        noise, signal = values["noise"].double().square().unsqueeze(2), values["scales"].double().square()
        axes = frames.mT * (signal / (signal + noise) / (2 * noise)).sqrt().unsqueeze(3)
        products = torch.cat([axes, (mean / noise).unsqueeze(2)], 2) @ self.columns
        along = products[:, :, :-1] - axes @ mean.unsqueeze(3)
        volume = (signal / noise).log1p().sum(2, keepdim=True) + len(self.center) * (
            2 * math.pi * noise
        ).log()
        constant = -0.5 * (volume + mean.square().sum(2, keepdim=True) / noise)
        return (
            (along * along).sum(2) + products[:, :, -1] + torch.addcmul(constant, -0.5 / noise, self.squares)
        )

    def relative(self, values: Values) -> tuple[Tensor, Tensor]:
        """The emissions' densities over each row's greatest, and the sum of the logs of those."""
        emissions = self.emissions(values)
        top = emissions.detach().amax(1, keepdim=True)
        return (emissions - top).exp(), top.sum((1, 2))


class MixtureDensity(ComponentDensity):
    def log_prob(self, values: Values) -> Tensor:
        densities, rest = self.relative(values)
        rows = (values["weights"].unsqueeze(2) * densities).sum(1)
        return self.model._log_prior(values, self.priors) + rest + rows.log().sum(1)


class MarkovDensity(ComponentDensity):
    def __init__(self, model: Any, table: Tensor, starts: Tensor) -> None:
        super().__init__(model, table)
        self.starts = starts

    def log_prob(self, values: Values) -> Tensor:
        densities, rest = self.relative(values)
        evidence = markov.scaled_evidence(values["initial"], values["transition"], densities, self.starts)
        return self.model._log_prior(values, self.priors) + rest + evidence
