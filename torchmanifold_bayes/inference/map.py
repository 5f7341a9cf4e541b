"""`fit_map`: move a module to the mode of its posterior."""

import copy
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Generator, Tensor, nn
from torch.optim import LBFGS, Optimizer
from tqdm.auto import tqdm

from .._checks import InferenceWarning, require_count
from .._random import Seed, as_generator
from ..parameters.constrain import assign, stored_tensor
from ..parameters.hooks import Values
from ..parameters.local import LocalCoordinates
from ..parameters.optim import keep_on_manifold
from ..parameters.sites import find_sites
from ..parameters.target import LogProb, Target, device_of
from .objective import Objective, OptimizerFactory, Plateaus, set_gradients

_ROUND = 60


@dataclass(frozen=True)
class Mode:
    """The log density reached (on the last batch, if minibatched), the steps taken, and whether it had settled."""

    log_prob: float
    steps: int
    converged: bool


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
) -> Mode:
    """Move a module to a mode of its posterior density, in place.

    The density is that of the constrained values, with no Jacobian, so the mode does not depend on the chart.

    Args:
        optimizer: a torch or geoopt optimiser: its class, a function from parameters to one, or an instance
            made on the module's parameters. Geoopt parameters are kept on their manifolds. The default is
            L-BFGS, or Adam with minibatches, in local coordinates scaled by the curvature.
        steps: the most steps to take. The fit stops earlier once it has settled, and warns if it has not.
        batch_size: rows per step. A `DataLoader` as the only data also gives minibatches.
        seed, log_prob, initialize: as in `sample`.

    >>> model = tmb.models.PPCA(5, 2)
    >>> mode = tmb.fit_map(model, torch.randn(40, 5), seed=0, progress=False)
    """
    # This class with its default settings has no line search; the default below is the same method with one.
    optimizer = None if optimizer is LBFGS else optimizer
    limit = 10_000 if steps is None else require_count("steps", steps)
    generator = as_generator(seed, device_of(module))
    # A line search needs differences of the density that float32 cannot resolve.
    widens = optimizer is None and batch_size is None and generator.device.type != "mps"
    try:
        working = copy.deepcopy(module).double() if widens else module
        objective = Objective(working, data, log_prob, generator, initialize, batch_size)
    except RuntimeError:
        # The density may use float32 tensors that are not the module's parameters or buffers.
        objective = Objective(module, data, log_prob, generator, initialize, batch_size)
    with tqdm(total=limit, disable=not progress, leave=False, desc="fit_map") as bar, torch.enable_grad():
        if optimizer is None:
            mode = (_stochastic if objective.batches else _quasi_newton)(objective, generator, limit, bar)
        else:
            mode = _with_optimizer(objective, module, optimizer, limit, bar)
            if mode.converged and objective.batches is None and _could_rise(objective, generator):
                mode = replace(mode, converged=False)
    if not math.isfinite(mode.log_prob):
        raise ValueError(
            "The density became non-finite, so the module is unchanged. Lower the optimizer's learning rate."
        )
    module.load_state_dict(objective.target.module.state_dict())
    if not mode.converged:
        message = (
            f"fit_map had not converged after {mode.steps} steps. Raise steps, use the default optimizer, "
            "or check that the density has a maximum."
        )
        warnings.warn(message, InferenceWarning, stacklevel=2)
    return mode


def _store(objective: Objective, values: Values, generator: Generator) -> None:
    for name, value in objective.decode(values, generator).items():
        assign(objective.target.module, name, value[0])


def _quasi_newton(objective: Objective, generator: Generator, limit: int, bar: tqdm) -> Mode:
    local = objective.coordinates()

    def density(point: Tensor) -> Tensor:
        values, prior = local(point, mode=True)
        bar.update()
        return objective(values, objective.target.data) + prior

    mode = climb(local, density, generator, limit, 1e-9)
    _store(objective, local(torch.zeros_like(local.unit)[None], mode=True)[0], generator)
    return mode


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


