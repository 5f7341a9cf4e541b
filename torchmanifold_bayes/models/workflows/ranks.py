"""Choosing a rank by leave-one-out."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import nn

from ..._checks import warn
from ...inference.mcmc.driver.sample import sample
from ...posterior import Posterior
from ...posterior.diagnostics import array_stats
from ...tables import as_table
from ..ppca import PPCA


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
        warn(f"Some rows sway leave-one-out too much (Pareto k {tails[chosen]:.2f}); check on held-out rows.")
    return RankChoice(chosen, elpd, error, tails, posteriors[chosen])
