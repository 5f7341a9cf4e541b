"""Turning the data arguments of an inference call into tensors."""

import copy
import dataclasses
import operator
import zlib
from collections import UserDict
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..tables import as_table, as_tensor, has_infinity, is_frame, paired, warn_of_slips

_LONG_LIST = 64
"""A longer list that begins with a number is not searched for tensors at every step."""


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


def as_arguments(batch: Any) -> tuple[Any, ...]:
    return tuple(batch) if isinstance(batch, list | tuple) else (batch,)


def _parts(item: Any) -> dict[Any, Any]:
    """What a mapping, sequence or dataclass holds."""
    if isinstance(item, dict | UserDict):
        return dict(item.items())
    if dataclasses.is_dataclass(item) and not isinstance(item, type):
        return {field.name: getattr(item, field.name) for field in dataclasses.fields(item)}
    is_nest = isinstance(item, list | tuple) and not (
        item and isinstance(item[0], int | float) and len(item) > _LONG_LIST
    )
    return dict(enumerate(item)) if is_nest else {}


def tensors_in(item: Any) -> list[Tensor]:
    return (
        [item]
        if isinstance(item, Tensor)
        else [t for part in _parts(item).values() for t in tensors_in(part)]
    )


def map_tensors(function: Callable[[Tensor], Tensor], item: Any) -> Any:
    """Containers keep their classes, such as that of a tokenizer's output."""
    if isinstance(item, Tensor):
        return function(item)
    parts = {key: map_tensors(function, part) for key, part in _parts(item).items() if tensors_in(part)}
    if not parts:
        return item
    if isinstance(item, tuple):
        whole = [parts.get(place, part) for place, part in enumerate(item)]
        return type(item)(*whole) if hasattr(item, "_fields") else tuple(whole)
    copied = copy.copy(item)
    for key, part in parts.items():
        (operator.setitem if isinstance(item, dict | UserDict | list) else object.__setattr__)(
            copied, key, part
        )
    return copied


def move(data: tuple[Any, ...], device: torch.device, dtype: torch.dtype) -> tuple[Any, ...]:
    """A tensor that was made in inference mode is copied, since autograd would refuse it."""
    return map_tensors(
        lambda item: item.to(
            device, dtype if item.is_floating_point() else item.dtype, copy=item.is_inference()
        ),
        tuple(data),
    )


def _lengths(items: Any) -> set[int]:
    return {len(tensor) for tensor in tensors_in(items) if tensor.ndim}


def first_row_count(data: tuple[Any, ...]) -> int | None:
    tensors = [*(item for item in data if isinstance(item, Tensor)), *tensors_in(data)]
    return next((len(tensor) for tensor in tensors if tensor.ndim), None)


def row_count(data: tuple[Any, ...]) -> int:
    """Beside plain tensors, a container may hold constants of any shape."""
    counts = _lengths([item for item in data if isinstance(item, Tensor)]) or _lengths(data)
    if len(counts) != 1:
        raise ValueError(
            f"Minibatches need data with one number of rows, but the data have {sorted(counts)}."
        )
    return counts.pop()


def take_rows(data: tuple[Any, ...], index: Any, rows: int | None = None) -> tuple[Any, ...]:
    """Of each argument whose tensors all have the data's number of `rows`."""
    rows = row_count(data) if rows is None else rows
    return tuple(
        map_tensors(lambda tensor: tensor[index] if tensor.ndim else tensor, item)
        if _lengths(item) == {rows}
        else item
        for item in data
    )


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
