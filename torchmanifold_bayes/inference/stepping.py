"""Climbing a density with the caller's own optimiser, which steps the module's own parameters."""

import contextlib
import inspect
import math
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize
from torch.optim import Optimizer

from ..parameters.batched import Values
from ..parameters.bounds import Bounded
from ..parameters.constrain import locate, register_chart, stored_tensor
from ..parameters.copies import copy_module
from ..parameters.optim import keep_on_manifold
from ..parameters.target import Target
from .objective import Objective, Plateaus, set_gradients
from .progress import Progress

_RATE = 0.03
"""For an optimiser that is given as a class; torch's defaults suit networks, and would need many more steps."""
_SEARCH_WINDOW, _WINDOW, _CUTS = 3, 100, 7
"""A line search that gains nothing in a few steps has ended. Other optimisers are noisy, and end as the rate falls."""


def chart_priors(target: Target, module: nn.Module) -> Tensor | int:
    terms = (site.chart.log_prior(stored_tensor(module, site.name)) for site in target.unknowns if site.chart)
    return sum(term.sum() for term in terms if term is not None)


def _values(target: Target, module: nn.Module) -> Values:
    return {site.name: getattr(*locate(module, site.name)) for site in target.unknowns}


def _working_copy(target: Target) -> tuple[nn.Module, dict[str, Tensor]]:
    """A copy in which the priors' bounds are charts, and its parameters by their paths in the original."""
    module = copy_module(target.module)
    parameters: dict[str, Tensor] = dict(module.named_parameters())
    for site in target.unknowns:
        if isinstance(site.chart, Bounded):
            (owner, leaf), old = locate(module, site.name), stored_tensor(module, site.name)
            if parametrize.is_parametrized(owner, leaf):
                parametrize.remove_parametrizations(owner, leaf)
            register_chart(owner, leaf, site.chart)
            parameters = {
                path: stored_tensor(module, site.name) if p is old else p for path, p in parameters.items()
            }
    return module, parameters


def built(kind: Any, parameters: list[Any], settings: dict[str, Any]) -> Any:
    accepted = inspect.signature(kind).parameters
    takes_any = any(argument.kind is argument.VAR_KEYWORD for argument in accepted.values())
    return kind(
        parameters, **{k: v for k, v in settings.items() if k in accepted or (takes_any and k == "lr")}
    )


def _optimizer(given: Any, caller: nn.Module, twins: dict[str, Tensor]) -> Any:
    """An instance lends its class and settings."""
    trainable = [parameter for parameter in twins.values() if parameter.requires_grad]
    if isinstance(given, Optimizer):
        own = {id(parameter): twins[path] for path, parameter in caller.named_parameters()}
        if any(id(parameter) not in own for group in given.param_groups for parameter in group["params"]):
            raise ValueError(
                "optimizer holds parameters that are not the module's; make it from module.parameters()."
            )
        groups = [group | {"params": [own[id(p)] for p in group["params"]]} for group in given.param_groups]
        return built(type(given), groups, given.defaults)
    if isinstance(given, type):
        return built(given, trainable, {"lr": _RATE})
    if not callable(given):
        raise TypeError(
            f"optimizer must be an optimiser, its class or a function that makes one, but got {given!r}."
        )
    return given(trainable)


def needs_closure(optimizer: Optimizer) -> bool:
    closure = inspect.signature(optimizer.step).parameters.get("closure")
    return closure is not None and closure.default is closure.empty


def step_with(
    objective: Objective, caller: nn.Module, given: Any, limit: int, bar: Progress
) -> tuple[float, int, bool]:
    """Move the target's start. Returns the objective that was reached, the steps, and whether they had settled."""
    target, custom = objective.target, objective.custom
    module, twins = _working_copy(target)
    optimizer = keep_on_manifold(_optimizer(given, caller, twins))
    parameters = [parameter for parameter in twins.values() if parameter.requires_grad]

    def log_prob() -> Tensor:
        if custom is None or not objective.restates:
            return target.evaluate(module, batch, objective.batches.rows if objective.batches else None)
        values = {name: value.unsqueeze(0) for name, value in _values(target, module).items()}
        return custom.differentiable(custom.encode(target.start_values(1) | values))[0]

    def loss_and_slopes(*_: Tensor) -> list[Tensor]:
        with torch.enable_grad(), parametrize.cached():
            loss = -log_prob() - chart_priors(target, module)
            return [
                loss.detach(),
                *torch.autograd.grad(loss, parameters, allow_unused=True, materialize_grads=True),
            ]

    replayed = objective.replayed(loss_and_slopes, in_place=True)

    def closure() -> Any:
        loss, *slopes = replayed(*parameters)
        set_gradients(parameters, slopes)
        return float(loss) if searches else loss

    @torch.no_grad()
    def step() -> Any:
        # At the optimum no step helps, and scipy's backtracking may shorten one until it underflows.
        with contextlib.suppress(ZeroDivisionError):
            return optimizer.step(closure)

    searches = needs_closure(optimizer)
    rule = Plateaus(optimizer, _SEARCH_WINDOW if searches else _WINDOW, 0 if searches else _CUTS, 1e-10)
    taken, converged = 0, False
    while taken < limit and not converged:
        batch = objective.next_batch()
        # A search that finds no step may return None.
        loss = torch.as_tensor(step() or closure(), dtype=torch.float64) if searches else closure()
        if not loss.isfinite():
            return -float(loss), taken, False
        if not searches:
            optimizer.step()
        taken, converged = taken + 1, rule.finished(loss)
        bar.update()
    reached = -float(closure())
    if math.isfinite(reached):
        target.start_at({name: value.detach() for name, value in _values(target, module).items()})
    return reached, taken, converged
