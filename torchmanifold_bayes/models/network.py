"""Hoff's eigenmodel for an undirected network."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Generator, Tensor

from .._checks import has_values, require_choice, warn
from ..parameters.batched import Values
from ..parameters.manifolds import axes_parameter
from ..parameters.routes import Route
from ..posterior.symmetries import ColumnSigns, Labels, Symmetry
from ..tables import listed
from . import priors as prior
from .base import Model, generator_for
from .densities.eigenmodel import EigenmodelDensity, frame_information
from .intake.networks import read_networks
from .likelihoods.edges import LINKS, draw_edges, edge_mean, edge_terms, natural_parameter
from .priors import Priors
from .routes.coordinates import routes_with, scaled_rows
from .starts.networks import dispersed_networks, start_network

_SCALES = {"node_effects": "node_scale", "eigenvalues": "eigenvalue_scale"}


class NetworkEigenmodel(Model):
    """Each pair of nodes has an edge with natural parameter intercept + (U diag(eigenvalues) Uᵀ)ᵢⱼ.

    The data are one symmetric `(n_nodes, n_nodes)` matrix or a networkx graph, whose weights are the counts of
    the Poisson family. NaN is a missing edge, and the diagonal is ignored. Nodes are matched by name.
    Parameters are `loadings` U `(n_nodes, rank)`, `eigenvalues` `(rank,)` of either sign, and `intercept`. Draws
    are sorted by decreasing eigenvalue. Priors: U uniform, eigenvalues Normal(0, √n_nodes), intercept
    Normal(0, 10).

    Args:
        family: "probit" or "logit" for 0/1 edges, or "poisson" for counts with a log link.
        node_effects: add aᵢ + aⱼ, for each node's sociability. These `node_effects` `(n_nodes,)` are Normal(0,
            `node_scale`), which is LogNormal(log 0.5, 0.5).
        learn_scale: the eigenvalues are Normal(0, `eigenvalue_scale`), which is LogNormal(log(n_nodes / 2), 1). Clear
            communities have eigenvalues that grow as n_nodes, which the default prior shrinks.
        priors: replacements by parameter name. One for the eigenvalues or the node effects has no learned scale.

    >>> model = NetworkEigenmodel(n_nodes=20, rank=2)
    >>> chances, network = model.predict(), model.simulate(seed=0)
    """

    has_row_parameters = True

    def __init__(
        self,
        n_nodes: int,
        rank: int,
        family: str = "probit",
        *,
        node_effects: bool = False,
        learn_scale: bool = False,
        priors: Priors | None = None,
    ) -> None:
        super().__init__(n_nodes, priors)
        require_choice("family", family, LINKS)
        self.rank, self.family = self.require_rank(rank), family
        self.add_parameter("loadings", axes_parameter(n_nodes, rank))
        self.add_parameter("eigenvalues", torch.linspace(2, 1, rank))
        self.add_parameter("intercept", torch.zeros(()))
        if node_effects:
            self.add_parameter("node_effects", torch.zeros(n_nodes))
        for name, is_wanted in (("node_effects", node_effects), ("eigenvalues", learn_scale)):
            if is_wanted and name not in self.priors:
                self._add_positive(_SCALES[name])
        self._check_priors()

    @property
    def _learned_scales(self) -> dict[str, str]:
        return {name: scale for name, scale in _SCALES.items() if scale in self._names}

    def default_priors(self) -> Priors:
        one = self.spread[0]
        priors = {
            "eigenvalues": prior.normal(0 * one, self.n_features**0.5 * one),
            "intercept": prior.normal(0 * one, 10 * one),
            "node_scale": prior.log_normal(one / 2, 0.5),
            "eigenvalue_scale": prior.log_normal(self.n_features / 2 * one, 1.0),
        }
        return {
            name: priors[name] for name in priors if name in self._names and name not in self._learned_scales
        }

    def joint_log_prior(self, values: Values) -> Tensor | float:
        laws = {
            name: prior.normal(0 * values[name], values[scale].unsqueeze(1))
            for name, scale in self._learned_scales.items()
        }
        return sum((law.log_prob(values[name]).sum(1) for name, law in laws.items()), 0.0)

    def draw_joint_prior(self, values: Values) -> Values:
        return values | {
            name: torch.randn_like(values[name]) * values[scale].unsqueeze(1)
            for name, scale in self._learned_scales.items()
        }

    def prepare(self, X: Any, *, fitting: bool = False) -> tuple[Tensor, ...]:
        """Hook: the adjacency matrix as a checked tensor."""
        values, names = read_networks(X, self.n_features, self.family, 2, None if fitting else self.columns)
        if fitting:
            self.columns = names
            self._warn_of_isolated_nodes(values)
        return (self._cast(values),)

    def _warn_of_isolated_nodes(self, network: Tensor) -> None:
        if "node_effects" in self._names or not has_values(network):
            return
        linked, seen = (
            (mask.sum(1) - mask.diagonal().long()) > 0 for mask in (network > 0, ~network.isnan())
        )
        if lonely := [
            (self.columns or range(len(network)))[i] for i in (seen & ~linked).nonzero()[:, 0].tolist()
        ]:
            warn(
                f"The nodes {listed([str(node) for node in lonely])} are isolated, but this model predicts that such a node "
                "links like an average one. Pass node_effects=True, or drop them."
            )

    def row_log_likelihood(self, values: Values, *summary: Any) -> Tensor:
        """One entry for each pair i < j, zero where it is missing."""
        i, j = torch.triu_indices(self.n_features, self.n_features, 1, device=self.center.device)
        edges = summary[0][i, j]
        slope, base = edge_terms(self.family, natural_parameter(values)[:, i, j])
        counts = edges.nan_to_num(0.0)
        return (counts * slope + base - (counts + 1).lgamma()) * ~edges.isnan()

    def initialize(self, X: Tensor, *, generator: Generator | None = None) -> None:
        """Hook: climb from the spectrum with each count of negative eigenvalues, which are separate modes."""
        start_network(self, X)

    def run_defaults(self) -> dict[str, int]:
        """Hook: two starts for each count of negative eigenvalues, beside the model's own."""
        return {"starts": 2 * (self.rank + 1) + 1}

    def dispersed_starts(self, X: Tensor, *, count: int, generator: Generator) -> Values:
        """Hook: rough fits with each count of negative eigenvalues, from the spectrum and from random directions."""
        return dispersed_networks(self, X, count, generator)

    def routes(self, *data: Any) -> Iterator[Route]:
        """Hook: the value and gradient in closed form, with the frame's rows scaled if the nodes differ much."""
        density = EigenmodelDensity(data[0], self.family, self._priors(data[0]), self._learned_scales)
        information = frame_information(data[0], self.family, self.batched_values(data[0]))
        return routes_with("closed-form", density, scaled_rows(self, information))

    def predict(self) -> Tensor:
        """The probability, or expected count, of every edge: `(n_nodes, n_nodes)`."""
        return edge_mean(self.family, natural_parameter(self.batched_values())[0])

    def forward(self, X: Any = None) -> Tensor:
        """`predict()`; with a network, its missing edges alone are replaced."""
        if X is None:
            return self.predict()
        (network,) = self.prepare(X)
        return torch.where(network.isnan(), self.predict(), network)

    def impute(self, X: Any, *, draw: bool = False, seed: int | Generator | None = None) -> Tensor:
        """The network with each missing edge replaced by its mean, or with `draw` by a random draw."""
        (network,) = self.prepare(X)
        return network.where(~network.isnan(), self.simulate(seed=seed) if draw else self.predict())

    def simulate(self, *, seed: int | Generator | None = None) -> Tensor:
        """A new symmetric network, with zeros on the diagonal."""
        edges = draw_edges(
            self.family, natural_parameter(self.batched_values())[0], generator_for(seed, self.center)
        )
        return edges - torch.diag_embed(edges.diagonal())

    def symmetries(self) -> list[Symmetry]:
        """Hook: the order and signs of the columns are arbitrary."""
        return [Labels({"loadings": -1, "eigenvalues": -1}, sort_by="eigenvalues"), ColumnSigns("loadings")]

    def axes(self) -> dict[str, tuple[str, ...]]:
        """Hook: names for each parameter's dimensions."""
        return {"loadings": ("feature", "component"), "eigenvalues": ("component",)} | (
            {"node_effects": ("feature",)} if "node_effects" in self._names else {}
        )
