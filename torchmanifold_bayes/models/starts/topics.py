"""The topic model's start."""

from typing import Any

import torch
from torch import Generator, Tensor

from ... import geometry
from ..._random import normal
from ...distributions.base import unit
from ...posterior.subspace import varimax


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
    (documents,), k = model.summarize_data(counts), model.max_topics
    by_word, scores = (
        documents.t().coalesce(),
        normal(model.center, generator, (len(X), min(k + 10, *X.shape))),
    )
    for _ in range(6):
        scores = torch.linalg.svd(documents @ (by_word @ scores), full_matrices=False)[0]
    scores = varimax(scores[None, None, :, :k])[0, 0]
    weights = (scores * scores.pow(3).sum(0).sign()).relu()
    for _ in range(25):
        topics = geometry.polar(by_word @ weights)
        loads = documents @ topics
        # Dropping loads that noise could explain lets surplus topics fall idle.
        weights = unit((loads - 1.5 * model.n_features**-0.5).relu()) + 1e-6 * loads.relu()
    usage, order = (weights / weights.sum(1, keepdim=True).clamp_min(1e-30)).mean(0).sort(descending=True)
    closeness = (loads * weights).sum(1).mean().clamp(0.01, 0.9999)
    concentration = closeness * model.n_features / (1 - closeness.square())
    model.set_start(topics=topics[:, order], alpha=usage.clamp_min(1e-3), concentration=concentration)
