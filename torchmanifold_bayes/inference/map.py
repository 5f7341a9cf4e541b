"""`fit_map`: move a module to the mode of its posterior."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Generator, Tensor, nn
from torch.optim import LBFGS, Optimizer

from .._checks import require_count, warn
from .._random import Seed, as_generator
from ..parameters.copies import copy_module, with_precision
from ..parameters.local import LocalCoordinates
from ..parameters.target import LogProb, Target, inference_device
from .batches import Minibatches
from .blocks import MOST_SWEEPS, Climb, takes_blocks
from .modes.search import start_at_best
from .objective import Objective, OptimizerFactory, Plateaus
from .progress import Progress
from .stepping import chart_priors, step_with

_ROUND = 60
"""Steps of L-BFGS, after which its coordinates and their units are renewed."""
_LARGEST_GENERAL = 2000
"""Unknowns. Up to here L-BFGS takes seconds, so a fit by blocks is not needed."""
_MODE_TOLERANCE = 1e-9
"""A rise in log density that is mere rounding, even in float64."""


@dataclass(frozen=True)
class Mode:
    """The module's `log_prob` on all rows, with any prior of a chart; the steps taken; and whether they had settled."""

    log_prob: float
    steps: int
    converged: bool


@torch.inference_mode(False)
def fit_map(
    module: nn.Module,
    *data: Any,
    optimizer: OptimizerFactory | Optimizer | None = None,
    steps: int | None = None,
    batch_size: int | None = None,
    seed: Seed = None,
    progress: bool = True,
    log_prob: LogProb = None,
    initialize: bool = True,
    starts: int | None = None,
) -> Mode:
    """Move a module to a mode of its posterior density, in place.

    The density is that of the constrained values, with no Jacobian, so the mode does not depend on the chart.

    Models with `scores` for each row, `ExponentialFamilyPCA` and `SupervisedPCA`, are the exception. Their joint mode
    inflates the scales and can leave a column without noise, so the fit maximises `log_prob` − ½ Σ log det A, where A
    approximates the precision of a row's scores. That is a Laplace approximation with the scores integrated out,
    and it leaves the scores at their mode given the other parameters. Every optimiser climbs the same density.

    A large table of counts or binary cells is by default fitted by blocks of its rows and columns instead, and the module
    gets the centre of `fit_laplace`'s guide. docs/inference.md says when, and how close that is.

    Args:
        optimizer: a torch or geoopt optimiser: its class, a function from parameters to one, or an instance
            made on the module's parameters. Geoopt parameters are kept on their manifolds. The default is
            L-BFGS, or Adam with minibatches, in local coordinates scaled by the curvature.
        steps: the most steps to take. The fit stops earlier once it has settled, and warns if it has not.
        batch_size: rows per step. A `DataLoader` as the only data also gives minibatches.
        starts: climb from this many dispersed starts, and keep the highest mode. By default there is one, the module's own.
        seed, log_prob, initialize: as in `sample`.

    >>> model = tmb.models.PPCA(5, 2)
    >>> mode = tmb.fit_map(model, torch.randn(40, 5), seed=0, progress=False)
    """
    # This class with its default settings has no line search; the default below is the same method with one.
    optimizer = None if optimizer is LBFGS else optimizer
    limit = 10_000 if steps is None else require_count("steps", steps)
    generator = as_generator(seed, inference_device(module))
    given = {
        "optimizer": optimizer is not None,
        "batch_size": batch_size is not None,
        "starts": (starts or 1) != 1,
    }
    if takes_blocks(module, data, log_prob, _LARGEST_GENERAL, False, **given):
        with Progress(progress, "fit_map", most := MOST_SWEEPS if steps is None else limit) as bar:
            found = Climb(module, data, generator, initialize, most, bar)
        return _adopted(module, found.target, Mode(_log_prob(found.target), found.steps, found.converged))
    # A line search needs differences of the density that float32 cannot resolve.
    widens = optimizer is None and batch_size is None
    try:
        working = with_precision(copy_module(module), torch.float64) if widens else module
        objective = Objective.of(working, data, log_prob, generator, initialize, batch_size, for_mode=True)
    except RuntimeError:
        # The density may use float32 tensors that are not the module's parameters or buffers.
        objective = Objective.of(module, data, log_prob, generator, initialize, batch_size, for_mode=True)
    start_at_best(objective, starts, generator)
    with Progress(progress, "fit_map", limit) as bar, torch.enable_grad():
        if optimizer is None:
            local = objective.coordinates()
            density = functools.partial(objective.at, local, mode=True)
            mode = ascend(objective, local, density, generator, limit, _MODE_TOLERANCE, bar)
            peak = objective.decode(local(torch.zeros_like(local.unit)[None], mode=True)[0], generator)
            objective.target.assign({name: value[0] for name, value in peak.items()})
        else:
            mode = Mode(*step_with(objective, module, optimizer, limit, bar))
            if mode.converged and objective.batches is None and _could_rise(objective, generator):
                mode = replace(mode, converged=False)
    if not math.isfinite(mode.log_prob):
        raise ValueError(
            "The density became non-finite, so the module is unchanged. Lower the optimizer's learning rate."
        )
    return _adopted(
        module, objective.target, replace(mode, log_prob=_log_prob(objective.target, objective.batches))
    )


