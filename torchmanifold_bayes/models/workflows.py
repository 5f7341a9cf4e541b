"""Calls that put a built-in model through a whole task."""

import copy
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from .. import geometry
from .._checks import InferenceWarning, require_count, require_fraction
from .._random import Seed, as_generator, borrowed_global_state
from ..inference.mcmc.sample import sample
from ..parameters.charts import DecreasingPositive
from ..parameters.sites import find_sites
from ..posterior import Posterior
from ..posterior.diagnostics import array_stats
from ..posterior.summary import central_interval
from ..tables import as_table
from .base import Model
from .ppca import PPCA


def sample_prior(model: Model, *data: Any, draws: int = 1000, seed: Seed = None) -> Posterior:
    """Independent draws from a built-in model's prior, as one chain. Any `data` set only the priors' units.

    `.predictive(rows)` on the result gives prior predictive draws.

    >>> tables = sample_prior(tmb.models.PPCA(5, 2), draws=10, seed=0).predictive(20, seed=0)
    """
    model, generator = copy.deepcopy(model), as_generator(seed, model.center.device)
    require_count("draws", draws)
    with torch.no_grad(), borrowed_global_state(generator):
        if data:
            data = model.prepare(*data, fitting=True)
            model.to(data[0].dtype).initialize(*data, generator=generator)  # type: ignore[operator]
        values = {
            name: value.expand(draws, *value.shape[1:]).clone() for name, value in model._state().items()
        }
        priors, sites = (
            model._priors(model.center),
            {n: s for n, s in find_sites(model).items() if s.trainable},
        )
        for name, site in sites.items():
            like, prior = values[name], priors.get(name)
            if name in priors and prior is None:
                raise ValueError(f"The prior of {name} is flat, so it has no draws; give it a proper one.")
            if prior is not None and like.numel():
                shape = like.shape[: like.ndim - len(prior.batch_shape) - len(prior.event_shape)]
                values[name] = prior.sample(shape).expand_as(like).clone()
                if isinstance(site.chart, DecreasingPositive):
                    values[name] = values[name].sort(descending=True).values
            elif site.as_frame().kind != "free":
                values[name] = geometry.uniform_frames(*like.shape, dtype=like.dtype, device=like.device)
        values = model._draw_from_prior(values)
    stored = {name: value.cpu().unsqueeze(0) for name, value in values.items()}
    posterior = Posterior(
        stored, {}, {"method": "prior", "parameters": list(sites), "coordinates": model.coordinates()}, model
    )
    return posterior.with_derived() if hasattr(model, "derived") else posterior


def predictive_interval(
    posterior: Posterior, *data: Any, level: float = 0.9, draws: int = 1000, seed: Seed = None
) -> Tensor:
    """Central intervals `(2, rows, n_features)` for the missing cells of a Gaussian model's table.

    They carry the uncertainty of the parameters, the scores and the noise. An observed cell is its own interval.

    >>> prior = sample_prior(tmb.models.PPCA(3, 1), seed=0)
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
