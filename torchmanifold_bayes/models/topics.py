"""The spherical topic model of St. Thomas et al."""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Generator, Tensor
from torch import distributions as D

from .._checks import require_choice, require_count
from .._random import gamma
from ..distributions.base import unit
from ..distributions.von_mises_fisher import VonMisesFisher
from ..parameters.batched import Values
from ..parameters.manifolds import axes_parameter
from ..parameters.routes import Route, first_conditionals
from ..posterior import Posterior
from ..posterior.symmetries import Labels, Symmetry
from ..tables import own_names, warn_of_slips
from . import priors as prior
from .base import Model, generator_for
from .densities.plain import ModelDensity
from .intake.documents import read_counts
from .likelihoods.documents import (
    USED_SHARE,
    SparseDocuments,
    in_use,
    profile_log_likelihood,
    project,
    unit_documents,
)
from .priors import Priors
from .priors.terms import independent_log_prior
from .starts.topics import dispersed_topics, start_topics
from .sweeps.topic_masses import TopicSweep

_CHAINS, _WARMUP, _DRAWS = 4, 100, 25
"""Real text has many modes, so more chains say more than longer ones. Within a mode the topics settle in this time."""
_LARGE, _STORED_NUMBERS = 20_000, 2**26 + 2**24
"""Entries of the topics: from which a default run has a fixed length, and of all its draws."""
_PROJECTED_NUMBERS = 2**22
"""Draws are projected in batches of this size, to bound memory."""


class SphericalTopicModel(Model):
    """A document's unit vector is von Mises-Fisher about Φθ/‖θ‖, for orthonormal topics Φ and proportions θ.

    The data are counts `(documents, n_words)`: a SciPy or torch sparse matrix, or any table. `topics` Φ
    `(n_words, max_topics)` is uniform; θ is Dirichlet(`alpha`); each of `alpha` `(max_topics,)` is
    Gamma(0.5, 2), which lets a surplus topic fall out of use; `concentration` is LogNormal(log n_words, 3). The
    posterior's "n_topics" counts the topics that lead more than a fifth of an even share of the documents, and
    `stability` says which of them to trust.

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
        return profile_log_likelihood(summary[0], values["topics"], values["concentration"])

    def initialize(self, X: Tensor, *, generator: Generator | None = None) -> None:
        """Hook: learn the word weights, and start from clusters of the documents."""
        start_topics(self, X, generator)

    def dispersed_starts(self, X: Tensor, *, count: int, generator: Generator) -> Values:
        """Hook: each chain starts from its own clusters, so that `stability` can tell which topics all of them find."""
        return dispersed_topics(self, X, count, generator)

    def symmetries(self) -> list[Symmetry]:
        """Hook: the topics' labels are arbitrary."""
        return [Labels({"topics": -1, "alpha": -1}, features=lambda values: values["topics"].mT)]

    def routes(self, *data: Any) -> Iterator[Route]:
        """Hook: one sweep over the proportions and all parameters."""
        (documents,), priors = self.summarize_data(*data), self._priors(self.center)

        def blocks() -> dict[tuple[str, ...], TopicSweep]:
            return {("topics", "concentration", "alpha"): TopicSweep(*SparseDocuments.of(documents), priors)}

        def log_prob(values: Values) -> Tensor:
            rows = profile_log_likelihood(documents, values["topics"], values["concentration"])
            return rows.sum(1) + independent_log_prior(values, priors | {"topics": None})

        yield Route("proportions", conditionals=blocks, log_prob=log_prob)
        # For optimisers: vmap cannot batch the sparse product.
        yield Route("profile", lambda: ModelDensity(self, (documents,), 0))

    def conditionals(self, X: Tensor) -> dict[tuple[str, ...], Any]:
        """The one block of that route."""
        return first_conditionals(self.routes(X))

    def run_defaults(self) -> dict[str, int]:
        """Hook: a draw is large and a sweep is costly, so the default run is short, and says if it is too short."""
        size, chains = self.topics.numel(), {"chains": _CHAINS, "starts": _CHAINS}
        if size < _LARGE:
            return chains
        return chains | {"warmup": _WARMUP, "draws": min(max(_STORED_NUMBERS // (_CHAINS * size), 8), _DRAWS)}

    def convergence_advice(self) -> str:
        """Hook: what to do when the chains disagree."""
        return "Real text has many modes. SphericalTopicModel.stability(posterior) says which topics the chains agree on."

    @staticmethod
    def stability(posterior: Posterior) -> Tensor:
        """For each topic, the mean cosine between two chains' estimates of it, times the share of draws that use it.

        Chains start from different clusters. Above 0.9 all of them found the topic; below 0.7 they divide its documents
        differently, or do not use it, and its mean is a blend. The result is `(max_topics,)`.
        """
        if posterior.chains < 2:
            raise ValueError("stability compares chains, but this posterior has one; sample with chains=4.")
        means, chains = unit(posterior["topics"].mean(1), 1), posterior.chains
        cosines = (means.sum(0).square().sum(0) - chains) / (chains * (chains - 1))
        return cosines * in_use(posterior["alpha"]).to(cosines).mean((0, 1))

    def forward(self, X: Any) -> Tensor:
        """The most likely proportions `(documents, max_topics)` of any documents."""
        (documents,) = self.summarize_data(*self.prepare(X))
        values = self.batched_values(documents)
        loads = (
            project(documents, values["topics"])[0].relu() * in_use(values["alpha"]) + 1e-12 * values["alpha"]
        )
        return loads / loads.sum(-1, keepdim=True)

    def top_words(
        self, vocabulary: Sequence[str] | None = None, count: int = 10, *, topics: Tensor | None = None
    ) -> list[dict[str, list[Any]]]:
        """For each topic, its "positive" and "negative" words, strongest first. `topics` may be a posterior mean."""
        words: Sequence[Any] = (
            vocabulary if vocabulary is not None else own_names(self.columns) or range(self.n_features)
        )
        if len(words) != self.n_features:
            raise ValueError(f"vocabulary must have {self.n_features} words, but has {len(words)}.")
        words = list(words)
        rankings = (self.topics if topics is None else topics).argsort(0, descending=True).mT.tolist()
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
        """Hook: "n_topics" of a prior, under which a topic's share of alpha stands for its share of the documents."""
        return {"n_topics": in_use(values["alpha"]).sum(-1)}

    def derived_given(self, values: Values, X: Tensor) -> Values:
        """Hook: "n_topics" of a posterior."""
        documents, counts = SparseDocuments.of(*self.summarize_data(X)).by_row, []
        has_words, k = documents.crow_indices().diff() > 0, self.max_topics
        for topics in values["topics"].split(max(1, _PROJECTED_NUMBERS // (k * max(X.shape)))):
            leaders = project(documents, topics.to(documents.dtype)).argmax(2)
            counts.append(
                leaders.new_zeros(len(topics), k).scatter_add_(
                    1, leaders, has_words.long().expand_as(leaders)
                )
            )
        return {"n_topics": (torch.cat(counts) > USED_SHARE * has_words.sum() / k).sum(1)}

    def unidentified(self) -> list[str]:
        """Hook: a topic that is out of use is arbitrary."""
        return ["topics"]

    def axes(self) -> dict[str, tuple[str, ...]]:
        """Hook: names for each parameter's dimensions."""
        return {"topics": ("feature", "topic"), "alpha": ("topic",)}