def _stochastic(objective: Objective, generator: Generator, limit: int, bar: tqdm) -> Mode:
    local = objective.coordinates()

    def density(point: Tensor, batch: tuple[Any, ...]) -> Tensor:
        values, prior = local(point, mode=True)
        return objective(values, batch) + prior

    first = objective.next_batch()
    local.calibrate(lambda point: density(point, first), generator)
    point = torch.zeros_like(local.unit, requires_grad=True)
    adam = torch.optim.Adam([point], lr=0.3, betas=(0.9, 0.99))
    rule, taken, converged = Plateaus(adam, 100, 5, 1e-3), 0, False
    while taken < limit and not converged:
        loss = -density(point[None], objective.next_batch())[0]
        point.grad = torch.autograd.grad(loss, point)[0].nan_to_num(0.0, 0.0, 0.0)
        adam.step()
        taken, converged = taken + 1, rule.finished(loss)
        bar.update()
    _store(objective, local(point[None].detach(), mode=True)[0], generator)
    return Mode(-float(loss.detach()), taken, converged)


def _could_rise(objective: Objective, generator: Generator) -> bool:
    """An optimiser also stalls where a chart is flat, as at a pole. Fresh coordinates tell that from a mode."""
    target = objective.target
    local = LocalCoordinates(
        [site for site in find_sites(target.module).values() if site.trainable and site.start.numel()]
    )

    def density(point: Tensor) -> Tensor:
        values, prior = local(point, mode=True)
        return target.log_prob(values, target.data) + prior

    before = float(density(torch.zeros_like(local.unit)[None]).detach())
    return climb(local, density, generator, 10, 1e-4).log_prob > before + max(2e-3, 1e-6 * abs(before))


def _chart_priors(target: Target, module: nn.Module) -> Tensor | int:
    terms = (site.chart.log_prior(stored_tensor(module, site.name)) for site in target.unknowns if site.chart)
    return sum(term.sum() for term in terms if term is not None)


def _with_optimizer(objective: Objective, module: nn.Module, given: Any, limit: int, bar: tqdm) -> Mode:
    """Step the fitted copy's own parameters. An instance lends its class and settings."""
    target, fitted = objective.target, objective.target.module
    if isinstance(given, Optimizer):
        twins = {id(parameter): fitted.get_parameter(name) for name, parameter in module.named_parameters()}
        if any(id(parameter) not in twins for group in given.param_groups for parameter in group["params"]):
            raise ValueError(
                "optimizer holds parameters that are not the module's; make it from module.parameters()."
            )
        groups = [group | {"params": [twins[id(p)] for p in group["params"]]} for group in given.param_groups]
        kind: Any = type(given)
        optimizer: Any = kind(groups, lr=given.defaults["lr"])
    elif isinstance(given, type):
        optimizer = given([p for p in fitted.parameters() if p.requires_grad], lr=0.03)
    elif callable(given):
        optimizer = given([p for p in fitted.parameters() if p.requires_grad])
    else:
        raise TypeError(
            f"optimizer must be an optimiser, its class or a function that makes one, but got {given!r}."
        )
    keep_on_manifold(optimizer)

    parameters = [parameter for parameter in fitted.parameters() if parameter.requires_grad]

    def loss_and_slopes(*_: Tensor) -> list[Tensor]:
        rows = objective.batches.rows if objective.batches else None
        with torch.enable_grad(), torch.nn.utils.parametrize.cached():
            loss = -target.evaluate(fitted, batch, rows) - _chart_priors(target, fitted)
            return [
                loss.detach(),
                *torch.autograd.grad(loss, parameters, allow_unused=True, materialize_grads=True),
            ]

    replayed = objective.replayed(loss_and_slopes, in_place=True)

    def closure() -> Tensor:
        loss, *slopes = replayed(*parameters)
        set_gradients(parameters, slopes)
        return loss

    searches = isinstance(optimizer, LBFGS)
    rule = Plateaus(optimizer, 3 if searches else 100, 0 if searches else 7, 1e-10)
    taken, converged = 0, False
    while taken < limit and not converged:
        batch = objective.next_batch()
        loss = optimizer.step(closure) if searches else closure()
        if not loss.isfinite():
            break
        if not searches:
            optimizer.step()
        taken, converged = taken + 1, rule.finished(loss)
        bar.update()
    return Mode(-float(closure() if loss.isfinite() else loss), taken, converged)
