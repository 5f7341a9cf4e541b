"""From a recording of one chain to instructions."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._torch_private import decomposition, storage_of
from ...recording.recorder import (
    Recording,
    Step,
    Unrecordable,
    map_tensors,
    record,
    storage_size,
    tensors_in,
    whole_storage,
)
from . import cell_plans, pair_plans, row_plans
from .assembler import Assembler
from .call_outs import call_cycles, call_out
from .formulas import FORMULAS
from .linear_algebra import FACTORING, LINEAR_ALGEBRA
from .opcodes import Op
from .reductions import REDUCTIONS, add_at, every
from .repeats import Repeats
from .values import Unsupported, Value

_FUSED: dict[str, tuple[Callable[..., list[Value]], int]] = {
    "row_sums": (row_plans.row_sums, 3),
    "score_sums": (row_plans.score_sums, 4),
    "gap_sums": (row_plans.gap_sums, 4),
    "sums_of_products": (lambda first, second, dim: [first.assembler.dots(first, second, dim)], 2),
    "rough_product": (pair_plans.rough_product, 1),
    "cell_sums": (cell_plans.cell_sums, 2),
    "level_sums": (cell_plans.level_sums, 3),
    "dispersed_sums": (cell_plans.dispersed_sums, 3),
}
"""By the name of the torch function: its twin, and how many of its arguments may depend on the unknowns."""
_MOST_NUMBERS = 2**24
"""Their addresses would take over 100 MB to hold and seconds to write, and torch's overhead is nothing beside them."""
TOO_LARGE = "torch is faster at this size"
_INDEXED = dict.fromkeys(
    ("index", "index_put", "_index_put_impl", "take", "masked_select", "masked_scatter"), 1
)
_INDEXED |= dict.fromkeys(("index_select", "gather", "index_copy", "index_fill", "scatter"), 2)
"""By name, which argument is the index."""
_LOWERING_ERRORS = (TypeError, ValueError, IndexError, AttributeError, RuntimeError)
_DEEPEST = 2
"""Of decompositions within each other. Some lead back to the operation that they began with."""
_LOOPING = 500
"""Steps. A recording of fewer has too few repeats to pay for looking."""
_MOVES = {
    *(
        "cat",
        "stack",
        "flip",
        "roll",
        "repeat",
        "tril",
        "triu",
        "diag_embed",
        "block_diag",
        "constant_pad_nd",
    ),
    *("select_backward", "slice_backward", "diagonal_backward", "select_scatter", "slice_scatter"),
    *_INDEXED,
}
"""Operations that only rearrange numbers, or fill with one. Torch itself is asked to rearrange their addresses."""
_TWINS = FORMULAS | REDUCTIONS | LINEAR_ALGEBRA
_COMPARISONS = {"lt", "le", "gt", "ge", "eq", "ne", "isnan", "logical_not", "bitwise_not", "all", "any"}
"""Their results are 0 or 1 already."""


@functools.cache
def _factors_transpose(op: Any, arguments: int) -> bool:
    """Whether this release of torch does so for a contiguous matrix."""
    matrix = torch.tensor([[2.0, 1.0], [0.0, 3.0]], device="cpu")
    return bool(op(*[matrix] * arguments)[1 + ("slogdet" in str(op))][0, 1] == 0)


