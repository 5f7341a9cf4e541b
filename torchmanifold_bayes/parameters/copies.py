"""Copies of a module that share nothing with it, whichever parametrisations it uses."""

import copy
import types
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from .. import _torch_private as private

M = TypeVar("M", bound=nn.Module)
_COMPRESSED = torch.sparse_csr, torch.sparse_csc, torch.sparse_bsr, torch.sparse_bsc


def own_class(module: nn.Module) -> None:
    """torch keeps a parametrisation in a generated class, which deep copies share: a change would reach them all."""
    if parametrize.is_parametrized(module):
        shared = type(module)
        module.__class__ = type(shared.__name__, shared.__bases__, dict(vars(shared)))


def _rebound(item: Any, copies: dict[int, Any]) -> Any:
    """A function or method that refers to the copies of modules wherever it referred to those, which deep copies do not."""
    if isinstance(item, types.MethodType) and isinstance(item.__self__, nn.Module):
        return types.MethodType(_rebound(item.__func__, copies), copies.get(id(item.__self__), item.__self__))
    if not isinstance(item, types.FunctionType) or id(item) in copies:
        return copies.get(id(item), item) if isinstance(item, nn.Module | types.FunctionType) else item
    copies[id(item)] = item  # It may refer to itself.
    cells, scope = item.__closure__ or (), item.__globals__
    # A library's functions know nothing of the caller's modules, and are not followed.
    names = [n for n in item.__code__.co_names if isinstance(scope.get(n), nn.Module | types.MethodType)]
    old = [
        *(cell.cell_contents for cell in cells),
        *(item.__defaults__ or ()),
        *(scope[name] for name in names),
    ]
    new = [_rebound(part, copies) for part in old]
    if all(a is b for a, b in zip(old, new, strict=True)):
        return item
    parts = iter(new)
    closure = tuple(types.CellType(next(parts)) for _ in cells)
    defaults = tuple(next(parts) for _ in item.__defaults__ or ())
    scope = scope | dict(zip(names, parts, strict=True)) if names else scope
    copies[id(item)] = rebound = types.FunctionType(item.__code__, scope, item.__name__, defaults, closure)
    rebound.__kwdefaults__ = item.__kwdefaults__
    return rebound


def copy_module(module: M) -> M:
    """`copy.deepcopy`, which alone refuses the computed weights that hooks such as `weight_norm` leave on a module.

    It also refuses compressed sparse matrices.
    """
    memo: dict[int, Any] = {}
    for part in module.modules():
        for item in (*vars(part).values(), *part.buffers(recurse=False)):
            for tensor in item if isinstance(item, list | tuple) else [item]:
                if isinstance(tensor, Tensor) and (not tensor.is_leaf or tensor.layout in _COMPRESSED):
                    memo[id(tensor)] = tensor.detach().clone()
    copied = copy.deepcopy(module, memo)
    for part in copied.modules():
        own_class(part)
        overrides = {
            name: item for name, item in vars(part).items() if callable(getattr(type(part), name, None))
        }
        vars(part).update({name: _rebound(item, memo) for name, item in overrides.items()})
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
