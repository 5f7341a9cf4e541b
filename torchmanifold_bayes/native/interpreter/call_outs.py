"""An operation that the interpreter lacks, or that BLAS and LAPACK do faster: one call to torch for a vector of chains."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ... import _torch_private as private
from ...recording.recorder import Step, map_tensors, tensors_in, written_by
from ..vectors.lanes import WIDTH
from .assembler import Assembler
from .values import Value

_CALL_CYCLES, _CYCLES_PER_NUMBER, _CYCLES_PER_TERM = 1e5, 3, 0.2
"""Of the call; of moving one chain's number in or out; and of a matrix's arithmetic, which torch would pay as well."""
_ERRORS = (RuntimeError, ValueError, IndexError)


class _Layout:
    """A tensor's entries in the order of its memory, on which some by-products of a factorisation depend."""

    def __init__(self, tensor: Tensor) -> None:
        self.order = sorted(range(tensor.ndim), key=lambda dim: -(tensor.stride()[dim] or math.inf))
        self.shape, self.dtype, self.size = (
            [tensor.shape[dim] for dim in self.order],
            tensor.dtype,
            tensor.numel(),
        )
        self.back = [0, *(1 + self.order.index(dim) for dim in range(tensor.ndim))]

    def tensor(self, lanes: np.ndarray) -> Tensor:
        return torch.from_numpy(lanes.T.copy().reshape(WIDTH, *self.shape).transpose(self.back)).to(
            self.dtype
        )


class _CallOut:
    """On slots that hold the `live` arguments, then room for the results, and last for whether torch raised no error."""

    def __init__(self, step: Step, live: list[Tensor]) -> None:
        self.step, self.live, self.layouts = step, [id(t) for t in live], [_Layout(t) for t in live]
        self.is_batched = not step.written and private.has_batching_rule(step.op)

    def _of_one_chain(self, *tensors: Tensor) -> list[Tensor]:
        given, step = dict(zip(self.live, tensors, strict=True)), self.step
        args, kwargs = map_tensors(lambda tensor: given.get(id(tensor), tensor), (step.args, step.kwargs))
        made = tensors_in(step.op(*args, **kwargs))
        return [*written_by(step.op, args, kwargs), *(made if step.made else ())] if step.written else made

    @staticmethod
    def _store(results: list[Tensor], lanes: np.ndarray) -> None:
        start = 0
        # vmap gives an empty result no dimension for the chains.
        for result in filter(Tensor.numel, results):
            size = result.numel() // len(result)
            lanes[start : start + size] = result.numpy(force=True).reshape(len(result), size).T
            start += size
        lanes[start] = 1

    def __call__(self, lanes: np.ndarray) -> None:
        tensors = []
        for layout in self.layouts:
            tensors.append(layout.tensor(lanes[: layout.size]))
            lanes = lanes[layout.size :]
        try:
            if self.is_batched:
                return self._store(private.call_batched(self._of_one_chain, tensors), lanes)
        except _ERRORS:
            pass
        for lane in range(WIDTH):
            try:
                results = self._of_one_chain(*(tensor[lane] for tensor in tensors))
                self._store([result[None] for result in results], lanes[:, lane : lane + 1])
            except _ERRORS:
                made = sum(result.numel() for result in self.step.results)
                lanes[:made, lane], lanes[made, lane] = math.nan, 0


def call_cycles(step: Step) -> float:
    """The least that a call would cost."""
    return _CALL_CYCLES + WIDTH * _CYCLES_PER_NUMBER * sum(step.sizes.values())


def call_out(
    assembler: Assembler, step: Step, read: Callable[[Tensor], Value | None]
) -> tuple[list[Value], Value]:
    """The step's results, and whether it raised no error. `read` gives None for a constant, which is passed as it is."""
    values = [(tensor, read(tensor)) for tensor in tensors_in((step.args, step.kwargs))]
    live = [(tensor, value) for tensor, value in values if value is not None]
    call = _CallOut(step, [tensor for tensor, _ in live])
    pairs = zip(live, call.layouts, strict=True)
    given = np.concatenate([value.addresses.transpose(layout.order).ravel() for (_, value), layout in pairs])
    sizes = [result.numel() for result in step.results]
    is_algebra = "linalg" in step.name or step.name.endswith("mm")
    terms = is_algebra * max(t.numel() * min(t.shape[-2:], default=1) for t, _ in values) * _CYCLES_PER_TERM
    moving = _CYCLES_PER_NUMBER * (given.size + sum(sizes))
    made = assembler.call_out(
        call, given, sum(sizes) + 1, _CALL_CYCLES + WIDTH * (moving + terms), moving / 2 + terms
    )
    *parts, passed = np.split(made, np.cumsum(sizes))
    results = [Value(assembler, part.reshape(t.shape)) for part, t in zip(parts, step.results, strict=True)]
    return results, Value(assembler, passed)
