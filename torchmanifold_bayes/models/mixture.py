"""A mixture of PPCA models."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Generator, Tensor
from torch.distributions import Dirichlet, constraints

from .._checks import require_count
from ..parameters.batched import Values
from ..parameters.routes import Route
from ..posterior.symmetries import ColumnSigns, Labels, Symmetry
from .densities.components import MixtureDensity, projection_obstacle
from .likelihoods.low_rank import Observed
from .priors import Priors
from .starts.mixtures import dispersed_components, start_components
from .starts.regrouping import SEEDS
from .templates.mixture import (
    COMPONENT_PARAMETERS,
    MixtureModel,
    add_components,
    component_features,
    component_priors,
)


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
        self.rank, self.n_components = self.require_rank(rank), require_count("n_components", n_components)
        add_components(self, n_components, rank)
        self.add_parameter("weights", torch.full((n_components,), 1 / n_components), constraints.simplex)
        self._check_priors()

    def default_priors(self) -> Priors:
        return component_priors(self) | {
            "weights": Dirichlet(self.center.new_full((self.n_components,), 2), False)
        }

    def summarize_data(self, *data: Any) -> tuple[Any, ...]:
        return (Observed.of(data[0]),)

    def row_log_likelihood(self, values: Values, *summary: Any) -> Tensor:
        return self._log_joint(values, summary[0]).logsumexp(1)

    def routes(self, *data: Any) -> Iterator[Route]:
        """Hook: a density that needs only a complete table's projections."""
        yield Route(
            "projected", lambda: MixtureDensity(self, data[0]), obstacle=projection_obstacle(self, data[0])
        )

    def initialize(self, X: Tensor, *, generator: Generator | None = None) -> None:
        """Hook: take the priors' units from the data, and start from the best of several EM fits."""
        sizes = start_components(self, X, self.n_components, self.rank, generator).sum(1) + 1
        self.set_start(weights=sizes / sizes.sum())

    def run_defaults(self) -> dict[str, int]:
        """Hook: the clusters have several modes."""
        return {"starts": SEEDS} if self.n_components > 1 else {}

    def dispersed_starts(self, X: Tensor, *, count: int, generator: Generator) -> Values:
        """Hook: the best few EM fits from `count` seeds, and from splits and merges of those."""
        if self.n_components == 1:
            return {}
        values, shares = dispersed_components(self, X, self.predict_proba(X).mT, count, generator)
        sizes = shares.sum(2) + 1
        return values | {"weights": sizes / sizes.sum(1, keepdim=True)}

    def symmetries(self) -> list[Symmetry]:
        """Hook: the components' labels and the columns' signs are arbitrary."""
        labels = Labels(dict.fromkeys((*COMPONENT_PARAMETERS, "weights"), 0), features=component_features)
        return [labels, ColumnSigns("loadings")]
