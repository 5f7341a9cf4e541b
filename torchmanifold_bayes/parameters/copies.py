"""Copies of a module that share nothing with it, whichever parametrisations it uses."""

import copy
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from .. import _torch_private as private

M = TypeVar("M", bound=nn.Module)


def own_class(module: nn.Module) -> None:
    """torch keeps a parametrisation in a generated class, which deep copies share: a change would reach them all."""
    if parametrize.is_parametrized(module):
        shared = type(module)
        module.__class__ = type(shared.__name__, shared.__bases__, dict(vars(shared)))


def copy_module(module: M) -> M:
    """`copy.deepcopy`, which alone refuses the computed weights that hooks such as `weight_norm` leave on a module."""
    memo: dict[int, Any] = {}
    for part in module.modules():
        for item in vars(part).values():
            for tensor in item if isinstance(item, list) else [item]:
                if isinstance(tensor, Tensor) and not tensor.is_leaf:
                    memo[id(tensor)] = tensor.detach().clone()
    copied = copy.deepcopy(module, memo)
    for part in copied.modules():
        own_class(part)
    return copied


def with_precision(module: M, dtype: torch.dtype) -> M:
    """`module.to(dtype)`, except that complex constants keep their imaginary parts."""

    def cast(tensor: Tensor) -> Tensor:
        if tensor.is_complex():
            return tensor.to(dtype.to_complex())
        return tensor.to(dtype) if tensor.is_floating_point() else tensor

    if any(tensor.is_complex() for tensor in (*module.parameters(), *module.buffers())):
        return private.convert_tensors(module, cast)
    return module.to(dtype)
