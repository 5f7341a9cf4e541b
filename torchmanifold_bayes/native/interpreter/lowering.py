"""From a recording of one chain to instructions."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._torch_private import storage_of
from ...recording.recorder import (
    Recording,
    Step,
    map_tensors,
    storage_size,
    tensors_in,
    whole_storage,
)
from . import cell_plans, pair_plans, row_plans
from .assembler import Assembler, Value
from .formulas import FORMULAS, Unsupported
from .opcodes import Op
from .reductions import REDUCTIONS, add_at, every

_FUSED: dict[str, tuple[Callable[..., list[Value]], int]] = {
    "row_sums": (row_plans.row_sums, 3),
    "score_sums": (row_plans.score_sums, 4),
    "gap_sums": (row_plans.gap_sums, 4),
    "sums_of_products": (lambda first, second, dim: [first.assembler.dots(first, second, dim)], 2),
    "rough_product": (pair_plans.rough_product, 1),
    "cell_sums": (cell_plans.cell_sums, 2),
}
"""By the name of the torch function: its twin, and how many of its arguments may depend on the unknowns."""
_MOST_NUMBERS = 2**19
"""More than this would overflow the processor's cache, where torch's way of working is the better one."""
_MOVES = {
    *("cat", "stack", "flip", "roll", "repeat", "tril", "triu", "diag_embed", "constant_pad_nd"),
    *(
        "index",
        "index_select",
        "gather",
        "index_copy",
        "index_fill",
        "index_put",
        "_index_put_impl",
        "scatter",
    ),
    *("select_backward", "slice_backward", "diagonal_backward", "select_scatter", "slice_scatter"),
}
"""Operations that only rearrange numbers, or fill with one. Torch itself is asked to rearrange their addresses."""
_DTYPES = (torch.float64, torch.float32, torch.bool)
_COMPARISONS = {"lt", "le", "gt", "ge", "eq", "ne", "isnan", "logical_not", "bitwise_not", "all", "any"}
"""Their results are 0 or 1 already."""


class _Lowering:
    def __init__(self, assembler: Assembler) -> None:
        self.assembler, self.zero = assembler, assembler.constant(0.0).addresses
        self.storages: dict[int, tuple[np.ndarray, torch.dtype]] = {}
        self.uncomputed: set[int] = set()
        self.checks: list[Value] = []

    def _view(self, tensor: Tensor, key: int) -> np.ndarray:
        addresses, dtype = self.storages[key]
        if dtype != tensor.dtype or tensor.is_neg():
            raise Unsupported("a view as another dtype")
        size = addresses.itemsize
        strides = [stride * size for stride in tensor.stride()]
        return np.ndarray(tensor.shape, addresses.dtype, addresses[tensor.storage_offset() :], 0, strides)

    def read(self, tensor: Tensor) -> Value:
        key = storage_of(tensor)
        if key in self.uncomputed:
            raise Unsupported("a by-product of a factorisation")
        if key not in self.storages:
            if tensor.layout != torch.strided or tensor.is_complex():
                raise Unsupported("a sparse or complex tensor")
            numbers = tensor.double().numpy()
            if not key or storage_size(tensor) > numbers.size or (numbers == numbers.flat[0]).all():
                return self.assembler.constant(numbers)
            # A constant's views, such as its transpose, share its numbers.
            addresses = self.assembler.constant(whole_storage(tensor).double().numpy()).addresses
            self.storages[key] = addresses.copy(), tensor.dtype
        return Value(self.assembler, self._view(tensor, key).copy())

    def write(self, tensor: Tensor, value: Value) -> None:
        if tensor.numel():
            key, addresses = storage_of(tensor), value.addresses
            if key not in self.storages:
                self.storages[key] = np.full(storage_size(tensor), self.zero), tensor.dtype
            self._view(tensor, key)[...] = (
                addresses.reshape(tensor.shape) if addresses.size == tensor.numel() else addresses
            )

    def _index(self, tensor: Tensor) -> Tensor:
        if (key := storage_of(tensor)) in self.storages and (self._view(tensor, key) >= 0).any():
            raise Unsupported("an index that depends on the unknowns")
        return tensor

    def _rearrange(self, step: Step, name: str) -> Value:
        # Addresses are passed as distances from that of zero, so that filling with zeros is right.
        zero = self.zero

        def addresses(tensor: Tensor) -> Tensor:
            if tensor.is_floating_point():
                return torch.from_numpy(np.asarray(self.read(tensor).addresses - zero, float))
            return self._index(tensor)

        if not all(tensor.is_floating_point() for tensor in tensors_in(step.args[0])):
            raise Unsupported(f"{name} of integers or booleans")
        args = list(map_tensors(addresses, step.args))
        fill = {"constant_pad_nd": 2, "scatter": 3, "index_fill": 3}.get(name, len(args))
        if fill < len(args) and not isinstance(args[fill], Tensor):
            args[fill] = float(self.assembler.constant(args[fill]).addresses - zero)
        if "reduce" in step.kwargs:
            raise Unsupported("scatter with a reduction")
        return Value(self.assembler, step.op(*args, **step.kwargs).numpy().astype(np.int64) + zero)

    def _accumulate(self, step: Step, name: str) -> Value:
        base = self.read(step.args[0])
        places = torch.from_numpy(np.arange(base.addresses.size).reshape(base.shape))
        if name in ("index_add", "scatter_add"):
            _, dim, index, source = step.args
            places = (torch.index_select if name == "index_add" else torch.gather)(
                places, dim, self._index(index)
            )
            terms = self.read(source)[tuple(map(slice, places.shape))] * step.kwargs.get("alpha", 1)
        else:
            places = torch.ops.aten.index(places, map_tensors(self._index, step.args[1]))
            terms = self.read(step.args[2])
        return add_at(base, places.numpy(), terms)

    def _compute(self, step: Step) -> Any:
        name = step.name.removesuffix("_").removeprefix("special_")
        if name in _FUSED:
            twin, live = _FUSED[name]
            data = (self._index(tensor).numpy() for tensor in step.args[live:])
            return twin(*map(self.read, step.args[:live]), *data, **step.kwargs)
        if name in ("index_add", "scatter_add") or ("index_put" in name and any(step.args[3:4])):
            return self._accumulate(step, name)
        if name in _MOVES:
            return self._rearrange(step, name)
        if name in ("copy", "fill", "zero", "clone", "_to_copy"):
            source = 0.0 if name == "zero" else step.args[name in ("copy", "fill")]
            return self.read(source) if isinstance(source, Tensor) else self.assembler.constant(source)
        formula = FORMULAS.get(name) or REDUCTIONS.get(name)
        if formula is None or "out" in step.kwargs:
            raise Unsupported(name)
        args, kwargs = map_tensors(self.read, step.args), map_tensors(self.read, step.kwargs)
        if name != "pow" and name != "xlogy":
            args = (self.assembler.constant(args[0]), *args[1:])
        return formula(*args, **kwargs)

    def run(self, step: Step) -> None:
        if step.is_check:
            flags = self.read(step.args[0])
            self.checks.append(every(flags if step.made else flags.apply(Op.EQUAL, 0.0)))
            return
        results = self._compute(step)
        if step.results[0].dtype not in _DTYPES:
            raise Unsupported(f"{step.name} in {step.results[0].dtype}")
        if (
            isinstance(results, Value)
            and step.results[0].dtype == torch.bool
            and step.name not in _COMPARISONS
        ):
            results = 1 - results.apply(Op.EQUAL, 0.0)
        for tensor, value in zip(
            step.results, results if isinstance(results, list) else [results], strict=False
        ):
            if value is None:
                self.uncomputed |= {storage_of(tensor)} - {0}
            else:
                self.write(tensor, value)


def lower(assembler: Assembler, recording: Recording, inputs: Sequence[Value]) -> list[Value]:
    """Add the recording's arithmetic, in float64, and return its outputs. A chain that fails a check gets NaN."""
    if recording.may_catch:
        raise Unsupported("a check whose error may be caught")
    # A fused step streams through its data.
    involved = {key: size for s in recording.steps if s.name not in _FUSED for key, size in s.sizes.items()}
    if sum(involved.values()) > _MOST_NUMBERS:
        raise Unsupported("tensors this large")
    lowering = _Lowering(assembler)
    for tensor, value in zip(recording.inputs, inputs, strict=True):
        lowering.write(tensor, value)
    for step in recording.steps:
        try:
            lowering.run(step)
        except (TypeError, ValueError, IndexError, AttributeError, RuntimeError) as error:
            raise Unsupported(f"this form of {step.name}") from error
    outputs = [lowering.read(tensor) for tensor in recording.outputs]
    if not lowering.checks:
        return outputs
    passed = every(Value(assembler, [check.addresses.item() for check in lowering.checks]))[0]
    return [passed.choose(output, math.nan) for output in outputs]
