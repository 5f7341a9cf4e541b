"""Calls that put a built-in model through a whole task."""

import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from .._checks import InferenceWarning, require_fraction
from .._random import Seed
from ..inference.mcmc.sample import sample
from ..posterior import Posterior
from ..posterior.diagnostics import array_stats
from ..posterior.mixing import reference, turn_towards
from ..posterior.summary import central_interval
from ..tables import as_table
from .ppca import PPCA

_MEAN_DRAWS = 400
"""Their error is a twentieth of the posterior's sd, and more draws would each cost a pass over the table."""


def _weights(model: Any) -> Tensor:
    return model._score_weights(model._state())[0]


def _reference(posterior: Posterior) -> Tensor:
    if not hasattr(posterior.module, "_score_weights"):
        raise ValueError(
            "posterior must hold a built-in model whose forward gives scores, such as PPCA; after Posterior.load, pass "
            "it as module."
        )
    return reference(posterior.thinned(_MEAN_DRAWS).apply(_weights))


def mean_components(posterior: Posterior) -> Tensor:
    """The mean `([group,] n_features, rank)` of loadings × scales, with each draw rotated to one orientation first.

    Components of similar scale turn into each other from draw to draw, so their plain means shrink. These do not.

    >>> weights = mean_components(tmb.models.sample_prior(tmb.models.PPCA(5, 2), draws=20, seed=0))
    """
    mean = _reference(posterior)
    return posterior.thinned(_MEAN_DRAWS).expect(
        lambda model: _weights(model) @ turn_towards(mean, _weights(model))
    )


def mean_scores(posterior: Posterior, *data: Any) -> Tensor:
    """The mean `(rows, rank)` of `model(*data)` in the orientation of `mean_components`, over about 400 draws.

    `mean_scores(posterior, X) @ mean_components(posterior).T` is the fitted table, less its mean.

    >>> prior = tmb.models.sample_prior(tmb.models.PPCA(5, 2), draws=20, seed=0)
    >>> scores = mean_scores(prior, torch.randn(10, 5))
    """
    mean = _reference(posterior)
    groups = posterior.module.prepare(*data)[-1] if mean.ndim > 2 else None

    def scores(model: Any) -> Tensor:
        own = model(*data)
        turn = turn_towards(mean, _weights(model)).to(own.dtype)
        return own @ turn if groups is None else (own.unsqueeze(1) @ turn[groups])[:, 0]

    return posterior.thinned(_MEAN_DRAWS).expect(scores)


def predictive_interval(
    posterior: Posterior, *data: Any, level: float = 0.9, draws: int = 1000, seed: Seed = None
) -> Tensor:
    """Central intervals `(2, rows, n_features)` for the missing cells of a Gaussian model's table.

    They carry the uncertainty of the parameters, the scores and the noise. An observed cell is its own interval.

    >>> prior = tmb.models.sample_prior(tmb.models.PPCA(3, 1), seed=0)
    >>> lower, upper = predictive_interval(prior, torch.tensor([[0.0, 1.0, torch.nan]]))
    """
    filled = posterior.thinned(draws).apply(lambda module: module.impute(*data, draw=True), seed=seed)
    return central_interval(filled.flatten(0, 1), require_fraction("level", level))


@dataclass(frozen=True)
class RankChoice:
    """`rank` is the smallest whose leave-one-out score is within one standard error of the best.

    By rank: `elpd` is that score, `error` the standard error of its difference from the best, and `pareto_k` the
    largest tail index of a row's importance ratios.
    """

    rank: int
    elpd: dict[int, float]
    error: dict[int, float]
    pareto_k: dict[int, float]
    posterior: Posterior = field(repr=False)


def choose_rank(
    *data: Any, ranks: Iterable[int], model: Callable[[int, int], nn.Module] = PPCA, **options: Any
) -> RankChoice:
    """Sample `model(n_features, rank)` for each rank, and compare them by Pareto-smoothed leave-one-out.

    `options` go to `tmb.sample`.

    >>> X = 5 * torch.randn(60, 1, dtype=torch.float64) + torch.randn(60, 4)
    >>> choice = choose_rank(X, ranks=[1, 2], seed=0, progress=False)
    """
    ranks, width = sorted(set(ranks)), as_table(data[0])[0].shape[-1]
    if not ranks:
        raise ValueError("ranks must hold at least one rank.")
    modules = {rank: model(width, rank) for rank in ranks}
    posteriors, rows, tails = {}, {}, {}
    for rank, module in modules.items():
        posteriors[rank] = sample(module, *data, **options)
        likelihood = posteriors[rank].thinned(2000).log_likelihood(*data).flatten(0, 1).mT.double()
        log_weights, tail = array_stats().psislw(likelihood.contiguous().numpy(), r_eff=1.0, axis=-1)
        rows[rank], tails[rank] = (torch.as_tensor(log_weights) + likelihood).logsumexp(1), float(tail.max())
    best = max(rows, key=lambda rank: float(rows[rank].sum()))
    elpd = {rank: float(score.sum()) for rank, score in rows.items()}
    error = {rank: float((score - rows[best]).std()) * len(score) ** 0.5 for rank, score in rows.items()}
    chosen = min(rank for rank in ranks if elpd[rank] >= elpd[best] - error[rank])
    if tails[chosen] > 0.7:
        message = (
            f"Some rows sway leave-one-out too much (Pareto k̂ {tails[chosen]:.2f}); check on held-out rows."
        )
        warnings.warn(message, InferenceWarning, stacklevel=2)
    return RankChoice(chosen, elpd, error, tails, posteriors[chosen])