class _Lowering:
    def __init__(self, assembler: Assembler, keeps_checks: bool, depth: int) -> None:
        self.keeps_checks, self.depth = keeps_checks, depth
        self.assembler, self.zero = assembler, assembler.constant(0.0).addresses
        self.storages: dict[int, tuple[np.ndarray, torch.dtype]] = {}
        self.live: set[int] = set()
        self.checks: list[Value] = []

    def _view(self, tensor: Tensor, key: int) -> np.ndarray:
        addresses, dtype = self.storages[key]
        if dtype != tensor.dtype or tensor.is_neg():
            raise Unsupported("a view as another dtype")
        if tensor.numel() == len(addresses) and tensor.is_contiguous():
            return addresses.reshape(tensor.shape)
        size = addresses.itemsize
        strides = [stride * size for stride in tensor.stride()]
        return np.ndarray(tensor.shape, addresses.dtype, addresses[tensor.storage_offset() :], 0, strides)

    def read(self, tensor: Tensor) -> Value:
        key = storage_of(tensor)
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
            self.live.add(key)
            if key not in self.storages:
                size = storage_size(tensor)
                if addresses.size == tensor.numel() == size and tensor.is_contiguous():
                    self.storages[key] = addresses.flatten().astype(np.int64, copy=False), tensor.dtype
                    return
                self.storages[key] = np.full(size, self.zero), tensor.dtype
            self._view(tensor, key)[...] = (
                addresses.reshape(tensor.shape) if addresses.size == tensor.numel() else addresses
            )

    def _index(self, tensor: Tensor) -> Tensor:
        if storage_of(tensor) in self.live:
            raise Unsupported("an index that depends on the unknowns")
        return tensor

    def _rearrange(self, step: Step, name: str) -> Value:
        # Addresses are passed as distances from that of zero, so that filling with zeros is right.
        zero = self.zero

        def addresses(tensor: Tensor) -> Tensor:
            return torch.from_numpy(np.asarray(self.read(tensor).addresses - zero, float))

        index = _INDEXED.get(name)
        args = [map_tensors(self._index if i == index else addresses, arg) for i, arg in enumerate(step.args)]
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
        if name in ("gather", "scatter", "scatter_add") and storage_of(step.args[2]) in self.live:
            return REDUCTIONS[name](*map_tensors(self.read, step.args), **step.kwargs)
        if name in ("index_add", "scatter_add") or ("index_put" in name and any(step.args[3:4])):
            return self._accumulate(step, name)
        if name in _MOVES:
            return self._rearrange(step, name)
        if name in ("copy", "fill", "zero", "clone", "_to_copy"):
            source = 0.0 if name == "zero" else step.args[name in ("copy", "fill")]
            if not isinstance(source, Tensor):
                return self.assembler.constant(source)
            kind, value = step.results[0].dtype, self.read(source)
            is_cut = source.is_floating_point() and not (kind.is_floating_point or kind == torch.bool)
            return (value < 0).choose(-(-value).apply(Op.FLOOR), value.apply(Op.FLOOR)) if is_cut else value
        if (
            name not in _TWINS
            or "out" in step.kwargs
            or ("bitwise" in name and step.results[0].dtype != torch.bool)
        ):
            raise Unsupported(name)
        args, kwargs = map_tensors(self.read, step.args), map_tensors(self.read, step.kwargs)
        if name in FACTORING:
            kwargs["flips"] = step.args[0].is_contiguous() and _factors_transpose(
                step.op, len(tensors_in(step.args))
            )
        if name not in ("pow", "xlogy", "xlog1py"):
            args = (self.assembler.constant(args[0]), *args[1:])
        return _TWINS[name](*args, **kwargs)

    def _subroutine(self, step: Step) -> None:
        """Its instructions are made once, and copied from then on."""
        subroutine, arguments = step.op, [self.read(tensor) for tensor in step.args]
        if any(inner.name in _FUSED for inner in subroutine.recording.steps):
            results, passed = _lowered(self.assembler, subroutine.recording, arguments)
        else:
            if subroutine.lowered is None:
                own = Assembler()
                inputs = [own.variable(*tensor.shape) for tensor in step.args]
                subroutine.keep_as((own, inputs, *_lowered(own, subroutine.recording, inputs)))
            own, inputs, outputs, flag = subroutine.lowered
            results, passed = self.assembler.include(own, inputs, outputs, flag, arguments)
        self.checks += [passed] * self.keeps_checks
        for tensor, value in zip(step.results, results, strict=True):
            self.write(tensor, value)

    def _decomposed(self, step: Step) -> list[Value] | None:
        """By torch's statement of it in simpler operations, if those all compile, and cost less than a call to torch."""
        if step.written or self.depth == _DEEPEST or (rule := decomposition(step.op)) is None:
            return None
        live = [tensor for tensor in tensors_in((step.args, step.kwargs)) if storage_of(tensor) in self.live]

        def function(*tensors: Tensor) -> list[Tensor]:
            given = dict(zip(map(id, live), tensors, strict=True))
            args, kwargs = map_tensors(lambda tensor: given.get(id(tensor), tensor), (step.args, step.kwargs))
            return tensors_in(rule(*args, **kwargs))

        own = Assembler()
        inputs = [own.variable(*tensor.shape) for tensor in live]
        try:
            outputs, flag = _lowered(own, record(function, live), inputs, self.depth + 1)
        except (Unrecordable, Unsupported, *_LOWERING_ERRORS):
            return None
        fits = [value.shape for value in outputs] == [tensor.shape for tensor in step.results]
        if not fits or own.calls or sum(own.cycles) > call_cycles(step):
            return None
        results, passed = self.assembler.include(own, inputs, outputs, flag, [*map(self.read, live)])
        self.checks += [passed] * (flag.addresses.item() >= 0 and self.keeps_checks)
        return results

    def _in_torch(self, step: Step) -> list[Value]:
        if step.name in _FUSED or any(tensor.is_complex() for tensor in step.results):
            raise Unsupported(f"{step.name}{step.line} has no compiled form")
        if (results := self._decomposed(step)) is not None:
            return results
        results, passed = call_out(
            self.assembler, step, lambda t: self.read(t) if storage_of(t) in self.live else None
        )
        self.checks.append(passed)
        self.assembler.called_out.add(step.name + step.line)
        return results

    def run(self, step: Step) -> None:
        if step.name == "subroutine":
            self._subroutine(step)
            return
        if step.is_check:
            flags = self.read(step.args[0])
            self.checks.append(every(flags if step.made else flags.apply(Op.EQUAL, 0.0)))
            return
        try:
            if any(tensor.is_complex() for tensor in step.results):
                raise Unsupported("a complex result")
            results = self._compute(step)
        except (Unsupported, *_LOWERING_ERRORS):
            results = self._in_torch(step)
        if (
            isinstance(results, Value)
            and step.results[0].dtype == torch.bool
            and step.name not in _COMPARISONS
        ):
            results = 1 - results.apply(Op.EQUAL, 0.0)
        for tensor, value in zip(
            step.results, results if isinstance(results, list) else [results], strict=False
        ):
            self.write(tensor, value)


