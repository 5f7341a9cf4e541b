"""Distributions and constraints hold tensors that `Module.to` does not see."""

import copy
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Distribution, Transform
from torch.distributions.constraints import Constraint

from .. import _torch_private as private


def placed_like(item: Any, like: Tensor) -> Any:
    """A copy on the device and dtype of `like`. A distribution loses the checks that vmap cannot run."""
    if isinstance(item, Tensor):
        return item.to(like.device, like.dtype if item.is_floating_point() else item.dtype)
    if isinstance(item, list):
        return [placed_like(part, like) for part in item]
    if isinstance(item, Distribution | Transform | Constraint):
        item = copy.copy(item)
        vars(item).update({key: placed_like(value, like) for key, value in vars(item).items()})
        private.stop_validating(item)
    return item


def placed_setting(chart: nn.Module, name: str, like: Tensor) -> Any:
    """An attribute on the device and dtype of `like`. It is moved once, and the original keeps all its digits."""
    item, place = getattr(chart, name), (like.device, like.dtype)
    known = vars(chart).get("placed")
    if known is None or known[0] is not item or known[1] != place:
        with torch.inference_mode(False):
            known = vars(chart)["placed"] = item, place, placed_like(item, like)
    return known[2]
