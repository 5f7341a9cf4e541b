"""`fit_vi`: fit a Gaussian guide by stochastic gradients of the ELBO."""

import functools
import math
from typing import Any

import torch
from torch import Tensor, nn

from .._checks import require_choice, require_count, warn
from .._random import Seed, as_generator
from ..parameters.local import slopes_of
from ..parameters.target import LogProb, inference_device
from .gauss_newton import kronecker_axes
from .guide import FAMILIES, Guide
from .map import climb
from .modes.search import start_at_best
from .objective import Objective, OptimizerFactory, Plateaus, set_gradients
from .progress import Progress
from .stepping import built, needs_closure

_LARGEST_FULL_RANK = 10_000
_CLIMB_STEPS, _CLIMB_TOLERANCE = 120, 0.05
"""The guide need only start near the mode."""


@torch.inference_mode(False)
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
    temperature: float = 1.0,
    starts: int | None = None,
) -> Guide:
    """Fit a Gaussian approximation to the posterior, and return it. The module is left as it was.

    Args:
        guide: "mean_field", "low_rank" (diagonal plus `rank` factors), "full_rank", or "auto": full-rank over
            up to 64 entries of the small parameters, and mean-field for frames and the rest. "kronecker" suits a
            network: it is mean-field along the axes that `fit_laplace` finds, and starts from that Gaussian.
        optimizer: a torch optimiser's class, or a function from parameters to an optimiser; Adam by default.
        steps: the most steps to take; the fit stops earlier once the ELBO has settled. With 0, the guide is
            returned untrained, for a loop of your own on `guide.elbo`.
        particles: draws per step.
        batch_size, seed, log_prob, initialize: as in `fit_map`.
        starts: as in `fit_laplace`.
        temperature: as in `sample`.

    >>> guide = tmb.fit_vi(tmb.models.PPCA(5, 1), torch.randn(99, 1) * 5 + torch.randn(99, 5), progress=False)
    >>> posterior = guide.sample(1000)
    """
    require_choice("guide", guide, FAMILIES)
    require_count("particles", particles)
    require_count("rank", rank)
    limit = 5000 if steps is None else require_count("steps", steps, 0)
    generator = as_generator(seed, inference_device(module))
    objective = Objective.of(
        module, data, log_prob, generator, initialize, batch_size, temperature=temperature
    )
    start_at_best(objective, starts, generator)
    local = objective.coordinates()
    if guide == "full_rank" and len(local.unit) > _LARGEST_FULL_RANK:
        raise ValueError(f"guide='full_rank' would need a {len(local.unit)}² matrix; use 'low_rank'.")
    with Progress(progress, "fit_vi", limit) as bar, torch.enable_grad():
        first = objective.next_batch()

        def density(point: Tensor, batch: tuple[Any, ...] = first) -> Tensor:
            return objective.at(local, point, batch, centring=True)

        if objective.batches is None:
            climb(local, density, generator, _CLIMB_STEPS, _CLIMB_TOLERANCE)
        elif not objective.target.initialized and guide != "kronecker":
            # A module that was trained already would only learn the one batch by heart.
            height = functools.partial(density, torch.zeros_like(local.unit)[None], objective.next_batch())
            before = height().detach()
            climb(local, density, generator, _CLIMB_STEPS, _CLIMB_TOLERANCE)
            local = objective.coordinates() if height() < before else local
        if guide == "kronecker":
            axes = kronecker_axes(objective, local, generator, lambda: None, "guide='kronecker'")
            fitted = Guide(objective, local, guide, rank, generator, axes)
        else:
            local.calibrate(density, generator)
            fitted = Guide(objective, local, guide, rank, generator)
            fitted.precondition(lambda points: slopes_of(density, points))
        if limit:
            _train(fitted, optimizer, limit, particles, bar)
    if limit:
        if fitted.is_checkable:
            fitted.check()
        if not fitted.converged:
            warn(f"fit_vi had not converged after {limit} steps; raise steps.")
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
        try:
            loss, *slopes = replayed(*parameters, *guide._noise(particles, guide.generator))
        except (torch.linalg.LinAlgError, ValueError) as error:
            error.add_note(
                "This was at a draw from the guide. If there are bounds, state them with tmb.constrain, or use tmb.sample."
            )
            raise
        set_gradients(parameters, slopes)
        optimizer.step()
        losses.append(loss)
        guide.converged = rule.finished(loss)
        bar.update()
    guide.losses = torch.stack(losses).tolist()
    guide.converged = guide.converged and math.isfinite(guide.losses[-1])
