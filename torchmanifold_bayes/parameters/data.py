"""Turning the data arguments of an inference call into tensors."""

import zlib
from typing import Any

import torch
from torch import Tensor

from ..tables import as_table, as_tensor, has_infinity, is_frame, paired, warn_of_slips


def as_tensors(data: tuple[Any, ...], fitting: bool = False) -> tuple[Any, ...]:
    """For a module with no `prepare` hook. Labelled rows are paired, and when fitting, frames are looked over."""
    named = {f"data[{position}]": item for position, item in enumerate(data)}
    for name, item in named.items():
        if fitting and is_frame(item):
            warn_of_slips(*as_table(item, name), name)
    return tuple(as_tensor(item, name) for name, item in zip(named, paired(named, strict=False), strict=True))


def require_no_infinity(data: tuple[Any, ...]) -> None:
    for position, item in enumerate(data):
        if isinstance(item, Tensor) and has_infinity(item):
            where = tuple(item.isinf().nonzero()[0].tolist())
            raise ValueError(f"data[{position}] is infinite at index {where}. Use NaN for a missing value.")


def move(data: tuple[Any, ...], device: torch.device, dtype: torch.dtype) -> tuple[Any, ...]:
    """A tensor that was made in inference mode is copied, since autograd would refuse it."""
    return tuple(
        item.to(device, dtype if item.is_floating_point() else item.dtype, copy=item.is_inference())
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


def raw_row_count(data: tuple[Any, ...]) -> int:
    """Of a table that has not been read yet; zero if that is not plain."""
    first = data[0] if data else None
    return len(first) if isinstance(first, list | tuple) else next(iter(getattr(first, "shape", ())), 0)


def digest(data: tuple[Any, ...]) -> int:
    """A checksum of dense tensors, which does not depend on their precision or device."""
    total = 0
    for item in data:
        if isinstance(item, Tensor) and item.layout == torch.strided:
            total = zlib.crc32(
                item.detach().float().nan_to_num(-0.123).contiguous().numpy(force=True).data, total
            )
    return total
