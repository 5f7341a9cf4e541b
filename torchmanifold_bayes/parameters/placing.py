"""Distributions and constraints hold tensors that `Module.to` does not see."""

import copy
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Distribution, Transform
from torch.distributions.constraints import Constraint


def _placed(item: Any, like: Tensor) -> Any:
    """The item itself, if nothing in it needs to move."""
    if isinstance(item, Tensor):
        return item.to(like.device, like.dtype if item.is_floating_point() else item.dtype)
    if isinstance(item, list):
        parts = [_placed(part, like) for part in item]
        return item if all(new is old for new, old in zip(parts, item, strict=True)) else parts
    if isinstance(item, Distribution | Transform | Constraint):
        fields = list(vars(item).values())
        if (moved := _placed(fields, like)) is not fields:
            item = copy.copy(item)
            vars(item).update(zip(list(vars(item)), moved, strict=True))
    return item


def placed_setting(chart: nn.Module, name: str, like: Tensor) -> Any:
    """An attribute on the device and dtype of `like`. It is moved once, and the original keeps all its digits."""
    item, place = getattr(chart, name), (like.device, like.dtype)
    known = vars(chart).get("placed")
    if known is None or known[0] is not item or known[1] != place:
        with torch.inference_mode(False):
            known = vars(chart)["placed"] = item, place, _placed(item, like)
    return known[2]
