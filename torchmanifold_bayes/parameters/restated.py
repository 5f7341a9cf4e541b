"""Calls of torch that vmap refuses or loops over, in operations that it batches."""

import math
from typing import Any

import torch
from torch import Tensor

from ..recording import is_secret
from .sparse import sparse_product


def _fills_by_mask(tensor: Tensor, index: Any, value: Any) -> bool:
    """vmap takes `tensor[mask] = number` for a shape that depends on the values, which it is not."""
    is_mask = isinstance(index, Tensor) and index.dtype == torch.bool and is_secret(index)
    return is_mask and index.shape == tensor.shape[: index.ndim] and isinstance(value, int | float)


def _is_close(
    input: Tensor, other: Tensor, rtol: float = 1e-5, atol: float = 1e-8, equal_nan: bool = False
) -> Tensor:
    """vmap loops over `torch.isclose`, with a warning, and every check of a covariance matrix calls it."""
    gap = (input - other).abs()
    close = (input == other) | ((gap <= atol + rtol * other.abs()) & (gap < math.inf))
    return close | (input.isnan() & other.isnan()) if equal_nan else close


def _gaussian_nll(
    input: Tensor, target: Tensor, var: Tensor, full: bool = False, eps: float = 1e-6, reduction: str = "mean"
) -> Tensor:
    """Torch's own branches to refuse a negative variance, where no mode sees it. Its floor passes the gradient on."""
    var = var[..., None] if var.shape == input.shape[:-1] != input.shape else var
    floored = var.detach().clamp(min=eps) + (var - var.detach())
    terms = (floored.log() + (input - target).square() / floored + full * math.log(math.tau)) / 2
    terms = terms.where(var >= 0, math.nan)
    return terms if reduction == "none" else terms.sum() if reduction == "sum" else terms.mean()


def restated(function: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    """The result of any call."""
    if function is torch.isclose and any(map(is_secret, args[:2])):
        return _is_close(*args, **kwargs)
    if (
        function is torch.nn.functional.gaussian_nll_loss
        and isinstance(args[2], Tensor)
        and is_secret(args[2])
    ):
        return _gaussian_nll(*args, **kwargs)
    if function is Tensor.__setitem__ and _fills_by_mask(*args):
        tensor, mask, value = args
        return tensor.masked_fill_(mask.reshape(mask.shape + (1,) * (tensor.ndim - mask.ndim)), value)
    product = None if kwargs else sparse_product(function, args)
    return function(*args, **kwargs) if product is None else product
