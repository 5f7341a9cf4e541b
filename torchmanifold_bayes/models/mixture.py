"""A mixture of PPCA models."""

from typing import Any

import torch
from torch import Generator, Tensor
from torch.distributions import Dirichlet, constraints

from .._checks import require_count
from .._random import categorical
from ..parameters.hooks import Values
from ..parameters.manifolds import axes_parameter
from ..posterior.symmetries import ColumnSigns, Labels, Symmetry
from . import priors as prior
from .base import Model, generator_for
from .clustering import fit_components
from .low_rank import LowRankGaussian, Observed
from .priors import Priors
from .spectrum import separated

COMPONENT_PARAMETERS = ("loadings", "scales", "noise", "mean")


def component_features(values: Values) -> Tensor:
    """Each component's mean and column sds, by which its label is matched across draws."""
    weights, variance, mean = LowRankGaussian.of(values)
    return torch.cat([mean, (weights.square().sum(-1) + variance).sqrt()], -1)


def add_components(model: Model, count: int, rank: int) -> None:
    model._add("loadings", axes_parameter(count, model.n_features, rank))
    model._add_decreasing("scales", count, rank)
    model._add_positive("noise", count)
    model._add("mean", torch.zeros(count, model.n_features))


def component_priors(model: Model) -> Priors:
    typical, total = model.spread.square().mean().sqrt(), model.spread.norm()
    means = prior.normal(model.center, 2 * model.spread.max())
    return {"scales": prior.half_normal(total), "noise": prior.log_normal(typical / 3, 1.5), "mean": means}


def start_components(
    model: Model, table: Tensor, count: int, rank: int, generator: Generator | None
) -> Tensor:
    """Returns the responsibilities `(count, rows)`."""
    model._require_rank(rank, len(table))
    model._learn_units(table)
    fit, shares = fit_components(table - model.center, count, rank, generator)
    scales = separated((fit.variances - fit.noise.unsqueeze(-1)).sqrt(), 0.0)
    model._start(loadings=fit.frames, scales=scales, noise=fit.noise.sqrt(), mean=fit.means + model.center)
    return shares


class MixtureModel(Model):
    """What mixtures with the components summed out share."""

    def _gaussian(self, values: Values) -> LowRankGaussian:
        return LowRankGaussian.of(values)

    def _log_joint(self, values: Values, data: Observed) -> Tensor:
        return values["weights"].log().unsqueeze(-1) + self._gaussian(values).log_prob(data)

    def predict_proba(self, X: Any) -> Tensor:
        """The probability `(rows, n_components)` that each row belongs to each component."""
        table = self._table(X)
        return self._log_joint(self._state(table), Observed.of(table))[0].softmax(0).mT

    def forward(self, X: Any) -> Tensor:
        """`predict_proba`."""
        return self.predict_proba(X)

    def impute(self, X: Any) -> Tensor:
        """`X` with each missing cell replaced by its conditional mean."""
        table = self._table(X)
        filled = (
            self._gaussian(self._state(table)).complete(table)[0] * self.predict_proba(table).mT.unsqueeze(-1)
        ).sum(0)
        return torch.where(table.isnan(), filled, table)

    def simulate(self, rows: int, *, seed: int | Generator | None = None, return_labels: bool = False) -> Any:
        """New rows `(rows, n_features)`, and with `return_labels` their components as well."""
        generator, values = generator_for(seed, self.center), self._state()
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


class MixturePPCA(MixtureModel):
    """A mixture of `n_components` PPCA models, with the assignments summed out. NaN is missing.

    `loadings`, `scales`, `noise` and `mean` have a leading component dimension, and `weights` is on the simplex.
    With s the root of the summed column variances, the priors are: weights Dirichlet(2); scales HalfNormal(s),
    sorted; noise LogNormal(log(s / 3√n_features), 1.5); mean Normal(column means, 2 × the largest column sd).

    >>> model = MixturePPCA(n_features=5, rank=1, n_components=2)
    >>> chances = model.predict_proba(model.simulate(10, seed=0))
    """

    def __init__(
        self, n_features: int, rank: int, n_components: int, *, priors: Priors | None = None
    ) -> None:
        super().__init__(n_features, priors)
        self.rank, self.n_components = self._require_rank(rank), require_count("n_components", n_components)
        add_components(self, n_components, rank)
        self._add("weights", torch.full((n_components,), 1 / n_components), constraints.simplex)
        self._check_priors()

    def _default_priors(self) -> Priors:
        return component_priors(self) | {
            "weights": Dirichlet(self.center.new_full((self.n_components,), 2), False)
        }

    def _summarize(self, *data: Any) -> tuple[Any, ...]:
        return (Observed.of(data[0]),)

    def _log_likelihood(self, values: Values, *summary: Any) -> Tensor:
        return self._log_joint(values, summary[0]).logsumexp(1)

    def initialize(self, X: Tensor, *, generator: Generator | None = None) -> None:
        """Hook: take the priors' units from the data, and start from the best of several EM fits."""
        sizes = start_components(self, X, self.n_components, self.rank, generator).sum(1) + 1
        self._start(weights=sizes / sizes.sum())

    def symmetries(self) -> list[Symmetry]:
        """Hook: the components' labels and the columns' signs are arbitrary."""
        labels = Labels(dict.fromkeys((*COMPONENT_PARAMETERS, "weights"), 0), features=component_features)
        return [labels, ColumnSigns("loadings")]