def _adopted(module: nn.Module, target: Target, mode: Mode) -> Mode:
    module.load_state_dict(target.module.state_dict())
    if not mode.converged:
        warn(
            f"fit_map had not converged after {mode.steps} steps. Raise steps, use the default optimizer, "
            "or check that the density has a maximum."
        )
    return mode


def ascend(
    objective: Objective,
    local: LocalCoordinates,
    density: Callable[..., Tensor],
    generator: Generator,
    limit: int,
    tolerance: float,
    bar: Progress,
) -> Mode:
    """Move the anchor of `local` up `density(point, batch)`: by L-BFGS on all rows, or by Adam on minibatches."""

    def counted(point: Tensor, batch: tuple[Any, ...] = objective.target.data) -> Tensor:
        bar.update()
        return density(point, batch)

    if objective.batches is None:
        mode = climb(local, counted, generator, limit, tolerance)
        is_sound = objective.audit(lambda: density(torch.zeros_like(local.unit)[None], objective.target.data))
        return mode if is_sound else climb(local, counted, generator, limit, tolerance)
    local.calibrate(functools.partial(counted, batch=objective.next_batch()), generator)
    point = torch.zeros_like(local.unit, requires_grad=True)
    adam = torch.optim.Adam([point], lr=0.3, betas=(0.9, 0.99))
    rule, taken, converged = Plateaus(adam, 100, 5, 1e-3), 0, False
    while taken < limit and not converged:
        loss = -counted(point[None], objective.next_batch())[0]
        point.grad = torch.autograd.grad(loss, point)[0].nan_to_num(0.0, 0.0, 0.0)
        adam.step()
        taken, converged = taken + 1, rule.finished(loss)
    local.recenter(point)
    return Mode(-float(loss.detach()), taken, converged)


def climb(
    local: LocalCoordinates,
    density: Callable[[Tensor], Tensor],
    generator: Generator,
    limit: int,
    tolerance: float,
) -> Mode:
    """Move the anchor of `local` uphill by rounds of L-BFGS, each in fresh coordinates around the best point."""

    def closure() -> Tensor:
        try:
            loss = start - density(point[None])[0]
            point.grad = torch.autograd.grad(loss, point)[0]
        except (torch.linalg.LinAlgError, ValueError):
            loss = point.new_tensor(torch.nan)
        if point.grad is None or not (loss.isfinite() and point.grad.isfinite().all()):
            # A finite wall makes the line search step back; NaN would derail it.
            point.grad = point.detach().clone()
            return point.new_tensor(1e6)
        return loss.detach()

    taken, converged, best = 0, False, 0.0
    while taken < limit and not converged and math.isfinite(best):
        local.calibrate(density, generator)
        point = torch.zeros_like(local.unit, requires_grad=True)
        start = float(density(point[None]).detach())
        floor = max(30 * torch.finfo(point.dtype).eps * abs(start), tolerance)
        search = LBFGS([point], 1, min(_ROUND, limit - taken), None, 1e-9, floor * 1e-4, 25, "strong_wolfe")
        search.step(closure)
        gain = max(-float(closure()), 0.0)
        taken += max(1, search.state[point]["n_iter"])
        if gain > 0:
            local.recenter(point)
        # A mode on a boundary, such as a scale of zero, is approached without end.
        best, converged = start + gain, gain <= floor or (taken > 5 * _ROUND and gain < 1e-3)
    return Mode(best, taken, converged)


def _could_rise(objective: Objective, generator: Generator) -> bool:
    """An optimiser also stalls where a chart is flat, as at a pole. Fresh coordinates tell that from a mode."""
    local = objective.coordinates()
    density = functools.partial(objective.at, local, batch=objective.target.data, mode=True)
    before = float(density(torch.zeros_like(local.unit)[None]).detach())
    return climb(local, density, generator, 10, 1e-4).log_prob > before + max(2e-3, 1e-6 * abs(before))


@torch.no_grad()
def _log_prob(target: Target, batches: Minibatches | None = None) -> float:
    """The module's own density at its values, on all rows. What was climbed may drop constants or see one batch."""
    module = target.module
    total = chart_priors(target, module)
    if batches is None:
        return float(total + target.evaluate(module, target.data))
    likelihood = sum(target.pair[1](module, *batch).sum(dtype=torch.float64) for batch in batches.epoch())
    return float(total + target.pair[0](module) + likelihood)
