"""Argument checks and the package's warning type."""

import sys
import warnings
from collections.abc import Collection
from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from . import _torch_private as private
from .recording import is_recorded


class InferenceWarning(UserWarning):
    """A result was returned, but it may not be trustworthy; the message says why and what to do."""


def warn(message: str) -> None:
    """An `InferenceWarning` that points at the first caller outside this package and torch."""
    frame: Any = sys._getframe()
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in (__package__, "torch"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, InferenceWarning, stacklevel=level)


def require_real(name: str, dtype: torch.dtype | None) -> None:
    if dtype is not None and dtype.is_complex:
        raise ValueError(
            f"{name} is complex, and only real parameters and frames are supported. Store the real and imaginary "
            "parts as real parameters."
        )


def require_count(name: str, value: Any, minimum: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or value < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, but got {value!r}.")
    return int(value)


def require_positive(name: str, value: float) -> float:
    if not 0 < value < float("inf"):
        raise ValueError(f"{name} must be a positive, finite number, but got {value!r}.")
    return float(value)


def require_fraction(name: str, value: float) -> float:
    if not 0 < value < 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1, but got {value!r}.")
    return float(value)


def require_choice(name: str, value: Any, choices: Collection[Any]) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, but got {value!r}.")


def require_frame_shape(n: int, k: int) -> None:
    if require_count("k", k) > require_count("n", n):
        raise ValueError(f"{n} dimensions hold at most {n} orthonormal columns, but k={k}. Lower k.")


def has_values(tensor: Tensor) -> bool:
    """Whether Python can branch on the tensor: it is not traced, recorded, batched by vmap, fake or meta."""
    if torch.compiler.is_compiling():
        return False
    return not (
        tensor.is_meta or private.is_fake(tensor) or private.is_wrapped(tensor) or is_recorded(tensor)
    )


def is_cheap_to_read(tensor: Tensor) -> bool:
    """Whether a branch on the tensor's values costs no device synchronisation."""
    return tensor.device.type == "cpu" and has_values(tensor)
