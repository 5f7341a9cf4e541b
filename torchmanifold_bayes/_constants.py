"""Tensors of Python values, which are sent to a device once and not at every gradient."""

import functools
from collections.abc import Sequence

import torch
from torch import Tensor

from . import _torch_private as private

_MOST_KEPT = 256
"""A model has a few, so this serves dozens of models at once."""


@functools.lru_cache(_MOST_KEPT)
def _kept(values: tuple[float, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    with torch.inference_mode(False):
        return torch.tensor(values, dtype=dtype, device=device)


def constant(values: Sequence[float], like: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """It is shared, so it must not be changed in place."""
    if torch.compiler.is_compiling() or private.is_fake(like):
        return torch.tensor(values, dtype=dtype or like.dtype, device=like.device)
    return _kept(tuple(values), dtype or like.dtype, like.device)


def picked(tensor: Tensor, index: Sequence[int]) -> Tensor:
    """`tensor[..., index]`."""
    return tensor[..., constant(index, tensor, torch.long)]
