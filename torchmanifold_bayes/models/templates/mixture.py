"""The template of mixtures whose components are summed out, and the components themselves."""

from typing import Any

import torch
from torch import Generator, Tensor

from ..._checks import require_count
from ..._random import categorical
from ...parameters.batched import Values
from ...parameters.manifolds import axes_parameter
from .. import priors as prior
from ..base import Model, generator_for
from ..likelihoods.low_rank import LowRankGaussian, Observed
from ..priors import Priors

COMPONENT_PARAMETERS = ("loadings", "scales", "noise", "mean")


def component_features(values: Values) -> Tensor:
    """Each component's mean and column sds, by which its label is matched across draws."""
    weights, variance, mean = LowRankGaussian.of(values)
    return torch.cat([mean, (weights.square().sum(-1) + variance).sqrt()], -1)


def add_components(model: Model, count: int, rank: int) -> None:
    model.add_parameter("loadings", axes_parameter(count, model.n_features, rank))
    model._add_decreasing("scales", count, rank)
    model._add_positive("noise", count)
    model.add_parameter("mean", torch.zeros(count, model.n_features))


def component_priors(model: Model) -> Priors:
    typical, total = model.spread.square().mean().sqrt(), model.spread.norm()
    means = prior.normal(model.center, 2 * model.spread.max())
    return {"scales": prior.half_normal(total), "noise": prior.log_normal(typical / 3, 1.5), "mean": means}


def imputed(
    gaussian: LowRankGaussian, table: Tensor, shares: Tensor, draw: bool, generator: Generator | None
) -> Tensor:
    """For each row's probabilities `(rows, component)`."""
    each = gaussian.complete(table, draw, generator)[0]
    if draw:
        return each.take_along_dim(categorical(shares.log(), generator).view(1, -1, 1), 0)[0]
    return torch.where(table.isnan(), (each * shares.mT.unsqueeze(-1)).sum(0), table)


class MixtureModel(Model):
    """What mixtures with the components summed out share."""

    def _gaussian(self, values: Values) -> LowRankGaussian:
        return LowRankGaussian.of(values)

    def _log_joint(self, values: Values, data: Observed) -> Tensor:
        return values["weights"].log().unsqueeze(-1) + self._gaussian(values).log_prob(data)

    def predict_proba(self, X: Any) -> Tensor:
        """The probability `(rows, n_components)` that each row belongs to each component."""
        table = self.read_table(X)
        return self._log_joint(self.batched_values(table), Observed.of(table))[0].softmax(0).mT

    def forward(self, X: Any) -> Tensor:
        """`predict_proba`."""
        return self.predict_proba(X)

    def impute(self, X: Any, *, draw: bool = False, seed: int | Generator | None = None) -> Tensor:
        """`X` with each missing cell replaced by its conditional mean, or with `draw` by a random draw."""
        table = self.read_table(X)
        gaussian = self._gaussian(self.batched_values(table))
        return imputed(gaussian, table, self.predict_proba(table), draw, generator_for(seed, self.center))

    def simulate(self, rows: int, *, seed: int | Generator | None = None, return_labels: bool = False) -> Any:
        """New rows `(rows, n_features)`, and with `return_labels` their components as well."""
        generator, values = generator_for(seed, self.center), self.batched_values()
        labels = categorical(values["weights"].log().expand(require_count("rows", rows), -1), generator)
        table = (
            self._gaussian(values)
            .simulate(rows, generator)[0]
            .take_along_dim(labels[None, :, None], 0)[0]
            .detach()
        )
        return (table, labels) if return_labels else table

    def axes(self) -> dict[str, tuple[str, ...]]:
        """Hook: names for each parameter's dimensions."""
        vectors = dict.fromkeys(("noise", "weights", "dimensions"), ("group",))
        return {
            **vectors,
            "loadings": ("group", "feature", "component"),
            "scales": ("group", "component"),
            "mean": ("group", "feature"),
        }
