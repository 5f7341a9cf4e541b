"""What the states of a `SubspaceHMM` emit."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Generator, Tensor

from ..._checks import require_choice
from ...parameters.batched import Values
from ...parameters.manifolds import axes_parameter
from ...posterior.symmetries import ColumnSigns, Labels, Symmetry
from .. import priors as prior
from ..intake.networks import read_networks
from ..likelihoods.edges import LINKS, draw_edges, edge_terms, natural_parameter, upper_pairs
from ..likelihoods.low_rank import LowRankGaussian, Observed
from ..priors import Priors
from ..starts.mixtures import dispersed_components, start_components
from ..starts.networks import dispersed_network_states, start_network_states
from ..templates.mixture import add_components, component_features, component_priors


class Emission:
    """The law of one observation given its state. Its parameters live on the model, with the state first."""

    def add_parameters(self, model: Any) -> None:
        raise NotImplementedError

    def default_priors(self, model: Any) -> Priors:
        raise NotImplementedError

    def read(self, model: Any, X: Any, fitting: bool) -> Tensor:
        return model.read_table(X, fitting)

    def observed(self, series: Tensor) -> Observed:
        return Observed.of(series)

    def log_prob(self, values: Values, data: Observed) -> Tensor:
        """`(chain, time, state)`."""
        raise NotImplementedError

    def simulate(self, values: Values, states: Tensor, generator: Generator | None) -> Tensor:
        raise NotImplementedError

    def start(self, model: Any, series: Tensor, generator: Generator | None) -> Tensor:
        """Returns each state's share `(state, time)` of each observation."""
        raise NotImplementedError

    def dispersed(
        self, model: Any, series: Tensor, shares: Tensor, count: int, generator: Generator
    ) -> tuple[Values, Tensor]:
        """Starts `(start, state, ...)` for a search of the modes, with their shares. Without any, there is no search."""
        return {}, shares

    def features(self, values: Values) -> Tensor:
        """`(draws, state, ·)`, by which the states' labels are matched."""
        raise NotImplementedError

    def symmetries(self) -> list[Symmetry]:
        """Those within a state."""
        return [ColumnSigns("loadings")]


@dataclass(frozen=True)
class PPCAEmission(Emission):
    """Rows `(time, n_features)`, with the parameters and priors of `MixturePPCA`.

    >>> model = tmb.models.SubspaceHMM(5, 1, n_states=2, emission=PPCAEmission())
    """

    def add_parameters(self, model: Any) -> None:
        add_components(model, model.n_states, model.rank)

    def default_priors(self, model: Any) -> Priors:
        return component_priors(model)

    def log_prob(self, values: Values, data: Observed) -> Tensor:
        return LowRankGaussian.of(values).log_prob(data).mT

    def simulate(self, values: Values, states: Tensor, generator: Generator | None) -> Tensor:
        rows = LowRankGaussian.of(values).simulate(len(states), generator)[0]
        return rows.take_along_dim(states[None, :, None], 0)[0].detach()

    def start(self, model: Any, series: Tensor, generator: Generator | None) -> Tensor:
        return start_components(model, series, model.n_states, model.rank, generator)

    def dispersed(
        self, model: Any, series: Tensor, shares: Tensor, count: int, generator: Generator
    ) -> tuple[Values, Tensor]:
        return dispersed_components(model, series, shares, count, generator)

    def features(self, values: Values) -> Tensor:
        return component_features(values)


@dataclass(frozen=True)
class NetworkEmission(Emission):
    """Symmetric matrices `(time, n_features, n_features)` or graphs, with one `NetworkEigenmodel` for each state.

    The diagonal is modelled unless it is NaN. The eigenvalues are Normal(0, n_features), and the intercepts
    Normal(0, 10). `family` is "poisson", "logit" or "probit".

    >>> model = tmb.models.SubspaceHMM(5, 1, n_states=2, emission=NetworkEmission("logit"))
    """

    family: str = "poisson"

    def __post_init__(self) -> None:
        require_choice("family", self.family, LINKS)

    def add_parameters(self, model: Any) -> None:
        model.add_parameter("loadings", axes_parameter(model.n_states, model.n_features, model.rank))
        model.add_parameter("eigenvalues", torch.linspace(2, 1, model.rank).repeat(model.n_states, 1))
        model.add_parameter("intercept", torch.zeros(model.n_states))

    def default_priors(self, model: Any) -> Priors:
        one = model.center.new_ones(())
        return {
            "eigenvalues": prior.normal(0 * one, model.n_features * one),
            "intercept": prior.normal(0 * one, 10 * one),
        }

    def read(self, model: Any, X: Any, fitting: bool) -> Tensor:
        series, names = read_networks(X, model.n_features, self.family, 3, None if fitting else model.columns)
        if fitting:
            model.columns = names
        return model._cast(series)

    def observed(self, series: Tensor) -> Observed:
        return Observed.of(upper_pairs(series))

    def log_prob(self, values: Values, data: Observed) -> Tensor:
        slope, base = edge_terms(self.family, self.features(values))
        exposure = base.sum(-1, keepdim=True) if data.mask is None else base @ data.mask.mT
        return (slope @ data.values.mT + exposure - (data.values + 1).lgamma().sum(-1)).mT

    def simulate(self, values: Values, states: Tensor, generator: Generator | None) -> Tensor:
        return draw_edges(self.family, natural_parameter(values)[0][states], generator)

    def start(self, model: Any, series: Tensor, generator: Generator | None) -> Tensor:
        return start_network_states(model, series, generator)

    def dispersed(
        self, model: Any, series: Tensor, shares: Tensor, count: int, generator: Generator
    ) -> tuple[Values, Tensor]:
        return dispersed_network_states(model, series, shares, count, generator)

    def features(self, values: Values) -> Tensor:
        return upper_pairs(natural_parameter(values))

    def symmetries(self) -> list[Symmetry]:
        return [Labels({"loadings": -1, "eigenvalues": -1}, sort_by="eigenvalues"), ColumnSigns("loadings")]
