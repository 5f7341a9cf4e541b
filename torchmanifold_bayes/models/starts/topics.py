"""The topic model's starts: clusters of the documents, pruned until no two are parts of one topic."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Generator, Tensor
from torch.nn.functional import one_hot

from ... import geometry
from ..._random import normal
from ...distributions.base import unit
from ...parameters.batched import Values
from ..likelihoods.documents import SparseDocuments, in_use

_CLUSTER_STEPS, _STEPS_AFTER_PRUNING = 20, 2
"""Of k-means. By then few documents change cluster, and the sweep goes on from there."""
_ONE_TOPIC, _UNRELATED, _SUDDEN = 0.5, 0.1, 0.2
"""The largest correlation of two topics' loads. The model's proportions have none, and halves of one topic have much.
If it falls to nothing at once, the corpus has that many topics; that of real text falls by degrees."""
_FIRST_ALPHA, _IDLE_ALPHA = 0.3, 1e-3
"""Mixed proportions at first let documents change their topics while those settle."""


def _prunings(
    documents: SparseDocuments, count: int, like: Tensor, generator: Generator | None
) -> Iterator[tuple[Tensor, float]]:
    """Orthonormal topics by spherical k-means, with their largest correlation: `count` of them, then ever fewer."""
    nearness, steps = normal(like, generator, (documents.by_row.shape[0], count)), _CLUSTER_STEPS
    while True:
        for _ in range(steps):
            members = one_hot(nearness.argmax(1), nearness.shape[1]).to(like)
            members = members[:, members.sum(0).argsort(descending=True)]
            # An empty cluster takes the direction of all documents.
            nearness = documents.by_row @ (centres := unit(documents.by_word @ (members + 1e-9), 0))
        topics = geometry.polar(centres)
        links = torch.atleast_2d((documents.by_row @ topics).mT.corrcoef()).nan_to_num(1.0).fill_diagonal_(-1)
        yield topics, float(links.max())
        if len(links) == 1:
            return
        pair = torch.stack(torch.unravel_index(links.argmax(), links.shape))
        dropped = pair[links[pair].relu().sum(1).argmax()]
        nearness = nearness[:, torch.arange(len(links), device=like.device) != dropped]
        steps = _STEPS_AFTER_PRUNING


def _distinct_topics(path: Iterator[tuple[Tensor, float]]) -> Tensor:
    most, before = None, 1.0
    for topics, link in path:
        most = topics if most is None and link < _ONE_TOPIC else most
        if link < _UNRELATED:
            break
        before = link
    return topics if most is None or (before - link > _SUDDEN and topics.shape[1] > 1) else most


def _values(documents: SparseDocuments, topics: Tensor, k: int, generator: Generator | None) -> Values:
    """The surplus topics are random, and idle."""
    words, used = topics.shape
    closeness = (documents.by_row @ topics).relu().norm(dim=1).mean().clamp(0.01, 0.9999)
    spare = geometry.orthonormalize(torch.cat([topics, normal(topics, generator, (words, k - used))], 1))
    return {
        "topics": torch.cat([topics, spare[:, used:]], 1),
        "alpha": torch.where(torch.arange(k, device=topics.device) < used, _FIRST_ALPHA, _IDLE_ALPHA).to(
            topics
        ),
        "concentration": closeness * words / (1 - closeness.square()),
    }


def start_topics(model: Any, X: Tensor, generator: Generator | None) -> None:
    model.require_rank(model.max_topics, len(X), "max_topics")
    counts = X.coalesce()
    if not counts.values().any():
        raise ValueError("X has no words in any document.")
    if model.weighting == "tfidf":
        seen = torch.zeros_like(model.spread).index_add(
            0, counts.indices()[1], (counts.values() > 0).to(model.spread)
        )
        model.spread.copy_(((1 + len(X)) / (1 + seen)).log() + 1e-3)
    documents, k = SparseDocuments.of(*model.summarize_data(counts)), model.max_topics
    topics = _distinct_topics(_prunings(documents, k, model.center, generator))
    model.set_start(**_values(documents, topics, k, generator))


def dispersed_topics(model: Any, X: Tensor, count: int, generator: Generator) -> Values:
    """The model's own start, and others with as many topics in use, from other random clusters."""
    documents, own, k = SparseDocuments.of(*model.summarize_data(X)), model.batched_values(), model.max_topics
    starts, used = [{name: value[0] for name, value in own.items()}], int(in_use(own["alpha"]).sum())
    for _ in range(count - 1):
        path = _prunings(documents, k, model.center, generator)
        starts.append(
            _values(documents, next(topics for topics, _ in path if topics.shape[1] <= used), k, generator)
        )
    return {name: torch.stack([start[name] for start in starts]) for name in own}
