"""Keeping geoopt parameters on their manifolds under plain torch optimisers."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch.optim import Optimizer

from .. import _torch_private as private
from .manifolds import geoopt, manifold_of

Opt = TypeVar("Opt", bound=Optimizer)


def _on_manifolds(optimizer: Optimizer) -> list[Any]:
    return [
        parameter
        for group in optimizer.param_groups
        for parameter in group["params"]
        if parameter.requires_grad and not manifold_of(parameter, "A parameter").is_flat
    ]


def _nearest(parameter: Any, point: torch.Tensor) -> torch.Tensor:
    return manifold_of(parameter, "A parameter").nearest(point)


def _through_projection(closure: Callable[[], Any], parameters: list[Any]) -> Callable[[], Any]:
    """A line search leaves the manifold, so evaluate at the nearest point and pull the gradient back."""

    def projected() -> Any:
        with torch.enable_grad():
            trials = [parameter.detach().clone().requires_grad_() for parameter in parameters]
            nearest = [
                _nearest(parameter, trial) for parameter, trial in zip(parameters, trials, strict=True)
            ]
        for parameter, point in zip(parameters, nearest, strict=True):
            parameter.detach().copy_(point.detach())
        loss = closure()
        for parameter, trial, point in zip(parameters, trials, nearest, strict=True):
            if parameter.grad is not None:
                parameter.grad = torch.autograd.grad(point, trial, parameter.grad)[0].contiguous()
            parameter.detach().copy_(trial.detach())
        return loss

    return projected


@torch.no_grad()
def _before_step(optimizer: Optimizer, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    parameters = _on_manifolds(optimizer)
    closure = args[1] if len(args) > 1 else kwargs.get("closure")
    if closure is not None:
        return args[:1], {**kwargs, "closure": _through_projection(closure, parameters)}
    for parameter in parameters:
        if parameter.grad is not None:
            parameter.grad.copy_(parameter.manifold.proju(parameter, parameter.grad))
    return None


@torch.no_grad()
def _after_step(optimizer: Optimizer, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
    for parameter in _on_manifolds(optimizer):
        parameter.copy_(_nearest(parameter, parameter))


def keep_on_manifold(optimizer: Opt) -> Opt:
    """Hook a `torch.optim` optimiser so that it keeps geoopt parameters on their manifolds, and return it.

    Gradients are projected onto the tangent space before each step, and parameters onto the manifold after
    it. Closures, as L-BFGS uses, are evaluated on the manifold. geoopt's optimisers need no hook.

    >>> optimizer = keep_on_manifold(torch.optim.AdamW([tmb.stiefel(5, 2)]))
    """
    if not isinstance(optimizer, Optimizer):
        raise TypeError(f"optimizer must be a torch.optim.Optimizer instance, but got {optimizer!r}.")
    hooked = _after_step in private.step_post_hooks(optimizer)
    if not hooked and not isinstance(optimizer, geoopt.optim.mixin.OptimMixin):
        optimizer.register_step_pre_hook(_before_step)
        optimizer.register_step_post_hook(_after_step)
    return optimizer
