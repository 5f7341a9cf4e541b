"""The spherical topic model of St. Thomas et al."""

import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Generator, Tensor
from torch import distributions as D

from .._checks import require_choice, require_count
from .._random import gamma
from ..distributions.base import unit
from ..distributions.von_mises_fisher import VonMisesFisher, log_scaled_normalizer
from ..parameters.hooks import Values
from ..parameters.manifolds import axes_parameter
from ..tables import own_names, warn_of_slips
from . import priors as prior
from .base import Model, generator_for
from .intake.documents import read_counts
from .likelihoods.documents import project, unit_documents
from .priors import Priors
from .starts.topics import start_topics
from .sweeps.topic_masses import TopicSweep

_USED_SHARE = 0.2


class SphericalTopicModel(Model):
    """A document's unit vector is von Mises-Fisher about Φθ/‖θ‖, for orthonormal topics Φ and proportions θ.

    The data are counts `(documents, n_words)`: a SciPy or torch sparse matrix, or any table. `topics` Φ
    `(n_words, max_topics)` is uniform; θ is Dirichlet(`alpha`); each of `alpha` `(max_topics,)` is
    Gamma(0.5, 2), which lets a surplus topic fall out of use; `concentration` is LogNormal(log n_words, 3). The
    posterior's "n_topics" counts the topics whose share of alpha is above a fifth of an even share.

    `sample` integrates over each document's θ. `log_likelihood`, and so `fit_map` and `fit_vi`, set it to its most
    likely value instead.

    Args:
        weighting: "tfidf" scales each word's log(1 + count) by its inverse document frequency before a document is
            normalised. "none" only normalises, and accepts any real vectors, such as those of `simulate`.

    >>> model = SphericalTopicModel(n_words=50, max_topics=3, weighting="none")
    >>> proportions = model(model.simulate(10, seed=0))
    """

    topics: Tensor
    requires_gibbs = has_row_parameters = True

    def __init__(
        self, n_words: int, max_topics: int, *, weighting: str = "tfidf", priors: Priors | None = None
    ) -> None:
        super().__init__(n_words, priors)
        require_choice("weighting", weighting, ("tfidf", "none"))
        self.max_topics, self.weighting = self.require_rank(max_topics, name="max_topics"), weighting
        self.add_parameter("topics", axes_parameter(n_words, max_topics))
        self.add_parameter("concentration", torch.tensor(float(n_words)), D.constraints.positive)
        self.add_parameter("alpha", torch.full((max_topics,), 0.25), D.constraints.positive)
        self._check_priors()
        if "topics" in self.priors:
            raise ValueError("priors cannot hold 'topics': the sampler needs their uniform prior.")
        if getattr(self.priors.get("alpha"), "event_shape", None):
            raise ValueError("The prior of alpha must treat its entries independently, as a Gamma does.")

    def default_priors(self) -> Priors:
        one = self.center.new_ones(())
        return {
            "concentration": prior.log_normal(self.n_features * one, 3.0),
            "alpha": D.Gamma(one / 2, 2 * one, False),
        }

    def _look_over(self, table: Tensor) -> None:
        """Words that always occur together are no mistake."""
        warn_of_slips(table, self.columns)

    def prepare(self, X: Any, *, fitting: bool = False) -> tuple[Tensor, ...]:
        """Hook: the counts as a checked sparse tensor."""
        return (read_counts(self, X, fitting),)

    def summarize_data(self, *data: Any) -> tuple[Any, ...]:
        return (unit_documents(data[0], self.spread if self.weighting == "tfidf" else None),)

    def row_log_likelihood(self, values: Values, *summary: Any) -> Tensor:
        kappa = values["concentration"].unsqueeze(1)
        closeness = (project(summary[0], values["topics"]).relu().square().sum(-1) + 1e-20).sqrt()
        return kappa * (closeness - 1) - log_scaled_normalizer(kappa, self.n_features).to(kappa.dtype)

    def initialize(self, X: Tensor, *, generator: Generator | None = None) -> None:
        """Hook: learn the word weights, and start from a varimax rotation of the leading singular vectors."""
        start_topics(self, X, generator)

    def conditionals(self, X: Tensor) -> dict[tuple[str, ...], Any]:
        """Hook: one sweep over the proportions and all parameters."""
        (documents,) = self.summarize_data(X)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", message="Sparse CSR tensor support is in beta")
            sweep = TopicSweep(
                documents.to_sparse_csr(), documents.t().coalesce().to_sparse_csr(), self._priors(self.center)
            )
        return {("topics", "concentration", "alpha"): sweep}

    def run_defaults(self) -> dict[str, int]:
        """Hook: a draw is large and a sweep is costly, so the default run is short, and says if it is too short."""
        size = self.topics.numel()
        return (
            {}
            if size < 20_000
            else {"chains": 2, "warmup": 200, "draws": max(20, min(200, 2**26 // size)), "thin": 2}
        )

    def forward(self, X: Any) -> Tensor:
        """The most likely proportions `(documents, max_topics)` of any documents."""
        (documents,) = self.summarize_data(*self.prepare(X))
        values = self.batched_values(documents)
        loads = project(documents, values["topics"])[0].relu() * self._used(values) + 1e-12 * values["alpha"]
        return loads / loads.sum(-1, keepdim=True)

    def _used(self, values: Values) -> Tensor:
        return values["alpha"] > _USED_SHARE * values["alpha"].mean(-1, keepdim=True)

    def top_words(
        self, vocabulary: Sequence[str] | None = None, count: int = 10, *, topics: Tensor | None = None
    ) -> list[dict[str, list[Any]]]:
        """For each topic, its "positive" and "negative" words, strongest first. `topics` may be a posterior mean."""
        words: Sequence[Any] = (
            vocabulary if vocabulary is not None else own_names(self.columns) or range(self.n_features)
        )
        if len(words) != self.n_features:
            raise ValueError(f"vocabulary must have {self.n_features} words, but has {len(words)}.")
        words, rankings = (
            list(words),
            (self.topics if topics is None else topics).argsort(0, descending=True).mT.tolist(),
        )
        return [
            {"positive": [words[i] for i in r[:count]], "negative": [words[i] for i in r[::-1][:count]]}
            for r in rankings
        ]

    def simulate(self, documents: int, *, seed: int | Generator | None = None) -> Tensor:
        """New unit vectors `(documents, n_words)`, dense. The model describes these, not counts."""
        generator, values = generator_for(seed, self.center), self.batched_values()
        weights = unit(
            gamma(values["alpha"].double().expand(require_count("documents", documents), -1), generator)
            + 1e-150
        )
        means = weights.to(self.center.dtype) @ values["topics"][0].mT
        return VonMisesFisher(means, values["concentration"][0]).sample(generator=generator)

    def derived(self, values: Values) -> Values:
        """Hook: "n_topics"."""
        return {"n_topics": self._used(values).sum(-1)}

    def unidentified(self) -> list[str]:
        """Hook: a topic that is out of use is arbitrary."""
        return ["topics"]

    def axes(self) -> dict[str, tuple[str, ...]]:
        """Hook: names for each parameter's dimensions."""
        return {"topics": ("feature", "topic"), "alpha": ("topic",)}
