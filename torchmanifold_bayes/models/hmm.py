"""A hidden Markov model whose states are subspaces."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Generator, Tensor
from torch.distributions import Dirichlet, constraints

from .._checks import require_count
from ..parameters.batched import Values
from ..parameters.routes import Route, first_reason
from ..posterior.symmetries import Labels, Symmetry
from ..tables import as_column, paired, read_labels
from .base import Model, generator_for, variant
from .densities.components import MarkovDensity, projection_obstacle
from .likelihoods import markov
from .likelihoods.low_rank import LowRankGaussian, Observed
from .priors import Priors
from .starts.regrouping import SEEDS
from .templates.mixture import imputed
from .variants.emissions import Emission, NetworkEmission, PPCAEmission


def _transitions(shares: Tensor) -> Tensor:
    """From the states' shares `(..., state, time)`."""
    moves = shares[..., :-1] @ shares[..., 1:].mT + 1
    return moves / moves.sum(-1, keepdim=True)


class SubspaceHMM(Model):
    """A Markov chain of `n_states` hidden states, each with its own subspace. The states are summed out.

    The data are the series, and optionally `sequences`: a label for each time, whose changes start a new
    sequence. `initial` `(n_states,)` and each row of `transition` `(n_states, n_states)` are Dirichlet(1).

    Args:
        emission: a `variants.PPCAEmission` for rows or a `variants.NetworkEmission` for graphs, or for short "ppca"
            or "network".
        family: of the edges of "network": "poisson", "logit" or "probit".

    >>> model = SubspaceHMM(n_features=5, rank=1, n_states=2)
    >>> path = model.most_likely_path(model.simulate(30, seed=0))
    """

    initial: Tensor
    transition: Tensor
    has_row_parameters = True

    def __init__(
        self,
        n_features: int,
        rank: int,
        n_states: int,
        emission: str | Emission = "ppca",
        *,
        family: str = "poisson",
        priors: Priors | None = None,
    ) -> None:
        super().__init__(n_features, priors)
        self.rank, self.n_states = self.require_rank(rank), require_count("n_states", n_states, 2)
        self.emission = variant(
            "emission", emission, Emission, ppca=PPCAEmission(), network=NetworkEmission(family)
        )
        self.emission.add_parameters(self)
        self.add_parameter("initial", torch.full((n_states,), 1 / n_states), constraints.simplex)
        self.add_parameter("transition", torch.full((n_states, n_states), 1 / n_states), constraints.simplex)
        self._check_priors()

    def default_priors(self) -> Priors:
        one = self.center.new_ones(())
        chain: Priors = dict.fromkeys(("initial", "transition"), Dirichlet(one.expand(self.n_states), False))
        return chain | self.emission.default_priors(self)

    def prepare(self, X: Any, sequences: Any = None, *, fitting: bool = False) -> tuple[Tensor, ...]:
        """Hook: the data as checked tensors."""
        X, sequences = paired({"X": X, "sequences": as_column(sequences, "sequences")})
        series = self.emission.read(self, X, fitting)
        if sequences is None:
            return (series,)
        if not isinstance(sequences, Tensor) or sequences.shape != (len(series),):
            sequences = read_labels(sequences, len(series), None, "sequences")[0]
        return series, sequences.to(series.device)

    def summarize_data(self, *data: Any) -> tuple[Any, ...]:
        labels = data[1] if len(data) > 1 else torch.zeros(len(data[0]), device=data[0].device)
        starts = torch.nn.functional.pad(labels[1:] != labels[:-1], (1, 0), value=True)
        return self.emission.observed(data[0]), starts

    def _steps(self, values: Values, data: Observed, starts: Tensor) -> Tensor:
        return markov.step_matrices(
            values["initial"].log(), values["transition"].log(), self.emission.log_prob(values, data), starts
        )

    def row_log_likelihood(self, values: Values, *summary: Any) -> Tensor:
        totals = markov.filtered(self._steps(values, *summary)).logsumexp(2)
        return totals.diff(prepend=torch.zeros_like(totals[:, :1]))

    def _own_steps(self, X: Any, sequences: Any) -> Tensor:
        data = self.prepare(X, sequences)
        return self._steps(self.batched_values(data[0]), *self.summarize_data(*data))

    def log_likelihood(self, X: Any, sequences: Any = None) -> Tensor:  # type: ignore[override]
        """The log probability `(time,)` of each observation given those before it."""
        return super().log_likelihood(X, sequences)

    def routes(self, *data: Any) -> Iterator[Route]:
        """Hook: a density that needs only a complete table's projections, and the product of all the steps."""
        obstacle = first_reason(
            (type(self.emission) is not PPCAEmission, "the states do not emit rows"),
            (not (self.initial.all() and self.transition.all()), "some move is impossible"),
        )
        density = lambda: MarkovDensity(self, data[0], self.summarize_data(*data)[1])  # noqa: E731
        yield Route("projected", density, obstacle=obstacle or projection_obstacle(self, data[0]))

    def state_probabilities(self, X: Any, sequences: Any = None) -> Tensor:
        """The probability `(time, n_states)` of each state, given the whole series."""
        return markov.state_scores(self._own_steps(X, sequences), torch.logsumexp)[0].softmax(-1)

    def forward(self, X: Any, sequences: Any = None) -> Tensor:
        """`state_probabilities`."""
        return self.state_probabilities(X, sequences)

    def impute(
        self, X: Any, sequences: Any = None, *, draw: bool = False, seed: int | Generator | None = None
    ) -> Tensor:
        """Rows with each missing cell replaced by its mean given the whole series, or with `draw` by a draw.

        Each time's state is drawn by itself, so the draws are right for any one row, but not for two together.
        """
        if not isinstance(self.emission, PPCAEmission):
            raise TypeError("impute needs states that emit rows; for networks, use state_probabilities.")
        table, *rest = self.prepare(X, sequences)
        gaussian, shares = (
            LowRankGaussian.of(self.batched_values(table)),
            self.state_probabilities(table, *rest),
        )
        return imputed(gaussian, table, shares, draw, generator_for(seed, table))

    def most_likely_path(self, X: Any, sequences: Any = None) -> Tensor:
        """The Viterbi path `(time,)`."""
        return markov.state_scores(self._own_steps(X, sequences), torch.amax)[0].argmax(-1)

    def simulate(
        self, length: int, *, seed: int | Generator | None = None, return_states: bool = False
    ) -> Any:
        """A new series, and with `return_states` its hidden states as well."""
        generator, values = generator_for(seed, self.center), self.batched_values()
        states = markov.draw_states(
            values["initial"][0], values["transition"][0], require_count("length", length), generator
        )
        series = self.emission.simulate(values, states, generator)
        return (series, states) if return_states else series

    def initialize(
        self, X: Tensor, sequences: Tensor | None = None, *, generator: Generator | None = None
    ) -> None:
        """Hook: start from the best of several mixture fits that ignore time."""
        self.set_start(transition=_transitions(self.emission.start(self, X, generator)))

    def run_defaults(self) -> dict[str, int]:
        """Hook: the states have several modes."""
        return {"starts": SEEDS}

    def dispersed_starts(
        self, X: Tensor, sequences: Tensor | None = None, *, count: int, generator: Generator
    ) -> Values:
        """Hook: the best few mixture fits from `count` seeds."""
        own = self.emission.log_prob(self.batched_values(X), self.emission.observed(X))[0].softmax(1).mT
        values, shares = self.emission.dispersed(self, X, own, count, generator)
        return values | {"transition": _transitions(shares)} if values else {}

    def symmetries(self) -> list[Symmetry]:
        """Hook: the states' labels and the columns' signs, and for networks the columns' order, are arbitrary."""
        axes: dict[str, Any] = dict.fromkeys(self._names, 0) | {"transition": (0, 1)}
        return [Labels(axes, features=self.emission.features), *self.emission.symmetries()]

    def axes(self) -> dict[str, tuple[str, ...]]:
        """Hook: names for each parameter's dimensions."""
        return {
            "loadings": ("state", "feature", "component"),
            "mean": ("state", "feature"),
            "transition": ("state", "next_state"),
        }
