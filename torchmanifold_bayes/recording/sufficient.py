"""Sufficient statistics, found in a recording.

A Gaussian likelihood, however it is written, is a sum over the rows of a polynomial of degree two in the data. Such a sum
is the same for any table with the same means and covariance, and p columns need only p + 1 rows to have those.
"""

import contextlib
import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._torch_private import storage_of
from .recorder import Recording, Step, aten, map_tensors, storage_size, tensors_in

_FEWEST_ROWS, _LEAST_GAIN = 32, 3
"""With fewer rows, or fewer times as many as would be left, the rest of a step costs more than they do."""
_DEPENDENT = 1e-12
"""A singular value of the columns, each of length one, that is only rounding."""
_SIZED = {"select_backward", "slice_backward"}
"""Their second argument is the result's shape."""
_LINEAR = {"add", "sub", "rsub", "neg", "sum", "mean", "cat", "stack", "clone", "copy", "_to_copy", *_SIZED}
_PRODUCTS = {"mul", "mm", "bmm", "mv", "dot"}
_SUMS = {"sum", "mean", "mm", "bmm", "mv", "dot"}
_PLUS_PRODUCTS = {"addmm", "baddbmm", "addmv", "addcmul"}
_DIVISORS = {"div": 1, "linalg_solve_triangular": 0, "cholesky_solve": 1}
"""By name, which argument divides."""


class _NotQuadratic(Exception):
    pass


def _degree(step: Step, degrees: list[int]) -> float:
    """Of its results in the data, given those of its tensors."""
    name = step.name.removesuffix("_")
    if not any(degrees) and torch.Tag.pointwise in step.op.tags:
        return 0
    if name in _LINEAR:
        return max(degrees)
    if name in _PRODUCTS:
        return sum(degrees)
    if name in _PLUS_PRODUCTS:
        return max(degrees[0], sum(degrees[1:]))
    if name == "pow" and len(degrees) == 1 and isinstance(step.args[0], Tensor) and step.args[1] in (1, 2):
        return degrees[0] * step.args[1]
    divides = (
        name in _DIVISORS and not any(degrees[_DIVISORS[name] :][:1]) and not step.kwargs.get("rounding_mode")
    )
    return max(degrees) if divides else math.inf


def _live(recording: Recording) -> set[int]:
    return {storage_of(tensor) for tensor in recording.inputs}.union(*(s.changes for s in recording.steps))


