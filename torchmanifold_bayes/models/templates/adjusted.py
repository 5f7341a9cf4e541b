"""The template of the models that can adjust for covariates."""

from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from ..._checks import has_values, require_count
from ...parameters.batched import Values
from ...tables import own_names
from .. import priors as prior
from ..base import Model
from ..intake.covariates import read_covariates, require_distinct_effects

_EFFECT_SD = 2.5
"""Of a column's change for one sd of a covariate, in the column's unit. It is weak beside any real effect."""


class AdjustedModel(Model):
    """With covariates x, a row's mean or natural parameter gains `coefficients` @ (x − the fitted rows' mean of x)."""

    n_covariates = 0
    covariate_names: list[str] | None = None
    covariate_center: Tensor
    covariate_spread: Tensor
    coefficients: Tensor

    def _add_covariates(self, count: int, outputs: int) -> None:
        if require_count("n_covariates", count, 0):
            self.n_covariates = count
            self.add_parameter("coefficients", torch.zeros(outputs, count))
            self.register_buffer("covariate_center", torch.zeros(count))
            self.register_buffer("covariate_spread", torch.ones(count))

    def _coefficient_prior(self, unit: Tensor) -> dict[str, Distribution]:
        if not self.n_covariates:
            return {}
        sd = _EFFECT_SD * unit.unsqueeze(-1) / self.covariate_spread
        return {"coefficients": prior.normal(0 * sd, sd)}

    def _read_covariates(
        self, item: Any, rows: int, like: Tensor, fitting: bool = False
    ) -> tuple[Tensor, ...]:
        """One tensor, or none if the model takes no covariates."""
        if not self.n_covariates:
            if item is not None:
                raise ValueError(
                    "This model takes no covariates. PPCA and FactorAnalysis do, if built with n_covariates."
                )
            return ()
        values, names = read_covariates(
            item, rows, self.n_covariates, None if fitting else self.covariate_names
        )
        if fitting and has_values(values):
            require_distinct_effects(values.double(), names)
            self.covariate_names = names
        return (values.to(like),)

    def _standardized_covariates(self, covariates: Tensor) -> Tensor:
        """In float64. It sets their units, which the default prior follows."""
        self.covariate_center.copy_(covariates.double().mean(0))
        self.covariate_spread.copy_(covariates.double().std(0))
        return self._design(covariates)

    def _design(self, covariates: Tensor) -> Tensor:
        return (covariates.double() - self.covariate_center) / self.covariate_spread

    def _effects(self, values: Values, covariates: Tensor) -> Tensor:
        """`(..., rows, outputs)`."""
        return (covariates - self.covariate_center) @ values["coefficients"].mT

    def _covariate_axes(self) -> dict[str, tuple[str, ...]]:
        return {"coefficients": ("feature", "covariate")} if self.n_covariates else {}

    def coordinates(self) -> dict[str, list[str] | None]:
        """Hook: labels for the axes that `axes()` names."""
        return super().coordinates() | (
            {"covariate": own_names(self.covariate_names)} if self.n_covariates else {}
        )

    def _saved_labels(self) -> dict[str, Any]:
        return super()._saved_labels() | (
            {"covariate_names": self.covariate_names} if self.n_covariates else {}
        )