def _lowered(
    assembler: Assembler, recording: Recording, inputs: Sequence[Value], depth: int = 0
) -> tuple[list[Value], Value]:
    """The outputs, and whether every check passed."""
    if (step := recording.may_catch) is not None:
        raise Unsupported(f"a check{step.line} is inside try or with, which could catch its error")
    # A fused step streams through its data.
    involved = {key: size for s in recording.steps if s.name not in _FUSED for key, size in s.sizes.items()}
    if sum(involved.values()) > _MOST_NUMBERS:
        raise Unsupported(TOO_LARGE)
    lowering = _Lowering(assembler, recording.keeps_checks, depth)
    for tensor, value in zip(recording.inputs, inputs, strict=True):
        lowering.write(tensor, value)
    run = Repeats(lowering).run if len(recording.steps) >= _LOOPING else lowering.run
    for step in recording.steps:
        try:
            run(step)
        except _LOWERING_ERRORS as error:
            raise Unsupported(f"{step.name}{step.line} has no compiled form") from error
    checks = Value(assembler, [check.addresses.item() for check in lowering.checks])
    passed = every(checks)[0] if lowering.checks else assembler.constant(1.0)
    return [lowering.read(tensor) for tensor in recording.outputs], passed


def lower(assembler: Assembler, recording: Recording, inputs: Sequence[Value]) -> list[Value]:
    """Add the recording's arithmetic, in float64, and return its outputs. A chain that fails a check gets NaN."""
    outputs, passed = _lowered(assembler, recording, inputs)
    return outputs if passed.addresses.item() < 0 else [passed.choose(output, math.nan) for output in outputs]
