"""Parametrisations that are not this library's: torch's `orthogonal` is a frame, and the rest have no known measure."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize
from torch.nn.utils.spectral_norm import SpectralNorm
from torch.nn.utils.weight_norm import WeightNorm

from .. import _torch_private as private
from .._random import as_generator, borrowed_global_state
from .charts import Chart

_SEARCH_STEPS, _SEARCH_ERROR = 500, 1e-3


def is_torch_orthogonal(owner: Any, leaf: str) -> bool:
    maps: Any = owner.parametrizations[leaf] if parametrize.is_parametrized(owner, leaf) else ()
    return len(maps) == 1 and isinstance(maps[0], private.Orthogonal)


def assign_orthogonal(owner: Any, leaf: str, frame: Tensor) -> None:
    """torch inverts its map at random, and without a trivialisation some maps not at all."""
    try:
        with borrowed_global_state(as_generator(0, frame.device)):
            setattr(owner, leaf, frame.clone())
        return
    except NotImplementedError:
        original, chart = owner.parametrizations[leaf].original, owner.parametrizations[leaf][0]
    raw = original.detach().double().clone().requires_grad_()
    search = torch.optim.LBFGS([raw], 1, _SEARCH_STEPS, None, 0, 0, line_search_fn="strong_wolfe")

    def closure() -> Tensor:
        error = (chart(raw) - frame).square().sum()
        raw.grad = torch.autograd.grad(error, raw)[0].contiguous()
        return error

    search.step(closure)
    if not (chart(raw) - frame).abs().max() < _SEARCH_ERROR:
        raise ValueError(
            f"torch's orthogonal map cannot reach the fitted {leaf}; give it use_trivialization=True."
        )
    original.copy_(raw)


def _is_known(owner: Any, leaf: str) -> bool:
    maps = owner.parametrizations[leaf]
    return is_torch_orthogonal(owner, leaf) or (len(maps) == 1 and isinstance(maps[0], Chart))


def unknown_parametrizations(module: nn.Module) -> list[str]:
    """The trainable weights that are computed from free numbers by a map of unknown measure, with each map's name."""
    found = []
    for path, owner in module.named_modules():
        prefix = path and path + "."
        for leaf, maps in owner.parametrizations.items() if parametrize.is_parametrized(owner) else ():  # type: ignore[union-attr,operator]
            if not _is_known(owner, leaf) and any(p.requires_grad for p in maps.parameters()):
                found.append(
                    f"{prefix}{leaf} ({', '.join(type(part).__name__.lstrip('_') for part in maps)})"
                )
        for hook in private.forward_pre_hooks(owner):
            if isinstance(hook, WeightNorm | SpectralNorm) and any(
                p.requires_grad and name.startswith(hook.name)
                for name, p in owner.named_parameters(recurse=False)
            ):
                found.append(f"{prefix}{hook.name} ({type(hook).__name__})")
    return found
