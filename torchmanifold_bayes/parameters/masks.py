"""Checks as masks. To raise an error, the host must wait for a device; a NaN in one chain's density needs no wait."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .. import _torch_private as private

_UNCHECKED: dict[Any, Callable[..., Any]] = {
    torch.linalg.cholesky: torch.linalg.cholesky_ex,
    torch.linalg.inv: torch.linalg.inv_ex,
    torch.inverse: torch.linalg.inv_ex,
    Tensor.inverse: torch.linalg.inv_ex,
    torch.linalg.solve: torch.linalg.solve_ex,
}


class _Collecting(TorchFunctionMode):
    def __init__(self) -> None:
        super().__init__()
        self.verdicts: list[Tensor] = []

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if function in private.ALL_TRUE:
            self.verdicts.append(args[0])
            return True
        if function is torch.nn.functional.binary_cross_entropy:
            # On CUDA its check is an assertion, after which the process cannot use the device again.
            self.verdicts.append(is_chance := (args[0] >= 0) & (args[0] <= 1))
            return function(args[0].where(is_chance, 0.5), *args[1:], **kwargs or {})
        if function not in _UNCHECKED or "out" in (kwargs or {}):
            return function(*args, **kwargs or {})
        result, failure = _UNCHECKED[function](*args, **kwargs or {})
        self.verdicts.append(failure == 0)
        return result


def without_checks(density: Callable[[Any], Tensor]) -> Callable[[Any], Tensor]:
    """Where a distribution would refuse its arguments, or a factorisation fail, the density is NaN instead.

    It is of one chain under vmap, or of all. A verdict that has no dimension for the chains then counts for each.
    """

    def evaluate(argument: Any) -> Tensor:
        with _Collecting() as mode:
            value = density(argument)
        for verdict in mode.verdicts:
            is_by_chain = value.ndim == 1 and verdict.shape[:1] == value.shape
            holds = verdict.reshape(len(value), -1).all(1) if is_by_chain else verdict.all()
            value = value + torch.zeros_like(value).where(holds, math.nan)
        return value

    return evaluate
