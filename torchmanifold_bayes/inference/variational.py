"""`fit_vi`: fit a Gaussian guide by stochastic gradients of the ELBO."""

import math
import warnings
from typing import Any

import torch
from torch import Tensor, nn

from .._checks import InferenceWarning, require_choice, require_count
from .._random import Seed, as_generator
from ..parameters.local import slopes_of
from ..parameters.target import LogProb, device_of
from ..posterior.diagnostics import array_stats
from .guide import FAMILIES, Guide
from .map import climb
from .objective import Objective, OptimizerFactory, Plateaus, set_gradients
from .progress import Progress
from .stepping import built, needs_closure

_LARGEST_FULL_RANK = 10_000


def fit_vi(
    module: nn.Module,
    *data: Any,
    guide: str = "auto",
    optimizer: OptimizerFactory | None = None,
    steps: int | None = None,
    batch_size: int | None = None,
    seed: Seed = None,
    progress: bool = True,
    log_prob: LogProb = None,
    initialize: bool = True,
    rank: int = 8,
    particles: int = 8,
) -> Guide:
    """Fit a Gaussian approximation to the posterior, and return it. The module is left as it was.

    Args:
        guide: "mean_field", "low_rank" (diagonal plus `rank` factors), "full_rank", or "auto": full-rank over
            up to 64 entries of the small parameters, and mean-field for frames and the rest.
        optimizer: a torch optimiser's class, or a function from parameters to an optimiser; Adam by default.
        steps: the most steps to take; the fit stops earlier once the ELBO has settled. With 0, the guide is
            returned untrained, for a loop of your own on `guide.elbo`.
        particles: draws per step.
        batch_size, seed, log_prob, initialize: as in `fit_map`.

    >>> guide = tmb.fit_vi(tmb.models.PPCA(5, 1), torch.randn(99, 1) * 5 + torch.randn(99, 5), progress=False)
    >>> posterior = guide.sample(1000)
    """
    require_choice("guide", guide, FAMILIES)
    require_count("particles", particles)
    limit = 5000 if steps is None else require_count("steps", steps, 0)
    generator = as_generator(seed, device_of(module))
    objective = Objective.of(module, data, log_prob, generator, initialize, batch_size)
    local = objective.coordinates()
    if guide == "full_rank" and len(local.unit) > _LARGEST_FULL_RANK:
        raise ValueError(f"guide='full_rank' would need a {len(local.unit)}² matrix; use 'low_rank'.")
    with Progress(progress, "fit_vi", limit) as bar, torch.enable_grad():
        first = objective.next_batch()

        def density(point: Tensor) -> Tensor:
            values, measure = local(point, centring=True)
            return objective(values, first) + measure

        if objective.batches is None or not objective.target.initialized:
            climb(local, density, generator, 120, 0.05)
        local.calibrate(density, generator)
        fitted = Guide(objective, local, guide, require_count("rank", rank), generator)
        fitted.precondition(lambda points: slopes_of(density, points))
        if limit:
            _train(fitted, optimizer, limit, particles, bar)
    if limit:
        fitted.pareto_k = _pareto_k(fitted)
        if not fitted.converged:
            message = f"fit_vi had not converged after {limit} steps; raise steps."
            warnings.warn(message, InferenceWarning, stacklevel=2)
    return fitted


def _train(guide: Guide, factory: Any, limit: int, particles: int, bar: Progress) -> None:
    factory = factory or (lambda parameters: torch.optim.Adam(parameters, lr=0.1, betas=(0.9, 0.99)))
    if not callable(factory):
        raise TypeError(
            f"optimizer must be an optimiser's class or a function of the guide's parameters, not {factory!r}."
        )
    parameters, losses = list(guide.parameters()), list[Tensor]()
    optimizer = built(factory, parameters, {"lr": 0.1}) if isinstance(factory, type) else factory(parameters)
    if needs_closure(optimizer):
        raise ValueError(
            f"optimizer={type(optimizer).__name__} searches along lines, which the ELBO's noise defeats; use Adam."
        )
    rule = Plateaus(optimizer, 80, 4, 0.02)

    def loss_and_slopes(*tensors: Tensor) -> list[Tensor]:
        values, log_density = guide._from_noise(*tensors[len(parameters) :])
        loss = (log_density - guide.objective(values, guide.objective.next_batch())).mean()
        slopes = torch.autograd.grad(loss, parameters, allow_unused=True, materialize_grads=True)
        # A draw with zero density says nothing about the direction; one such step must not end the fit.
        return [loss.detach(), *(slope.nan_to_num(0.0, 0.0, 0.0) for slope in slopes)]

    replayed = guide.objective.replayed(loss_and_slopes, in_place=True)
    while len(losses) < limit and not guide.converged:
        loss, *slopes = replayed(*parameters, *guide._noise(particles, guide.generator))
        set_gradients(parameters, slopes)
        optimizer.step()
        losses.append(loss)
        guide.converged = rule.finished(loss)
        bar.update()
    guide.losses = torch.stack(losses).tolist()
    guide.converged = guide.converged and math.isfinite(guide.losses[-1])


@torch.no_grad()
def _pareto_k(guide: Guide) -> float:
    """On all rows, since minibatch noise would swamp the ratios. NaN for a DataLoader."""
    objective = guide.objective
    if objective.batches is not None and objective.batches.loader is not None:
        return math.nan
    ratios = torch.cat([guide.log_ratios(10, objective.target.data) for _ in range(100)]).double().cpu()
    if not ratios.isfinite().all():
        return math.inf
    # psislw takes log likelihoods and negates them.
    return float(array_stats().psislw(-ratios.numpy(), r_eff=1.0, axis=-1)[1])