class _Rows:
    """The steps of a recording that work on this many rows."""

    def __init__(self, recording: Recording, count: int) -> None:
        self.recording, self.count, self.few = recording, count, count
        self.live = _live(recording)
        self.degrees: dict[int, int] = {}
        """By storage, of the results that have a number for each row."""
        self.columns: list[Tensor] = []
        self.storages: dict[int, Tensor] = {}

    def _dim(self, tensor: Tensor) -> int | None:
        """Where the rows are, perhaps merged with other dimensions."""
        dims = [dim for dim, size in enumerate(tensor.shape) if size and size % self.count == 0]
        if len(dims) > 1 or (not dims and storage_of(tensor) in self.degrees):
            raise _NotQuadratic
        return dims[0] if dims else None

    def _is_data(self, tensor: Tensor, dim: int) -> bool:
        if storage_of(tensor) in self.degrees or not tensor.stride(dim):
            return False
        if storage_of(tensor) in self.live:
            raise _NotQuadratic
        if (tensor == tensor.narrow(dim, 0, 1)).all():
            return False
        if tensor.shape[dim] != self.count or not (tensor.is_floating_point() and tensor.isfinite().all()):
            raise _NotQuadratic
        return True

    def _inspect(self, step: Step) -> bool:
        """Whether it works on the rows. It notes the data that it reads, and the degrees of its results."""
        if all(self._dim(tensor) is None for tensor in tensors_in((step.args, step.results))):
            return False
        if not hasattr(step.op, "tags") or all(self._dim(tensor) is None for tensor in tensors_in(step.args)):
            raise _NotQuadratic
        degrees = []
        for tensor in tensors_in(step.args):
            if is_data := (dim := self._dim(tensor)) is not None and self._is_data(tensor, dim):
                self.columns.append(tensor.movedim(dim or 0, 0).reshape(self.count, -1))
            degrees.append(1 if is_data else self.degrees.get(storage_of(tensor), 0))
        if (degree := _degree(step, degrees)) > 2 or tensors_in(step.kwargs):
            raise _NotQuadratic
        for tensor in step.results:
            if self._dim(tensor) is not None:
                key = storage_of(tensor)
                self.degrees[key] = max(int(degree), self.degrees.get(key, 0))
        return True

    def _mixing(self) -> tuple[Tensor, Tensor]:
        """Two factors of the matrix that takes any centred column to its few rows."""
        table = torch.cat([part.double() for part in self.columns], 1)
        table = torch.nn.functional.normalize(table - table.mean(0), dim=0, eps=1e-300)
        axes, sizes, _ = torch.linalg.svd(table, full_matrices=False)
        self.few = 1 + int((sizes > _DEPENDENT).sum())
        contrasts = torch.linalg.qr(table.new_ones(self.few, 1), mode="complete").Q[:, 1:]
        return contrasts * math.sqrt(self.few / self.count), axes[:, : self.few - 1].mT

    def _shrunk(self, size: int) -> int:
        return size if size % self.count else size // self.count * self.few

    def _twin(self, tensor: Tensor) -> Tensor:
        if (dim := self._dim(tensor)) is None:
            return tensor
        if (key := storage_of(tensor)) in self.degrees:
            if key not in self.storages:
                self.storages[key] = tensor.new_zeros(self._shrunk(storage_size(tensor)))
            blocks, within = divmod(int(tensor.storage_offset()), self.count)
            shape, strides = ([*map(self._shrunk, part)] for part in (tensor.shape, tensor.stride()))
            return self.storages[key].as_strided(shape, strides, blocks * self.few + within)
        if not self._is_data(tensor, dim):
            return tensor.narrow(dim, 0, self._shrunk(tensor.shape[dim]))
        rows = tensor.double().movedim(dim, -1)
        mean = rows.mean(-1, keepdim=True)
        return (
            (mean + (rows - mean) @ self.mixing[1].mT @ self.mixing[0].mT).movedim(-1, dim).to(tensor.dtype)
        )

    def _rewritten(self, step: Step) -> list[Step]:
        """The step is run, so that a sum over the few rows can be compared with the recorded one."""
        args: Any = map_tensors(self._twin, step.args)
        if step.name in _SIZED:
            args = (args[0], [*map(self._shrunk, args[1])], *args[2:])
        made = map_tensors(self._twin, step.made)
        new = Step(step.op, args, step.kwargs, map_tensors(self._twin, step.written), made)
        if all(self._dim(tensor) is not None for tensor in step.results):
            for twin, result in zip(
                tensors_in(made), tensors_in(step.op(*args, **step.kwargs)), strict=False
            ):
                twin.copy_(result)
            return [new]
        if step.name not in _SUMS:
            raise _NotQuadratic
        share = 1.0 if step.name == "mean" else self.count / self.few
        found, bound = (
            share * step.op(*each, **step.kwargs) for each in (args, map_tensors(torch.abs, args))
        )
        if not ((found - made[0]).abs() <= torch.finfo(found.dtype).eps ** 0.5 * bound.max()).all():
            raise _NotQuadratic
        return [new, Step(aten.mul_.Tensor, (made[0], share), {}, made, [])]

    def condensed(self) -> Recording:
        steps = self.recording.steps
        chosen = [self._inspect(step) for step in steps]
        if not self.columns or any(storage_of(tensor) in self.degrees for tensor in self.recording.outputs):
            raise _NotQuadratic
        self.mixing = self._mixing()
        if self.few * _LEAST_GAIN > self.count:
            raise _NotQuadratic
        parts = [self._rewritten(step) if has else [step] for step, has in zip(steps, chosen, strict=True)]
        return replace(self.recording, steps=[step for part in parts for step in part])


def on_sufficient_rows(recording: Recording) -> Recording:
    """With each table that it sees only through means and covariances replaced by a few rows. It must have no checks."""
    live = _live(recording)
    constants = [t for step in recording.steps for t in tensors_in(step.args) if storage_of(t) not in live]
    for count in sorted({max(t.shape, default=0) for t in constants}, reverse=True):
        if count >= _FEWEST_ROWS:
            with contextlib.suppress(_NotQuadratic, RuntimeError):
                recording = _Rows(recording, count).condensed()
    return recording
