"""Turning the data arguments of an inference call into tensors."""

from typing import Any

import numpy as np
import torch
from torch import Tensor


def array_to_tensor(array: np.ndarray) -> Tensor:
    """Share the array's memory where torch can, and copy it where it cannot."""
    native = array.dtype.newbyteorder("=")
    return torch.from_numpy(
        np.require(array, native, ["C_CONTIGUOUS", "WRITEABLE", "ALIGNED"]).view(np.ndarray)
    )


def as_tensor(item: Any, position: int) -> Any:
    """Arrays, tables and lists of numbers become tensors; integers stay integers; the rest passes through."""
    if hasattr(item, "to_numpy"):
        array = item.to_numpy()
        if array.dtype == object:
            try:
                array = item.to_numpy(dtype=float, na_value=np.nan)
            except (TypeError, ValueError) as error:
                raise ValueError(
                    f"data[{position}] is not numeric ({error}); drop or encode such columns."
                ) from None
        item = array
    if isinstance(item, np.ma.MaskedArray):
        item = np.ma.filled(item.astype(float), np.nan)
    if isinstance(item, np.ndarray) and item.dtype.kind in "biuf":
        return array_to_tensor(item)
    return item


def has_infinity(tensor: Tensor) -> bool:
    """Without a temporary of the tensor's size, which for a large table would double the memory."""
    if not tensor.is_floating_point() or tensor.layout != torch.strided or tensor.is_meta:
        return False
    return any(bool(part.isinf().any()) for part in torch.atleast_1d(tensor).split(2**14))


def require_no_infinity(data: tuple[Any, ...]) -> None:
    for position, item in enumerate(data):
        if isinstance(item, Tensor) and has_infinity(item):
            where = tuple(item.isinf().nonzero()[0].tolist())
            raise ValueError(f"data[{position}] is infinite at index {where}. Use NaN for a missing value.")


def move(data: tuple[Any, ...], device: torch.device, dtype: torch.dtype) -> tuple[Any, ...]:
    return tuple(
        item.to(device, dtype if item.is_floating_point() else item.dtype)
        if isinstance(item, Tensor)
        else item
        for item in data
    )


def row_count(data: tuple[Any, ...]) -> int:
    counts = {len(item) for item in data if isinstance(item, Tensor) and item.ndim}
    if len(counts) != 1:
        raise ValueError(
            f"Minibatches need data with one number of rows, but the data have {sorted(counts)}."
        )
    return counts.pop()


def take_rows(data: tuple[Any, ...], rows: Tensor) -> tuple[Any, ...]:
    return tuple(item[rows] if isinstance(item, Tensor) and item.ndim else item for item in data)
