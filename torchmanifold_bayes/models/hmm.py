"""A hidden Markov model whose states are subspaces."""

from typing import Any

import torch
from torch import Generator, Tensor
from torch.distributions import Dirichlet, constraints

from .._checks import require_choice, require_count
from .._random import categorical
from ..parameters.hooks import BatchedDensity, Values
from ..parameters.manifolds import axes_parameter
from ..posterior.symmetries import ColumnSigns, Labels, Symmetry
from ..tables import as_column, paired, read_labels
from . import markov
from . import priors as prior
from .base import Model, ModelDensity, generator_for
from .edges import LINKS, draw_edges, edge_link, edge_terms, natural_parameter, read_networks
from .low_rank import LowRankGaussian, Observed
from .mixture import (
    COMPONENT_PARAMETERS,
    add_components,
    component_features,
    component_priors,
    start_components,
)
from .priors import Priors

_NETWORK_PARAMETERS = ("loadings", "eigenvalues", "intercept")


class SubspaceHMM(Model):
    """A Markov chain of `n_states` hidden states, each with its own subspace. The states are summed out.

    The data are the series, and optionally `sequences`: a label for each time, whose changes start a new
    sequence. `initial` `(n_states,)` and each row of `transition` `(n_states, n_states)` are Dirichlet(1).

    Args:
        emission: "ppca" takes rows `(time, n_features)`, with the parameters and priors of `MixturePPCA`.
            "network" takes symmetric matrices `(time, n_features, n_features)` or graphs, with one eigenmodel per
            state. Its diagonal is modelled unless it is NaN, and its eigenvalues are Normal(0, n_features).
        family: of a network's edges: "poisson", "logit" or "probit".

    >>> model = SubspaceHMM(n_features=5, rank=1, n_states=2)
    >>> path = model.most_likely_path(model.simulate(30, seed=0))
    """

    has_row_parameters = True

    def __init__(
        self,
        n_features: int,
        rank: int,
        n_states: int,
        emission: str = "ppca",
        *,
        family: str = "poisson",
        priors: Priors | None = None,
    ) -> None:
        super().__init__(n_features, priors)
        require_choice("emission", emission, ("ppca", "network"))
        require_choice("family", family, LINKS)
        self.rank, self.n_states = self._require_rank(rank), require_count("n_states", n_states, 2)
        self.is_network, self.family = emission == "network", family
        if self.is_network:
            self._add("loadings", axes_parameter(n_states, n_features, rank))
            self._add("eigenvalues", torch.linspace(2, 1, rank).repeat(n_states, 1))
            self._add("intercept", torch.zeros(n_states))
        else:
            add_components(self, n_states, rank)
        self._add("initial", torch.full((n_states,), 1 / n_states), constraints.simplex)
        self._add("transition", torch.full((n_states, n_states), 1 / n_states), constraints.simplex)
        self._check_priors()

    def _default_priors(self) -> Priors:
        one = self.center.new_ones(())
        chain: Priors = dict.fromkeys(("initial", "transition"), Dirichlet(one.expand(self.n_states), False))
        if not self.is_network:
            return chain | component_priors(self)
        return chain | {
            "eigenvalues": prior.normal(0 * one, self.n_features * one),
            "intercept": prior.normal(0 * one, 10 * one),
        }

    def prepare(self, X: Any, sequences: Any = None, *, fitting: bool = False) -> tuple[Tensor, ...]:
        """Hook: the data as checked tensors."""
        X, sequences = paired({"X": X, "sequences": as_column(sequences, "sequences")})
        if self.is_network:
            series, names = read_networks(
                X, self.n_features, self.family, 3, None if fitting else self.columns
            )
            series, self.columns = self._cast(series), names if fitting else self.columns
        else:
            series = self._table(X, fitting)
        if sequences is None:
            return (series,)
        if not isinstance(sequences, Tensor) or sequences.shape != (len(series),):
            sequences = read_labels(sequences, len(series), None, "sequences")[0]
        return series, sequences.to(series.device)

    def _pairs(self, matrices: Tensor) -> Tensor:
        i, j = torch.triu_indices(self.n_features, self.n_features, device=matrices.device)
        return matrices[..., i, j]

    def _summarize(self, *data: Any) -> tuple[Any, ...]:
        labels = data[1] if len(data) > 1 else torch.zeros(len(data[0]), device=data[0].device)
        starts = torch.nn.functional.pad(labels[1:] != labels[:-1], (1, 0), value=True)
        return Observed.of(self._pairs(data[0]) if self.is_network else data[0]), starts

    def _emission(self, values: Values, data: Observed) -> Tensor:
        if not self.is_network:
            return LowRankGaussian.of(values).log_prob(data).mT
        slope, base = edge_terms(self.family, self._pairs(natural_parameter(values)))
        exposure = base.sum(-1, keepdim=True) if data.mask is None else base @ data.mask.mT
        return (slope @ data.values.mT + exposure - (data.values + 1).lgamma().sum(-1)).mT

    def _steps(self, values: Values, data: Observed, starts: Tensor) -> Tensor:
        return markov.step_matrices(
            values["initial"].log(), values["transition"].log(), self._emission(values, data), starts
        )

    def _log_likelihood(self, values: Values, *summary: Any) -> Tensor:
        return markov.log_evidence(self._steps(values, *summary)).unsqueeze(1)

    def _own_steps(self, X: Any, sequences: Any) -> Tensor:
        data = self.prepare(X, sequences)
        return self._steps(self._state(data[0]), *self._summarize(*data))

    def log_likelihood(self, X: Any, sequences: Any = None) -> Tensor:  # type: ignore[override]
        """The log probability `(time,)` of each observation given those before it."""
        totals = markov.prefix_products(self._own_steps(X, sequences), torch.logsumexp)[0, :, 0].logsumexp(-1)
        return totals.diff(prepend=totals.new_zeros(1))

    def batched_density(self, *data: Any) -> BatchedDensity:
        """Hook: the density for all chains, which needs only the product of all the steps."""
        return ModelDensity(self, self._summarize(*data), self.n_states * data[0].numel())

    def state_probabilities(self, X: Any, sequences: Any = None) -> Tensor:
        """The probability `(time, n_states)` of each state, given the whole series."""
        return markov.state_scores(self._own_steps(X, sequences), torch.logsumexp)[0].softmax(-1)

    def forward(self, X: Any, sequences: Any = None) -> Tensor:
        """`state_probabilities`."""
        return self.state_probabilities(X, sequences)

    def most_likely_path(self, X: Any, sequences: Any = None) -> Tensor:
        """The Viterbi path `(time,)`."""
        return markov.state_scores(self._own_steps(X, sequences), torch.amax)[0].argmax(-1)

    def simulate(
        self, length: int, *, seed: int | Generator | None = None, return_states: bool = False
    ) -> Any:
        """A new series, and with `return_states` its hidden states as well."""
        generator, values = generator_for(seed, self.center), self._state()
        # Draw a successor for every state and time, then compose these maps by doubling.
        moves = values["transition"].expand(require_count("length", length) - 1, -1, -1)
        first = categorical(values["initial"].log(), generator).expand(1, self.n_states)
        maps, reach = torch.cat([first, categorical(moves.log(), generator)]), 1
        while reach < length:
            maps, reach = torch.cat([maps[:reach], maps[reach:].gather(1, maps[:-reach])]), 2 * reach
        states = maps[:, 0]
        if self.is_network:
            series = draw_edges(self.family, natural_parameter(values)[0][states], generator)
        else:
            series = (
                LowRankGaussian.of(values)
                .simulate(length, generator)[0]
                .take_along_dim(states[None, :, None], 0)[0]
                .detach()
            )
        return (series, states) if return_states else series

    def _fit_networks(self, series: Tensor, shares: Tensor) -> Values:
        """Each state's average network on the scale of the link, cut to its leading eigenvalues."""
        seen, average = (~series.isnan()).to(series.dtype), series.nanmean()
        totals, counts = (torch.einsum("...t,tij->...ij", shares, t) for t in (series.nan_to_num(0.0), seen))
        eta = edge_link(self.family, (totals + 0.5 * average.clamp_max(0.5)) / (counts + 0.5))
        intercept = eta.mean((-2, -1))
        for _ in range(5):
            eigenvalues, vectors = torch.linalg.eigh(eta - intercept[..., None, None])
            top = eigenvalues.abs().topk(self.rank).indices
            values = {
                "loadings": vectors.take_along_dim(top.unsqueeze(-2), -1),
                "eigenvalues": eigenvalues.gather(-1, top),
            }
            intercept = (eta - natural_parameter(values | {"intercept": 0 * intercept})).mean((-2, -1))
        return values | {"intercept": intercept}

    def _start_networks(self, series: Tensor, generator: Generator | None) -> Tensor:
        data, tries = Observed.of(self._pairs(series)), 24
        seeds = categorical(series.new_zeros(tries, self.n_states, len(series)), generator)
        shares = torch.nn.functional.one_hot(seeds, len(series)).to(series.dtype)
        for _ in range(15):
            values = self._fit_networks(series, shares)
            emission = self._emission(values, data).mT
            shares = emission.softmax(1)
        best = emission.logsumexp(1).sum(-1).argmax()
        self._start(**{name: value[best] for name, value in values.items()})
        return shares[best]

    def initialize(
        self, X: Tensor, sequences: Tensor | None = None, *, generator: Generator | None = None
    ) -> None:
        """Hook: start from the best of several mixture fits that ignore time."""
        shares = (
            self._start_networks(X, generator)
            if self.is_network
            else start_components(self, X, self.n_states, self.rank, generator)
        )
        moves = shares[:, :-1] @ shares[:, 1:].mT + 1
        self._start(transition=moves / moves.sum(1, keepdim=True))

    def symmetries(self) -> list[Symmetry]:
        """Hook: the states' labels and the columns' signs, and for networks the columns' order, are arbitrary."""
        names = _NETWORK_PARAMETERS if self.is_network else COMPONENT_PARAMETERS
        axes: dict[str, Any] = dict.fromkeys((*names, "initial"), 0) | {"transition": (0, 1)}
        if not self.is_network:
            return [Labels(axes, features=component_features), ColumnSigns("loadings")]
        columns = Labels({"loadings": -1, "eigenvalues": -1}, sort_by="eigenvalues")
        return [
            Labels(axes, features=lambda values: self._pairs(natural_parameter(values))),
            columns,
            ColumnSigns("loadings"),
        ]

    def axes(self) -> dict[str, tuple[str, ...]]:
        """Hook: names for each parameter's dimensions."""
        return {
            "loadings": ("state", "feature", "component"),
            "mean": ("state", "feature"),
            "transition": ("state", "next_state"),
        }
